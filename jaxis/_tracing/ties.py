"""Running a traced function so that numbers which are equal up to rounding are equal.

A continuous operation is left as it is, and only carries a bound on its rounding. One that jumps, such as a comparison
or `floor`, takes an operand that is within its bound of the jump to be on it. Branches and loops stay what they are,
and carry the bounds along. A float with no atoms has no bound, and nor has anything that is computed from it.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._numerics.pytree import Array
from jaxis._tracing.jaxprs import COMPARISONS, equations, interpret, is_branching, is_jaxs_own
from jaxis._tracing.rounding import DEEP, Rounded, constant, is_residue, is_rounded, rounded, trusted
from jaxis._tracing.widening import widened

# The spacing of the points at which these operations jump. A conversion jumps if it is to an integer or a boolean.
_STEPS = {"floor": 1.0, "ceil": 1.0, "round": 0.5, "convert_element_type": 1.0}
_JUMPS = COMPARISONS | {*_STEPS, "sign", "argmax", "argmin", "sort", "rem"}


def _jumps(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name not in _JUMPS or not is_rounded(eqn.invars[0].aval.dtype):
        return False
    if name == "sort":  # the sorted values themselves are continuous
        return len(eqn.invars) > 1
    return name != "convert_element_type" or not jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact)


def _is_atomless(x: Rounded) -> bool:
    return x.error is None and (is_rounded(x.value.dtype) or jnp.issubdtype(x.value.dtype, jnp.complexfloating))


def _snap(value: Array, target: Array, error: Array) -> Array:
    """`target` where `value` is within `error` of it."""
    return jnp.where(jnp.abs(value - target) < error, target, value)


def _merged(key: Rounded, axis: int) -> Array:
    """The keys of a sort, in which each run of tied ones has the value of its least."""
    sort = functools.partial(lax.sort, dimension=axis, num_keys=1)
    values, errors, places = sort((key.value, key.error, lax.broadcasted_iota(np.int32, key.value.shape, axis)))
    is_tied = jnp.abs(values - jnp.roll(values, 1, axis)) < errors + jnp.roll(errors, 1, axis)
    follows = lax.broadcasted_iota(np.int32, values.shape, axis) > 0
    return sort((places, lax.cummax(jnp.where(is_tied & follows, -np.inf, values), axis)))[1]


def _onto_jump(eqn: Any, operands: list[Rounded]) -> Array:
    """The first operand, moved onto any jump within its error."""
    name, x = eqn.primitive.name, trusted(operands[0])
    if name in COMPARISONS:
        other = trusted(operands[1])
        error = x.error + other.error
        if max(x.depth, other.depth) > 0:  # a residue equals 0 and nothing else, or `while step >= 1e-15` would not end
            error = jnp.where(is_residue(x) == is_residue(other), error, 0)
        return _snap(x.value, other.value, error)
    if name == "sign":
        return _snap(x.value, 0, x.error)
    if name == "sort":
        return _merged(x, eqn.params["dimension"])
    if name in _STEPS:
        return _snap(x.value, _STEPS[name] * jnp.round(x.value / _STEPS[name]), x.error)
    best = (jnp.max if name == "argmax" else jnp.min)(x.value, eqn.params["axes"], keepdims=True)
    its_error = jnp.max(jnp.where(x.value == best, x.error, 0), eqn.params["axes"], keepdims=True)
    return _snap(x.value, best, x.error + its_error)


def _jump(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    if eqn.primitive.name == "rem":  # a remainder that equals the divisor is 0
        (y,) = rounded(eqn, operands)
        return [y._replace(value=jnp.where(jnp.abs(operands[1].value) - jnp.abs(y.value) < y.error, 0, y.value))]
    moved = [operands[0]._replace(value=_onto_jump(eqn, operands)), *operands[1:]]
    if eqn.primitive.name == "sort":
        return rounded(eqn, moved)
    (y,) = widened(eqn, [x.value for x in moved])
    return [Rounded(y, jnp.zeros_like(y) if is_rounded(y.dtype) else None)]


def _pairs(items: list[Rounded]) -> list[tuple[Array, Array]]:
    """As control flow carries them: each float has a bound, which is 0 where none is known."""
    bound = lambda x: jnp.zeros_like(x.value) if x.error is None and is_rounded(x.value.dtype) else x.error
    return [(x.value, bound(x)) for x in items]


def _items(pairs: list[tuple[Array, Array]], depth: int = DEEP) -> list[Rounded]:
    return [Rounded(value, error, depth) for value, error in pairs]


def _cond(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    depths = [0]

    def take(branch: Any) -> list[tuple[Array, Array]]:
        outputs = run(branch, operands[1:])
        depths.extend(x.depth for x in outputs)
        return _pairs(outputs)

    pairs = lax.switch(operands[0].value, [functools.partial(take, branch) for branch in eqn.params["branches"]])
    return _items(pairs, max(depths))


def _scan(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    first, count = eqn.params["num_consts"], eqn.params["num_carry"]
    fixed, start, rows = operands[:first], operands[first : first + count], operands[first + count :]

    def turn(carry: Any, row: Any) -> Any:
        own = [Rounded(value, error, whole.depth) for (value, error), whole in zip(row, rows, strict=True)]
        outputs = _pairs(run(eqn.params["jaxpr"], [*fixed, *_items(carry), *own]))
        return outputs[:count], outputs[count:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(turn, _pairs(start), _pairs(rows), **options)
    return _items(carry + stacked)


def _while(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    of_test, of_both = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
    test = lambda carry: run(eqn.params["cond_jaxpr"], [*operands[:of_test], *_items(carry)])[0].value
    turn = lambda carry: _pairs(run(eqn.params["body_jaxpr"], [*operands[of_test:of_both], *_items(carry)]))
    return _items(lax.while_loop(test, turn, _pairs(operands[of_both:])))


def _is_plain_loop(eqn: Any) -> bool:
    """A loop with another library's primitives, or one that steps from float to float, looks after its own rounding."""
    is_plain = lambda inner: is_jaxs_own(inner) and inner.primitive.name != "nextafter"
    return eqn.primitive.name in ("scan", "while") and all(map(is_plain, equations([eqn])))


def _apply(eqn: Any, operands: list[Rounded]) -> list[Rounded]:
    if any(map(_is_atomless, operands)):
        return [Rounded(output, None) for output in widened(eqn, [x.value for x in operands])]
    if _jumps(eqn):
        return _jump(eqn, operands)
    if is_branching(eqn):
        return _cond(eqn, operands)
    if _is_plain_loop(eqn):
        return (_scan if eqn.primitive.name == "scan" else _while)(eqn, operands)
    return rounded(eqn, operands)


def run(jaxpr: Any, inputs: list[Rounded]) -> list[Rounded]:
    return interpret(jaxpr, inputs, constant, _apply)


def settled_at_zero(x: Rounded) -> Array:
    """Its value, or 0 if it is that up to rounding."""
    return x.value if x.error is None else _snap(x.value, 0, x.error)


def can_tie(jaxpr: Any, atomless: list[bool], settle: bool) -> bool:
    """Whether a float that may have atoms meets a jump, or is a result that is to `settle` at 0."""
    met = []

    def apply(eqn: Any, marks: list[bool]) -> list[bool]:
        met.append(not any(marks) and any(map(_jumps, equations([eqn]))))
        return [any(marks) and jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in eqn.outvars]

    marks = interpret(jaxpr, atomless, lambda value, dtype: False, apply)
    results = zip(jaxpr.outvars, marks, strict=True)
    return any(met) or (settle and any(is_rounded(var.aval.dtype) and not mark for var, mark in results))
