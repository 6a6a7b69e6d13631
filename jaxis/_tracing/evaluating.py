"""A user's function as jaxis runs it: with ties kept and indices checked, and otherwise as it was written.

Away from a tie it has the user's values, branches and effects, and each operation runs once. Its derivative is always
that of the user's own function, with any custom rules.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxis._numerics.pytree import Array, Tree
from jaxis._tracing import ties
from jaxis._tracing.indexing import has_lookups, with_soundness
from jaxis._tracing.rounding import Rounded, constant, is_rounded
from jaxis._tracing.traced import Traced
from jaxis._tracing.widening import uses_float32


def is_as_written(traced: Traced, errors: Sequence[Array | None] | None = None, *, settle: bool = True) -> bool:
    """Whether `evaluated` has nothing to add to it. By default no argument has atoms."""
    forms = jax.tree.leaves(traced.forms())
    given = zip(forms, errors or [None] * len(forms), strict=True)
    atomless = [False] * len(traced.constants) + [is_rounded(form.dtype) and error is None for form, error in given]
    return not (has_lookups(traced) or uses_float32(traced) or ties.can_tie(traced.program.jaxpr, atomless, settle))


def _slopes(jaxpr: Any, values: list[Array], tangents: list[Array]) -> list[Array]:
    """Of the outputs of `jaxpr`. What does not move is not differentiated, and so needs no derivative."""
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}
    function = lambda moved: jax.core.eval_jaxpr(jaxpr, [], *(moved.get(k, x) for k, x in enumerate(values)))
    return jax.jvp(function, [{k: values[k] for k in moving}], [moving])[1]


def evaluated(
    traced: Traced, args: tuple[Tree, ...], errors: Sequence[Array | None], *, settle: bool = True
) -> tuple[Tree, Array]:
    """`traced(*args)`, and whether that rests on no index that is out of range: `np.True_` itself if it has none.

    `errors` bounds the rounding in each leaf of `args`, with None for one that is no float or has no atoms. If they are
    to `settle`, results that are 0 up to rounding are 0.
    """
    if is_as_written(traced, errors, settle=settle):
        return traced(*args), np.True_
    checked = with_soundness(traced) if has_lookups(traced) else traced
    written, jaxpr = traced.program.jaxpr, checked.program.jaxpr

    @jax.custom_jvp
    def outputs(pairs: list[tuple[Array, Array]], as_written: list[Array]) -> list[Array]:
        results = ties.run(jaxpr, [Rounded(*pair) for pair in pairs])
        return [jnp.asarray(ties.settled_at_zero(y) if settle else y.value) for y in results]

    def with_slopes(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        results, slopes = outputs(*primals), _slopes(written, primals[1], tangents[1])
        is_inexact = lambda y: jnp.issubdtype(y.dtype, jnp.inexact)
        still = lambda y: np.zeros(y.shape, jax.dtypes.float0)
        return results, [slopes[k].astype(y.dtype) if is_inexact(y) else still(y) for k, y in enumerate(results)]

    outputs.defjvp(with_slopes, symbolic_zeros=True)
    forms = jax.tree.leaves(traced.forms())
    # A copy, since a custom derivative cannot take a NumPy array that was handed straight to `vmap`.
    leaves = [jnp.array(leaf, form.dtype) for leaf, form in zip(jax.tree.leaves(args), forms, strict=True)]
    constants = [constant(value, value.dtype)[:2] for value in checked.constants]
    results = outputs([*constants, *zip(leaves, errors, strict=True)], [*traced.constants, *leaves])
    tree = jax.tree.unflatten(checked.results, results)
    return (tree, np.True_) if checked is traced else tree
