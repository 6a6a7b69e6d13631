"""Reading a jaxpr: what depends on what, and running it with more than a value for each variable."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core

Item = TypeVar("Item")

_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
COMPARISONS = frozenset({"eq", "ne", "ge", "gt", "le", "lt", "eq_to", "le_to", "lt_to"})
# Operations that only move the entries of their one operand.
RESHAPES = frozenset({"broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"})
# Those that only move or pick the entries of several.
MOVES = RESHAPES | {
    "concatenate",
    "dynamic_slice",
    "dynamic_update_slice",
    "pad",
    "select_n",
    "split",
    "stack",
    "tile",
    "unstack",
}
PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})
ELEMENTWISE = COMPARISONS | frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy cos cosh "  # noqa: SIM905
    "digamma div erf erf_inv erfc exp exp2 expm1 floor integer_pow is_finite lgamma log log1p logistic max min mul neg "
    "not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor".split()
)
_JAXS_OWN = {
    *_CALLS,
    *MOVES,
    *ELEMENTWISE,
    "debug_callback",
    "debug_print",
    "io_callback",
    "platform_index",
    "pure_callback",
} | {
    value.name
    for module in (lax, lax.linalg, core.primitives)
    for value in vars(module).values()
    if isinstance(value, core.Primitive)
}


def is_jaxs_own(eqn: Any) -> bool:
    return eqn.primitive.name in _JAXS_OWN or eqn.primitive.name.startswith(("random_", "scatter"))


def inner_jaxprs(eqn: Any) -> list[Any]:
    """Those among its parameters, closed or not."""
    return [param for param in jax.tree.leaves(list(eqn.params.values())) if hasattr(param, "eqns")]


def is_branching(eqn: Any) -> bool:
    """Whether it is a `cond` on a value, and not on the platform."""
    return eqn.primitive.name == "cond" and eqn.params.get("branches_platforms") is None


def equations(eqns: Sequence[Any], into: Callable[[Any], bool] = lambda eqn: True) -> Iterator[Any]:
    """These, and at any depth those inside the calls and inside the others that one is to look `into`."""
    for eqn in eqns:
        yield eqn
        if eqn.primitive.name in _CALLS or into(eqn):
            for inner in inner_jaxprs(eqn):
                yield from equations(inner.eqns, into)


def interpret(
    jaxpr: Any, inputs: Sequence[Item], constant: Callable[[Any, Any], Item], apply: Callable[..., list[Item]]
) -> list[Item]:
    """Runs `jaxpr`, closed or not, on items of the caller's kind.

    `constant(value, dtype)` makes the item of a number, and `apply(eqn, items)` those of an equation's outputs. Calls
    are inlined, and so lose any derivative of their own. A `cond` or a loop is one equation.
    """
    closed = jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, [])
    jaxpr = closed.jaxpr
    items = {var: constant(x, var.aval.dtype) for x, var in zip(closed.consts, jaxpr.constvars, strict=True)}
    items.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Item:
        form = atom.aval
        return constant(atom.val, form.dtype) if isinstance(atom, core.Literal) else items[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if eqn.primitive.name in _CALLS:
            outputs = interpret(eqn.params.get("jaxpr", eqn.params.get("call_jaxpr")), operands, constant, apply)
        else:
            outputs = apply(eqn, operands)
        items.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def evaluate(eqn: Any, values: Sequence[Any]) -> list[Any]:
    """The outputs of one equation."""
    with eqn.ctx.manager:
        outputs = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return list(outputs) if eqn.primitive.multiple_results else [outputs]


def flow(jaxpr: Any, marked: list[bool]) -> list[bool]:
    """For each output, whether it can depend on a `marked` input."""

    def apply(eqn: Any, marks: list[bool]) -> list[bool]:
        if eqn.primitive.name != "cond":
            return [any(marks)] * len(eqn.outvars)
        branches = [flow(branch, marks[1:]) for branch in eqn.params["branches"]]
        return [marks[0] or any(cases) for cases in zip(*branches, strict=True)]

    return interpret(jaxpr, marked, lambda value, dtype: False, apply)
