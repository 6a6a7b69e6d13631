"""A user's function as a pytree: its operations are the structure and its numbers are the leaves.

Two lambdas with the same operations then share compiled code, whatever thresholds they close over, and a
variable that was changed between two calls is never read from a stale compilation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxis._numerics.arguments import is_traced
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._tracing.jaxprs import flow
from jaxis._tracing.program import Program


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key) and not is_traced(value)


def _with_keys_as_words(closed: Any) -> Any:
    """A random key that a function closes over is no NumPy array, but its words are."""
    with jax.ensure_compile_time_eval():
        words = [jax.random.key_data(value) if _is_key(value) else None for value in closed.consts]

    def call(*args: Array) -> list[Array]:
        constants = [
            value if data is None else jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
            for value, data in zip(closed.consts, words, strict=True)
        ]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *args)

    return jax.make_jaxpr(call)(*closed.in_avals)


class Traced(Pytree):
    """`function`, traced at the shapes of `examples` in the ambient precision. Arguments and results are pytrees."""

    static_fields = ("program", "arguments", "results")

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        with jax.default_matmul_precision("highest"):  # accelerators default to fewer digits
            # A new lambda bypasses the trace cache.
            closed, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        if any(map(_is_key, closed.consts)):
            closed = _with_keys_as_words(closed)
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

    def forms(self) -> tuple[Tree, ...]:
        """The shapes and types of its arguments."""
        variables = self.program.jaxpr.invars[len(self.constants) :]
        leaves = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]
        return jax.tree.unflatten(jax.tree_util.treedef_tuple(self.arguments), leaves)

    def dependence(self, argnum: int) -> list[bool]:
        """For each leaf of the result, whether it can depend on the argument in position `argnum`."""
        marked = [position == argnum for position, tree in enumerate(self.arguments) for _ in range(tree.num_leaves)]
        return flow(self.program.jaxpr, [False] * len(self.constants) + marked)
