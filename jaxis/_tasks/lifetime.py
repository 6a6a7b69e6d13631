"""The mean real time T at which an event is decided, for a model in continuous time.

Where paths end soon enough, it is their mean. Otherwise those that last m steps have the quasi-stationary law, under
which each step ends a path with the same chance λ and takes a mean time h, so

    E T = E[the time of the first m steps] + P(undecided after m steps) h / λ.

If the share v of the steps begin at home, and a cycle reaches the event with the chance p after k steps, then
λ = v E[(1 - λ)^(1 - k); it does], since more paths were alive when it began. So 1 / λ = 1 / (v p) - E k + 1, up to a
share of about (λ E k)². No rate is uniformised, so a stiff model costs no more than another.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from jaxis._io.progress import progress_bar
from jaxis._long_run.plain import LANES, Plain
from jaxis._long_run.survey import SLOW, STUCK, UNSTIRRED, Survey
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._sampling.limits import Limits
from jaxis._sampling.moments import Moments
from jaxis._simulation.budget import USUAL_ERROR
from jaxis._simulation.clock import Overdue
from jaxis._simulation.problem import Problem
from jaxis._simulation.rule import GAVE_UP
from jaxis._simulation.summary import HEAVY_TAILED, KNOWN_VARIANCE
from jaxis._tasks.cycles import rate_by_cycles

_LARGEST_ROUND = 32 * LANES
_EARLY_SHARE = 0.3  # of the wanted error, for the first steps where cycles give the rest
_LONGEST = 16  # times the paths for the wanted precision, that are spent on an unknown variance


class Lifetime(NamedTuple):
    mean: float
    std_error: float
    bias: float
    steps: int
    paths: int
    stop_reason: str
    warnings: tuple[str, ...] = ()
    doubt: str | None = None  # why the mean is not known to be finite; `mean` is then a lower bound


class _Early:
    """Plain paths of up to `steps` steps: the time that each took, and whether it is undecided."""

    def __init__(self, survey: Survey, steps: int) -> None:
        self.survey, self.steps, self.moments, self.powers = survey, steps, Moments(2), np.zeros(2)
        self.most = 0
        self.grow(LANES)

    def grow(self, count: int) -> None:
        survey, plain = self.survey, self.survey.plain
        ends = plain.run(plain.fresh(count), self.steps)
        if plain.problem.timing.until is None and np.any(ends.at.status == GAVE_UP):
            survey.doubt = STUCK
        self.moments.add(np.array([ends.account.time, ends.running]))
        gaps = (ends.account.time - self.moments.mean[0]) / (self.moments.mean[0] or 1)
        self.powers += [np.sum(gaps**2), np.sum(gaps**4)]
        survey.longest = np.maximum(survey.longest, ends.account.longest_steps)
        self.most = max(self.most, int(ends.account.steps.max()))
        survey.bar.update(int(ends.account.steps.sum()))

    def mean(self, later: float) -> tuple[float, float]:
        """And its error, if an undecided path lasts `later` more. A sample may miss a rare outcome."""
        mean, count = float(self.moments.mean @ [1, later]), self.moments.count
        unit = mean or 1.0
        relative = math.sqrt(self.moments.variance(np.array([1, later]) / unit))
        return mean, math.hypot(relative * unit, max(mean, later) / count)

    def is_heavy(self, paths: float) -> bool:
        """Whether fewer `paths` make up a variance that is as large as the square of the mean."""
        return self.powers[0] > self.moments.count and self.powers[0] ** 2 < paths * self.powers[1]

    def refine(self, later: float, rel_error: float | None) -> str:
        """Returns why it stopped."""
        try:
            while not self.survey.doubt:
                (mean, error), count = self.mean(later), self.moments.count
                excess = 0.0 if not error else (error / mean / rel_error) ** 2 if mean and rel_error else math.inf
                if excess <= 1 and (later or excess < 1 / _LONGEST or not self.is_heavy(KNOWN_VARIANCE)):
                    break
                if self.survey.plain.problem.clock.spent():
                    return "max_seconds"
                self.grow(LANES * math.ceil(np.clip((1.1 * excess - 1) * count, 1, min(count, _LARGEST_ROUND)) / LANES))
        except Overdue:
            return "max_seconds"
        except KeyboardInterrupt:
            return "interrupted"
        return "rel_error"

    def result(self, mean: float, error: float, stop: str, warnings: tuple[str, ...] = ()) -> Lifetime:
        return Lifetime(mean, error, 0.0, self.most, self.moments.count, stop, warnings)


def _not_found(survey: Survey) -> Lifetime:
    lower_bound = 0.0
    with contextlib.suppress(Overdue):
        lower_bound = _Early(survey, min(survey.burn_in, LANES)).mean(0)[0]
    stop = "max_seconds" if survey.is_hurried else "unsettled"
    return Lifetime(lower_bound, math.inf, math.inf, survey.burn_in, LANES, stop, doubt=survey.doubt)


def _to_the_end(survey: Survey, limits: Limits) -> Lifetime:
    has_horizon = survey.plain.problem.timing.until is not None
    early = _Early(survey, LARGEST_TIME if has_horizon else survey.patience)
    stop = early.refine(0.0, limits.rel_error)
    (mean, error), warnings = early.mean(0.0), []
    if early.moments.mean[1]:
        survey.doubt = survey.doubt or SLOW
    if not has_horizon and not survey.doubt:
        try:
            survey.stir((mean * early.moments.count, math.inf), limits.rel_error or USUAL_ERROR)
        except Overdue:
            warnings.append(UNSTIRRED)
    if early.is_heavy(HEAVY_TAILED):
        warnings.append("A few long paths make up the variance, so the error bar is unreliable; allow more time.")
    return _not_found(survey) if survey.doubt else early.result(mean, error, stop, tuple(warnings))


def lifetime(problem: Problem, key: Array, limits: Limits, progress: bool | None) -> Lifetime:
    with progress_bar(progress, unit=" steps", unit_scale=True) as bar:
        survey = Survey(Plain(problem, derive(key, "plain"), stops=True), bar)
        if problem.timing.until is None:
            survey.settle()
        if survey.has_settled:
            survey.measure()
            survey.stir((survey.account.time.sum(), math.inf), limits.rel_error or USUAL_ERROR)
        if survey.doubt:
            return _not_found(survey)
        if not survey.has_settled:
            return _to_the_end(survey, limits)
        # The time that is left is not yet known, so the share that lasts is measured as if that were all of the mean.
        early, far = _Early(survey, survey.burn_in), survey.account.time.sum()
        stop = early.refine(far, _EARLY_SHARE * (limits.rel_error or USUAL_ERROR))
        if stop == "interrupted":
            raise KeyboardInterrupt
    rest = limits._replace(rel_error=limits.rel_error and limits.rel_error * math.sqrt(1 - _EARLY_SHARE**2))
    rate = rate_by_cycles(survey, derive(key, "cycles"), rest, progress)
    if survey.doubt:
        return _not_found(survey)
    if -rate.log_value > math.log(np.finfo(float).max):
        doubt = "no cycle was seen to reach the event" if rate.warnings else "its hazard is too small for a float"
        return _not_found(survey)._replace(doubt=doubt, stop_reason=rate.stop_reason)
    between, step = math.exp(-rate.log_value), survey.account.time.sum() / survey.account.steps.sum()
    climb = (rate.steps - 1) * step
    (mean, error), lasting = early.mean(between - climb), early.moments.mean[1]
    result = early.result(mean, math.hypot(error, lasting * between * rate.rel_error), rate.stop_reason, rate.warnings)
    result = result._replace(bias=lasting * climb**2 / between, paths=result.paths + rate.paths)
    if result.bias > result.std_error:
        sentence = (
            f"Reaching the event takes {climb:.3g}, which is not short beside the mean, so that may be off by about "
            f"{result.bias:.2g}; ask for less precision, or give the event a far horizon."
        )
        return result._replace(warnings=(*result.warnings, sentence))
    return result
