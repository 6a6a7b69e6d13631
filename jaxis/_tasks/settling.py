"""Whether a process that has run for a while will go on as it does now, so that its hazard can be carried forward."""

import jax
import numpy as np

from jaxis._draws.lanes import flat
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.kernel import Position
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import RUNNING

_STRAYS = 0.03  # the share of a sample that may lie outside the range of another from the same law
_FEWEST = 30  # undecided paths to compare
_TURNS = 16  # on which the steps at two times are compared
_LATER_TIMES = 12
_ALIKE = 1e-4  # of a quantity's spread


def _undecided(at: Position) -> Position:
    return jax.tree.map(lambda leaf: leaf[..., at.status == RUNNING], at)


def _columns(at: Position) -> np.ndarray:
    return np.vstack([flat(leaf).astype(float) for leaf in jax.tree.leaves((at.state, at.sum))])


def _strays(at: Position, usual: Position) -> bool:
    if min(len(at.time), len(usual.time)) < _FEWEST:
        return False
    low, high = _columns(usual).min(1, keepdims=True), _columns(usual).max(1, keepdims=True)
    outside = np.mean((_columns(at) < low) | (_columns(at) > high), axis=1)
    return bool(outside.max() > _STRAYS + 6 / len(usual.time) + 3 / len(at.time))


def unsettled(problem: Problem, plan: Plan, steps: int, reach: int, key: Array) -> str | None:
    """A clause that says why not. The process has had `steps` to settle, and must stay so until the time `reach`.

    - Its states after twice as long again must lie where they did.
    - So must those of paths that first explored and were then left alone: it must forget even an unusual past.
    - From the same states and random numbers, its steps and margins must be the same at later times.
    """
    tilts = plan.proposal
    assert isinstance(tilts, LearnedTilts)
    calm, wild = (problem.stride_runner(Plan(tilts.exploring(share), plan.last)).endless() for share in (0.0, 1.0))
    usual = _undecided(calm.advance(derive(key, "usual"), steps))
    if not len(usual.time):
        return None
    later = _undecided(calm.advance(derive(key, "later"), 2 * steps, usual))
    if _strays(later, usual):
        return "its state keeps drifting"
    stirred = _undecided(wild.advance(derive(key, "stirred"), steps))
    if len(stirred.time) and _strays(_undecided(calm.advance(derive(key, "calmed"), 2 * steps, stirred)), usual):
        return "it has rare states that it is slow to leave"

    def steps_at(time: float) -> list[np.ndarray]:
        tape = wild.walk(derive(key, "times"), _TURNS, usual._replace(time=np.full_like(usual.time, time)))
        return [leaf.astype(float) for leaf in jax.tree.leaves((tape.position.sum, tape.margin, tape.log_ratios))]

    last = min(reach, LARGEST_TIME) - 2 * _TURNS
    now = steps_at(2 * steps)
    for time in np.geomspace(2 * steps + 1, max(last, 2 * steps + 1), _LATER_TIMES):
        for a, b in zip(now, steps_at(time), strict=True):
            if np.mean(~np.isclose(a, b, rtol=0, atol=_ALIKE * np.std(a[np.isfinite(a)]), equal_nan=True)) > _STRAYS:
                return "its steps or its boundary change with the time"
    return None
