"""The methods that suit a problem, each with a guess at its nanoseconds, design and compilation included."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.exploring import batch_size
from jaxis._numerics.pytree import Array
from jaxis._numerics.sizes import DIMENSIONS, INPUTS
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.interface import turn_cost
from jaxis._proposals.learned import MARGIN_INPUTS
from jaxis._sampling import candidates
from jaxis._sampling.candidates import Candidate
from jaxis._shifts.design_points import is_polyhedral
from jaxis._simulation.budget import USUAL_ERROR, Budget
from jaxis._simulation.problem import Problem
from jaxis._splitting.ensemble import FEW_TURNS
from jaxis._splitting.in_noise import fits_in_scores, makes_choices
from jaxis._splitting.in_time import step_cost

COMPILING = 3e9  # nanoseconds, for the kernels of any method but the fixed tilts of a walk
_FEW_COORDINATES = 12  # up to which the search of straight paths is quicker than one in normal scores
_LONG_MEMORY = 12  # inputs of a policy for each score of a turn: twice those of a state of two or three coordinates
_PILOTS = 10  # that training and its checks come to, and one more for every four slots to fit
# The usual relative variance of a path under a policy and under shifts, and of splitting for a path's worth of work.
_LEARNED_VARIANCE, SHIFTED_VARIANCE, _SPLITTING_VARIANCE, _SUBSET_VARIANCE = 2.0, 30.0, 300.0, 3000.0
_UNSUITED = 10.0  # the factor on those of splitting in time with one look at the end, or in the noise on a long path
_DRAW_COST = 150.0  # nanoseconds of a path in normal scores, beside its scores
_SCORE_COST, _SCORE_DESIGN = 20.0, 1e6  # nanoseconds of a score: in a path, and in a whole design


class Method(NamedTuple):
    guess: float
    design: Callable[[Witnesses, Budget, Array], Candidate]
    splits: bool = False


def is_one_step(problem: Problem) -> bool:
    """Whether the event sees one draw, or one sum of normal steps."""
    return problem.event.n1 == 1 or (is_gaussian(problem.model) and problem.rule.once)


def starts_with_straight_paths(problem: Problem) -> bool:
    """Whether their search is the quickest way to learn where the event is."""
    return problem.has_tilts and (math.prod(problem.model.shape) <= _FEW_COORDINATES or not is_one_step(problem))


def _run(budget: Budget, variance: float, cost: float) -> float:
    """By a count of paths alone, the cheapest path would win however poor it is, so there is always a precision."""
    return variance * cost / (budget.rel_error or USUAL_ERROR) ** 2


def _is_linear_filter(witnesses: Witnesses, last: int | None) -> bool:
    """Whether the state holds many past draws, as a moving sum does, and the event is a union of half-spaces in them.

    A policy would have to read every coordinate for each tilt, and takes many pilots to learn how.
    """
    problem = witnesses.problem
    inputs = len(witnesses.explorer.blank.scaling.centre) - MARGIN_INPUTS
    return inputs > _LONG_MEMORY * problem.score_path(last).width and is_polyhedral(witnesses.noise(last).walker)


def first_methods(witnesses: Witnesses, budget: Budget) -> Iterator[Method]:
    """Those whose design is so quick that they are tried before the others are even costed."""
    problem, size = witnesses.problem, math.prod(witnesses.problem.model.shape)
    if is_one_step(problem) or problem.has_tilts:
        (INPUTS if problem.event.n1 == 1 else DIMENSIONS).check("The model", size)
    if budget.is_narrow and not problem.has_tilts and witnesses.solution is not None:
        yield Method(0.0, candidates.doob_tilts)
    if starts_with_straight_paths(problem):
        yield Method(0.0, candidates.fixed_tilts)
    if is_one_step(problem) or problem.is_external:
        yield Method(COMPILING + _run(budget, SHIFTED_VARIANCE, _DRAW_COST + _SCORE_COST * size), candidates.shifts)


def further_methods(witnesses: Witnesses, budget: Budget, progress: bool | None) -> Iterator[Method]:
    """Working out their guesses traces the model."""
    problem, size = witnesses.problem, math.prod(witnesses.problem.model.shape)
    if problem.is_external:  # only a mixture makes one call a path, and splitting is for those who ask
        yield Method(math.inf, candidates.splitting_in_the_noise, splits=True)
        return
    if budget.is_narrow and problem.has_tilts and witnesses.solution is not None:
        yield Method(COMPILING, candidates.doob_tilts)
    if problem.has_tilts and size <= DIMENSIONS.most and not starts_with_straight_paths(problem):
        yield Method(COMPILING * (1 + size / _FEW_COORDINATES), candidates.fixed_tilts)

    blank, last = witnesses.explorer.blank, witnesses.explorer.first_last()
    turns, steps = problem.turns(blank.leap, last), problem.turns(1, last)
    path = turns * turn_cost(blank)
    pilots = (_PILOTS + len(blank.kinds) / 4) * path * batch_size(problem, blank, last)
    learned = functools.partial(
        candidates.learned_tilts, progress=progress, follows=starts_with_straight_paths(problem)
    )
    yield Method(COMPILING + pilots + _run(budget, _LEARNED_VARIANCE, path), learned)

    if steps > FEW_TURNS:
        run = _run(budget, _SPLITTING_VARIANCE, steps * step_cost(problem)) * (_UNSUITED if problem.rule.once else 1)
        yield Method(COMPILING * (1 + (turns <= FEW_TURNS)) + run, candidates.splitting_in_time, splits=True)
    if last == problem.asked_last and fits_in_scores(problem, last):
        scores = problem.score_path(last).size
        if not is_one_step(problem):
            run = _run(budget, SHIFTED_VARIANCE, _SCORE_COST * scores)
            # Long paths and choices are awkward for design points, and natural to a policy.
            is_awkward = makes_choices(problem) or (turns > FEW_TURNS and not _is_linear_filter(witnesses, last))
            yield Method(COMPILING * (1 + is_awkward) + _SCORE_DESIGN * scores + run, candidates.shifts)
        run = _run(budget, _SUBSET_VARIANCE, _SCORE_COST * scores) * (1 if turns <= FEW_TURNS else _UNSUITED)
        yield Method(COMPILING + run, candidates.splitting_in_the_noise, splits=True)
