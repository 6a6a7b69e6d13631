"""`calibrate`: the threshold at which an event has a wanted probability, or a wanted run length.

1. Exploring paths, which need no design, place the threshold roughly.
2. A proposal is designed there, and its own paths place the threshold again. That repeats until it stays near.
3. With that proposal and fixed random numbers the estimate is a monotone function of the threshold. Newton's method
   solves it, or on a lattice a walk from plateau to plateau.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxis._checks.neighbours import Neighbour
from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.exploring import Explorer
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage, check_event
from jaxis._io.text import Tabular
from jaxis._laws.base import Model
from jaxis._numerics.arguments import real, require
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._proposals.interface import weighs_ends
from jaxis._sampling.choice import choose
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally
from jaxis._sampling.result import Estimate, headline
from jaxis._simulation.budget import FIRST_ROUND, Budget
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.summary import Summary
from jaxis._tasks import run_length as lengths
from jaxis._tasks import thresholds
from jaxis._tasks.estimate import complete
from jaxis._tasks.thresholds import Reading

_FEW = 2032  # paths that place a threshold roughly, or show a plateau
_FINEST = 1e-9  # the first step from a threshold, as a share of it, where the bracket has closed on a jump
_ROUGH_SHARE = 0.8  # of those paths explore. The rest are untilted, for an event that is not rare.
_MOST_DESIGNS = 20
_STAYS_NEAR = 2.0  # nats from the target, within which a design serves


@dataclass(frozen=True, repr=False)
class Calibration(Tabular):
    """A threshold with its standard error, and the `estimate` at it: of the probability, or of the run length.

    Where `lattice` is true the probability moves in jumps: `threshold` is then the attainable value whose
    `probability` is the largest not above the one wanted, or whose `run_length` is the shortest not below it, and
    `std_error` is 0 unless the jumps are finer than the noise.
    """

    threshold: float
    std_error: float
    lattice: bool
    estimate: Estimate | lengths.RunLength

    @property
    def probability(self) -> float | None:
        """The level attained, if a probability was wanted."""
        return self.estimate.probability if isinstance(self.estimate, Estimate) else None

    @property
    def run_length(self) -> float | None:
        """The mean attained, if a run length was wanted."""
        return None if isinstance(self.estimate, Estimate) else self.estimate.mean

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.estimate.warnings

    def _rows(self) -> dict[str, str]:
        note = ", the conservative side of a jump" if self.lattice else ""
        digits = 7 if not self.std_error else max(7, 2 + int(math.log10(1 + abs(self.threshold) / self.std_error)))
        threshold = {"threshold": f"{self.threshold:.{digits}g} ± {self.std_error:.2g}{note}"}
        if isinstance(self.estimate, Estimate):
            return threshold | {"probability": headline(self.estimate)}
        return threshold | {"run length": self.estimate._headline()}


def check_family(event_at: object) -> None:
    if not callable(event_at):
        raise JaxisError(
            f"event_at must be a function of the threshold, such as lambda u: Ruin(u); got {event_at!r:.80}."
        )


def _outcomes(ends: Batch) -> np.ndarray:
    return 8 * ends.position.time.astype(np.int64) + ends.position.status


class _Gauge:
    """Designed at one threshold, whose problem is the `guide`. `problem_at` gives the problem at any."""

    def __init__(
        self, problem_at: Callable[[float], Problem], threshold: float, target: float, key: Array, limits: Limits
    ) -> None:
        self.problem_at, self.guide = problem_at, problem_at(threshold)
        self.target, self.key, self.limits = target, key, limits


class _ProbabilityGauge(_Gauge):
    def __init__(
        self, problem_at: Callable[[float], Problem], threshold: float, target: float, key: Array, limits: Limits,
        earlier: "_ProbabilityGauge | None",
    ) -> None:  # fmt: skip
        super().__init__(problem_at, threshold, target, key, limits)
        witnesses = Witnesses(self.guide, key, None if earlier is None else earlier.neighbour)
        self.plan: Plan = choose(witnesses, Budget((limits.rel_error or 0.01) / 2)).plan
        self.neighbour: Neighbour = witnesses.as_neighbour(self.plan.proposal)
        self._summary, self.outcomes = functools.cache(self._simulate), functools.cache(self._outcomes)

    @staticmethod
    def rough(ends: Batch, target: float) -> float:
        return float(log_sum_exp(ends.log_weight[ends.position.status == HIT])) - math.log(_FEW) - target

    def _sampler(self, threshold: float) -> Sampler:
        return Sampler(self.problem_at(threshold).runner(self.plan, self.guide), derive(self.key, "paths"))

    def _simulate(self, threshold: float, effort: int) -> Summary:
        return Tally().add(self._sampler(threshold).draw(0, effort * FIRST_ROUND)).summary

    def _outcomes(self, threshold: float) -> np.ndarray:
        sampler = self._sampler(threshold)
        return _outcomes(sampler.runner.batch(sampler.key, 0, FIRST_ROUND if weighs_ends(self.plan.proposal) else _FEW))

    def read(self, threshold: float, effort: int = 1) -> Reading:
        summary = self._summary(threshold, effort)
        return Reading(summary.log_mean - self.target, summary.rel_error)

    def conclude(self, threshold: float, effort: int) -> tuple[Estimate, Reading]:
        witnesses, tally = (
            Witnesses(self.problem_at(threshold), self.key, self.neighbour),
            Tally(self._summary(threshold, effort)),
        )
        result = complete(witnesses, self.plan, self._sampler(threshold), self.limits, tally)
        return result, Reading(result.log_probability - self.target, result.rel_error)


class _RunLengthGauge(_Gauge):
    def __init__(
        self, problem_at: Callable[[float], Problem], threshold: float, target: float, key: Array, limits: Limits,
        earlier: "_RunLengthGauge | None",
    ) -> None:  # fmt: skip
        super().__init__(problem_at, threshold, target, key, limits)
        self.design: lengths.Design = lengths.find_design(
            self.guide, key, limits, None if earlier is None else earlier.design
        )[0]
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
        return target + ended - float(log_sum_exp(ends.log_weight + np.log(ends.position.time)))

    def _simulate(self, threshold: float, effort: int) -> lengths.Run:
        return lengths.Run(self.problem_at(threshold), self.design, self.key, self.guide).fill(effort * lengths.ROUND)

    def outcomes(self, threshold: float) -> np.ndarray:
        return _outcomes(
            self.problem_at(threshold)
            .runner(self.design.rare or self.design.plain, self.guide)
            .batch(self.key, 0, _FEW)
        )

    def read(self, threshold: float, effort: int = 1) -> Reading:
        mean, variances = self._run(threshold, effort).mean()
        return Reading(self.target - math.log(mean), math.sqrt(sum(variances)) / mean)

    def conclude(self, threshold: float, effort: int) -> tuple[lengths.RunLength, Reading]:
        result = lengths.conclude(self.problem_at(threshold), self._run(threshold, effort), self.design, self.limits)
        return result, Reading(self.target - math.log(result.mean), result.std_error / result.mean)


_Kind = type[_ProbabilityGauge] | type[_RunLengthGauge]


def _read_target(probability: float | None, run_length: float | None) -> tuple[_Kind, float]:
    if (probability is None) == (run_length is None):
        raise JaxisError("calibrate needs one target; give either probability or run_length.")
    if run_length is not None:
        return _RunLengthGauge, math.log(
            require("run_length", real("run_length", run_length), lambda x: x > 1, "above 1")
        )
    wanted = require("probability", real("probability", probability), lambda p: 0 < p < 1, "between 0 and 1")
    return _ProbabilityGauge, math.log(wanted)


def _rough_excess(
    problem_at: Callable[[float], Problem], kind: _Kind, target: float, key: Array
) -> Callable[[float], float]:
    plans: dict[object, Plan] = {}

    @functools.cache
    def excess(threshold: float) -> float:
        problem = problem_at(threshold)
        if (times := (problem.event.n0, problem.event.n1, problem.event.looks)) not in plans:
            explorer = Explorer(problem, key)
            last = explorer.first_last()
            plans[times] = Plan(explorer.untrained(last, key).exploring(_ROUGH_SHARE), last)
        runner = problem.stride_runner(plans[times])
        runner.refuses_undefined = False
        return kind.rough(runner.batch(key, 0, _FEW), target)

    return excess


def _solve(excess: Callable[[float], float], start: float, scale: float) -> tuple[float, float]:
    """The end of a narrow bracket that is nearer to the target, and a step from there towards rarer events."""
    likely, rare = thresholds.narrow(excess, *thresholds.bracket(excess, start, scale))
    return rare if -excess(rare) < excess(likely) else likely, rare - likely


def calibrate(
    model: Model, event_at: Callable[[float], Passage], probability: float | None = None, key: Key | None = None,
    *, rel_error: float | None = None, start: float = 1.0, run_length: float | None = None,
) -> Calibration:  # fmt: skip
    """The threshold at which `event_at(threshold)` has the given probability, which must be monotone in it.

    Args:
        run_length: in place of `probability`, the wanted mean of the step at which the event is decided.
        rel_error: of the probability or the run length; 1% by default. The threshold's own error follows from it.
        start: a first guess, of the right order of magnitude if `event_at` accepts only some thresholds.

    >>> found = jx.calibrate(jx.Normal(0.0, 1.0), lambda b: jx.Tail(lambda mu: mu, b, n=1), 1e-6, key=0)
    >>> round(found.threshold, 1)
    4.8
    """
    words, limits = key_words(key), Limits.read(None, rel_error, None)
    check_family(event_at)
    (kind, target), precision = _read_target(probability, run_length), limits.rel_error or 0.01
    problems: list[Problem] = []

    @functools.lru_cache(8)
    def problem_at(threshold: float) -> Problem:
        event = check_event(event_at(threshold))
        event = event if run_length is None else lengths.Decided(event)
        problems[:] = [problems[0].with_event(event) if problems else Problem(model, event)]
        return problems[0]

    guess = float(real("start", start))
    threshold, step = _solve(_rough_excess(problem_at, kind, target, derive(words, "rough")), guess, abs(guess) or 1.0)
    gauge = None
    for _ in range(_MOST_DESIGNS):
        gauge = kind(problem_at, threshold, target, words, limits, gauge)  # type: ignore[arg-type]
        designed_at, excess = threshold, lambda t, gauge=gauge: gauge.read(t).excess  # type: ignore[misc]
        if abs(excess(threshold)) < thresholds.NEAR / 2:
            break
        threshold, step = _solve(excess, threshold, max(abs(step), _FINEST * abs(threshold)))
        if abs(excess(designed_at)) < _STAYS_NEAR or not abs(excess(threshold) - excess(designed_at)) > _STAYS_NEAR:
            break
    assert gauge is not None
    if gauge.read(threshold).excess == -math.inf:
        raise JaxisError(f"No path hit the event at the threshold {threshold:g}; check it with estimate.")

    effort = math.ceil(min(1.1 * (gauge.read(threshold, 2).error / precision) ** 2 * 2, 1e8))
    step = thresholds.slope_step(gauge, threshold, math.copysign(max(abs(step) / 4, _FINEST * abs(threshold)), step))
    threshold = thresholds.newton(gauge, threshold, step, effort, 0.2 * precision)
    lattice, resolved = thresholds.jumps(gauge, threshold, step), False
    if lattice:
        threshold, resolved = thresholds.conservative_side(gauge, threshold, step, effort)
    result, reading = gauge.conclude(threshold, effort)
    error = (
        0.0
        if resolved
        else math.hypot(*reading) / abs(thresholds.slope_at(gauge, threshold, step, max(effort // 4, 2)))
    )
    warn(result.warnings)
    return Calibration(threshold, error, lattice, result)
