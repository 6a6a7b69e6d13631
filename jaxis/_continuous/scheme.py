"""A diffusion in steps, by Platen's explicit scheme (Kloeden and Platen, 1992, section 15.1).

Its weak order is 2, or 1 where several noises do not commute, since Lévy's areas are left out. With additive noise it
is Heun's scheme, and with constant coefficients it is exact. A step ends early at a jump, so jumps have exact times.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._continuous.bridge import Field, Point, crossing, finite_or, times_noise
from jaxis._continuous.step import depends, first_step, is_exact
from jaxis._continuous.watching import Lowered, Timing, Watch, Watched, next_stop
from jaxis._io.text import show
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.compiling import unfused
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.clocked import BrownianStep, Clocked, NextJump
from jaxis._processes.diffusion import Diffusion, drift_at, flattened, jump_from, unflattened, volatility_at

_SLACK = 1e-3  # of a step, by which rounding may lengthen a stretch without adding a step to it


def _noise_term(volatility: Field, at: Point, h: Array, drifted: Array, z: Array) -> Array:
    """∫ σ dW over a step, for a volatility that reads the state. The Brownian increment is √h z."""
    root, scale = jnp.sqrt(h), volatility(*at)
    read = lambda x, t: finite_or(volatility(x, t), scale)  # a supporting value may lie where the process cannot

    def of_motion(unit: Array) -> Array:
        shift, own, term = root * times_noise(scale, unit), jnp.sum(unit * z), jnp.zeros_like(at.x)
        pairs = [(drifted, at.t + h, unit)] + [(at.x, at.t, 1 - unit)] * (len(z) > 1)
        for centre, t, columns in pairs:
            up, down = read(centre + shift, t), read(centre - shift, t)
            term += times_noise(up + down - 2 * scale, columns * z) + times_noise(up - down, columns * (own * z - unit))
        return term

    return root * (times_noise(scale, z) + jnp.sum(jax.vmap(of_motion)(jnp.eye(len(z), dtype=z.dtype)), axis=0) / 4)


def advance(drift: Field, volatility: Field, at: Point, h: Array, z: Array, *, additive: bool) -> Array:
    slope = drift(*at)
    drifted = at.x + slope * h
    guess = drifted + jnp.sqrt(h) * times_noise(volatility(*at), z)
    if additive:
        noise = jnp.sqrt(h) * times_noise(volatility(at.x, at.t + h / 2), z)
    else:
        noise = _noise_term(volatility, at, h, drifted, z)
    return at.x + (slope + finite_or(drift(guess, at.t + h), slope)) * (h / 2) + noise


def _explain(x: Tree, t: float) -> str:
    return (
        f"drift or volatility gave NaN or infinity, or indexed past a table, in a step from the state {show(x)} at "
        f"t={t:.6g}. If the process explodes, stop such paths with give_up. A step may overshoot a bound that the "
        "process keeps to, so guard a root or a logarithm, as in jnp.sqrt(jnp.maximum(x, 0))."
    )


def lower_diffusion(model: Diffusion, watch: Watch, step: float | None, *, stops: bool) -> Lowered:
    drift, volatility = functools.partial(drift_at, model), functools.partial(volatility_at, model)
    margins: list[Field] = [
        lambda x, t, k=k: watch.margin(k, unflattened(model, x), t)  # type: ignore[misc]
        for k in range(len(watch.names))
    ]
    bridged = margins if stops and watch.looks is None else []
    if bridged:
        watch.check_start(model.initial)
    first, rate = np.asarray(flattened(model, model.initial)), float(model.jump_rate or 0)
    exact, additive = stops and is_exact(drift, volatility, bridged, first), not depends(volatility, first)[0]
    longest = step or first_step(drift, volatility, margins[0], first, watch, rate, exact=exact, bridged=bool(bridged))
    ends = list(watch.looks or filter(None, [watch.until]))
    normals, each = jax.eval_shape(volatility, first, np.float64(0)).shape[-1], 3 if exact else 1
    uniforms = each * len(bridged)

    def step_end(t: Array) -> Array:
        """The stretch to the next look is cut into equal steps."""
        if not ends:
            return t + longest
        stop = next_stop(ends, t)
        count = jnp.ceil((stop - t) / longest - _SLACK)
        return jnp.where(count > 1, t + (stop - t) / jnp.maximum(count, 1), stop)

    def noise(state: Tree, n: Array) -> BrownianStep:
        room = step_end(state["t"]) - state["t"]
        return BrownianStep(normals, uniforms, NextJump(jnp.full(1, rate), room, model.jump_law) if rate else None)

    def update(state: Tree, draw: Array, n: Array) -> Tree:
        at, later = Point(flattened(model, state["x"]), state["t"]), step_end(state["t"])
        z, bridge, jump = unfused(jnp.split(draw, [normals, normals + uniforms]))
        if rate:
            later = jnp.where(jump[0] == 0, jnp.minimum(at.t + jump[1], later), later)
        h = jnp.maximum(later - at.t, jnp.finfo(later.dtype).tiny)
        end = unfused(Point(advance(drift, volatility, at, h, z, additive=additive), later))
        after = Point(end.x + jnp.where(jump[0] == 0, jump_from(model, jump[2:]), 0), later) if rate else end
        extra = {}
        if bridged:
            found = unfused(
                [crossing(one, volatility, at, end, bridge[k * each :][:each]) for k, one in enumerate(bridged)]
            )
            times = [jnp.where(peak >= 0, point.t, np.inf) for peak, point in found]
            soonest, read = functools.reduce(jnp.minimum, times), []
            for margin, (peak, _), time in zip(bridged, found, times, strict=True):
                uncrossed = margin(*after) if rate else peak
                forestalled = jnp.where(peak >= 0, -1 / (1 + jnp.abs(peak)), peak)
                read.append(jnp.where(soonest == np.inf, uncrossed, jnp.where(time == soonest, peak, forestalled)))
            for (peak, point), time in reversed(list(zip(found, times, strict=True))):
                after = Point(
                    *(jnp.where((peak >= 0) & (time == soonest), a, b) for a, b in zip(point, after, strict=True))
                )
            extra["margins"] = jnp.stack(unfused(read))
        if "over" in state:
            extra["over"] = later >= ends[-1]
        return {"x": unflattened(model, finite_or(after.x, np.nan)), "t": after.t, **extra}

    counts = np.cumsum(np.maximum(np.ceil(np.diff(ends, prepend=0) / longest - _SLACK), 1))
    is_regular = bool(ends) and not rate and counts[-1] <= LARGEST_TIME
    start = {"x": model.initial, "t": 0.0} | ({"over": False} if ends and not is_regular else {})
    if bridged:
        start["margins"] = np.nan_to_num(jax.jit(watch.margins)(model.initial, np.float64(0)), nan=-1.0)
    usual = 0 if is_regular or not ends else math.ceil(counts[-1] + 2 * rate * ends[-1])
    has_set_times = bool(usual) and bool(watch.looks or watch.moves)
    reads_the_time = bool(watch.looks or watch.moves or depends(drift, first)[1] or depends(volatility, first)[1])
    timing = Timing(usual, has_set_times, None if exact else longest, watch.until, reads_the_time)
    event = Watched(watch, _explain, counts.astype(int).tolist() if is_regular else None)
    return Lowered(Clocked(start, noise, update, watch.until, on_lattice=False), event, timing)
