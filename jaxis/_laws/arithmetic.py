"""Sums, multiples and projections of laws."""

from typing import Any

import jax.numpy as jnp

from jaxis._draws.combining import AffineOf, LinearOf, SumOf
from jaxis._draws.recipes import LawRecipe
from jaxis._draws.source import MOST_FREE
from jaxis._errors import JaxisError
from jaxis._laws.base import Law, Model
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.discrete import Constant
from jaxis._laws.names import Names, common_names
from jaxis._laws.tilt import CombinedTilt, LawTilt
from jaxis._numerics.arguments import real
from jaxis._numerics.precision import dot
from jaxis._numerics.pytree import Array

_MOST_LOADINGS = 4  # rows of a matrix along which the many terms of a long vector are tilted together


def read_operand(value: Any) -> Array:
    if isinstance(value, Model):
        raise JaxisError("A product or ratio of laws has no known tilt; multiply by a number, or write your own Law.")
    if hasattr(value, "columns"):  # a pandas DataFrame
        if 1 not in value.shape:
            raise JaxisError(
                f"A table of shape {value.shape} cannot scale or shift a law entry by entry; give one column, or use "
                "`table @ law` for weighted sums."
            )
        value = value.squeeze()
    return real("a number combined with a law", value, (0, 1))


class Sum(BuiltinLaw):
    """`left + right`, independent."""

    _broadcasts = True

    def __init__(self, left: Law, right: Law) -> None:
        self.left, self.right = left, right
        if left.shape != right.shape:
            raise JaxisError(
                f"Laws of shapes {left.shape} and {right.shape} cannot be added; give them one shape, "
                "with Independent or `vector * law`."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.left.shape

    def _names(self) -> Names | None:
        return common_names([self.left._names(), self.right._names()])

    def cgf(self, theta: Array) -> Array:
        return self.left.cgf(theta) + self.right.cgf(theta)

    def _tilt(self, theta: Array) -> LawTilt:
        return CombinedTilt(SumOf(self.left._tilt(theta), self.right._tilt(theta)))

    def _tie_scale(self) -> Array | None:
        scales = self.left._tie_scale(), self.right._tie_scale()
        return None if scales[0] is None or scales[1] is None else scales[0] + scales[1]

    def _is_gaussian(self) -> bool:
        return self.left._is_gaussian() and self.right._is_gaussian()

    def _is_separable(self) -> bool:
        return self.left._is_separable() and self.right._is_separable()

    def _has_quantiles(self) -> bool:
        parts = self.left, self.right
        return any(isinstance(part, Constant) for part in parts) and all(part._has_quantiles() for part in parts)

    def _at_score(self, z: Array) -> Array:
        return self.left._at_score(z) + self.right._at_score(z)

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return SumOf(self.left._recipe(loadings), self.right._recipe(loadings))


class Affine(BuiltinLaw):
    """`factor * law + shift`, coordinate by coordinate."""

    _broadcasts = True

    def __init__(self, law: Law, factor: Any, shift: Any) -> None:
        self.law, self.factor, self.shift = law, read_operand(factor), read_operand(shift)
        if len({law.shape, self.factor.shape, self.shift.shape} - {()}) > 1:
            other = self.factor.shape or self.shift.shape
            raise JaxisError(
                f"A law of shape {law.shape} cannot be combined with numbers of shape {other}; match them."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape or self.factor.shape or self.shift.shape

    def _names(self) -> Names | None:
        return self.law._names()

    def _inner(self, theta: Array) -> Array:
        return self.factor * theta if self.law.shape else jnp.sum(self.factor * theta)

    def cgf(self, theta: Array) -> Array:
        return self.law.cgf(self._inner(theta)) + jnp.sum(self.shift * theta)

    def _tilt(self, theta: Array) -> LawTilt:
        return CombinedTilt(AffineOf(self.law._tilt(self._inner(theta)), self.factor, self.shift))

    def _tie_scale(self) -> Array | None:
        scale = self.law._tie_scale()
        return None if scale is None else scale * abs(self.factor) + abs(self.shift)

    def _is_gaussian(self) -> bool:
        return self.law._is_gaussian()

    def _is_separable(self) -> bool:
        return self.law._is_separable() and self.shape == self.law.shape

    def _has_quantiles(self) -> bool:
        return self.law._has_quantiles()

    def _at_score(self, z: Array) -> Array:
        return self.factor * self.law._at_score(jnp.where(self.factor < 0, -z, z)) + self.shift

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        inner = loadings * self.factor if self.law.shape and loadings is not None else None
        return AffineOf(self.law._recipe(inner), self.factor, self.shift)


class Linear(BuiltinLaw):
    """`matrix @ law`; a vector in place of the matrix gives a scalar law."""

    def __init__(self, law: Law, matrix: Any) -> None:
        self.law, self.matrix = law, real("matrix", matrix, (1, 2))
        if self.matrix.shape[-1:] != law.shape:
            raise JaxisError(
                f"matrix has shape {self.matrix.shape} and the law {law.shape}; `matrix @ law` needs a vector law "
                "and one column for each of its coordinates."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:-1]

    def cgf(self, theta: Array) -> Array:
        return self.law.cgf(dot(theta, self.matrix))

    def _tilt(self, theta: Array) -> LawTilt:
        return CombinedTilt(LinearOf(self.law._tilt(dot(theta, self.matrix)), self.matrix))

    def _tie_scale(self) -> Array | None:
        scale = self.law._tie_scale()
        return None if scale is None else (scale * abs(self.matrix)).sum(-1)

    def _is_gaussian(self) -> bool:
        return self.law._is_gaussian()

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        rows = jnp.atleast_2d(self.matrix)
        inner = rows[:_MOST_LOADINGS] if loadings is None else dot(loadings, rows)
        partial = loadings is None and len(rows) > _MOST_LOADINGS and rows.shape[1] <= MOST_FREE
        return LinearOf(self.law._recipe(None if partial else inner), self.matrix)
