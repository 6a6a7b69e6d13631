"""The design of splitting in time: an ensemble finds the event, and its record fixes the importance of a run."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxis._draws.draw import LIFT, SHIFT, SPREAD
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._processes.interface import observed_form
from jaxis._proposals.in_time import SplittingInTime, Tries
from jaxis._proposals.learned import layout
from jaxis._simulation.family_runner import FamilyRunner
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._splitting.ensemble import Ensemble
from jaxis._splitting.horizon import first_last, is_too_early, past_returns, put_back
from jaxis._splitting.importance import HOST_COST, with_importance, within_cost

_EVEN_LIFT, _WIDE_SPREAD = 2.0, 1.1  # all outcomes about as likely, and a normal draw three times as wide
_FEW_NORMALS = 8  # in a step. Among more, a wide step is hardly ever wide where it counts.
_ENOUGH_CLANS = 100  # behind the importance, whose noise then adds little to the variance
_COSTED = 256  # families whose cost is measured
_LONGEST_SEARCH = 4096  # steps for which an ensemble goes on with no hit


def plain_tries(kinds: Sequence[int], chance: float) -> Tries:
    """Of rare outcomes, and then of wide steps, if the model has such."""
    slots = np.array(kinds, int)
    tilts, normals = [(slots == LIFT) * _EVEN_LIFT] * (LIFT in slots), np.sum(slots == SPREAD)
    if normals and np.sum(slots == SHIFT) <= _FEW_NORMALS:
        tilts.append((slots == SPREAD) * _WIDE_SPREAD / math.sqrt(normals))
    chances = [chance / max(len(tilts), 1)] * len(tilts)
    return Tries(np.array([0.0 * slots, *tilts]), np.array([1 - sum(chances), *chances]))


def _tries(problem: Problem) -> Callable[[float], Tries]:
    with using(WIDE):
        return functools.partial(plain_tries, layout(problem.recipe(), observed_form(problem.model), 1)[0])


def plain_ensemble(problem: Problem, last: int | None, key: Array, log_probability: float = -math.inf) -> Ensemble:
    return Ensemble(problem, last, derive(key, last), _tries(problem), log_probability)


def step_cost(problem: Problem) -> float:
    """Roughly the nanoseconds of a turn of a member of a family."""
    return _tries(problem)(0.5).turn_cost + HOST_COST / 2


def design_splitting(problem: Problem, key: Array, rel_error: float) -> Plan:
    """For a run of that precision. If no particle finds the event, the plan copies nothing."""
    last = past_returns(problem, first_last(problem, 1))
    while True:
        ensemble = plain_ensemble(problem, last, key)
        is_hopeless = not len(ensemble.hits.clans) and (last or 0) >= _LONGEST_SEARCH
        if is_hopeless or not is_too_early(problem, last, ensemble.paths, rel_error):
            break
        last = put_back(problem.event, last)
    tries = ensemble.grow(_ENOUGH_CLANS).rounds[-1][0]
    plan = SplittingInTime(problem.model.shape, last or 0, tries.tilts, tries.chances)
    if not len(ensemble.hits.clans):
        return Plan(plan, last)
    plan = with_importance(plan, ensemble)
    # An ensemble that underrates how many paths come near the event would have families grow without its knowing.
    runner = FamilyRunner(problem.particle_runner(tries, last), plan)
    runner.batch(derive(key, "cost"), 0, _COSTED)
    return Plan(within_cost(plan, sum(runner.moved) / _COSTED), last)
