"""A condition of an event as a traced margin: its value less its threshold, which is exactly 0 at a tie."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Condition
from jaxis._laws.base import Model
from jaxis._laws.custom import custom_parts
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.interface import observed_form, tie_scale
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.indexing import check_indices, has_lookups, out_of_range
from jaxis._tracing.ties import keeping_ties, sum_error, uses_narrow_floats, widened
from jaxis._tracing.traced import Traced


def time_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def trace_margin(name: str, condition: Condition, model: Model, times: Any) -> Traced:
    """(s, n) -> margin, in the ambient precision, for an event that looks at `times`. NaN where an index overruns."""
    examples = observed_form(model), jax.ShapeDtypeStruct((), time_dtype())

    def difference(s: Tree, n: Array) -> Array:
        value, threshold = condition(s, n)
        if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array) or jnp.shape(value) != ():
            got = f"shape {value.shape}" if hasattr(value, "shape") else f"{value!r:.40}"
            raise JaxisError(f"{name} must return one number, but returned {got}; reduce it with jnp.max or jnp.sum.")
        return jnp.asarray(value, ambient()) - jnp.asarray(threshold, ambient())

    with explain_tracing(name, f"a point of shape {jax.tree.map(lambda leaf: leaf.shape, examples[0])}"):
        plain = Traced(difference, *examples)
    scale, guessed = tie_scale(model), bool(custom_parts(model))

    def rounded(s: Tree, n: Array) -> Array:
        if scale is None:
            return widened(plain, (s, n))
        errors = [sum_error(leaf, n, scale, guessed=guessed) for leaf in jax.tree.leaves(s)]
        return keeping_ties(plain, (s, n), [*errors, None])

    margin = plain if scale is None and not uses_narrow_floats(plain) else Traced(rounded, *examples)
    if not has_lookups(plain):
        return margin
    check_indices(name, plain, times)
    return Traced(lambda s, n: jnp.where(out_of_range(plain, s, n), np.nan, margin(s, n)), *examples)
