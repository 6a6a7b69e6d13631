"""Choosing the float width by trial. Both widths read the same random words, so they can run the same paths."""

import math

import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.pytree import Array
from jaxis._proposals.interface import method_of, weighs_ends
from jaxis._simulation.clock import Overdue
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._simulation.rule import HIT

NARROW = np.dtype(np.float32)
# The nanoseconds of a run that repay compiling a second kernel: one of fixed tilts, and one of learned tilts.
_WORTH_A_TRIAL = (1e9, 2e10)
_TOLERANCE = 0.2  # standard errors of the run
_PATHS = (8160, 2**17)


def _trial_paths(rel_error: float) -> int:
    """Enough to meet a path that differs, if so many do that it would matter."""
    return int(np.clip(2 / (_TOLERANCE * rel_error), *_PATHS))


def narrowing_error(problem: Problem, plan: Plan, key: Array, rel_error: float) -> float:
    """A bound, at two standard errors, on the relative change in the estimate that float32 makes."""
    count = _trial_paths(rel_error)
    wide = problem.runner(plan._replace(dtype=WIDE)).batch(key, 0, count)
    try:
        narrow = problem.runner(plan._replace(dtype=NARROW)).batch(key, 0, count)
    except Overdue:
        raise
    except JaxisError:  # an overflow or a NaN that float64 does not have
        return math.inf
    logs = np.array([np.where(batch.position.status == HIT, batch.log_weight, -np.inf) for batch in (wide, narrow)])
    if logs[0].max() == -np.inf:
        return 0.0 if logs[1].max() == -np.inf else math.inf
    exact, rounded = np.exp(np.minimum(logs - logs[0].max(), 50))
    change = (rounded - exact) / exact.mean()
    return float(abs(change.mean()) + 2 * change.std() / math.sqrt(count))


def choose_width(problem: Problem, plan: Plan, key: Array, nanoseconds: float, rel_error: float) -> np.dtype:
    """Float64, unless the run is long enough to gain from float32 and the trial shows that it loses nothing."""
    if problem.dtype is not None:
        return problem.dtype
    if problem.is_external or method_of(plan.proposal) == "splitting":  # paths that are dear, or cannot be paired
        return WIDE
    if nanoseconds < _WORTH_A_TRIAL[0 if weighs_ends(plan.proposal) else 1] or problem.clock.spent(0.5):
        return WIDE
    return NARROW if narrowing_error(problem, plan, key, rel_error) < _TOLERANCE * rel_error else WIDE
