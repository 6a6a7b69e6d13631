"""What a diffusion does between the two ends of a step.

Along the direction in which the noise raises a margin fastest, and in units of that noise, the path is a Brownian
bridge. Over a time h, with one end higher by d, its maximum lies above that end by (√(d² + 2hE) - d) / 2, for a
standard exponential E. The margin is read at that very point, so one that bends cannot feign a crossing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxis._draws.draw import log
from jaxis._numerics.compiling import unfused
from jaxis._numerics.elementary import half_normal_quantile
from jaxis._numerics.pytree import Array

Field = Callable[[Array, Array], Array]  # of the flat state and the time


class Point(NamedTuple):
    x: Array
    t: Array


def times_noise(volatility: Array, noise: Array) -> Array:
    """The volatility is a matrix, or the vector on its diagonal."""
    return volatility * noise if volatility.ndim == 1 else jnp.sum(volatility * noise, axis=1)


def finite_or(value: Array, other: Array | float) -> Array:
    return jnp.where(jnp.isfinite(value), value, other)


def heading(volatility: Array, gradient: Array) -> tuple[Array, Array]:
    """The move of the state for one unit of noise up the gradient, and the margin's rise by it; 0 if there is none."""
    pull = volatility * gradient if volatility.ndim == 1 else jnp.sum(volatility * gradient[:, None], axis=0)
    squares = jnp.sum(pull * pull)
    rise = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    return times_noise(volatility, pull / rise), jnp.where(squares > 0, rise, 0)


def _over(value: Array, divisor: Array) -> Array:
    return jnp.where(divisor > 0, value / jnp.where(divisor > 0, divisor, 1), 0)


def crossing(margin: Field, volatility: Field, start: Point, end: Point, uniforms: Array) -> tuple[Array, Point]:
    """The largest margin within a step, and the point at which it is first 0 if it gets there.

    The first of the `uniforms` draws the maximum. Two more, if they are given, draw the time of the crossing from its
    law, under which τ / (h - τ) is inverse Gaussian (by Michael, Schucany and Haas); else it is interpolated.
    """
    h, after = end.t - start.t, margin(*end)
    before = finite_or(margin(*start), after)  # a margin such as x / √t has no meaning at the start
    high, low = (jax.tree.map(lambda a, b, k=k: jnp.where((before > after) == k, a, b), start, end) for k in (1, 0))
    gradient, pace = (finite_or(part, 0) for part in jax.grad(margin, (0, 1))(*high))
    # The volatility is read half way along each stretch, which is the midpoint rule for Lamperti's transformation.
    middle = Point((start.x + end.x) / 2, start.t + h / 2)
    usual = volatility(*middle)
    move, rise = heading(usual, gradient)
    gap = _over(jnp.sum(gradient * (high.x - low.x)) + pace * (high.t - low.t), rise)
    excess = unfused((jnp.sqrt(gap**2 - 2 * h * log(uniforms[0]) + jnp.finfo(h.dtype).tiny) - gap) / 2)
    further = heading(finite_or(volatility(high.x + move * excess / 2, middle.t), usual), gradient)[0]
    top = jnp.maximum(before, after)
    peak = jnp.maximum(top, finite_or(margin(high.x + further * excess, high.t), top + rise * excess))

    near, far = jnp.maximum(-before, 0), jnp.abs(after)
    if len(uniforms) > 1:
        c = _over((unfused(half_normal_quantile(jax.lax.stop_gradient(uniforms[1]))) * rise) ** 2 * h, 2 * near * far)
        root = 1 + c + jnp.sqrt(c * (c + 2) + jnp.finfo(h.dtype).tiny)
        far *= jnp.where(uniforms[2] * (1 + root) < root, root, 1 / root)
    share = unfused(finite_or(_over(near, near + far), 1))
    x, t = start.x + share * (end.x - start.x), start.t + share * h
    return peak, Point(x - move * jnp.where(near > 0, finite_or(_over(margin(x, t), rise), 0), 0), t)
