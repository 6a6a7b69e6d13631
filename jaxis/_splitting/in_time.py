"""The design of splitting in time: an ensemble finds the event, and its record fixes the importance of a run."""

import math

import numpy as np

from jaxis._draws.draw import LIFT, SHIFT, SPREAD
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._processes.interface import observed_form
from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.interface import turn_cost
from jaxis._proposals.learned import layout
from jaxis._simulation.family_runner import FamilyRunner
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._splitting.ensemble import HOST_COST, Ensemble, Guess, run_ensemble, with_enough_clans
from jaxis._splitting.horizon import first_last, is_too_early, put_back
from jaxis._splitting.importance import with_importance, within_cost

_EVEN_LIFT, _WIDE_SPREAD = 2.0, 1.1  # all outcomes about as likely, and a normal draw three times as wide
_FEW_NORMALS = 8  # in a step. Among more, a wide step is hardly ever wide where it counts.
_ENOUGH_CLANS = 100  # behind the importance, whose noise then adds little to the variance
_COSTED = 256  # families whose cost is measured
_LONGEST_SEARCH = 4096  # steps for which an ensemble goes on with no hit


def _blank(problem: Problem, last: int | None, guess: Guess) -> SplittingInTime:
    """A plan that tries rare outcomes and wide steps, if the model has such, and has no importance yet."""
    with using(WIDE):
        kinds = np.array(layout(problem.recipe(), observed_form(problem.model), 1)[0], int)
    tries, normals = [(kinds == LIFT) * _EVEN_LIFT] * (LIFT in kinds), np.sum(kinds == SPREAD)
    if normals and np.sum(kinds == SHIFT) <= _FEW_NORMALS:
        tries.append((kinds == SPREAD) * _WIDE_SPREAD / math.sqrt(normals))
    chances = [guess.trial_chance / max(len(tries), 1)] * len(tries)
    return SplittingInTime(problem.model.shape, last or 0, [0 * kinds, *tries], [1 - sum(chances), *chances])


def first_guess(problem: Problem, last: int | None, leap: int = 1) -> Guess:
    return Guess(problem.turns(leap, last), problem.turns(leap, last))


def plain_ensemble(problem: Problem, last: int | None, key: Array, guess: Guess, *, features: bool = False) -> Ensemble:
    """On the kernel of a run of splitting."""
    blank = _blank(problem, last, guess)
    runner = problem.stride_runner(Plan(blank, last))
    return run_ensemble(runner, derive(key, last, guess.effort), turn_cost(blank), guess, keeps_features=features)


def step_cost(problem: Problem) -> float:
    """Roughly the nanoseconds of a particle's turn."""
    return turn_cost(_blank(problem, None, first_guess(problem, None))) + HOST_COST / 2


def design_splitting(problem: Problem, key: Array, rel_error: float) -> Plan:
    """For a run of that precision. If no particle finds the event, the plan copies nothing."""
    last = first_last(problem, 1)
    run = lambda guess: plain_ensemble(problem, last, key, guess, features=True)
    while True:
        ensemble = run(first_guess(problem, last))
        is_hopeless = not len(ensemble.hits.clans) and (last or 0) >= _LONGEST_SEARCH
        if is_hopeless or not is_too_early(problem, last, ensemble.paths, rel_error):
            break
        last = put_back(problem.event, last)
    if not len(ensemble.hits.clans):
        return Plan(_blank(problem, last, first_guess(problem, last)), last)
    ensemble = with_enough_clans(ensemble, run, _ENOUGH_CLANS, problem.clock)
    plan = with_importance(_blank(problem, last, ensemble.guess(1)), ensemble)
    # An ensemble that underrates how many paths come near the event would have families grow without its knowing.
    runner = FamilyRunner(problem.stride_runner(Plan(plan, last)), plan)
    runner.batch(derive(key, "cost"), 0, _COSTED)
    return Plan(within_cost(plan, sum(runner.moved) / _COSTED), last)
