"""The first choice of a diffusion's step, from how fast its coefficients change between the start and the event.

It is only a guess, which a run at a coarser step then checks.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._continuous.bridge import Field, heading
from jaxis._continuous.watching import Watch
from jaxis._errors import JaxisError
from jaxis._numerics.pytree import Array
from jaxis._tracing.traced import Traced

COARSER = 4  # times the step, for the run that checks it
_EXACT_STEPS = 8  # of an exact scheme: enough for splitting to copy between
_FEWEST_STEPS, _FEWEST_IN_TIME = 64, 256  # of one that is not, and of one whose coefficients read the time
# Of the shortest time of relaxation. The bias of the Ornstein-Uhlenbeck process at z is then about (0.02 z)² / 5.
_SHARE = 0.02
_RADII = 2.0 ** np.arange(-40, 60, 0.125)
_PROBES = 9
_GRAIN = 4  # steps are powers of 2^(1/4) of the horizon, so that nearby problems share one


def depends(field: Field, x: np.ndarray) -> tuple[bool, bool]:
    """On the state, and on the time."""
    traced = Traced(field, x, np.float64(0))
    return any(traced.dependence(0)), any(traced.dependence(1))


def is_exact(drift: Field, volatility: Field, margins: list[Field], x: np.ndarray) -> bool:
    """Whether the coefficients are constant, and at most one fixed level of a scalar is watched between steps."""
    if len(margins) > (len(x) == 1) or any(depends(margin, x)[1] for margin in margins):
        return False
    return not any(any(depends(field, x)) for field in [drift, volatility, *map(jax.grad, margins)])


def _nearest(margin: Field, x: np.ndarray, t: float) -> np.ndarray | None:
    """The nearest point of the event along the margin's gradient, the axes and the diagonal."""

    @jax.jit
    def along_rays(x: Array) -> tuple[Array, Array]:
        rays = jnp.vstack([jax.grad(margin)(x, t), jnp.ones(len(x)), jnp.eye(len(x))])
        rays = jnp.vstack([rays, -rays]) / jnp.tile(jnp.linalg.norm(rays, axis=1, keepdims=True), (2, 1))
        return rays, jax.lax.map(lambda ray: jax.vmap(lambda r: margin(x + r * ray, t))(_RADII), rays)

    rays, values = map(np.asarray, along_rays(x))
    inside = np.argwhere(values.T >= 0)
    return x + _RADII[inside[0, 0]] * rays[inside[0, 1]] if len(inside) else None


def _readings(drift: Field, volatility: Field, margin: Field) -> Callable[[Array, Array], tuple[Array, ...]]:
    def read(x: Array, t: Array) -> tuple[Array, ...]:
        gradient, scale = jax.grad(margin)(x, t), volatility(x, t)
        move, rise = heading(scale, gradient)
        bend = jax.jvp(lambda x: heading(volatility(x, t), gradient)[1], (x,), (move,))[1]
        speeds = jnp.stack([jnp.abs(margin(x, t)), rise, jnp.abs(gradient @ drift(x, t)), jnp.abs(gradient).max()])
        return jax.jacfwd(drift)(x, t), (bend / rise) ** 2, speeds

    return jax.jit(jax.vmap(read))


def first_step(
    drift: Field, volatility: Field, margin: Field, x: np.ndarray, watch: Watch, rate: float, *, exact: bool,
    bridged: bool,
) -> float:  # fmt: skip
    """`rate` is that of the jumps. A margin that is `bridged` is watched between steps, and so needs a slope."""
    boundary = _nearest(margin, x, watch.until or 1.0)
    shares = np.linspace(0, 1, _PROBES)
    points = x + shares[:, None] * (0 if boundary is None else boundary - x)
    jacobians, bends, speeds = map(
        np.asarray, _readings(drift, volatility, margin)(points, shares * (watch.until or 1))
    )
    if bridged and boundary is not None and not np.any(speeds[:, 3] > 0):
        raise JaxisError(
            f"{watch.names[0]} has no slope, so the crossings of a diffusion between steps cannot be found; return a "
            "margin such as x - 5 in place of x >= 5, or give the event looks."
        )
    # With no horizon, the time in which the noise or the drift would cover the gap.
    gap, rise, pace = speeds[0, 0], np.nanmax(speeds[:, 1], initial=0), np.nanmax(speeds[:, 2], initial=0)
    spans = np.array([(gap / rise) ** 2, gap / pace, _FEWEST_STEPS / np.float64(rate)])
    span = watch.until or min(spans[(spans > 0) & (spans < np.inf)], default=1.0)
    step = span / _EXACT_STEPS
    if not exact:
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max(1)
        # The median passes over a coefficient that is singular at one point, as √x is at 0.
        fastest = rates.max() + np.median(np.nan_to_num(bends, posinf=0))
        span = watch.until or (max(span, 1 / fastest) if fastest else span)  # the start may be beside the boundary
        in_time = depends(drift, x)[1] or depends(volatility, x)[1]
        between = float(np.median(np.diff(watch.looks, prepend=0))) if watch.looks else math.inf
        longest = [_SHARE / fastest, between / COARSER, 1 / np.float64(COARSER * rate)]  # else the check would be blind
        step = min(span / (_FEWEST_IN_TIME if in_time else _FEWEST_STEPS), *longest)
    unit = watch.until or 1.0
    return unit * 2.0 ** (math.floor(_GRAIN * math.log2(step / unit) + 1e-9) / _GRAIN)
