"""How much probability arrives after the step at which paths are stopped. It is an estimate, not a proof."""

import math

import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Problem
from jaxis._simulation.rule import EXPIRED, HIT

_EXPONENTS = np.geomspace(0.02, 400, 200)  # α, in a tail of the arrival time that falls as n^-α
_LONGEST_PLATEAU = 1e6  # how much longer than the last quarter arrivals are taken to go on, if they show no decline
_SAFETY = 2.0  # standard errors by which the decline is taken to be slower than it was seen to be


def log_stopped(ends: Batch) -> float:
    """The log chance, under the model, that a path is still undecided when it is stopped."""
    stopped = ends.log_weight[ends.position.status == EXPIRED]
    return min(float(log_sum_exp(stopped)) - math.log(len(ends.log_weight)), 0.0)


def _mass(ends: Batch, after: float, until: float) -> tuple[float, float]:
    """The log chance of a hit between two times, and its squared relative error."""
    at = ends.position
    logs = ends.log_weight[(at.status == HIT) & (at.time > after) & (at.time <= until)].astype(float)
    if not len(logs):
        return -math.inf, math.inf
    total = float(log_sum_exp(logs))
    return total - math.log(len(at.time)), float(np.sum(np.exp(2 * (logs - total))))


def log_late(ends: Batch, first: int, last: int) -> float:
    """The log chance of a hit after `last`, from paths that were first looked at in step `first`, and have hits.

    The masses of the last two quarters of the time give the exponent α of a power tail, which is summed to infinity.
    A lighter tail is overestimated. The loss can never exceed the chance of being stopped, which bounds the result.
    """
    times = first - 1 + (last - first + 1) * np.array([0.5, 0.75, 1])
    (earlier, earlier_noise), (later, later_noise) = _mass(ends, *times[:2]), _mass(ends, *times[1:])
    if later == -math.inf:
        return -math.inf
    seen = later - earlier + _SAFETY * math.sqrt(earlier_noise + later_noise)
    beyond = -np.log(np.expm1(_EXPONENTS * math.log(4 / 3)))  # the tail, over the last quarter's mass
    ratios = -beyond - np.log(2**_EXPONENTS - (4 / 3) ** _EXPONENTS)  # the last quarter's mass, over the one before
    factor = np.interp(-seen, -ratios, beyond, left=math.log(_LONGEST_PLATEAU))
    return min(later + float(factor), log_stopped(ends))


def log_late_in(problem: Problem, ends: Batch, last: int) -> float | None:
    """`log_late`, or None with no arrivals to go by.

    Where paths arrive at set real times, a lull among the steps says nothing of what follows: all stopped ones count.
    """
    if problem.timing.has_set_times:
        return log_stopped(ends)
    return log_late(ends, problem.event.n0, last) if (ends.position.status == HIT).any() else None
