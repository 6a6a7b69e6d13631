"""A condition of an event as a traced margin: its value less its threshold, which is exactly 0 at a tie."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Condition
from jaxis._models.base import Model
from jaxis._models.custom import custom_parts
from jaxis._numerics.elementary import power_of_two_above
from jaxis._numerics.explaining import explain_tracing
from jaxis._numerics.indexing import check_indices, has_lookups, out_of_range
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.ties import keeping_ties, uses_narrow_floats, widened
from jaxis._numerics.traced import Traced

# A step is rounded by a few units in the last place, and each addition rounds the sum by up to half a unit. The
# allowance stops growing where it would begin to move the boundary; in float32 that is almost at once.
_UNITS_OF_A_STEP = 4
_MOST_UNITS = {np.dtype(np.float64): 2**15, np.dtype(np.float32): 6}
_FINEST_STEP = 2.0**-16  # of a user's own model, as a share of its typical step, whose cancellation is allowed for


def time_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def sum_error(s: Array, n: Array, scale: Array = 0.0, *, guessed: bool = False) -> Array | None:
    """A bound on the rounding in each coordinate of a sum `s` of `n` steps of size `scale`; None if it is no float.

    Partial sums are about as large as |s| + √n scale. A `guessed` scale counts only where `s` lies on the grid that
    cancellation leaves, so a sum that is tiny because its terms are tiny keeps its digits.
    """
    if not jnp.issubdtype(s.dtype, jnp.floating):
        return None
    steps, unit = n.astype(s.dtype), jnp.finfo(s.dtype).eps
    scale = jnp.asarray(scale, s.dtype)
    if guessed:
        grid = unit * _FINEST_STEP * power_of_two_above(scale)
        scale = jnp.where(jnp.round(s / grid) * grid == s, scale, 0)
    units = jnp.minimum(_UNITS_OF_A_STEP + steps / 2, _MOST_UNITS[ambient()])
    return units * unit * (jnp.abs(s) + jnp.sqrt(steps) * scale)


def trace_margin(name: str, condition: Condition, model: Model, times: Any) -> Traced:
    """(s, n) -> margin, in the ambient precision, for an event that looks at `times`. NaN where an index overruns."""
    examples = model._observed(), jax.ShapeDtypeStruct((), time_dtype())

    def difference(s: Tree, n: Array) -> Array:
        value, threshold = condition(s, n)
        if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array) or jnp.shape(value) != ():
            got = f"shape {value.shape}" if hasattr(value, "shape") else f"{value!r:.40}"
            raise JaxisError(f"{name} must return one number, but returned {got}; reduce it with jnp.max or jnp.sum.")
        return jnp.asarray(value, ambient()) - jnp.asarray(threshold, ambient())

    with explain_tracing(name, f"a point of shape {jax.tree.map(lambda leaf: leaf.shape, examples[0])}"):
        plain = Traced(difference, *examples)
    scale, guessed = model._tie_scale(), bool(custom_parts(model))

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
