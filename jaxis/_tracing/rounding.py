"""Bounds on the rounding error of each float in a traced function.

This is a running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, section 3.3): to first order,
y = f(x_1, ..., x_k) has e_y = Σ |∂f/∂x_i| e_i + ε|y|, entry by entry.

That bound ignores signs, so along a deep computation it grows geometrically where the true error does not. It is
trusted as it stands only for a formula of a few operations. Deeper than that, an operation accepts no more error from
its operands than a fixed share of the terms that it combines, so depth cannot widen a tie. A value within its bound of
0 has no size to take a share of. It keeps its bound until it is combined with one that has.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._numerics.arguments import float32_doubt, is_traced, widen
from jaxis._numerics.elementary import power_of_two_above
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array
from jaxis._tracing.jaxprs import ELEMENTWISE, MOVES, PRODUCTS, equations, is_jaxs_own
from jaxis._tracing.widening import finite, was_float32, widened

_SUMS = frozenset({"add", "add_any", "sub", "reduce_sum", "cumsum"})
_KEEPS_SIZE = frozenset({"abs", "neg", "copy", "convert_element_type", "stop_gradient"})
# Operations that may have a pole where an operand is 0, and the position of that operand.
_POLES = {"div": 1, "rsqrt": 0, "log": 0, "pow": 0, "integer_pow": 0}
_CLEAR_OF_A_POLE = 16  # in bounds; enough for the powers that statistics have
# Depth counts how often a bound may have doubled: once in an operation on two numbers, and more in one on many.
DEEP, _DEPTH_OF_MANY = 12, 5
# The share of its terms that a deep operation may have as error. In float64 it allows for millions of roundings.
_MOST_SHARE = {np.dtype(np.float64): 2.0**-30, np.dtype(np.float32): 2.0**-19}
# A step is rounded by a few units in the last place, and each addition rounds the sum by up to half a unit. The
# allowance stops growing where it would begin to move the boundary; in float32 that is almost at once.
_UNITS_OF_A_STEP = 4
_MOST_UNITS = {np.dtype(np.float64): 2**15, np.dtype(np.float32): 6}
_FINEST_STEP = 2.0**-16  # of a user's own model, as a share of its typical step, whose cancellation is allowed for


class Rounded(NamedTuple):
    value: Array
    error: Array  # None for an integer or a boolean, which is exact, and for a float that has no atoms
    depth: int = 0
    is_whole: bool = False  # an integer made a float, whose error of 0 need not be carried


def is_rounded(dtype: Any) -> bool:
    """Floats of fewer bits are chosen for their rounding, and so count as exact."""
    return dtype in (np.float32, np.float64)


def last_place(value: Array) -> Array:
    """One or two units in the last place."""
    return jnp.finfo(value.dtype).eps * abs(value)


def constant(value: Any, dtype: Any) -> Rounded:
    if not is_rounded(dtype):
        return Rounded(value if isinstance(value, jax.Array) else np.asarray(value, dtype), None)
    if is_traced(value):
        return Rounded(value.astype(ambient()), last_place(value).astype(ambient()))
    given = np.asarray(value, dtype)
    if was_float32(given):
        wide = widen(given.astype(np.float32))
        return Rounded(wide, last_place(finite(wide)) + float32_doubt(finite(wide)))
    return Rounded(given.astype(ambient()), last_place(finite(given)).astype(ambient()))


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


def is_residue(x: Rounded) -> Array:
    """Whether it is 0 up to rounding."""
    return jnp.abs(x.value) <= x.error


def trusted(x: Rounded, *, residues: bool = True) -> Rounded:
    """`x`, with at most a share of itself as error if it is deep. `residues` are let off."""
    if x.error is None or x.depth < DEEP:
        return x
    capped = jnp.minimum(x.error, _MOST_SHARE[ambient()] * jnp.abs(x.value))
    return x._replace(error=jnp.where(is_residue(x), x.error, capped) if residues else capped)


def _of_sum(eqn: Any, operands: list[Rounded], output: Array) -> Array:
    """In a short formula the bounds on the terms already allow for the rounding of their sum."""
    total = lambda terms: terms if len(operands) == 2 else widened(eqn, [terms])[0]
    errors = [total(x.error) for x in operands]
    if any(x.depth >= DEEP for x in operands):
        size = sum(total(jnp.where(is_residue(x), 0, jnp.abs(x.value))) for x in operands)
        most = jnp.where(size > 0, _MOST_SHARE[ambient()] * size, np.inf)
        errors = [
            jnp.minimum(error, most) if x.depth >= DEEP else error for x, error in zip(operands, errors, strict=True)
        ]
        errors.append(jnp.where(size < np.inf, last_place(output), 0))
    return jnp.broadcast_to(sum(errors[1:], start=errors[0]), output.shape)


def _off_poles(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    """A first-order bound means nothing within its own width of a pole, where it would make a huge value a tie."""
    position = _POLES.get(eqn.primitive.name)
    if position is None or eqn.params.get("y", -1) >= 0 or operands[position].is_whole:  # y is an integer exponent
        return operands
    x = operands[position]
    guarded = x._replace(error=jnp.where(jnp.abs(x.value) > _CLEAR_OF_A_POLE * x.error, x.error, 0))
    return [*operands[:position], guarded, *operands[position + 1 :]]


def _may_differentiate(eqn: Any) -> bool:
    """Not if that would repeat an effect, or run rules that JAX did not write."""
    inside = equations([eqn])
    return not eqn.effects and all(is_jaxs_own(one) and one.primitive.name != "custom_vjp_call" for one in inside)


def _contributions(eqn: Any, operands: list[Rounded], outputs: list[Array]) -> list[list[Array]]:
    """For each operand that has an error e, and each output, (∂f/∂x) e."""
    if eqn.primitive.name in PRODUCTS:  # whose slopes differ in sign along a sum
        a, b = (trusted(x, residues=False) for x in operands)
        if a.error is None or b.error is None:
            return []
        return [widened(eqn, [a.error, jnp.abs(b.value)]), widened(eqn, [jnp.abs(a.value), b.error])]
    operands = _off_poles(eqn, list(map(trusted, operands)))
    if eqn.primitive.name == "div":  # with fewer divisions than the derivative has
        a, b = operands
        return [[(a.error if b.is_whole else a.error + jnp.abs(outputs[0]) * b.error) * (1 / jnp.abs(b.value))]]
    at, found = [x.value for x in operands], []
    for i, x in enumerate(operands if _may_differentiate(eqn) else []):
        if x.error is not None and not x.is_whole:
            with contextlib.suppress(ValueError, TypeError, NotImplementedError):  # if there is no derivative
                found.append(jax.jvp(lambda y, i=i: widened(eqn, [*at[:i], y, *at[i + 1 :]]), [at[i]], [x.error])[1])
    return found


def rounded(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    """The outputs of a continuous operation, with their bounds. An infinite slope, as of a root at 0, leaves none."""
    name, outputs = eqn.primitive.name, widened(eqn, [x.value for x in operands])
    if not any(is_rounded(output.dtype) for output in outputs):
        return [Rounded(output, None) for output in outputs]
    floats, depth = [x for x in operands if x.error is not None], max((x.depth for x in operands), default=0)
    if name == "convert_element_type" and (not floats or operands[0].is_whole):
        return [Rounded(outputs[0], jnp.zeros_like(outputs[0]), is_whole=True)]
    if name in _KEEPS_SIZE:
        return [operands[0]._replace(value=outputs[0])]
    if name in MOVES:
        errors = widened(eqn, [x.value if x.error is None else x.error for x in operands])
        return [Rounded(output, error, depth) for output, error in zip(outputs, errors, strict=True)]
    depth += len(floats) - 1 if name in ELEMENTWISE else _DEPTH_OF_MANY
    if name in _SUMS:
        return [Rounded(outputs[0], _of_sum(eqn, operands, outputs[0]), depth)]
    contributions = _contributions(eqn, operands, outputs)

    def with_bound(k: int, output: Array) -> Rounded:
        error = sum((jnp.abs(one[k]) for one in contributions), start=last_place(output))
        return Rounded(output, jnp.where(error < np.inf, error, 0), depth)

    return [with_bound(k, y) if is_rounded(y.dtype) else Rounded(y, None) for k, y in enumerate(outputs)]
