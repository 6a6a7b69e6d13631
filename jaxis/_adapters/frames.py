"""pandas on the left of a law, above all `series @ law` and `frame @ law`.

pandas leaves the other operators to the law, but not this one: its `dot` turns the right side into an array and
calls `numpy.dot`. So a law hands it an array of its coordinates, which remember how they are combined. A Series gets
back a law. A DataFrame always wraps the result in a Series, and `check_law` reads that as the vector law.
"""

import dataclasses
import numbers
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jaxis._errors import JaxisError
from jaxis._laws.arithmetic import Affine, Linear
from jaxis._laws.base import Law, Model
from jaxis._laws.checks import ADAPTERS, Adapter
from jaxis._laws.labels import labelled, matched, rows
from jaxis._numerics.arguments import refuse_times, widen

_Result: TypeAlias = "Combination | Law"


@dataclasses.dataclass(frozen=True, eq=False)
class _Product:
    """One use of `@`. Its combinations share one draw of the law."""

    law: Law
    one_row: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Combination:
    """shift + Σ weight × part, where a part is the index of a coordinate or another combination."""

    product: _Product
    parts: tuple[tuple[float, "int | Combination"], ...]
    terms: int = 1
    shift: float = 0.0
    narrow: bool = False  # a coordinate whose weight was a float32, before NumPy made a Python float of it

    def __mul__(self, factor: float) -> _Result:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        weight = float(widen(np.float32(factor)) if self.narrow else factor)
        return Combination(self.product, ((weight, self),), self.terms, weight * self.shift)._finished()

    def __add__(self, other: "float | Combination") -> _Result:
        if isinstance(other, numbers.Real):
            return dataclasses.replace(self, shift=self.shift + other)
        if not isinstance(other, Combination):
            return NotImplemented
        if other.product is not self.product:
            raise JaxisError("pandas cannot add two results of `frame @ law`; write `frame.to_numpy() @ law` for one.")
        parts = ((1.0, self), (1.0, other))
        return Combination(self.product, parts, self.terms + other.terms, self.shift + other.shift)._finished()

    def __neg__(self) -> _Result:
        return self * -1

    def __sub__(self, other: "float | Combination") -> _Result:
        return self + -other  # type: ignore[operator]

    def __rsub__(self, other: float) -> _Result:
        return -self + other

    def __truediv__(self, divisor: float) -> _Result:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<a row @ {type(self.product.law).__name__}>"

    def _finished(self) -> _Result:
        whole = self.product.one_row and self.terms == self.product.law.shape[0]
        return Linear(self.product.law, self.weights()) if whole else self

    def weights(self) -> np.ndarray:
        weights, pending = np.zeros(self.product.law.shape), list(self.parts)
        while pending:
            weight, part = pending.pop()
            if isinstance(part, Combination):
                pending += [(weight * inner_weight, inner) for inner_weight, inner in part.parts]
            else:
                weights[part] += weight
        return weights


def _coordinates(law: Law, table: Any) -> np.ndarray:
    if not law.shape:
        raise JaxisError("`weights @ law` needs a vector law; give its parameters as vectors, or use Independent.")
    if table.shape[-1:] != law.shape:
        raise JaxisError(f"The weights have shape {table.shape} and the law {law.shape}; give one for each coordinate.")
    refuse_times("the weights", table)
    matched({"the weights": table.axes[-1], "the law": rows(law)})
    product, dtypes = _Product(law, table.ndim == 1), table.dtypes if table.ndim == 2 else [table.dtype] * len(table)
    narrow = [getattr(dtype, "numpy_dtype", dtype) == np.float32 for dtype in dtypes]
    return np.array([Combination(product, ((1.0, k),), narrow=flag) for k, flag in enumerate(narrow)], object)


def _array_for_dot(law: Law) -> Callable[..., np.ndarray]:
    """`law.__array__`, which exists only for pandas's `dot`. To all other code a law is not an array."""
    caller = sys._getframe(1)
    if caller.f_code.co_name != "dot" or not caller.f_globals.get("__name__", "").startswith("pandas."):
        raise AttributeError("__array__")
    table = caller.f_locals["self"]
    return lambda dtype=None, copy=None: _coordinates(law, table)


def _is_product(value: object) -> bool:
    """Whether `value` is the result of `frame @ law`, or one of its entries."""
    in_series = hasattr(value, "iloc") and getattr(value, "dtype", None) == np.dtype(object)
    return any(isinstance(row, Combination) for row in (np.asarray(value) if in_series else [value]))


def _from_product(value: object) -> Law:
    entries = np.asarray(value, object)
    first = entries.flat[0]
    if not all(isinstance(row, Combination) and row.product is first.product for row in entries.flat):
        raise JaxisError("This Series mixes the rows of `frame @ law` with other things; use `frame.to_numpy() @ law`.")
    matrix = np.reshape([row.weights() for row in entries.flat], (*entries.shape, -1))
    law = Linear(first.product.law, matrix)
    shift = np.reshape([row.shift for row in entries.flat], entries.shape)
    return labelled(Affine(law, 1.0, shift) if shift.any() else law, rows(value))


ADAPTERS.append(Adapter(_is_product, _from_product))
Law.__array__ = property(_array_for_dot)  # type: ignore[attr-defined]
Model.__pandas_priority__ = 5000  # type: ignore[attr-defined]  # above a DataFrame's 4000, so pandas leaves `*` to a law
