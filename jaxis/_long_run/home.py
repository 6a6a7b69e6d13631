"""The recurrent set: a box of usual states, called home.

It is narrow in every coordinate, and not only in the margin. So whatever is rare on the way to an event happens within
a cycle, where tilts or splitting can find it, and a plain sample of the states at home misses nothing that matters.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.lanes import flat
from jaxis._numerics.pytree import Array, Pytree, Tree

# Of the steps, that are at home. With more, most cycles start too deep inside to leave; with fewer, they are long.
_SHARE = 0.25
_ROUNDING = 1e-9


def coordinates(state: Tree, seen: Tree, *, clocked: bool) -> Array:
    """All that the next step depends on, coordinates by lanes. A clock is left out."""
    leaves = jax.tree.leaves((state, seen["x"] if clocked else seen))
    xp = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
    return xp.concatenate([flat(leaf).astype(float) for leaf in leaves])


class Home(Pytree):
    static_fields = ("clocked",)

    low: Array
    high: Array
    clocked: bool

    @classmethod
    def around(cls, sample: np.ndarray, *, clocked: bool) -> "Home":
        """The least box about the median, with sides in proportion to the spreads, that holds its share of `sample`."""
        centre = np.quantile(sample, 0.5, axis=1, method="lower", keepdims=True)
        spread = np.mean(gaps := np.abs(sample - centre), axis=1, keepdims=True) + sample.std(1, keepdims=True)
        radius = np.quantile(np.max(gaps / np.where(spread > 0, spread, 1), axis=0), _SHARE, method="higher")
        half = radius * spread + _ROUNDING * (spread + np.abs(centre))
        return cls((centre - half)[:, 0], (centre + half)[:, 0], clocked)

    def holds(self, state: Tree, seen: Tree) -> Array:
        x = coordinates(state, seen, clocked=self.clocked)
        return ((x >= self.low[:, None]) & (x <= self.high[:, None])).all(axis=0)
