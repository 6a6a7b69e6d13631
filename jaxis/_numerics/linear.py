"""Small linear systems, on every platform."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._numerics.pytree import Array

_FEW_UNKNOWNS = 8  # up to which a batch is solved sooner by elimination than by a call of LAPACK for each system


def _eliminate(matrix: Array, rhs: Array) -> Array:
    """Gauss-Jordan elimination with partial pivoting, in plain arithmetic."""
    rows = np.arange(len(rhs))[:, None]

    def clear_column(k: Array, system: Array) -> Array:
        is_best = rows == jnp.argmax(jnp.where(rows[:, 0] >= k, jnp.abs(system[:, k]), -1))
        best = jnp.sum(jnp.where(is_best, system, 0), axis=0)
        system, pivot = jnp.where(is_best, system[k], system), best / best[k]
        return jnp.where(rows == k, pivot, system - system[:, k, None] * pivot)

    return lax.fori_loop(0, len(rhs), clear_column, jnp.column_stack([matrix, rhs]))[:, -1]


@jax.jit
def _solve_wide(matrix: Array, rhs: Array) -> Array:
    if len(rhs) <= _FEW_UNKNOWNS:
        return _eliminate(matrix, rhs)
    return lax.platform_dependent(matrix, rhs, tpu=_eliminate, default=jnp.linalg.solve)


@jax.jit
def solve(matrix: Array, rhs: Array) -> Array:
    """`jnp.linalg.solve` for a vector. A TPU has no LU decomposition in float64."""
    dtype = jnp.result_type(matrix, rhs, float)
    matrix, rhs = matrix.astype(dtype), rhs.astype(dtype)
    if dtype == np.float32:
        return jnp.linalg.solve(matrix, rhs)
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: jnp.sum(matrix * x, axis=1),
        rhs,
        solve=lambda _, b: _solve_wide(fixed, b),
        transpose_solve=lambda _, b: _solve_wide(fixed.T, b),
    )
