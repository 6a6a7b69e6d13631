"""Roots of convex problems, found by safeguarded iterations and differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxis._numerics import linear
from jaxis._numerics.pytree import Array

SOLVED, UNBOUNDED, FAILED = 0, 1, 2


def _solve_curvature(hessian: Array, rhs: Array) -> Array:
    """A solve that does not depend on units, with a ridge at rounding level for singular matrices."""
    info = jnp.finfo(hessian.dtype)
    flat = jnp.diag(hessian) <= info.tiny**0.5
    scale = lax.rsqrt(jnp.where(flat, 1, jnp.diag(hessian)))
    unit = jnp.where(flat | flat[:, None], 0, hessian * scale * scale[:, None])
    ridge = 4 * len(rhs) * info.eps
    return scale * linear.solve(unit + ridge * jnp.eye(len(rhs)), scale * rhs)


def _climb(convex: Callable[[Array], Array], slope: Array) -> tuple[Array, Array]:
    eps = jnp.finfo(slope.dtype).eps

    def gain(x: Array) -> tuple[Array, Array]:
        value = convex(x)
        noise = 16 * eps * (1 + jnp.abs(value) + jnp.sum(jnp.abs(x * slope)))
        return jnp.where(jnp.isfinite(value), jnp.sum(x * slope) - value, -jnp.inf), noise

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, height, noise, status, previous = carry
        x = jnp.where(status < 0, x, 0)  # under vmap a finished solve still runs, and must not hold up the others
        hessian, gradient = jax.jacfwd(lambda y: (jax.grad(convex)(y),) * 2, has_aux=True)(x)
        residual = jnp.where(jnp.abs(slope - gradient) <= 8 * eps * jnp.abs(slope), 0, slope - gradient)
        step = _solve_curvature(hessian, residual)
        decrement = jnp.sum(step * residual)

        def too_long(trial: tuple[Array, ...]) -> Array:
            length, reached, _ = trial
            hopeful = (status < 0) & jnp.isfinite(decrement) & jnp.any(x + length * step != x)
            return ~(reached >= height + 0.1 * length * decrement - noise) & hopeful

        def shorten(trial: tuple[Array, ...]) -> tuple[Array, ...]:
            length = trial[0] / jnp.where(trial[0] > 2**-12, 2, 16)
            return length, *gain(x + length * step)

        untried = (jnp.full_like(height, 2), jnp.full_like(height, -jnp.inf), noise)
        length, reached, new_noise = lax.while_loop(too_long, shorten, untried)
        # Done when the step no longer moves the gain, and has either vanished or stopped shrinking.
        solved = (decrement <= noise) & ((decrement <= eps * noise) | (decrement > 0.9 * previous))
        moved = (reached >= height + 0.1 * length * decrement - noise) & (decrement > 0)
        x, reached = jnp.where(moved, x + length * step, x), jnp.where(moved, reached, height)
        noise = jnp.where(moved, new_noise, noise)
        # A concave gain that still rises at twice the last iterate, or still doubles far out, has no maximum.
        further, ended = gain(2 * x)[0], solved | ~moved | (count >= 300)
        unbounded = (further > reached + 0.1 + 4 * noise) & (
            ended | (reached > eps**-0.5) & (further > 1.999 * reached)
        )
        status = jnp.where(unbounded, UNBOUNDED, jnp.where(solved, SOLVED, jnp.where(ended, FAILED, -1)))
        return count + 1, x, reached, noise, status, decrement

    zero = jnp.zeros((), slope.dtype)
    start = (0, jnp.zeros_like(slope), zero, zero + 16 * eps, jnp.asarray(-1), zero + jnp.inf)
    _, x, _, _, status, _ = lax.while_loop(lambda carry: carry[4] < 0, turn, start)
    return x, status


def match_gradient(convex: Callable[[Array], Array], slope: Array) -> tuple[Array, Array]:
    """The x at which grad(convex)(x) = slope, by damped Newton steps from 0, and a status.

    `convex` is 0 at 0 and not finite outside its domain, which the iterates never leave.
    """

    def solve(_: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
        x, status = _climb(convex, slope)
        return jnp.where(status == SOLVED, x, guess), status.astype(slope.dtype)

    def tangent_solve(tangent: Callable[[Array], Array], rhs: Array) -> Array:
        return _solve_curvature(jax.jacfwd(tangent)(jnp.zeros_like(slope)), rhs)

    residual = lambda x: jax.grad(convex)(x) - slope
    x, status = lax.custom_root(residual, jnp.zeros_like(slope), solve, tangent_solve, has_aux=True)
    return x, lax.stop_gradient(status)


def positive_root(convex: Callable[[Array], Array], dtype: jnp.dtype) -> Array:
    """The positive root of a convex function that is 0 at 0 and falls from there; NaN if it has none."""
    info = jnp.finfo(dtype)

    def solve(function: Callable[[Array], Array], _: Array) -> tuple[Array, Array]:
        def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = jnp.sqrt(low) * jnp.sqrt(high)
            # Close to 0 rounding hides the sign of the value, but not that of the slope.
            value, slope = jax.value_and_grad(function)(middle)
            inside = jnp.isfinite(value) & ((value < 0) | (slope < 0))
            return jnp.where(inside, middle, low), jnp.where(inside, high, middle)

        ends = (jnp.asarray(info.tiny**0.25, dtype), jnp.asarray(info.max**0.25, dtype))
        low, high = lax.fori_loop(0, 70, bisect, ends)
        value, slope = jax.value_and_grad(function)(high)
        found = (low > ends[0]) & (high < ends[1]) & jnp.isfinite(value) & (slope > 0)
        return low, (found & (jax.grad(function)(low) > 0)).astype(dtype)

    root, found = lax.custom_root(
        convex, jnp.ones((), dtype), solve, lambda g, y: y / g(jnp.ones_like(y)), has_aux=True
    )
    return jnp.where(found > 0, root, jnp.nan)
