"""The choice of a method: whichever is expected to end soonest, among those that pass their checks.

Each method that suits the problem has a guess at what it will cost, design and compilation included. They are tried in
that order, until the best so far would end sooner than the next could. Costs come from formulas and never from a clock,
so a key fixes the choice unless the call has a time limit.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import Any

from jaxis._checks.witnesses import Witnesses
from jaxis._errors import JaxisError
from jaxis._numerics.stream import derive
from jaxis._sampling.candidates import Candidate
from jaxis._sampling.methods import COMPILING, SHIFTED_VARIANCE, Method, first_methods, further_methods
from jaxis._simulation.budget import Budget
from jaxis._simulation.clock import Overdue

METHODS = ("auto", "tilts", "splitting")
_WORTH_LEAVING = 2.5  # times sooner that a method must promise to be than good fixed tilts, which can be tuned and read
_TIME_SHARES = (0.7, 0.3)  # of a time limit, after which no other method is begun: with no sound plan yet, and with one


def read_method(method: Any, proposal: Any) -> str:
    if method not in METHODS:
        raise JaxisError(f"method must be 'auto', 'tilts' or 'splitting'; got {method!r:.80}.")
    if method != "auto" and proposal is not None:
        raise JaxisError(f"A proposal fixes the method, so method={method!r} cannot be honoured; give one of the two.")
    return method


def _better(best: Candidate | None, found: Candidate, budget: Budget) -> Candidate:
    """A candidate whose pilot misses probability that the other's found loses, whatever its checks said."""
    if best is None:
        return found
    if best.expected is not None and found.expected is not None:
        if best.expected.falls_short_of(found.expected):
            return found
        if found.expected.falls_short_of(best.expected):
            return best
    return min(best, found, key=lambda one: one.rank(budget))


def _will_do(best: Candidate, guess: float, witnesses: Witnesses, budget: Budget) -> bool:
    """Whether a method with that `guess` is not worth trying."""
    if guess == math.inf or witnesses.problem.clock.spent(_TIME_SHARES[best.is_sound]):
        return True
    if not best.is_sound or best.expected is None:
        return False
    is_kept = witnesses.has_geometry(best.plan.proposal) and best.expected.relative_variance < SHIFTED_VARIANCE
    return budget.nanoseconds(best.expected) / (_WORTH_LEAVING if is_kept else 1) + best.penalty <= guess


def choose(witnesses: Witnesses, budget: Budget, method: str = "auto", progress: bool | None = False) -> Candidate:
    """Its plan is in float64."""
    if method == "splitting" and witnesses.problem.ledger.most is not None:
        raise JaxisError(
            "Splitting makes a random number of calls, so it cannot keep to max_calls; leave method unset."
        )

    def best_of(methods: Iterable[Method], best: Candidate | None) -> Candidate | None:
        for one in sorted(methods, key=lambda one: one.guess):
            is_asked = method in ("auto", "splitting" if one.splits else "tilts")
            if is_asked and (best is None or not _will_do(best, one.guess, witnesses, budget)):
                is_spare = best is not None and not best.is_disputed
                try:
                    with witnesses.problem.clock.without_grace() if is_spare else contextlib.nullcontext():
                        best = _better(best, one.design(witnesses, budget, derive(witnesses.key, "design")), budget)
                except Overdue:
                    if best is None:
                        raise
        return best

    budget = budget._replace(is_narrow=budget.is_narrow and method != "splitting")  # which has no use for a table
    best = best_of(first_methods(witnesses, budget), None)
    if best is None or not _will_do(best, COMPILING, witnesses, budget):
        best = best_of(further_methods(witnesses, budget, progress), best)
    assert best is not None  # learned tilts and splitting always give a plan
    return best
