"""Reading a jaxpr: what depends on what, and running it with more than a value for each variable."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax import lax
from jax.extend import core

Item = TypeVar("Item")

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
COMPARISONS = frozenset({"eq", "ne", "ge", "gt", "le", "lt"})
# Operations that only move the entries of their one operand.
RESHAPES = frozenset({"broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"})
ELEMENTWISE = COMPARISONS | frozenset(
    "abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy cos cosh digamma "  # noqa: SIM905
    "div erf erf_inv erfc exp exp2 expm1 floor integer_pow is_finite lgamma log log1p logistic max min mul neg not or "
    "pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor".split()
)


def _callee(eqn: Any) -> Any:
    """The closed jaxpr that `eqn` calls once on its own inputs, or None if it is no plain call."""
    if eqn.primitive.name not in _CALLS:
        return None
    callee = eqn.params.get("jaxpr", eqn.params.get("call_jaxpr"))
    return callee if hasattr(callee, "consts") else core.ClosedJaxpr(callee, [])


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those that `interpret` meets."""
    for eqn in jaxpr.eqns:
        callee = _callee(eqn)
        inner = eqn.params["branches"] if eqn.primitive is lax.cond_p else [] if callee is None else [callee]
        yield from (found for closed in inner for found in equations(closed.jaxpr))
        if not inner:
            yield eqn


def interpret(
    jaxpr: Any, inputs: Sequence[Item], constant: Callable[[Any, Any], Item], apply: Callable[..., list[Item]]
) -> list[Item]:
    """Runs `jaxpr` on items of the caller's kind. `inputs` holds those of its constants, and then of its arguments.

    `constant(value, dtype)` makes the item of a number, and `apply(eqn, items)` those of an equation's outputs. Calls
    are inlined, and a `cond` selects among the results of all its branches. A loop is one equation.
    """
    items = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Item:
        dtype = getattr(atom.aval, "dtype", None)
        return constant(atom.val, dtype) if isinstance(atom, core.Literal) else items[atom]

    def call(closed: Any, operands: list[Item]) -> list[Item]:
        constants = [constant(x, var.aval.dtype) for x, var in zip(closed.consts, closed.jaxpr.constvars, strict=True)]
        return interpret(closed.jaxpr, [*constants, *operands], constant, apply)

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if (callee := _callee(eqn)) is not None:
            outputs = call(callee, operands)
        elif eqn.primitive is lax.cond_p:
            results = [call(branch, operands[1:]) for branch in eqn.params["branches"]]
            outputs = []
            for var, *cases in zip(eqn.outvars, *results, strict=True):
                cased = [eqn.invars[0], *[var] * len(cases)]
                select = eqn.replace(primitive=lax.select_n_p, params={}, invars=cased, outvars=[var])
                outputs += apply(select, [operands[0], *cases])
        else:
            outputs = apply(eqn, operands)
        items.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def evaluate(eqn: Any, values: Sequence[Any]) -> list[Any]:
    """The outputs of one equation."""
    outputs = eqn.primitive.bind(*values, **eqn.params)
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def flow(jaxpr: Any, marked: list[bool]) -> list[bool]:
    """For each output, whether it can depend on a `marked` input."""
    return interpret(jaxpr, marked, lambda value, dtype: False, lambda eqn, marks: [any(marks)] * len(eqn.outvars))
