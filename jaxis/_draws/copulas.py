"""The recipe of a copula: plain normal draws, and a function that makes the law of them."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxis._draws.lanes import by_lane
from jaxis._draws.recipes import LawRecipe
from jaxis._draws.source import Source
from jaxis._numerics.pytree import Array


class CopulaRecipe(LawRecipe):
    static_fields = ("size", "mixed")

    at_scores: Callable[[Array, Array], Array]  # of one path's draws; a pytree, whose leaves are the law's numbers
    size: int
    mixed: bool  # whether one more draw scales all the others
    basis: Array | None

    def _at(self, z: Array, mixing: Array | None) -> Array:
        return by_lane(lambda at_scores, *draws: at_scores(*draws), self.at_scores, z, mixing)

    def total(self, source: Source, count: Array) -> Array:
        if count.dtype == bool:
            z = source.normal((self.size,), count, self.basis)
            return self._at(z, source.normal((), count) if self.mixed else None)

        def term(z: Array) -> Array:
            """In a sum the mixing draw is the last coordinate, and adds nothing of its own."""
            value = self._at(z[: self.size], z[-1] if self.mixed else None)
            return jnp.concatenate([value, jnp.zeros_like(z[self.size :])])

        basis = None if self.basis is None else jnp.pad(self.basis, ((0, 0), (0, int(self.mixed)), (0, 0)), "edge")
        return source.normal_sum(jnp.tile(count, (self.size + self.mixed, 1)), term, basis)[: self.size]

    def longest_leap(self) -> int:
        return 1  # a leap tilts all its terms alike, which misses the one large term of a heavy marginal
