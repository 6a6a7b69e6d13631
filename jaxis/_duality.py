"""The cumulant generating function, its eigenfunction and its convex dual.

Every function is pure and works under `jit`, `vmap` and `grad`, in the precision that JAX is set to. Called
directly, it computes in float64 and returns NumPy values, and a failed solve raises instead of giving NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._laws.base import Law, Model
from jaxis._laws.checks import check_model, require_tilts
from jaxis._laws.discrete import Constant
from jaxis._laws.quantile import QuantileLaw
from jaxis._laws.tabulated import Tabulated
from jaxis._numerics.arguments import is_traced, real
from jaxis._numerics.blocks import in_blocks
from jaxis._numerics.compiling import small_jit
from jaxis._numerics.newton import FAILED, SOLVED, UNBOUNDED, match_gradient, positive_root
from jaxis._numerics.precision import ambient, cast, on_host, precisely
from jaxis._numerics.pytree import Array, Numbers, Tree
from jaxis._processes.interface import log_eigenvector, parts_of, tilts_per_call
from jaxis._processes.markov import MarkovAdditive


def read_point(name: str, model: Model, value: Any) -> Array:
    point = real(name, value, (0, 1, 2))
    if point.shape != model.shape:
        raise JaxisError(
            f"{name} has shape {point.shape}, but the model's increments have shape {model.shape}; "
            "give one point of that shape, and use jax.vmap for many."
        )
    return point


def flat_cgf(model: Model) -> Callable[[Array], Array]:
    """ψ as a function of a vector, for scalar models too."""
    return lambda theta: jnp.asarray(model.cgf(theta.reshape(model.shape)), theta.dtype)


@small_jit
def _cgf(model: Model, theta: Array) -> Array:
    value = model.cgf(theta)
    can_fail = any(isinstance(part, MarkovAdditive | Tabulated) for part in parts_of(model))
    return value if can_fail else jnp.where(jnp.isnan(value), jnp.inf, value)


def _require_cgf(model: Model) -> Model:
    """A heavy tail makes ψ infinite but leaves it defined, so only other reasons for having no tilts count."""
    model = check_model(model)
    is_quantile = lambda node: isinstance(node, QuantileLaw)
    lighten = lambda node: Constant(np.zeros(node.shape)) if is_quantile(node) else node
    if not isinstance(model, Law):
        require_tilts(jax.tree.map(lighten, model, is_leaf=is_quantile), "cgf")
    return model


@small_jit
def _log_eigenfunction(model: Model, theta: Array, state: Tree) -> Array:
    if state is None and isinstance(model, MarkovAdditive):
        value = log_eigenvector(model, theta)
    else:
        value = model.log_eigenfunction(state, theta)
    return jnp.where(jnp.isfinite(model.cgf(theta)), value, jnp.nan)


@small_jit
def solve_dual(model: Model, mu: Array) -> tuple[Array, Array, Array]:
    """θ_μ, φ(μ) and the status of the solve."""
    psi, slope = flat_cgf(model), jnp.ravel(mu)
    theta, status = match_gradient(psi, slope)
    value = jnp.maximum(jax.lax.stop_gradient(gain := jnp.sum(theta * slope) - psi(theta)), 0)
    value = jnp.where(status == UNBOUNDED, jnp.inf, value + (gain - jax.lax.stop_gradient(gain)))
    # Multiplying by NaN, unlike selecting it, also marks every derivative of a failed solve.
    valid = jnp.where(status == SOLVED, 1, jnp.nan)
    return (theta * valid).reshape(model.shape), value * jnp.where(status == FAILED, jnp.nan, 1), status


_solve_block = small_jit(jax.vmap(solve_dual, (None, 0)))


def solve_duals(model: Model, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`solve_dual` on the host for each row of `means`."""
    with on_host():
        return in_blocks(_solve_block, tilts_per_call(model, 128), cast(model), means.reshape(-1, *model.shape))


@small_jit
def _adjustment(model: Model) -> Array:
    return positive_root(model.cgf, ambient())


def cgf(model: Model, theta: Numbers) -> Array:
    """ψ(θ): log E exp(θ'ξ) for a law, the log Perron root of the tilted kernel for a chain; `inf` outside Θ.

    >>> float(jx.cgf(jx.Normal(1.0, 2.0), 0.5))
    1.0
    """
    model = _require_cgf(model)
    value = precisely(_cgf, model, read_point("theta", model, theta))
    if not is_traced(value) and np.isnan(value):
        chain = isinstance(model, MarkovAdditive)
        cause = "The eigenproblem did not converge" if chain else "The cgf depends on tails beyond what SciPy gives"
        raise JaxisError(f"{cause} at theta={theta!s}; use a smaller tilt.")
    return value


def eigenfunction(model: Model, theta: Numbers, state: Tree = None) -> Any:
    """The r that solves E_x[exp(θ'ξ) r(X_1)] = exp(ψ(θ)) r(x); or r(state), if a state is given.

    For a finite chain r is a vector, scaled to mean 1; for a law it is 1; for any other model, a function of the state.
    """
    model = require_tilts(model, "eigenfunction")
    theta = read_point("theta", model, theta)
    if state is None and not isinstance(model, Law | MarkovAdditive):
        return lambda state: eigenfunction(model, theta, state)
    state = np.asarray(state, float) if isinstance(state, list) and not is_traced(state) else state
    value = precisely(lambda *args: jnp.exp(_log_eigenfunction(*args)), model, theta, state)
    if not is_traced(value) and np.isnan(value).any():
        raise JaxisError(f"theta={theta} is outside the domain of the model's cgf; use a smaller tilt.")
    return value


def check_solved(name: str, mu: Array, status: Array, *, allow_outside: bool = False) -> None:
    """Raises for a failed solve, unless the status is traced."""
    if is_traced(status) or status == SOLVED or (allow_outside and status == UNBOUNDED):
        return
    shown = mu if not is_traced(mu) else "given"
    if status == UNBOUNDED:
        raise JaxisError(f"No tilt has the mean {name}={shown}; choose one inside the range of the model's increments.")
    raise JaxisError(
        f"Newton's method found no tilt for {name}={shown}. The model's cgf must be smooth, convex and finite "
        "near 0; check it, or choose a mean nearer to the model's own."
    )


def tilt_for(model: Model, mu: Numbers) -> Array:
    """θ_μ, the tilt under which the increments have long-run mean μ; NaN under `jit` if there is none.

    On the edge of the range of means it is a finite tilt whose mean equals μ up to rounding.

    >>> round(float(jx.tilt_for(jx.Exponential(1.0), 4.0)), 10)
    0.75
    """
    model = require_tilts(model, "tilt_for")
    mu = read_point("mu", model, mu)
    theta, _, status = precisely(solve_dual, model, mu)
    check_solved("mu", mu, status)
    return theta


def rate(model: Model, mu: Numbers) -> Array:
    """φ(μ) = sup θ'μ - ψ(θ); `inf` for a mean that the model cannot have.

    >>> round(float(jx.rate(jx.Normal(0.0, 1.0), 3.0)), 10)
    4.5
    """
    model = require_tilts(model, "rate")
    mu = read_point("mu", model, mu)
    _, value, status = precisely(solve_dual, model, mu)
    check_solved("mu", mu, status, allow_outside=True)
    return value


def adjustment_coefficient(model: Model) -> Array:
    """θ*, the positive root of ψ for a scalar walk that drifts down; NaN under `jit` if there is none.

    >>> round(float(jx.adjustment_coefficient(jx.Exponential(5.0) - jx.Exponential(3.0))), 10)
    2.0
    """
    model = require_tilts(model, "adjustment_coefficient")
    if model.shape != ():
        raise JaxisError(f"model must be scalar, but has shape {model.shape}; project it with `vector @ model`.")
    root = precisely(_adjustment, model)
    if not is_traced(root) and np.isnan(root):
        raise JaxisError(
            "The model has no adjustment coefficient. That needs a negative mean, steps that can be positive and a "
            "cgf that returns to 0; for a walk that drifts up, pass `-model`."
        )
    return root
