"""What `calibrate` reads at a threshold: a probability, a run length or a mean time, against its target."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxis._checks.neighbours import Neighbour
from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.exploring import Explorer
from jaxis._errors import JaxisError
from jaxis._events import LimitState
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.interface import method_of, weighs_ends
from jaxis._sampling.choice import choose
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally
from jaxis._sampling.result import Estimate
from jaxis._simulation.budget import FIRST_ROUND
from jaxis._simulation.clock import Overdue
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.summary import Summary
from jaxis._splitting.wide import explore
from jaxis._tasks import hazard
from jaxis._tasks.estimate import budget_of, complete
from jaxis._tasks.hazard import RunLength
from jaxis._tasks.run_length import mean_time, solve_length
from jaxis._tasks.thresholds import Reading

_FEW = 2032  # paths that place a threshold roughly, or show a plateau
_ROUGH_SHARE = 0.8  # of those paths explore. The rest are untilted, for an event that is not rare.
_SPLITTING_ERROR = 0.03  # of a small sample of splitting, whose families share little noise between two thresholds
_TIME_ERROR = 0.04  # of a rough mean time, whose noise is its own at each threshold, and must not hide the slope
_PARTS, _KEPT_BACK = 16, 3  # of `max_calls`: one for a small sample, and a few for the checks of the last threshold


def _affordable(problem: Problem, paths: int) -> int:
    return paths if problem.ledger.most is None else min(paths, problem.ledger.most // _PARTS)


def _outcomes(ends: Batch) -> np.ndarray:
    return 8 * ends.position.time.astype(np.int64) + ends.position.status


class _Gauge:
    """Designed at one threshold, whose problem is the `guide`. `problem_at` gives the problem at any."""

    most_effort = math.inf

    def __init__(
        self, problem_at: Callable[[float], Problem], threshold: float, target: float, key: Array, limits: Limits
    ) -> None:
        self.problem_at, self.guide = problem_at, problem_at(threshold)
        self.target, self.key, self.limits = target, key, limits


class ProbabilityGauge(_Gauge):
    def __init__(
        self, problem_at: Callable[[float], Problem], threshold: float, target: float, key: Array, limits: Limits,
        earlier: "ProbabilityGauge | None",
    ) -> None:  # fmt: skip
        super().__init__(problem_at, threshold, target, key, limits)
        witnesses = Witnesses(self.guide, key, None if earlier is None else earlier.neighbour)
        budget = budget_of(limits._replace(rel_error=(limits.rel_error or 0.01) / 2), self.guide.clock)
        found = choose(witnesses, budget)
        self.plan: Plan = found.plan
        self._paths = FIRST_ROUND
        if found.expected is not None and method_of(self.plan.proposal) == "splitting":
            error = max(_SPLITTING_ERROR, limits.rel_error or 0.0)
            self._paths = max(FIRST_ROUND, math.ceil(found.expected.relative_variance / error**2))
        if (ledger := self.guide.ledger).most is not None:
            self._paths = _affordable(self.guide, self._paths)
            self.most_effort = max(ledger.left // self._paths - _KEPT_BACK, 2)
        self.neighbour: Neighbour = witnesses.as_neighbour(self.plan.proposal)
        self._summary, self.outcomes = functools.cache(self._simulate), functools.cache(self._outcomes)

    @staticmethod
    def rough(ends: Batch, target: float) -> float:
        return float(log_sum_exp(ends.log_weight[ends.position.status == HIT])) - math.log(_FEW) - target

    def _sampler(self, threshold: float) -> Sampler:
        return Sampler(self.problem_at(threshold).runner(self.plan, self.guide), derive(self.key, "paths"))

    def _simulate(self, threshold: float, effort: int) -> Summary:
        return Tally().add(self._sampler(threshold).draw(0, effort * self._paths)).summary

    def _outcomes(self, threshold: float) -> np.ndarray:
        sampler = self._sampler(threshold)
        count = min(self._paths, FIRST_ROUND if weighs_ends(self.plan.proposal) else _FEW)
        return _outcomes(sampler.runner.batch(sampler.key, 0, count))

    def read(self, threshold: float, effort: int = 1) -> Reading:
        summary = self._summary(threshold, effort)
        return Reading(summary.log_mean - self.target, summary.rel_error)

    def conclude(self, threshold: float, effort: int, progress: bool | None) -> tuple[Estimate, Reading, str]:
        witnesses, tally = (
            Witnesses(self.problem_at(threshold), self.key, self.neighbour),
            Tally(self._summary(threshold, effort)),
        )
        result = complete(witnesses, self.plan, self._sampler(threshold), self.limits, tally, progress)
        return result, Reading(result.log_probability - self.target, result.rel_error), result.stop_reason


class RunLengthGauge(_Gauge):
    def __init__(
        self, problem_at: Callable[[float], Problem], threshold: float, target: float, key: Array, limits: Limits,
        earlier: "RunLengthGauge | None",
    ) -> None:  # fmt: skip
        super().__init__(problem_at, threshold, target, key, limits)
        self.design: hazard.Design = hazard.find_design(
            self.guide, key, limits, None if earlier is None else earlier.design
        )[0]
        if self.design.doubt is not None and self.guide.clock.spent():
            raise Overdue("max_seconds ran out before the mean run length was known at any threshold; allow more time.")
        if self.design.doubt is not None:
            raise JaxisError(
                f"At the threshold {threshold:g} the mean run length may be infinite, since {self.design.doubt}; "
                "check the event with run_length."
            )
        self.design = self.design._replace(extrapolates=self.design.plain.last is not None)
        self._run = functools.cache(self._simulate)

    @staticmethod
    def rough(ends: Batch, target: float) -> float:
        """E min(T, n) / P(T ≤ n) is the mean of a geometric T, and of any T that has ended by n."""
        ended = float(log_sum_exp(ends.log_weight[ends.position.status == HIT]))
        return target + ended - float(log_sum_exp(ends.log_weight + np.log(ends.position.time + 1e-300)))

    def _simulate(self, threshold: float, effort: int) -> hazard.Run:
        return hazard.Run(self.problem_at(threshold), self.design, self.key, self.guide).fill(effort * hazard.ROUND)

    def outcomes(self, threshold: float) -> np.ndarray:
        return _outcomes(
            self.problem_at(threshold)
            .runner(self.design.rare or self.design.plain, self.guide)
            .batch(self.key, 0, _FEW)
        )

    def read(self, threshold: float, effort: int = 1) -> Reading:
        mean, variances = self._run(threshold, effort).mean()
        return Reading(self.target - math.log(mean), math.sqrt(sum(variances)) / mean)

    def conclude(self, threshold: float, effort: int, progress: bool | None) -> tuple[RunLength, Reading, str]:
        result = hazard.conclude(self.problem_at(threshold), self._run(threshold, effort), self.design, self.limits)
        reading = Reading(self.target - math.log(result.mean), result.std_error / result.mean)
        is_short = self.guide.clock.spent() and reading.error > (self.limits.rel_error or 0.01)
        return result, reading, "max_seconds" if is_short else "rel_error"


class MeanTimeGauge(_Gauge):
    """Each threshold has a run of its own, unless exploring paths cannot tell it from an earlier one."""

    def __init__(
        self, problem_at: Callable[[float], Problem], threshold: float, target: float, key: Array, limits: Limits,
        earlier: "MeanTimeGauge | None",
    ) -> None:  # fmt: skip
        super().__init__(problem_at, threshold, target, key, limits)
        self._plan, self.outcomes = _exploring(self.guide, key), functools.cache(self._outcomes)
        self._readings: dict[tuple[bytes, int], Reading] = {}

    @staticmethod
    def rough(ends: Batch, target: float) -> float:
        return RunLengthGauge.rough(ends._replace(position=ends.position._replace(time=ends.position.sum["t"])), target)

    def _outcomes(self, threshold: float) -> np.ndarray:
        return _outcomes(_explored(self.problem_at(threshold), self._plan, self.key))

    def _reading(self, found: RunLength) -> Reading:
        if found.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if not 0 < found.mean < math.inf:
            return Reading(-math.inf if found.mean else math.inf, 0.0)
        return Reading(self.target - math.log(found.mean), found.std_error / found.mean)

    def read(self, threshold: float, effort: int = 1) -> Reading:
        if (name := (self.outcomes(threshold).tobytes(), effort)) not in self._readings:
            limits = Limits(rel_error=_TIME_ERROR / math.sqrt(effort))
            self._readings[name] = self._reading(mean_time(self.problem_at(threshold), self.key, limits, False))
        return self._readings[name]

    def conclude(self, threshold: float, effort: int, progress: bool | None) -> tuple[RunLength, Reading, str]:
        result = solve_length(self.problem_at(threshold), self.key, self.limits, progress)
        return result, self._reading(replace(result, stop_reason="")), result.stop_reason


Kind = type[ProbabilityGauge] | type[RunLengthGauge] | type[MeanTimeGauge]


def _exploring(problem: Problem, key: Array) -> Plan:
    explorer = Explorer(problem, key)
    last = explorer.first_last()
    return Plan(explorer.untrained(last, key).exploring(_ROUGH_SHARE), last)


def _explored(problem: Problem, plan: Plan, key: Array) -> Batch:
    runner = problem.stride_runner(plan)
    runner.refuses_undefined = False
    return runner.batch(key, 0, _FEW)


def rough_excess(
    problem_at: Callable[[float], Problem], kind: Kind, target: float, key: Array
) -> Callable[[float], float]:
    plans: dict[object, Plan] = {}

    @functools.cache
    def excess(threshold: float) -> float:
        problem = problem_at(threshold)
        if kind is ProbabilityGauge and (problem.is_external or isinstance(problem.event, LimitState)):
            count = _affordable(problem, 2 * _FEW)
            return explore(problem.score_walker(None), key, count, count).log_total - target
        if (times := (problem.event.n0, problem.event.n1, problem.event.looks)) not in plans:
            plans[times] = _exploring(problem, key)
        return kind.rough(_explored(problem, plans[times], key), target)

    return excess
