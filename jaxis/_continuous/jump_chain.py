"""A jump process in steps, exactly: each step ends in a jump, or at the next look or the horizon.

The state is constant between jumps, so a margin that does not read the time is checked just after each. One that does
is also checked just before, and steps end wherever it turns in t. It is then monotone within a step, and bisection
finds the time at which it is met.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._continuous.pilot import usual_steps
from jaxis._continuous.watching import Lowered, Timing, Watch, Watched, next_stop
from jaxis._draws.clocks import LEAVES, LOWERS, RAISES, ROUNDING, without_rounding
from jaxis._errors import JaxisError
from jaxis._io.text import show
from jaxis._numerics.precision import on_host
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.clocked import Clocked, NextJump
from jaxis._processes.jumps import JumpProcess, rates_at

_FEW_JUMPS = 12  # up to which a policy soon learns for itself which of them raise the margin
_BISECTIONS = 30
_GRID = 8192  # times at which a margin is read for its turns
_MOST_TURNS = 512
_REPEATS = (0, 1, 4, 16, 64)  # of each jump from the start, which give the states at which it is read
_DOUBLINGS = 2.0 ** np.arange(101)  # stops without a horizon: a boundary may yet come to a state that has no jumps


def _rates(model: JumpProcess, x: Tree) -> Array:
    return without_rounding(rates_at(model, x))


def _sides(model: JumpProcess, watch: Watch, x: Tree, t: Array, rates: Array) -> Array:
    """What each jump does to the margin. One that cannot happen is not tried, since the margin may have no meaning."""

    def after(change: Tree, rate: Array) -> Array:
        return watch.margin(0, jax.tree.map(lambda part, step: part + (rate > 0) * step, x, change), t)

    rises = jax.vmap(after)(model.changes, rates) - watch.margin(0, x, t)
    return jnp.where(rises > 0, RAISES, jnp.where(rises < 0, LOWERS, LEAVES)).astype(np.int32)


def _explain(model: JumpProcess, x: Tree, t: float) -> str:
    with on_host():
        rates = np.asarray(jax.jit(functools.partial(_rates, model))(x))
    where = f"in the state {show(x)}, which a simulated path had at t={t:.6g}"
    if np.any(rates == np.inf):
        return f"The process explodes: rates returned {show(rates)} {where}. Bound the rates, or add a give_up."
    for k in np.flatnonzero(~(rates >= 0))[:1]:
        return (
            f"rates returned {rates[k]:.6g} for changes[{k}] {where}. A rate must be 0 or more; make it 0 wherever the "
            "jump cannot happen, as with (x > 0) * rate, or stop such paths with give_up."
        )
    return f"rates or the event indexed past a table {where}; extend the table, or stop such paths with give_up."


def _turns(model: JumpProcess, watch: Watch) -> list[float]:
    """The times at which a margin has a peak, in any of some states."""
    times = np.linspace(0, watch.until, _GRID + 1) if watch.until else np.geomspace(1e-9, _DOUBLINGS[-1], _GRID)
    repeated = lambda start, changes: np.concatenate([start + repeats * changes for repeats in _REPEATS])
    states = jax.tree.map(repeated, model.initial, model.changes)
    margins = jax.jit(jax.vmap(jax.vmap(watch.margins, (None, 0)), (0, None)))(states, times)
    peaks: set[int] = set()
    for row in np.concatenate(margins):
        slopes = np.diff(row)
        moving = np.flatnonzero(np.abs(slopes) > ROUNDING * np.minimum(np.abs(row[1:]), np.abs(row[:-1])))
        peaks.update(moving[1:][(slopes[moving[:-1]] > 0) & (slopes[moving[1:]] < 0)].tolist())
    if len(peaks) > _MOST_TURNS:
        raise JaxisError(
            f"{' or '.join(watch.names)} rises and falls in t too often to be followed between jumps; give the event "
            "a nearer horizon, or looks."
        )
    return times[sorted(peaks)].tolist()


def _first_time(watch: Watch, x: Tree, early: Array, late: Array) -> Array:
    """At which the event is decided in the state x, given that it is at `late`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        decided = watch.is_decided(x, middle)
        return jnp.where(decided, ends[0], middle), jnp.where(decided, middle, ends[1])

    return lax.fori_loop(0, _BISECTIONS, halve, (early, late))[1]


def lower_jumps(model: JumpProcess, watch: Watch, *, stops: bool) -> Lowered:
    at_once, moves = stops and watch.check_start(model.initial), watch.moves and watch.looks is None
    ends = list(watch.looks or filter(None, [watch.until]))
    if moves:
        ends = sorted({*_turns(model, watch), *(ends or _DOUBLINGS.tolist())})
    changes = jax.tree.map(lambda rows: np.concatenate([rows, 0 * rows[:1]]), model.changes)
    kinds, explain = len(jax.tree.leaves(model.changes)[0]), functools.partial(_explain, model)

    def noise(state: Tree, n: Array) -> NextJump:
        x, t = state["x"], state["t"]
        rates, stop = rates_at(model, x), next_stop(ends, t)
        sides = _sides(model, watch, x, stop if watch.looks else t, rates) if kinds > _FEW_JUMPS else None
        return NextJump(rates, jnp.maximum(stop - t, 0), None, sides)

    def update(state: Tree, draw: Array, n: Array) -> Tree:
        x, t, kind, stop = state["x"], state["t"], draw[0].astype(np.int32), next_stop(ends, state["t"])
        if at_once:
            return state
        later = jnp.where(kind < kinds, jnp.minimum(t + draw[1], stop), stop if ends else t)
        if moves:
            met = watch.is_decided(x, later)
            kind, later = jnp.where(met, kinds, kind), jnp.where(met, _first_time(watch, x, t, later), later)
        moved = jax.tree.map(lambda part, rows: part + jnp.take(rows, kind, axis=0, mode="clip"), x, changes)
        return {"x": moved, "t": later, "over": later >= ends[-1] if ends else kind == kinds}

    start = {"x": model.initial, "t": 0.0, "over": False}
    on_lattice = any(leaf.dtype.kind == "f" for leaf in jax.tree.leaves(model.initial))
    steps = usual_steps(model, watch, functools.partial(_rates, model)) if watch.until else 0
    has_set_times = bool(watch.until) and bool(watch.looks or watch.moves)
    timing = Timing(steps and steps + len(ends), has_set_times, None, watch.until, bool(watch.looks or watch.moves))
    return Lowered(Clocked(start, noise, update, watch.until, on_lattice=on_lattice), Watched(watch, explain), timing)
