"""Running a traced function so that numbers which are equal up to rounding are equal.

This is a running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, section 3.3). Each float
carries a first-order bound on its rounding error: y = f(x_1, ..., x_k) has e_y = Σ |∂f/∂x_i| e_i + ε|y|. A result
within its bound of 0 is 0, and comparisons, `floor` and their kin treat an operand within its bound of a jump
as on it. So each entry of an array has a tolerance of its own, and values away from a tie are untouched.

Float32 numbers are read as the decimals that they print as, and all arithmetic is done in the ambient precision.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._numerics.arguments import SIMPLE_FRACTION, float32_doubt, is_traced, widen
from jaxis._numerics.elementary import power_of_two_above
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._tracing.jaxprs import COMPARISONS, RESHAPES, equations, evaluate, interpret
from jaxis._tracing.traced import Traced

_MOVES = RESHAPES | {"concatenate", "select_n", "dynamic_slice", "reduce_sum", "cumsum"}
_KEEPS_SIZE = frozenset({"abs", "neg", "copy", "convert_element_type", "stop_gradient"})
# Operations that may have a pole where an operand is 0, and the position of that operand.
_POLES = {"div": 1, "rsqrt": 0, "log": 0, "pow": 0, "integer_pow": 0}
_CLEAR_OF_A_POLE = 16  # in bounds; enough for the powers that statistics have
# The spacing of the points at which these operations jump.
_STEPS = {"floor": 1.0, "ceil": 1.0, "round": 0.5}
# A step is rounded by a few units in the last place, and each addition rounds the sum by up to half a unit. The
# allowance stops growing where it would begin to move the boundary; in float32 that is almost at once.
_UNITS_OF_A_STEP = 4
_MOST_UNITS = {np.dtype(np.float64): 2**15, np.dtype(np.float32): 6}
_FINEST_STEP = 2.0**-16  # of a user's own model, as a share of its typical step, whose cancellation is allowed for


class Rounded(NamedTuple):
    value: Array
    error: Array  # None for an integer or a boolean, which is exact
    is_whole: bool = False  # an integer made a float, whose error of 0 need not be carried


def _is_float(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def _is_narrow(dtype: Any) -> bool:
    return _is_float(dtype) and np.dtype(dtype).itemsize < ambient().itemsize


def _last_place(value: Array) -> Array:
    """One or two units in the last place."""
    return jnp.finfo(value.dtype).eps * abs(value)


def _constant(value: Any, dtype: Any) -> Rounded:
    if not _is_float(dtype):
        return Rounded(value if is_traced(value) or not _is_plain(dtype) else np.asarray(value, dtype), None)
    if is_traced(value):
        return Rounded(value.astype(ambient()), _last_place(value).astype(ambient()))
    given = np.asarray(value, dtype)
    if _was_float32(given):
        wide = widen(given.astype(np.float32))
        return Rounded(wide, _last_place(_finite(wide)) + float32_doubt(_finite(wide)))
    return Rounded(given.astype(ambient()), _last_place(_finite(given)).astype(ambient()))


def _was_float32(array: np.ndarray) -> bool:
    """JAX widens a float32 scalar while it traces. What shows it is a fraction of more than 12 bits and at most 24."""
    if array.dtype != np.float64 or array.ndim:
        return array.dtype == np.float32 and _is_narrow(array.dtype)
    mantissa = np.frexp(_finite(array))[0]
    return bool(mantissa % 2.0**-24 == 0 and mantissa % 2.0**-12 != 0 and array % SIMPLE_FRACTION != 0)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _is_plain(dtype: Any) -> bool:
    return not jnp.issubdtype(dtype, jax.dtypes.extended)


def _snap(value: Array, target: Array, error: Array) -> Array:
    """`target` where `value` is within `error` of it."""
    return jnp.where(jnp.abs(value - target) < error, target, value)


def _widened(eqn: Any, values: list[Array]) -> list[Array]:
    """The outputs of `eqn` in the ambient precision. Loops, callbacks and bit operations keep their own types."""
    keeps_types = eqn.primitive.name in ("bitcast_convert_type", "nextafter") or "callback" in eqn.primitive.name
    if keeps_types or any(hasattr(inner, "eqns") for inner in jax.tree.leaves(list(eqn.params.values()))):
        given = zip(values, eqn.invars, strict=True)
        outputs = evaluate(eqn, [x.astype(var.aval.dtype) if _is_float(x.dtype) else x for x, var in given])
    else:
        params = {
            name: ambient() if isinstance(param, np.dtype) and _is_narrow(param) else param
            for name, param in eqn.params.items()
        }
        outputs = evaluate(eqn.replace(params=params), values)
    return [output.astype(ambient()) if _is_narrow(output.dtype) else output for output in outputs]


def _carried(eqn: Any, operands: list[Rounded]) -> Array | None:
    """The error after an operation that only adds, picks or moves numbers; None for any other.

    The bounds on the terms of a sum already allow for its own rounding.
    """
    name, errors = eqn.primitive.name, [value if error is None else error for value, error, _ in operands]
    if name in ("add", "sub"):
        return jnp.broadcast_to(errors[0] + errors[1], eqn.outvars[0].aval.shape)
    if name in _MOVES:
        return _widened(eqn, errors)[0]
    return operands[0].error if name in _KEEPS_SIZE else None


def _differentiated(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    """The outputs, with errors Σ |∂f/∂x_i| e_i + ε|y|. An infinite slope, as of a root at 0, leaves no error."""
    values, outputs, slopes = [operand.value for operand in operands], None, []
    # A matrix product is the one common operation whose slopes differ in sign along a sum.
    is_product = eqn.primitive.name == "dot_general"
    at = [jnp.abs(value) for value in values] if is_product else values
    for i, (_, error, is_whole) in enumerate(operands):
        if error is not None and not is_whole:
            with contextlib.suppress(ValueError, TypeError, NotImplementedError):  # if there is no derivative
                outputs, slope = jax.jvp(lambda x, i=i: _widened(eqn, [*at[:i], x, *at[i + 1 :]]), [at[i]], [error])
                slopes.append(slope)
    results = []
    for k, output in enumerate(_widened(eqn, values) if outputs is None or is_product else outputs):
        error = None
        if _is_float(output.dtype):
            error = sum((jnp.abs(slope[k]) for slope in slopes), start=_last_place(output))
            error = jnp.where(error < np.inf, error, 0)
        results.append(Rounded(output, error))
    return results


def _quotient(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    """`_differentiated` for y = a / b, with fewer divisions: the error is (e_a + |y| e_b) / |b| + ε|y|."""
    a, b = operands
    (y,) = _widened(eqn, [a.value, b.value])
    error = (a.error if b.is_whole else a.error + jnp.abs(y) * b.error) * (1 / jnp.abs(b.value)) + _last_place(y)
    return [Rounded(y, jnp.where(error < np.inf, error, 0))]


def _off_poles(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    """A first-order bound means nothing within its own width of a pole, where it would make a huge value a tie."""
    position = _POLES.get(eqn.primitive.name)
    if position is None or eqn.params.get("y", -1) >= 0:  # y is the exponent of an integer power
        return operands
    value, error, is_whole = operands[position]
    if is_whole:
        return operands
    guarded = Rounded(value, jnp.where(jnp.abs(value) > _CLEAR_OF_A_POLE * error, error, 0))
    return [*operands[:position], guarded, *operands[position + 1 :]]


def _onto_steps(eqn: Any, operands: list[Rounded]) -> list[Array] | None:
    """The operands of an operation that jumps, moved onto any jump within their error; None for other operations."""
    name = eqn.primitive.name
    if not operands or operands[0].error is None:
        return None
    value, error, _ = operands[0]
    if name in COMPARISONS:
        other = operands[1]
        return [_snap(value, other.value, error + other.error), other.value]
    if name == "sign":
        return [_snap(value, 0, error)]
    truncates = name == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.integer)
    if name in _STEPS or truncates:
        step = _STEPS.get(name, 1.0)
        return [_snap(value, step * jnp.round(value / step), error)]
    return None


def _apply(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    moved = _onto_steps(eqn, operands)
    if not any(_is_float(var.aval.dtype) for var in eqn.outvars):
        return [Rounded(output, None) for output in _widened(eqn, moved or [operand.value for operand in operands])]
    if moved is not None:
        return [Rounded(output, jnp.zeros_like(output)) for output in _widened(eqn, moved)]
    if eqn.primitive.name == "convert_element_type" and (operands[0].error is None or operands[0].is_whole):
        (whole,) = _widened(eqn, [operands[0].value])
        return [Rounded(whole, jnp.zeros_like(whole), is_whole=True)]
    if (error := _carried(eqn, operands)) is not None:
        return [Rounded(_widened(eqn, [operand.value for operand in operands])[0], error)]
    results = (_quotient if eqn.primitive.name == "div" else _differentiated)(eqn, _off_poles(eqn, operands))
    if eqn.primitive.name == "rem":  # a remainder that equals the divisor is 0
        value, error, _ = results[0]
        return [Rounded(jnp.where(jnp.abs(operands[1].value) - jnp.abs(value) < error, 0, value), error)]
    return results


def sum_error(s: Array, n: Array, scale: Array | None = None, *, guessed: bool = False) -> Array | None:
    """A bound on the rounding in each coordinate of a sum `s` of `n` steps of size `scale`; None if it is no float.

    Partial sums are about as large as |s| + √n scale. A `guessed` scale counts only where `s` lies on the grid that
    cancellation leaves, so a sum that is tiny because its terms are tiny keeps its digits.
    """
    if not jnp.issubdtype(s.dtype, jnp.floating):
        return None
    steps, unit = n.astype(s.dtype), jnp.finfo(s.dtype).eps
    units = jnp.minimum(_UNITS_OF_A_STEP + 0.5 * steps, _MOST_UNITS[ambient()])
    if scale is None:
        return units * unit * jnp.abs(s)
    scale = jnp.asarray(scale, s.dtype)
    if guessed:
        grid = unit * _FINEST_STEP * power_of_two_above(scale)
        scale = jnp.where(jnp.round(s * (1 / grid)) * grid == s, scale, 0)
    return units * unit * (jnp.abs(s) + jnp.sqrt(steps) * scale)


def keeping_ties(traced: Traced, args: tuple[Tree, ...], errors: list[Array | None], *, settle: bool = True) -> Tree:
    """`traced(*args)`. `errors` bounds the rounding in each leaf of `args`, with None for a leaf that is no float.

    Unless results within their error of 0 are to `settle` there, only the bounds that comparisons need are computed.
    """
    jaxpr, count = traced.program.jaxpr, len(traced.constants)
    inputs = [_constant(value, var.aval.dtype) for value, var in zip(traced.constants, jaxpr.invars, strict=False)]
    for leaf, error, var in zip(jax.tree.leaves(args), errors, jaxpr.invars[count:], strict=True):
        value = jnp.asarray(leaf, var.aval.dtype)
        inputs.append(Rounded(value, error))
    outputs = interpret(jaxpr, inputs, _constant, _apply)
    return jax.tree.unflatten(
        traced.results,
        [_snap(value, 0, error) if settle and error is not None else value for value, error, _ in outputs],
    )


def uses_narrow_floats(traced: Traced) -> bool:
    atoms = (atom for eqn in equations(traced.program.jaxpr) for atom in (*eqn.invars, *eqn.outvars))
    numbers = (value for value in traced.constants if not is_traced(value))
    return any(_is_narrow(atom.aval.dtype) for atom in atoms) or any(map(_was_float32, numbers))


def widened(traced: Traced, args: tuple[Tree, ...]) -> Tree:
    """`traced(*args)` with its float32 numbers read as decimals, for arguments that have no ties."""
    jaxpr = traced.program.jaxpr

    def read(value: Any, dtype: Any) -> Array:
        return _constant(value, dtype).value

    given = zip([*traced.constants, *jax.tree.leaves(args)], jaxpr.invars, strict=True)
    outputs = interpret(jaxpr, [read(value, var.aval.dtype) for value, var in given], read, _widened)
    return jax.tree.unflatten(traced.results, outputs)
