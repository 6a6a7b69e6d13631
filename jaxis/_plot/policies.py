"""Pictures of proposals whose tilt changes along the path."""

from typing import Any

import jax
import numpy as np

from jaxis._draws.draw import NEVER, PUSHES
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._plot.canvas import EVENT, MAIN, MUTED
from jaxis._proposals.doob import ROOT, DoobTilts
from jaxis._proposals.dynamic import DynamicTilting
from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.learned import MARGIN_INPUTS, LearnedTilts
from jaxis._simulation.budget import FIRST_ROUND
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.strides import Turn

_MOST_TURNS = 2000
_MOST_DOTS = 4000
_mixture = jax.jit(LearnedTilts.mixture)


def _tape(problem: Problem, plan: Plan, key: Array) -> Turn:
    runner = problem.stride_runner(plan)
    return runner.walk(key, min(problem.turns(runner.driver.leap, plan.last), _MOST_TURNS))


def draw_policy(problem: Problem, plan: Plan, ax: Any) -> Any:
    """The size of the policy's mean tilt, where its own paths go."""
    tilts = plan.proposal
    assert isinstance(tilts, LearnedTilts)
    tape = _tape(problem, plan._replace(proposal=tilts.exploring(0.0)), np.zeros(2, np.uint32))
    turn, lane = np.nonzero(tape.moved)
    rows = np.random.default_rng(0).choice(len(turn), _MOST_DOTS)
    inputs, time = tape.record.inputs[turn[rows], :, lane[rows]].T, tape.time[turn[rows], lane[rows]]
    heading = jax.tree.map(lambda leaf: leaf[turn[rows], :, lane[rows]].T, tape.record.heading)
    with using(WIDE):
        weights, shifts = map(np.asarray, _mixture(tilts, inputs, heading, time))
    sizes = np.sum(weights * np.linalg.norm(shifts[:, np.isin(tilts.kinds, PUSHES)], axis=1), axis=0)
    dots = ax.scatter(inputs[-MARGIN_INPUTS], sizes, c=np.maximum(time, 0), s=6, linewidth=0, alpha=0.7)
    ax.figure.colorbar(dots, ax=ax, label="$n$")
    ax.set(xlabel="margin before the step", ylabel="size of the tilt")
    return ax


def draw_table(tilts: DoobTilts, ax: Any) -> Any:
    """The chance of the event from each state, with all the time left."""
    logs = tilts.log_h[-1, ROOT + 1 :]
    states = np.flatnonzero(logs > NEVER)
    ax.scatter(states, logs[states] / np.log(10), s=6, color=MAIN, linewidth=0)
    ax.set(xlabel="state, counted outwards from the start", ylabel="log₁₀ chance of the event")
    return ax


def draw_paths(problem: Problem, plan: Plan, key: Array, count: int, ax: Any) -> Any:
    """The margin of each path, which reaches the event at 0. Under splitting, a path is shown without its copies."""
    tape = _tape(problem, plan, key)
    between = (
        np.roll(tape.record.inputs[:, -MARGIN_INPUTS], -1, axis=0)
        if isinstance(plan.proposal, LearnedTilts)
        else np.nan
    )
    margins = np.where(np.isfinite(tape.margin), tape.margin, between)
    scalar = isinstance(plan.proposal, DynamicTilting) and tape.position.sum.ndim == 2
    heights, hit = tape.position.sum if scalar else margins, tape.position.status[-1] == HIT
    lanes = range(min(count, len(hit)))
    for k in lanes:
        moved = tape.moved[:, k]
        ax.plot(
            tape.position.time[moved, k], heights[moved, k], color=MAIN if hit[k] else MUTED, linewidth=0.7, alpha=0.7
        )
    ends = [(tape.position.time[-1, k], heights[tape.moved[:, k].sum() - 1, k]) for k in lanes if hit[k]]
    ax.scatter(*np.reshape(ends, (-1, 2)).T, s=12, color=MAIN, zorder=3, label="paths that hit")
    if isinstance(plan.proposal, SplittingInTime):
        at = problem.runner(plan).batch(key, 0, FIRST_ROUND).position
        times = at.time[at.status == HIT][:count]
        ax.scatter(times, 0 * times, s=30, marker="^", color=MAIN, zorder=3, label="where copies hit")
    if not scalar:
        ax.margins(y=0.15)
        low, high = ax.get_ylim()
        ax.axhspan(0, max(high, 0), color=EVENT, alpha=0.25, linewidth=0, label="event")
        ax.set_ylim(low, high)
    ax.set(xlabel="$n$", ylabel="$S_n$" if scalar else "margin")
    ax.legend(fontsize="small")
    return ax
