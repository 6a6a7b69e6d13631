"""Reading and checking what users pass. Values are checked when they are known; shapes always."""

import datetime
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.pytree import Array, Tree

_TIMES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date, datetime.time)  # pandas subclasses these
LARGEST_TIME = 2**31 - 2**16
_FLOAT32_DIGITS = 6  # a decimal this short survives float32
_FLOAT32_ERROR = 2.0**-22  # relative, of a number computed in float32 by a few operations
SIMPLE_FRACTION = 1 / 16  # multiples of this are taken as meant, so that counts and half counts are exact


def is_traced(*trees: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _rounded(array: np.ndarray, digits: int) -> np.ndarray:
    """To `digits` significant decimal digits. Powers of ten are exact up to 1e22, and the result is then too."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(array)))
        power = 10.0 ** np.abs(places)
        rounded = np.where(places > 0, np.round(array * power) / power, np.round(array / power) * power)
    return np.where(np.isfinite(rounded), rounded, array)


def widen(value: Any) -> np.ndarray:
    """As float64, reading a float32 as the decimal that it prints as: float32(0.36) becomes 0.36."""
    array = np.asarray(value)
    result = exact = array.astype(np.float64)
    if array.dtype == np.float32:
        for digits in (9, 8, 7, _FLOAT32_DIGITS):
            shorter = _rounded(exact, digits)
            with np.errstate(over="ignore"):
                result = np.where(shorter.astype(np.float32) == array, shorter, result)
    return result


def float32_doubt(widened: np.ndarray) -> np.ndarray:
    """How far a float32 may be from the number that was meant: not at all for a short decimal or a simple fraction."""
    is_simple = (_rounded(widened, _FLOAT32_DIGITS) == widened) | (widened % SIMPLE_FRACTION == 0)
    return np.where(is_simple, 0, np.abs(widened) * _FLOAT32_ERROR)


def refuse_times(name: str, value: Any) -> None:
    """NumPy would read durations and dates as counts of their smallest unit, and a missing one as -9.2e18."""
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, int | float | jax.Array):
            continue
        array = np.asarray(leaf)
        kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
        if any(issubclass(kind, _TIMES) for kind in kinds):
            raise JaxisError(
                f"{name} holds durations or dates, which have no unit as numbers; divide a duration by one, as in "
                'x / np.timedelta64(1, "s"), and first subtract a start from a date.'
            )


def _as_read(value: Any) -> np.ndarray:
    """Parts that have a type of their own, such as the columns of a frame, are widened before they are joined."""
    if hasattr(value, "columns") and len(set(value.dtypes)) > 1:
        return np.column_stack([widen(column) for _, column in value.items()])
    if isinstance(value, list | tuple):
        return np.asarray(jax.tree.map(lambda part: widen(part) if hasattr(part, "dtype") else part, value))
    return np.asarray(value)


def _place(value: Any, faulty: np.ndarray) -> str:
    """Where the first faulty entry of a table is, with the labels that pandas gives it."""
    if not faulty.ndim:
        return ""
    labels, parts = getattr(value, "axes", [None] * 2), []
    for word, index, names in zip(("row", "column"), np.argwhere(faulty)[0], labels, strict=False):
        is_labelled = names is not None and str(names[index]) != str(index)
        parts.append(f"{word} {index}" + (f" (labelled {names[index]})" if is_labelled else ""))
    others = int(faulty.sum()) - 1
    return f" in {', '.join(parts)}, counting from 0" + (f", and in {others:,} more places" if others else "")


def real(name: str, value: Any, ndim: tuple[int, ...] = (0,), *, infinite: bool = False) -> Array:
    """A float64 NumPy copy, which keeps its digits whether or not x64 is on, or a tracer."""
    if isinstance(value, list | tuple) and set(map(type, value)) <= {float, np.float64}:
        value = np.array(value)  # at once, since a sample may be a list of millions
    if is_traced(value):
        array: Array = jnp.asarray(value) * 1.0
    else:
        if any(map(np.ma.is_masked, jax.tree.leaves(value))):
            raise JaxisError(f"{name} has masked entries; drop them with .compressed(), or fill them with .filled().")
        refuse_times(name, value)
        try:
            given = _as_read(value)
            if given.dtype.kind in "cSU" or value is None:
                raise TypeError
            array = widen(given)
        except (TypeError, ValueError, OverflowError):
            raise JaxisError(f"{name} must hold real numbers, in rows of equal length; got {value!r:.80}.") from None
        if (faulty := np.isnan(array) if infinite else ~np.isfinite(array)).any():
            raise JaxisError(f"{name} holds NaN or infinity{_place(value, faulty)}; give finite numbers.")
    if array.ndim not in ndim or array.size == 0:
        kinds = " or ".join(("a number", "a non-empty vector", "a matrix")[k] for k in ndim)
        raise JaxisError(f"{name} must be {kinds}, but has shape {array.shape}.")
    return array


def require(name: str, value: Array, holds: Callable[[Array], Any], remedy: str) -> Array:
    """`value`, if `holds` of every entry or if it is traced."""
    if not is_traced(value) and not np.all(holds(value)):
        raise JaxisError(f"{name} must be {remedy}; got {np.array2string(np.asarray(value), threshold=12)}.")
    return value


def positive(name: str, value: Any, ndim: tuple[int, ...] = (0,)) -> Array:
    return require(name, real(name, value, ndim), lambda x: x > 0, "positive")


def non_negative(name: str, value: Any, ndim: tuple[int, ...] = (0,)) -> Array:
    return require(name, real(name, value, ndim), lambda x: x >= 0, "zero or more")


def distribution(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Probabilities that sum to 1 along the last axis."""
    array = non_negative(name, value, (len(shape),))
    if array.shape != shape:
        raise JaxisError(f"{name} must have shape {shape}, one probability for each outcome, but has {array.shape}.")
    if is_traced(array):
        return array
    sums = array.sum(-1, keepdims=True)
    worst = int(np.argmax(np.abs(sums - 1)))
    if abs(sums.flat[worst] - 1) > 2e-6:
        part = f"row {worst} of {name}" if array.ndim == 2 else name
        raise JaxisError(f"{part} sums to {sums.flat[worst]:.8g}, not 1; correct it or divide it by its sum.")
    return array / sums


def whole(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    """A Python integer; 1e6 counts as one."""
    if is_traced(value):
        raise JaxisError(f"{name} must be a plain integer, not a traced value; mark it static under jax.jit.")
    refuse_times(name, value)
    number = value.item() if hasattr(value, "item") and np.ndim(value) == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not least <= number <= most or number % 1:  # type: ignore[operator]
        limit = f"from {least} to {most:,}" if most < 2**62 else f"of at least {least}"
        raise JaxisError(f"{name} must be a whole number {limit}; got {value!r:.80}.")
    return int(number)  # type: ignore[call-overload]


def broadcast(**arrays: Array) -> list[Array]:
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise JaxisError(f"{shapes}; give them the same length, or make one a number.") from None
    return [array + np.zeros(shape) if array.shape != shape else array for array in arrays.values()]
