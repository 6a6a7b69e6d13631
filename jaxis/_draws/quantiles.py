"""The recipe of a law that is a function of a normal score, and of sums of such draws.

A sum of heavy-tailed terms is large because one term is. So N scores are drawn as their most extreme one and the
rest, which is exact under the model and leaves a single draw to tilt: the counterpart of Asmussen and Kroese's
conditioning on all terms but the largest. With t(z) = 2 Φ(-|z|), which is uniform, and normal draws z_0, z_1, ...:

    the most extreme score has t = t_min = 1 - (1 - t(z_0))^(1/N), and the sign of z_0;
    each other has t = t_min + (1 - t_min) t(z_i), and the sign of z_i.

The same step singles out the runners-up among the rest, for a tail that is so mild that a second large term counts.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxis._draws.lanes import flat
from jaxis._draws.recipes import LONGEST_LOOP, LawRecipe
from jaxis._draws.source import MOST_FREE, Source, valid
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array
from jaxis._numerics.scores import smaller_tail

_FEW = 3  # coordinates, any of which the components of a policy can single out by themselves
_RUNNERS_UP = 2  # terms after the most extreme that have a score of their own, where a path is a function of scores


def _score(t: Array, like: Array) -> Array:
    return -jnp.sign(like) * ndtri(jnp.maximum(t / 2, jnp.finfo(t.dtype).tiny))


def _most_extreme(z: Array, terms: Array) -> tuple[Array, Array]:
    """The most extreme of `terms` scores, and its t."""
    t = -jnp.expm1(jnp.log1p(-2 * smaller_tail(z)) / terms)
    # Where t would underflow, Φ(-z) is φ(z) / z to within 1 / z², and that is solved for Φ(-top) = Φ(-z) / N.
    far = jnp.abs(z) > (11 if z.dtype == np.float32 else 35)
    growth = 2 * jnp.log(terms)
    top = jnp.sign(z) * jnp.sqrt(z * z + growth - jnp.log1p(growth / jnp.maximum(z * z, 1)))
    return jnp.where(far, top, _score(t, z)), t


class QuantileRecipe(LawRecipe):
    static_fields = ("heavy",)

    at_score: Callable[[Array], Array]  # a pytree, whose leaves are the law's numbers
    like: Array  # an array of the law's shape
    basis: Array | None
    heavy: bool

    def _at(self, z: Array) -> Array:
        return flat(self.at_score(z.reshape(*self.like.shape[:-1], -1)))

    def total(self, source: Source, count: Array) -> Array:
        size, one = math.prod(self.like.shape[:-1]), jnp.ones_like(flat(self.like))
        if count.dtype == bool and (size <= _FEW or not self.heavy or source.stream.by_inversion):
            value = self._at(source.normal((size,), count, self.basis))
        elif self.heavy:
            value = self._by_extreme(source, count.astype(ambient()), size)
        else:
            value = source.normal_sum(count * one, self._at, self.basis)
        value = valid(self._at(one) >= self._at(-one), value)  # a negative scale or shape turns the law around
        return value.reshape(*self.like.shape[:-1], source.lanes)

    def _by_extreme(self, source: Source, count: Array, size: int) -> Array:
        holds_it = (count > 0)[None]
        if size > 1:
            basis = self.basis if size > MOST_FREE else None
            holds_it = source.choice(jnp.full((size, 1), -math.log(size)), count > 0, basis)[1]
        top, least = _most_extreme(source.normal((), count > 0), jnp.maximum(count * size, 1))
        total, left = jnp.where(holds_it, self._at(jnp.broadcast_to(top, holds_it.shape)), 0), count - holds_it
        for _ in range(_RUNNERS_UP if size == 1 and source.stream.by_inversion else 0):
            z = source.normal((), left[0] > 0)
            least += (1 - least) * _most_extreme(z, jnp.maximum(left[0], 1))[1]
            total, left = total + jnp.where(left > 0, self._at(_score(least, z)[None]), 0), jnp.maximum(left - 1, 0)
        other = lambda z: self._at(_score(least + (1 - least) * 2 * smaller_tail(z), z))
        return total + source.normal_sum(left, other, self.basis)

    def longest_leap(self) -> int:
        return LONGEST_LOOP
