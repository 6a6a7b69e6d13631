"""The step at which paths are stopped, where the event has no horizon or a very far one."""

import math

import numpy as np

from jaxis._events import Passage
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Problem
from jaxis._splitting.hits import Hits
from jaxis._splitting.lateness import log_late_in, log_stopped

FIRST_HORIZON = 256
_FAR = 64  # times the first guess: a horizon that is nearer is simply run to its end
_LATEST = 2**16  # steps, beyond which the last step is put back only by `max_steps`
_LONGER = 4  # the factor by which it is put back
_NEGLIGIBLE = 0.05  # of the wanted error: what may arrive after the last step


def first_last(problem: Problem, leap: int) -> int | None:
    """A first guess. None stands for the event's own horizon."""
    event = problem.event
    if problem.max_steps is not None or event.looks is not None or leap > 1:
        return problem.asked_last
    last = 2 * (event.n0 - 1) + max(FIRST_HORIZON, min(problem.timing.usual_steps, _LATEST))
    return last if event.n1 is None or event.n1 > _FAR * last else None


def past_returns(problem: Problem, last: int | None) -> int | None:
    """`last`, put back until plain paths do not return towards the event after it."""
    while last is not None and may_put_back(problem, last) and problem.approach.returns_after(last):
        last = put_back(problem.event, last)
    return last


def rehearsal_last(problem: Problem, leap: int) -> int | None:
    """A far shorter horizon than the event's own, if paths are to run to that and it is long."""
    event, short = problem.event, problem.event.n0 - 1 + FIRST_HORIZON
    is_plain = event.looks is None and problem.max_steps is None and leap == 1 and first_last(problem, leap) is None
    return short if is_plain and (event.n1 or 0) > _LONGER * short else None


def may_put_back(problem: Problem, last: int | None) -> bool:
    return last is not None and problem.max_steps is None and last < problem.event.n0 - 1 + _LATEST


def put_back(event: Passage, last: int | None) -> int | None:
    later = event.n0 - 1 + _LONGER * ((last or 0) - event.n0 + 1)
    return None if 2 * later >= (event.n1 or np.inf) else later


def is_too_early(problem: Problem, last: int | None, paths: Batch, rel_error: float) -> bool:
    """Whether `last` may be put back, and `paths` show that arrivals after it would matter at that precision."""
    if last is None or not may_put_back(problem, last) or not len(paths.log_weight):
        return False
    if (log_late := log_late_in(problem, paths, last)) is None:
        return log_stopped(paths) > -math.inf
    return log_late > Hits.among(paths).log_total + math.log(_NEGLIGIBLE * rel_error)
