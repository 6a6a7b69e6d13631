"""The choice of a method: whichever is expected to end soonest, among those that pass their checks.

Each method that suits the problem has a guess at what it will cost, design and compilation included. They are tried in
that order, until the best so far would end sooner than the next could. Costs come from formulas and never from a clock,
so a key fixes the choice unless the call has a time limit.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.exploring import batch_size
from jaxis._errors import JaxisError
from jaxis._numerics.pytree import Array
from jaxis._numerics.sizes import DIMENSIONS, INPUTS
from jaxis._numerics.stream import derive
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.interface import turn_cost
from jaxis._sampling import candidates
from jaxis._sampling.candidates import Candidate
from jaxis._simulation.budget import USUAL_ERROR, Budget
from jaxis._simulation.clock import Overdue
from jaxis._simulation.problem import Problem
from jaxis._splitting.ensemble import FEW_TURNS
from jaxis._splitting.in_noise import fits_in_scores
from jaxis._splitting.in_time import step_cost

METHODS = ("auto", "tilts", "splitting")
_COMPILING = 3e9  # nanoseconds, for the kernels of a method that walks a path turn by turn
_FEW_COORDINATES = 12  # up to which the search of straight paths is quicker than one in normal scores
_PILOTS = 10  # that training and its checks come to, and one more for every four slots to fit
# The usual relative variance of a path under a policy and under shifts, and of splitting for a path's worth of work.
_LEARNED_VARIANCE, _SHIFTED_VARIANCE, _SPLITTING_VARIANCE, _SUBSET_VARIANCE = 2.0, 30.0, 300.0, 3000.0
_UNSUITED = 10.0  # the factor on those of splitting in time with one look at the end, or in the noise on a long path
_DRAW_COST = 150.0  # nanoseconds of a path in normal scores, beside its scores
_WORTH_LEAVING = 2.5  # times sooner that a method must promise to be than good fixed tilts, which can be tuned and read
_SCORE_COST, _SCORE_DESIGN = 20.0, 1e6  # nanoseconds of a score: in a path, and in a whole design
_TIME_SHARES = (0.7, 0.3)  # of a time limit, after which no other method is begun: with no sound plan yet, and with one


class Method(NamedTuple):
    guess: float  # nanoseconds
    design: Callable[[Witnesses, Budget, Array], Candidate]
    splits: bool = False
    run: float = 0.0  # nanoseconds more, for one whose design is so quick that it is tried ahead of the others


def read_method(method: Any, proposal: Any) -> str:
    if method not in METHODS:
        raise JaxisError(f"method must be 'auto', 'tilts' or 'splitting'; got {method!r:.80}.")
    if method != "auto" and proposal is not None:
        raise JaxisError(f"A proposal fixes the method, so method={method!r} cannot be honoured; give one of the two.")
    return method


def is_one_step(problem: Problem) -> bool:
    """Whether the event sees one draw, or one sum of normal steps."""
    return problem.event.n1 == 1 or (is_gaussian(problem.model) and problem.rule.once)


def starts_with_straight_paths(problem: Problem) -> bool:
    """Whether their search is the quickest way to learn where the event is."""
    return problem.has_tilts and (math.prod(problem.model.shape) <= _FEW_COORDINATES or not is_one_step(problem))


def _methods(witnesses: Witnesses, budget: Budget, progress: bool | None) -> Iterator[Method]:
    """Those that suit the problem, in about the order of their cost. Working out a later guess traces the model."""
    problem, size = witnesses.problem, math.prod(witnesses.problem.model.shape)
    is_one_draw = is_one_step(problem)
    error = budget.rel_error or USUAL_ERROR  # by a count of paths alone, the cheapest path would win however poor it is
    run = lambda variance, cost: variance * cost / error**2
    if is_one_draw or problem.has_tilts:
        (INPUTS if problem.event.n1 == 1 else DIMENSIONS).check("The model", size)
    if problem.has_tilts and size <= DIMENSIONS.most:
        is_wide = not starts_with_straight_paths(problem)
        yield Method(is_wide * _COMPILING * (1 + size / _FEW_COORDINATES), candidates.fixed_tilts)
    if is_one_draw or problem.is_external:
        yield Method(_COMPILING / 3, candidates.shifts, run=run(_SHIFTED_VARIANCE, _DRAW_COST + _SCORE_COST * size))
    if problem.is_external:  # only a mixture makes one call a path, and splitting is for those who ask
        yield Method(math.inf, candidates.splitting_in_the_noise, splits=True)
        return

    blank, last = witnesses.explorer.blank, witnesses.explorer.first_last()
    turns, steps = problem.turns(blank.leap, last), problem.turns(1, last)
    path = turns * turn_cost(blank)
    training = (
        _COMPILING
        + (_PILOTS + len(blank.kinds) / 4) * path * batch_size(problem, blank, last)
        + run(_LEARNED_VARIANCE, path)
    )
    yield Method(
        training,
        functools.partial(candidates.learned_tilts, progress=progress, follows=starts_with_straight_paths(problem)),
    )
    if steps > FEW_TURNS:
        guess = _COMPILING * (1 + (turns <= FEW_TURNS)) + run(_SPLITTING_VARIANCE, steps * step_cost(problem)) * (
            _UNSUITED if problem.rule.once else 1
        )
        yield Method(guess, candidates.splitting_in_time, splits=True)
    if last == problem.asked_last and fits_in_scores(problem, last):
        scores = problem.score_path(last).size
        if not is_one_draw:
            yield Method(
                2 * _COMPILING + _SCORE_DESIGN * scores + run(_SHIFTED_VARIANCE, _SCORE_COST * scores),
                candidates.shifts,
            )
        guess = _COMPILING + run(_SUBSET_VARIANCE, _SCORE_COST * scores) * (1 if turns <= FEW_TURNS else _UNSUITED)
        yield Method(guess, candidates.splitting_in_the_noise, splits=True)


def _better(best: Candidate | None, found: Candidate) -> Candidate:
    """A candidate whose pilot misses probability that the other's found loses, whatever its checks said."""
    if best is None:
        return found
    if best.expected is not None and found.expected is not None:
        if best.expected.falls_short_of(found.expected):
            return found
        if found.expected.falls_short_of(best.expected):
            return best
    return min(best, found, key=lambda one: one.rank)


def choose(witnesses: Witnesses, budget: Budget, method: str = "auto", progress: bool | None = False) -> Candidate:
    """Its plan is in float64."""
    problem, key, best, later = witnesses.problem, derive(witnesses.key, "design"), None, []
    if method == "splitting" and problem.ledger.most is not None:
        raise JaxisError(
            "Splitting makes a random number of calls, so it cannot keep to max_calls; leave method unset."
        )

    def is_done(guess: float) -> bool:
        expected = best.expected if best is not None and best.is_sound else None
        is_good = best and expected and expected.relative_variance < _SHIFTED_VARIANCE and guess > _COMPILING
        lead = _WORTH_LEAVING if best and is_good and witnesses.has_geometry(best.plan.proposal) else 1
        is_sooner = expected is not None and budget.nanoseconds(expected) <= lead * guess
        is_late = best is not None and problem.clock.spent(_TIME_SHARES[best.is_sound])
        return is_sooner or is_late or (best is not None and guess == math.inf)

    for one in _methods(witnesses, budget, progress):
        if method not in ("auto", "splitting" if one.splits else "tilts"):
            continue
        if one.guess >= _COMPILING:
            later.append(one)
            continue
        if best is None or not is_done(_COMPILING + one.run):
            best = _better(best, one.design(witnesses, budget, key))
        if is_done(_COMPILING):
            return best
    for one in sorted(later, key=lambda one: one.guess):
        if not is_done(one.guess):
            try:
                best = _better(best, one.design(witnesses, budget, key))
            except Overdue:
                if best is None:
                    raise
    assert best is not None  # learned tilts and splitting always give a plan
    return best
