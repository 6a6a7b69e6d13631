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
from jaxis._tracing.evaluating import evaluated, is_as_written
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.indexing import check_indices
from jaxis._tracing.rounding import sum_error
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

    def margin(s: Tree, n: Array) -> Array:
        errors = [None if scale is None else sum_error(leaf, n, scale, guessed=guessed) for leaf in jax.tree.leaves(s)]
        value, sound = evaluated(plain, (s, n), [*errors, None])
        return value if sound is np.True_ else jnp.where(sound, value, np.nan)

    check_indices(name, plain, times)
    return plain if scale is None and is_as_written(plain) else Traced(margin, *examples)
