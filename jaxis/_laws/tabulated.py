"""Laws known through a table of their quantiles, which `tabulation` builds."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._laws.quantile import QuantileLaw
from jaxis._numerics.pytree import Array, Pytree
from jaxis._numerics.scores import exponential_at, huge, smaller_tail
from jaxis._numerics.tables import Shared, count_at_most

CELLS = 1024  # in every table, so that all share compiled code


class Quantiles(Pytree):
    """The quantile x as a function of u, in which most tails are nearly straight on a log scale.

    Above the score `centre`, u = -log(1 - F), and below it u = log F.
    Cell k lies between breaks[k - 1] and breaks[k]. Its row of `cells` is (origin, rate, anchor, gain, c0, c1, c2,
    c3), and in it x = anchor + gain exp(c0 + c1 t + c2 t² + c3 t³), where t = rate (u - origin) runs from 0 to 1.
    The last three attributes hold a number for the left tail and one for the right.
    """

    breaks: Array
    cells: Array
    centre: Array
    support: Array
    depth: Array  # the scores between which the table is trusted
    decay: Array  # the rate at which the tail falls: 0 if it is heavy, `inf` if it ends

    def at_score(self, z: Array) -> Array:
        side = jnp.where(z > self.centre, 1, -1)
        u = side * jnp.maximum(exponential_at(side * z), 1e-30)
        lookup = lambda column, cell: jnp.asarray(column).at[cell].get(mode="promise_in_bounds")
        cell = count_at_most(lax.stop_gradient(u), lambda k: lookup(self.breaks, k), CELLS)
        origin, rate, anchor, gain, c0, c1, c2, c3 = (lookup(self.cells[:, k], cell) for k in range(8))
        t = rate * (u - origin)
        # Clipping would take the slope from a score at a break, such as the median, where a search begins.
        t = jnp.clip(lax.stop_gradient(t), 0, 1) + jnp.where(jnp.abs(t - 0.5) < 1, t - lax.stop_gradient(t), 0)
        exponent = jnp.minimum(c0 + t * (c1 + t * (c2 + t * c3)), np.log(huge(u.dtype)))
        return anchor + gain * jnp.exp(exponent)


class Tabulated(QuantileLaw):
    """loc + scale X, for a continuous X with the given quantiles. It is built standard, and placed by `_replace`."""

    def __init__(self, quantiles: Quantiles) -> None:
        self._quantiles = Shared(quantiles)
        self.loc, self.scale = np.zeros(()), np.ones(())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.loc.shape

    def _standard(self, z: Array) -> Array:
        return self._quantiles.value.at_score(z)

    def _at_score(self, z: Array) -> Array:
        low, high = self._quantiles.value.support
        value = self.loc + self.scale * jnp.clip(self._standard(z), low, high)
        return jnp.clip(value, -huge(value.dtype), huge(value.dtype))

    def _depth(self) -> tuple[float, float]:
        low, high = self._quantiles.value.depth
        return low, high

    def _has_cgf_at(self, theta: Array) -> Array:
        left, right = self._quantiles.value.decay
        return (-left < theta * self.scale) & (theta * self.scale < right)

    def _without_tilts(self) -> str | None:
        return "this SciPy distribution is known only through its quantiles"


class TabulatedCounts(Tabulated):
    """loc + X for whole X. The table is that of a continuous law with the same distribution function at whole x."""

    def _standard(self, z: Array) -> Array:
        return jnp.ceil(super()._standard(z))

    def _tie_scale(self) -> Array | None:
        return 1.0 + abs(self.loc).max()


class Histogram(QuantileLaw):
    """A density that has the given `heights` between successive `edges`."""

    _broadcasts = False

    def __init__(self, edges: np.ndarray, heights: np.ndarray) -> None:
        masses = (heights * np.diff(edges) / (heights @ np.diff(edges)))[heights > 0]
        low, high = edges[:-1][heights > 0], edges[1:][heights > 0]
        # From each end in turn: where the bins begin, their signed widths, their masses, and the mass before them.
        sides = [(low, high - low, masses), (high[::-1], (low - high)[::-1], masses[::-1])]
        self._sides = Shared([(*side, np.append(0, np.cumsum(side[2])[:-1])) for side in sides])

    def _at_score(self, z: Array) -> Array:
        tail = smaller_tail(z)

        def inwards(start: Array, width: Array, mass: Array, before: Array) -> Array:
            k = jnp.searchsorted(before, tail, side="right") - 1
            return start[k] + width[k] * (tail - before[k]) / mass[k]

        lower, upper = (inwards(*map(jnp.asarray, side)) for side in self._sides.value)
        return jnp.where(z < 0, lower, upper)
