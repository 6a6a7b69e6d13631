"""A user's function as a pytree: its operations are the structure and its numbers are the leaves.

Two lambdas with the same operations then share compiled code, whatever thresholds they close over, and a
variable that was changed between two calls is never read from a stale compilation.
"""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxis._numerics.arguments import is_traced
from jaxis._numerics.pytree import Pytree, Tree
from jaxis._tracing.jaxprs import flow


class Program:
    """A jaxpr that compares by content."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        text = str(jaxpr)
        if "callback" not in text:  # a callback is known only by its address
            text = re.sub(r" at 0x[0-9a-f]+", "", text)
        digest = hashlib.sha256(text.encode())
        for constant in _inner_constants(jaxpr):
            digest.update(str(id(constant)).encode() if is_traced(constant) else np.asarray(constant).tobytes())
        self.digest = digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _inner_constants(jaxpr: Any) -> list[Any]:
    """The numbers that the text of a jaxpr may leave out."""
    found = [atom.val for eqn in jaxpr.eqns for atom in eqn.invars if isinstance(atom, core.Literal)]
    for eqn in jaxpr.eqns:
        for inner in jax.tree.leaves(list(eqn.params.values())):
            if hasattr(inner, "eqns"):
                found += [*getattr(inner, "consts", ()), *_inner_constants(inner)]
    return found


class Traced(Pytree):
    """`function`, traced at the shapes of `examples` in the ambient precision. Arguments and results are pytrees."""

    static_fields = ("program", "arguments", "results")

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        with jax.default_matmul_precision("highest"):  # accelerators default to fewer digits
            # A new lambda bypasses the trace cache.
            closed, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        self.arguments: tuple[Any, ...] = tuple(jax.tree.structure(example) for example in examples)
        self.results = jax.tree.structure(results)
        jaxpr: Any = closed.jaxpr
        variables, values = list(jaxpr.constvars), list(closed.consts)

        def hoist(atom: Any) -> Any:
            kind = atom.aval
            if not isinstance(atom, core.Literal):
                return atom
            variables.append(core.Var(kind))
            values.append(np.asarray(atom.val, kind.dtype))
            return variables[-1]

        eqns = [eqn.replace(invars=[hoist(atom) for atom in eqn.invars]) for eqn in jaxpr.eqns]
        outputs = [hoist(atom) for atom in jaxpr.outvars]
        debug = jaxpr.debug_info._replace(arg_names=None)
        self.program = Program(core.Jaxpr([], [*variables, *jaxpr.invars], outputs, eqns, jaxpr.effects, debug))
        self.constants = [value if is_traced(value) else np.asarray(value) for value in values]

    def __call__(self, *args: Tree) -> Tree:
        jaxpr = self.program.jaxpr
        given = zip([*self.constants, *jax.tree.leaves(args)], jaxpr.invars, strict=True)
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*(jnp.asarray(x, var.aval.dtype) for x, var in given))
        return jax.tree.unflatten(self.results, outputs)

    def dependence(self, argnum: int) -> list[bool]:
        """For each leaf of the result, whether it can depend on the argument in position `argnum`."""
        marked = [position == argnum for position, tree in enumerate(self.arguments) for _ in range(tree.num_leaves)]
        return flow(self.program.jaxpr, [False] * len(self.constants) + marked)
