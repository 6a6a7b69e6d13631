"""Laws that are functions of the draws of others: sums, affine maps, stacks and random sums.

Each only asks its parts for their `total`. So they serve both kinds of part: recipes, which draw from a `Source`, and
the samplers of fixed tilts, which draw from a `Stream`.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from jaxis._draws.lanes import apply_matrix, flat
from jaxis._draws.recipes import ANY_LEAP, LawRecipe, times
from jaxis._numerics.compiling import unfused
from jaxis._numerics.pytree import Array

_LOOPED_LEAP = 16  # steps, where each already loops over its claims


class Part(Protocol):
    def total(self, source: Any, count: Array) -> Array: ...


class SumOf(LawRecipe):
    left: Part
    right: Part

    def total(self, source: Any, count: Array) -> Array:
        return self.left.total(source, count) + self.right.total(source, count)


class AffineOf(LawRecipe):
    inner: Part
    factor: Array
    shift: Array

    def total(self, source: Any, count: Array) -> Array:
        return self.factor * self.inner.total(source, count) + times(count, self.shift)


class LinearOf(LawRecipe):
    inner: Part
    matrix: Array

    def total(self, source: Any, count: Array) -> Array:
        return apply_matrix(self.matrix, self.inner.total(source, count))


class StackOf(LawRecipe):
    parts: list[Part]

    def total(self, source: Any, count: Array) -> Array:
        return jnp.concatenate(unfused([flat(part.total(source, count)) for part in self.parts]))


class ReorderingOf(LawRecipe):
    static_fields = ("places",)

    inner: Part
    places: tuple[int, ...]

    def total(self, source: Any, count: Array) -> Array:
        return self.inner.total(source, count)[np.array(self.places)]


class CompoundOf(LawRecipe):
    count: Any
    severity: Any

    def total(self, source: Any, count: Array) -> Array:
        claims = jnp.where(count.astype(bool), self.count.total(source, count), 0)
        whole = (claims >= 0) & (claims == jnp.floor(claims))
        return jnp.where(whole, self.severity.total(source, jnp.where(whole, claims, 0)), np.nan)

    def longest_leap(self) -> int:
        return self.count.longest_leap() if self.severity.longest_leap() == ANY_LEAP else _LOOPED_LEAP
