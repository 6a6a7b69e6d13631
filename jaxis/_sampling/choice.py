"""The choice of a method: whichever is expected to end soonest, among those that pass their checks.

Each method that suits the problem has a guess at what it will cost, design and compilation included. They are tried in
that order, until the best so far would end sooner than the next could. Costs come from formulas and never from a clock,
so a key fixes the choice unless the call has a time limit.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.exploring import batch_size
from jaxis._draws.draw import LOGIT
from jaxis._errors import JaxisError
from jaxis._numerics.pytree import Array
from jaxis._numerics.sizes import DIMENSIONS, INPUTS
from jaxis._numerics.stream import derive
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.interface import turn_cost
from jaxis._sampling import candidates
from jaxis._sampling.candidates import Candidate
from jaxis._simulation.budget import Budget, Forecast
from jaxis._splitting.ensemble import FEW_TURNS
from jaxis._splitting.in_noise import fits_in_scores
from jaxis._splitting.in_time import step_cost

METHODS = ("auto", "tilts", "splitting")
_COMPILING = 3e9  # nanoseconds, for the kernels of a method that walks a path turn by turn
_FEW_COORDINATES = 12  # up to which the search of straight paths is quicker than one in normal scores
_PILOTS = 10  # that training and its checks come to
# The relative variance of a path that a policy usually leaves, and that of splitting for each path's worth of work.
_LEARNED_VARIANCE, _SPLITTING_VARIANCE, _SUBSET_VARIANCE = 5.0, 500.0, 3000.0
_SCORE_COST, _SCORE_DESIGN = 20.0, 1e6  # nanoseconds of a score: in a path, and in a whole design
_TIME_SHARE = 0.8  # of a time limit, after which no other method is begun


class Method(NamedTuple):
    guess: float  # nanoseconds
    design: Callable[[Witnesses, Budget, Array], Candidate | None]


def read_method(method: Any, proposal: Any) -> str:
    if method not in METHODS:
        raise JaxisError(f"method must be 'auto', 'tilts' or 'splitting'; got {method!r:.80}.")
    if method != "auto" and proposal is not None:
        raise JaxisError(
            f"A proposal fixes the method, so method={method!r} cannot be honoured; give only one of them."
        )
    return method


def _first_method(witnesses: Witnesses) -> Method:
    """Fixed tilts, where they are so likely to serve that nothing else need be looked at, or else nothing."""
    problem = witnesses.problem
    size = math.prod(problem.model.shape)
    is_one_step = problem.event.n1 == 1 or (is_gaussian(problem.model) and problem.rule.once)
    (INPUTS if is_one_step else DIMENSIONS).check("The model", size if problem.has_tilts or is_one_step else 0)
    return Method(
        0.0 if size <= _FEW_COORDINATES or not is_one_step else _COMPILING * (1 + size / 10), candidates.fixed_tilts
    )


def _other_methods(witnesses: Witnesses, budget: Budget, progress: bool | None) -> tuple[list[Method], list[Method]]:
    """Those with tilts, and those of splitting."""
    problem, blank = witnesses.problem, witnesses.explorer.blank
    last = witnesses.explorer.first_last()
    run = lambda variance, cost: budget._replace(seconds=None).nanoseconds(Forecast(variance, cost, 0, 0, 0))
    turns, steps = problem.turns(blank.leap, last), problem.turns(1, last)
    path = turns * turn_cost(blank)
    training = _COMPILING + _PILOTS * path * batch_size(problem, blank, last) + run(_LEARNED_VARIANCE, path)
    tilts, splitting = [Method(training, functools.partial(candidates.learned_tilts, progress=progress))], []
    if steps > FEW_TURNS:
        guess = _COMPILING + run(_SPLITTING_VARIANCE, steps * step_cost(problem))
        splitting.append(Method(guess + _COMPILING * (turns <= FEW_TURNS), candidates.splitting_in_time))
    if last == problem.asked_last and fits_in_scores(problem, last):
        size, is_one_draw = (
            problem.score_path(last).size,
            problem.event.n1 == 1 or is_gaussian(problem.model) and turns == 1,
        )
        if turns <= FEW_TURNS or LOGIT not in blank.kinds:  # a long path of choices is no smooth function of its scores
            tilts.append(Method(_COMPILING * (0.3 if is_one_draw else 2) + _SCORE_DESIGN * size, candidates.shifts))
        guess = 2 * _COMPILING + run(_SUBSET_VARIANCE, _SCORE_COST * size) * (1 if turns <= FEW_TURNS else 10)
        splitting.append(Method(guess, candidates.splitting_in_the_noise))
    return tilts, splitting


def _better(best: Candidate | None, found: Candidate | None) -> Candidate | None:
    """A candidate whose pilot misses probability that the other's found is not sound, whatever its checks said."""
    if best is None or found is None:
        return best or found
    if best.expected is not None and found.expected is not None:
        if best.expected.falls_short_of(found.expected):
            return found
        if found.expected.falls_short_of(best.expected):
            return best
    return min(best, found, key=lambda one: one.rank)


def choose(witnesses: Witnesses, budget: Budget, method: str = "auto", progress: bool | None = False) -> Candidate:
    """Its plan is in float64."""
    problem, key, best = witnesses.problem, derive(witnesses.key, "design"), None
    is_sooner = lambda guess: best is not None and best.is_sound and budget.nanoseconds(best.expected) <= guess
    fixed = _first_method(witnesses)
    methods = (
        [fixed]
        if method != "splitting" and problem.has_tilts and math.prod(problem.model.shape) <= DIMENSIONS.most
        else []
    )
    if methods and not fixed.guess:
        best, methods = fixed.design(witnesses, budget, key), []
        if is_sooner(_COMPILING):
            return best
    tilts, splitting = _other_methods(witnesses, budget, progress)
    methods += (tilts if method != "splitting" else []) + (splitting if method != "tilts" else [])
    for guess, design in sorted(methods, key=lambda one: one.guess):
        if is_sooner(guess) or (best is not None and problem.clock.spent(_TIME_SHARE)):
            break
        best = _better(best, design(witnesses, budget, key))
    return best
