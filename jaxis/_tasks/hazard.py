"""The mean of the step T at which an event is decided. Real times are in `lifetime`.

Paths are run for 3m steps. If some are still undecided, the rest of the mean comes from the hazard: a process that
forgets its start is decided, from then on, with the same chance λ at each step. So

    E T = E min(T, 3m) + P(T > 3m) / λ,      λ = P(m < T ≤ 3m) / E[min(T, 3m) - min(T, m)].

The one rare probability in this, the numerator of λ, comes from learned tilts, and the rest from untilted paths. No
state needs to regenerate, and a head start changes only the first term. The formula is used only once the hazard from
m/2 to m agrees with λ and the process has passed the checks in `settling`; until then m grows.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxis._checks.evidence import Verdict, with_error
from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.exploring import Explorer
from jaxis._cross_entropy.training import train
from jaxis._io.progress import progress_bar
from jaxis._io.text import Tabular, digits_for
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.interface import policy_of
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import stop_reason_of
from jaxis._sampling.moments import Moments
from jaxis._simulation.budget import ExpectedRun
from jaxis._simulation.clock import Clock, Overdue
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import EXPIRED, HIT
from jaxis._simulation.summary import Summary
from jaxis._tasks.estimate import budget_of
from jaxis._tasks.settling import unsettled

ROUND = 4064  # paths
_FIRST_WINDOW = 128  # m
_LARGEST_WINDOW = 2**15
_GIVE_UP_FROM = 2048  # the window from which paths that hardly end are taken to go on so
_EXPLORING = 0.1  # of the untilted paths, so that a rare way to last long is seen
_FEWEST_ALARMS = 150  # effective, in a round of untilted paths, to do without learned tilts
_LONGEST_STAY = 1e6  # times 3m: how long undecided paths are taken to last, where their hazard is unknown
_EARLY_SLACK = 4.0  # times the wanted error, by which the early hazard may differ: its gap falls geometrically
_LARGEST_SLICE = 16 * ROUND
_MOST_ASKED = 2**19  # tilted paths, of hundreds of steps, that the evidence may ask for; beyond them it warns


@dataclass(frozen=True, repr=False)
class RunLength(Tabular):
    """The `mean` of the step or the real time at which an event is decided, with its `std_error`.

    Attributes:
        bias_bound: an estimate, on the high side, of the error from carrying the hazard beyond the simulated steps.
        steps, paths: the length of the simulated paths, and how many there were.
        stop_reason: "rel_error", "max_seconds", "interrupted", "no_hits", or "unsettled". A run that is stopped before
            it has found the mean gives a provisional one, with a `std_error` of `inf` and a warning.
        warnings: if the mean is infinite or cannot be found, `mean` is `inf` and a sentence says what is known.
    """

    mean: float
    std_error: float
    bias_bound: float
    steps: int
    paths: int
    warnings: tuple[str, ...]
    stop_reason: str = "rel_error"

    def _headline(self) -> str:
        if self.mean == math.inf:
            return "not known to be finite"
        if not 0 < self.std_error < math.inf:
            return f"{self.mean:.3g}{', provisionally' * (self.std_error > 0)}"
        return f"{self.mean:.{digits_for(self.std_error / self.mean)}g} ± {self.std_error:.2g}"

    def _rows(self) -> dict[str, str]:
        bias = {"bias": f"estimated at most {self.bias_bound:.2g}"} if 0 < self.bias_bound < math.inf else {}
        paths = f"{self.paths:,}, of up to {self.steps:,} steps"
        return {"run length": self._headline(), **bias, "paths": paths, "stopped on": self.stop_reason}


class _Means(NamedTuple):
    """Of a path's weight times each of these. The early window is from m/2 to m, and the late one from m to 3m."""

    one: float
    length: float  # min(T, 3m)
    undecided: float
    early_steps: float  # spent in the window
    late_steps: float
    early_alarms: float
    late_alarms: float


class Design(NamedTuple):
    """All that fixes a run, so that nearby thresholds can share it and their random numbers."""

    times: tuple[int, int, int]  # m/2, m and 3m, counted from the first look
    plain: Plan
    rare: Plan | None = None
    extrapolates: bool = False
    doubt: str | None = None  # why the mean is not known to be finite


class _Progress:
    """How far `find_design` has come, so that a search that is cut short can return what it has."""

    def __init__(self, bar: Any = None) -> None:
        self.bar = bar
        self.run: Run | None = None
        self.is_sound = False  # whether that run has passed the checks that come before its refinement

    def follow(self, run: "Run") -> "Run":
        run.bar = self.bar
        self.run, self.is_sound = run.fill(ROUND), False
        return run

    def refine(self, run: "Run", rel_error: float | None, clock: Clock) -> None:
        self.is_sound = True
        run.refine(rel_error, clock)


class Run:
    """The two samples of a design, which grow on demand."""

    def __init__(self, problem: Problem, design: Design, key: Array, guide: Problem | None = None) -> None:
        plans = [plan for plan in (design.plain, design.rare) if plan is not None]
        self.design, self.horizon, self.key = design, problem.event.n1 or math.inf, key
        self.runners = [problem.stride_runner(plan, guide) for plan in plans]
        self.samples = [Moments(len(_Means._fields)) for _ in plans]
        self.log_scale, self.alarm_powers = math.nan, np.zeros(3)
        self.bar: Any = None

    def _columns(self, ends: Batch, log_scale: float) -> np.ndarray:
        (half, start, _), time, hit = self.design.times, ends.position.time, ends.position.status == HIT
        early, late = hit & (time > half) & (time <= start), hit & (time > start)
        stays = np.clip(time, half, start) - half, np.maximum(time - start, 0)
        rows = np.array([np.ones(len(time)), time, ends.position.status == EXPIRED, *stays, early, late])
        if log_scale:  # only the alarms of tilted paths are used, and the rest would overflow
            rows[:-2] = 0
        return rows * np.exp(np.where(rows.any(0), ends.log_weight - log_scale, -np.inf))

    def grow(self, which: int, paths: int) -> None:
        moments = self.samples[which]
        while (count := min(paths - moments.count, _LARGEST_SLICE)) > 0:
            ends = self.runners[which].batch(derive(self.key, "run length", which), moments.count, count)
            if which and math.isnan(self.log_scale):
                late = (ends.position.status == HIT) & (ends.position.time > self.design.times[1])
                self.log_scale = float(np.max(ends.log_weight[late], initial=-700.0)) - 1e-9
            moments.add(columns := self._columns(ends, self.log_scale if which else 0.0))
            if which == len(self.samples) - 1:
                self.alarm_powers += [np.sum(columns[-1] ** power) for power in (1, 2, 4)]
            if self.bar is not None:
                self.bar.update(count)

    def fill(self, paths: int) -> "Run":
        for which in range(len(self.samples)):
            self.grow(which, paths)
        return self

    def _hazards(self, plain: np.ndarray, rare: np.ndarray) -> tuple[float, float]:
        """Early and late."""
        means, scale = _Means(*plain), plain[0] * math.exp(self.log_scale) if self.design.rare else 1.0
        return scale * rare[-2] / means.early_steps, scale * rare[-1] / means.late_steps

    def _tail(self, plain: np.ndarray, rare: np.ndarray) -> float:
        """The part of the mean that lies beyond the simulated steps."""
        means, left = _Means(*plain), self.horizon - self.design.times[2]
        if not (self.design.extrapolates and means.undecided):
            return 0.0
        hazard = min(self._hazards(plain, rare)[1], 1 - 1e-12)
        stay = -math.expm1(left * math.log1p(-hazard)) / hazard if hazard else left
        return means.undecided / means.one * stay

    def _measure(self, function: Callable[[np.ndarray, np.ndarray], float]) -> tuple[float, list[float]]:
        """The value of a function of the two samples' means, and the variance that each sample gives it."""
        means = [moments.mean for moments in self.samples]
        with np.errstate(all="ignore"):
            if len(means) == 1:
                return function(means[0], means[0]), [self.samples[0].variance_of(lambda x: function(x, x))]
            parts = (lambda x: function(x, means[1]), lambda x: function(means[0], x))
            return function(*means), [
                moments.variance_of(part) for moments, part in zip(self.samples, parts, strict=True)
            ]

    def mean(self) -> tuple[float, list[float]]:
        return self._measure(lambda plain, rare: plain[1] / plain[0] + self._tail(plain, rare))

    def hazard_gap(self) -> tuple[float, float]:
        """The log of the late hazard over the early one, and its standard error."""
        gap, variances = self._measure(lambda *means: float(-np.log(np.divide(*self._hazards(*means)))))
        return gap, math.sqrt(sum(variances))

    @property
    def plain(self) -> _Means:
        return _Means(*self.samples[0].mean / self.samples[0].mean[0])

    @property
    def tail(self) -> float:
        return self._tail(self.samples[0].mean, self.samples[-1].mean)

    def effective(self, power: int) -> float:
        """The effective number of late alarms behind their mean, for `power` 1, or their variance, for 2."""
        return self.alarm_powers[power - 1] ** 2 / self.alarm_powers[power] if self.alarm_powers[power] else 0.0

    def late_alarms(self) -> ExpectedRun:
        """The tilted sample, as a run for their probability."""
        moments, late = self.samples[1], np.eye(len(_Means._fields))[-1]
        log_mean, error = self.log_scale + math.log(moments.mean[-1]), math.sqrt(moments.variance(late))
        return ExpectedRun(moments.count, log_mean, error / moments.mean[-1], log_mean)

    def refine(self, rel_error: float | None, clock: Clock, least: float = 0.0) -> None:
        """Grows the sample that adds more variance, until the error is met and the variance is known."""
        with contextlib.suppress(Overdue):
            self._refine(rel_error, clock, least)

    def _refine(self, rel_error: float | None, clock: Clock, least: float) -> None:
        while not clock.spent():
            mean, variances = self.mean()
            if not math.isfinite(mean):
                return
            which, excess = int(np.argmax(variances)), sum(variances) / ((rel_error or 1e-9) * mean) ** 2
            if excess <= 1:
                unknown = self.tail > 0.1 * mean and self.effective(2) < 20 and excess > 0.1
                if not unknown and self.samples[-1].count >= least:
                    return
                which, excess = len(self.samples) - 1, 2.0
            count = self.samples[which].count
            self.grow(which, count + ROUND * math.ceil(min((1.1 * excess - 1) * count, count, _LARGEST_SLICE) / ROUND))


def _window(problem: Problem, size: int) -> tuple[int, int, int]:
    event = problem.event
    half, start, last = (event.n0 - 1 + share * size // 2 for share in (1, 2, 6))
    return half, start, event.n1 if event.n1 is not None and (event.looks or event.n1 <= 2 * last) else last


def find_design(
    problem: Problem, key: Array, limits: Limits, known: Design | None = None, progress: _Progress | None = None
) -> tuple[Design, Run]:
    """The first window at which the mean is found, with a run of it to the wanted precision.

    It starts from the window and the tilts of a `known` design for a similar problem.
    """
    progress = progress or _Progress()
    event, clock, precision = problem.event, problem.clock, limits.rel_error or 0.003
    size = _FIRST_WINDOW if known is None else known.times[1] - event.n0 + 1
    tilts = None if known is None or known.rare is None else known.rare.proposal
    undecided_before, stalls = 1.0, 0
    while True:
        times = _window(problem, size)
        bounded = Problem(problem.model, event, max_steps=times[2], clock=clock)
        explorer, last = Explorer(bounded, key), bounded.asked_last
        design = Design(times, Plan(explorer.untrained(last, derive(key, "ladder")).exploring(_EXPLORING), last))
        run = progress.follow(Run(problem, design, key))
        seen = run.plain
        if last is None or seen.undecided * _LONGEST_STAY * last < 0.1 * precision * seen.length:
            progress.refine(run, limits.rel_error, clock)
            if last is None or run.plain.undecided * _LONGEST_STAY * last < precision * seen.length:
                return design, run

        progress.is_sound = False
        doubt: str | None = "its hazard is still changing"
        lasts = seen.undecided > 0.02 or seen.undecided > 0.5 * undecided_before  # else a longer run is the easier way
        if lasts:
            design = design._replace(extrapolates=True)
            if run.effective(1) < _FEWEST_ALARMS and seen.late_alarms < seen.undecided:
                start = None if tilts is None else policy_of(tilts)
                trained = train(explorer, derive(key, size), budget_of(limits, clock), start=start, after=times[0])
                design, tilts = design._replace(rare=trained.plan), trained.tilts
            run = progress.follow(Run(problem, design, key))
            if (doubt := _doubt(bounded, run, limits, progress)) is None:
                return design, run
            progress.is_sound = False
            # A longer window can help only if the paths are ending, or their hazard is still rising.
            stalled = seen.undecided > 0.9 * undecided_before and not run.hazard_gap()[0] > 0.2
            stalls = stalls + 1 if stalled else 0
        undecided_before = seen.undecided
        if clock.spent() or size >= _LARGEST_WINDOW or (size >= _GIVE_UP_FROM and stalls > 1 and event.n1 is None):
            return design._replace(doubt=doubt), run
        size *= 4


def _doubt(problem: Problem, run: Run, limits: Limits, progress: _Progress) -> str | None:
    """Why the hazard cannot be carried forward, if it cannot. The cheap tests come first."""

    def has_settled() -> bool:
        gap, error = run.hazard_gap()
        share = run.tail / run.mean()[0]
        return abs(gap) * share < 3 * error * share + _EARLY_SLACK * (limits.rel_error or 0.003)

    if not run.effective(1):
        return "no path was seen to end late, so its hazard is unknown"
    if not has_settled():
        return "its hazard is still changing"
    reach = int(min(10 * run.mean()[0], run.horizon))
    if reason := unsettled(problem, run.design.plain, run.design.times[1], reach, run.key):
        return reason
    progress.refine(run, limits.rel_error, problem.clock)
    return None if has_settled() else "its hazard is still changing"


def satisfy(verdict: Verdict, run: Run, rel_error: float | None, clock: Clock) -> tuple[float, str | None]:
    """Runs the tilted paths that the evidence asks for. Returns a factor for their variance, and any objection.

    More paths lower the error, at which the evidence would ask for more again. So it is held to the error that the
    wanted precision leaves to these paths, and what it shows to be unmeasured widens theirs up to that.
    """

    def allowed_error() -> float:
        mean, (plain, rare) = run.mean()
        room = ((rel_error or 0) * mean) ** 2 - plain
        return run.late_alarms().rel_error * (math.sqrt(room / rare) if 0 < rare < room < math.inf else 1)

    tilted = run.samples[1]
    while tilted.count < (needed := verdict.paths_needed(with_error(run.late_alarms(), allowed_error()))) < _MOST_ASKED:
        run.refine(rel_error, clock, needed)
        if tilted.count < needed:  # the time has run out
            break
    alarms = run.late_alarms()
    error = verdict.supported_error(alarms, allowed_error())
    return (error / alarms.rel_error) ** 2, verdict.objection(with_error(alarms, error))


def conclude(problem: Problem, run: Run, design: Design, limits: Limits) -> RunLength:
    """The result of a run, after the checks of its rare part."""
    widening, objection, steps = 1.0, None, design.times[2]
    if design.rare is not None and design.doubt is None:
        verdict = Witnesses(problem, run.key).verdict(design.rare, Summary())
        verdict = verdict.times(lambda at: np.where(at.time > design.times[1], 0, -np.inf))
        widening, objection = satisfy(verdict, run, limits.rel_error, problem.clock)
    (mean, variances), paths = run.mean(), sum(moments.count for moments in run.samples)
    variances[-1] *= widening
    sentences = [objection]
    if design.doubt is not None or not math.isfinite(mean):
        guess = (
            f" Were the hazard to stay as it is, the mean would be {mean:.3g}."
            if run.tail < math.inf and run.tail
            else ""
        )
        sentence = (
            f"The mean run length may be infinite: after {steps:,} steps a share of {run.plain.undecided:.2g} of the "
            f"paths is undecided, and {design.doubt or 'its hazard is too small for a float'}. The mean is at least "
            f"{run.plain.length:.3g}.{guess} Give the event a horizon or a second boundary."
        )
        return RunLength(math.inf, math.inf, math.inf, steps, paths, (sentence,), "unsettled")
    bias = run.plain.undecided * _LONGEST_STAY * steps if design.plain.last else 0.0
    if design.extrapolates:
        gap, error = run.hazard_gap()
        bias = run.tail * (abs(gap) + 2 * error) / _EARLY_SLACK if math.isfinite(gap) else run.tail
        if run.tail > 0.1 * mean and run.effective(2) < 5:
            sentences.append(
                f"The weights are heavy-tailed: about {run.effective(2):.1f} paths make up their variance, so the "
                "error bar is unreliable; allow more time."
            )
    # A sample cannot rule out an outcome that is rarer than one in its paths.
    error = math.hypot(math.sqrt(sum(variances)), run.plain.length / run.samples[0].count)
    return RunLength(float(mean), error, float(bias), steps, paths, tuple(filter(None, sentences)))


def provisional(mean: float, least: float, steps: int, paths: int, stop: str) -> RunLength:
    sentence = (
        f"The run was stopped after {steps:,} steps, before it could tell how long the undecided paths last, so the "
        f"mean is only known to be at least {least:.3g}; allow more time."
    )
    return RunLength(float(mean if mean < math.inf else least), math.inf, math.inf, steps, paths, (sentence,), stop)


def mean_step(problem: Problem, key: Array, limits: Limits, shown: bool | None) -> RunLength:
    stop = None
    with progress_bar(shown, unit=" paths", unit_scale=True) as bar:
        progress = _Progress(bar)
        try:
            design, run = find_design(problem, key, limits, progress=progress)
        except (KeyboardInterrupt, Overdue) as error:
            if progress.run is None:
                raise
            problem.clock.run_out()
            stop, run, design = stop_reason_of(error), progress.run, progress.run.design
        result = None
        if progress.is_sound or not problem.clock.spent():
            try:
                result = conclude(problem, run, design, limits)
            except (KeyboardInterrupt, Overdue) as error:
                stop = stop or stop_reason_of(error)
    if result is None:
        paths = sum(moments.count for moments in run.samples)
        return provisional(run.mean()[0], run.plain.length, design.times[2], paths, stop or "max_seconds")
    is_short = problem.clock.spent() and result.std_error > (limits.rel_error or 0) * result.mean
    return replace(result, stop_reason=stop or ("max_seconds" if is_short else result.stop_reason))
