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
from typing import Any

import numpy as np

from jaxis._errors import JaxisError, warn
from jaxis._events import Decided, Passage, check_event
from jaxis._io.progress import progress_bar, read_progress
from jaxis._io.text import Tabular
from jaxis._laws.base import Model
from jaxis._numerics.arguments import positive, real, require
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._processes.interface import is_continuous
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import stop_reason_of
from jaxis._sampling.result import Estimate, headline
from jaxis._simulation.clock import Clock, Overdue
from jaxis._simulation.problem import Problem
from jaxis._tasks import thresholds
from jaxis._tasks.estimate import read_ledger
from jaxis._tasks.gauges import Kind, MeanTimeGauge, ProbabilityGauge, RunLengthGauge, rough_excess
from jaxis._tasks.hazard import RunLength
from jaxis._tasks.thresholds import Reading
from jaxis._tracing.external import OutOfCalls

_FINEST = 1e-9  # the first step from a threshold, as a share of it, where the bracket has closed on a jump
_MOST_DESIGNS = 20
_STAYS_NEAR = 2.0  # nats from the target, within which a design serves
_RUNS = 5  # of the full effort, that Newton's method and the slope come to
_UNSOLVED = (
    "The search for the threshold {}, so it may be far from the one wanted: the estimate is that of the threshold "
    "shown, and the threshold's standard error is only an extrapolation. {}"
)


@dataclass(frozen=True, repr=False)
class Calibration(Tabular):
    """A threshold with its standard error, and the `estimate` at it: of the probability, or of the run length.

    Where `lattice` is true the probability moves in jumps: `threshold` is then the attainable value whose
    `probability` is the largest not above the one wanted, or whose `run_length` is the shortest not below it, and
    `std_error` is 0 unless the jumps are finer than the noise. `stop_reason` is "rel_error", "max_seconds",
    "max_calls", "no_hits" or "interrupted".
    """

    threshold: float
    std_error: float
    lattice: bool
    estimate: Estimate | RunLength
    stop_reason: str = "rel_error"
    _doubts: tuple[str, ...] = ()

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
        return self._doubts + self.estimate.warnings

    def _rows(self) -> dict[str, str]:
        note = ", the conservative side of a jump" if self.lattice else ""
        digits = 7 if not self.std_error else max(7, 2 + int(math.log10(1 + abs(self.threshold) / self.std_error)))
        threshold = {"threshold": f"{self.threshold:.{digits}g} ± {self.std_error:.2g}{note}"}
        if isinstance(self.estimate, Estimate):
            return threshold | {"probability": headline(self.estimate), "stopped on": self.stop_reason}
        return threshold | {"run length": self.estimate._headline(), "stopped on": self.stop_reason}


def check_family(event_at: object) -> None:
    if not callable(event_at):
        raise JaxisError(
            f"event_at must be a function of the threshold, such as lambda u: Ruin(u); got {event_at!r:.80}."
        )


def _read_target(model: Model, probability: float | None, run_length: float | None) -> tuple[Kind, float]:
    if (probability is None) == (run_length is None):
        raise JaxisError("calibrate needs one target; give either probability or run_length.")
    if run_length is not None and is_continuous(model):
        return MeanTimeGauge, math.log(positive("run_length", run_length))
    if run_length is not None:
        return RunLengthGauge, math.log(
            require("run_length", real("run_length", run_length), lambda x: x > 1, "above 1")
        )
    wanted = require("probability", real("probability", probability), lambda p: 0 < p < 1, "between 0 and 1")
    return ProbabilityGauge, math.log(wanted)


def _solve(excess: Callable[[float], float], start: float, scale: float) -> tuple[float, float]:
    """The end of a narrow bracket that is nearer to the target, and a step from there towards rarer events."""
    likely, rare = thresholds.narrow(excess, *thresholds.bracket(excess, start, scale))
    return rare if -excess(rare) < excess(likely) else likely, rare - likely


class _Search:
    """Moves `threshold` towards the target, and may be abandoned at any reading. `step` points to rarer events."""

    def __init__(self, clock: Clock, bar: Any, start: float) -> None:
        self.clock, self.bar, self._on_time = clock, bar, clock.watch("the search for the threshold")
        self.threshold, self.step = start, abs(start) or 1.0
        self.gauge: Any = None
        self.effort, self.lattice, self.resolved = 1, False, False

    def _watched(self, reading: Callable[..., Any], threshold: float, *arguments: int) -> Any:
        self._on_time()
        self.bar.set_postfix_str(f"threshold {threshold:.6g}", refresh=False)
        self.bar.update()
        return reading(threshold, *arguments)

    def read(self, threshold: float, effort: int = 1) -> Reading:
        return self._watched(self.gauge.read, threshold, effort)

    def outcomes(self, threshold: float) -> np.ndarray:
        return self._watched(self.gauge.outcomes, threshold)

    def solve(self, excess: Callable[[float], float]) -> None:
        scale = max(abs(self.step), _FINEST * abs(self.threshold))
        self.threshold, self.step = _solve(functools.partial(self._watched, excess), self.threshold, scale)

    def design(self, gauge_at: Callable[[float, Any], Any]) -> bool:
        """Whether a design was found that stays near the target."""
        excess = lambda threshold: self.gauge.read(threshold).excess
        for _ in range(_MOST_DESIGNS):
            self.gauge, designed_at = gauge_at(self.threshold, self.gauge), self.threshold
            if abs(excess(designed_at)) < thresholds.NEAR / 2:
                return True
            self.solve(excess)
            moved = abs(excess(self.threshold) - excess(designed_at))
            if abs(excess(designed_at)) < _STAYS_NEAR or not moved > _STAYS_NEAR:
                return True
        return False

    def refine(self, precision: float) -> bool:
        """Whether there was time for all the paths that `precision` needs."""
        began, reading = self.clock.elapsed, self.read(self.threshold, 2)
        if reading.excess == -math.inf:
            raise JaxisError(f"No path hit the event at the threshold {self.threshold:g}; check it with estimate.")
        seconds, wanted = max(self.clock.elapsed - began, 1e-6) / 2, 1.1 * (reading.error / precision) ** 2 * 2
        length = max(abs(self.step) / 4, _FINEST * abs(self.threshold))
        self.step = thresholds.slope_step(self, self.threshold, math.copysign(length, self.step))
        affordable = max((self.clock.seconds - self.clock.elapsed) / seconds / _RUNS, 2)
        effort = math.ceil(min(wanted, affordable, self.gauge.most_effort, 1e8))
        self.threshold = thresholds.newton(self, self.threshold, self.step, effort, 0.2 * precision)
        if thresholds.jumps(self, self.threshold, self.step):
            self.threshold, self.resolved = thresholds.conservative_side(self, self.threshold, self.step, effort)
            self.lattice = True
        self.effort = effort
        return wanted <= affordable

    def std_error(self, reading: Reading) -> float:
        """Of the threshold, which is off by both the error and the excess of its `reading`."""
        if self.resolved:
            return 0.0
        try:
            slope = thresholds.slope_at(self.gauge, self.threshold, self.step, max(self.effort // 4, 2))
        except OutOfCalls:
            return math.inf
        return float(np.nan_to_num(math.hypot(*reading) / abs(slope), nan=math.inf, posinf=math.inf)) or math.inf


def calibrate(
    model: Model, event_at: Callable[[float], Passage], probability: float | None = None, key: Key | None = None,
    *, rel_error: float | None = None, start: float = 1.0, run_length: float | None = None,
    max_seconds: float | None = None, progress: bool | None = None, max_calls: int | None = None,
) -> Calibration:  # fmt: skip
    """The threshold at which `event_at(threshold)` has the given probability, which must be monotone in it.

    Args:
        run_length: in place of `probability`, the wanted mean step or real time at which the event is decided.
        rel_error: of the probability or the run length; 1% by default. The threshold's own error follows from it.
        start: a first guess, of the right order of magnitude if `event_at` accepts only some thresholds.
        max_seconds: cuts the search short, as an interrupt does. The result is then the best threshold so far.
        max_calls: the most points at which an `external` function is called. Keep the threshold outside that
            function, so that one call serves every threshold.

    >>> found = jx.calibrate(jx.Normal(0.0, 1.0), lambda b: jx.Tail(lambda mu: mu, b, n=1), 1e-6, key=0)
    >>> round(found.threshold, 1)
    4.8
    """
    words, limits = key_words(key), Limits.read(None, 0.01 if rel_error is None else rel_error, max_seconds)
    clock, progress = Clock(limits.max_seconds), read_progress(progress)
    check_family(event_at)
    (kind, target), precision = _read_target(model, probability, run_length), limits.rel_error or 0.01
    problems, ledger = list[Problem](), read_ledger(max_calls)
    ledger.planned = ledger.most and ledger.most // 2  # so that there are calls for a second design

    @functools.lru_cache(8)
    def problem_at(threshold: float) -> Problem:
        event = check_event(event_at(threshold))
        event = event if run_length is None else Decided(event)
        problems[:] = [problems[0].with_event(event) if problems else Problem(model, event, clock=clock, ledger=ledger)]
        return problems[0]

    stop, doubts = "", []
    with progress_bar(progress, unit=" readings") as bar:
        search = _Search(clock, bar, float(real("start", start)))
        try:
            search.solve(rough_excess(problem_at, kind, target, derive(words, "rough")))
            if not search.design(lambda at, earlier: kind(problem_at, at, target, words, limits, earlier)):
                remedy = "Check that the quantity is monotone in the threshold, and give this one as start."
                doubts.append(_UNSOLVED.format(f"was still moving after {_MOST_DESIGNS} designs", remedy))
            stop = "" if search.refine(precision) else "max_seconds"
        except (KeyboardInterrupt, Overdue, OutOfCalls) as error:
            if search.gauge is None:
                raise
            clock.run_out()
            remedy = "Allow more calls." if isinstance(error, OutOfCalls) else "Allow more time."
            stop, doubts = stop_reason_of(error), [_UNSOLVED.format("was cut short", remedy)]
    result, reading, ending = search.gauge.conclude(search.threshold, search.effort, False if bar.disable else None)
    stop = ending if ending in ("interrupted", "max_calls") else stop or ending
    found = Calibration(search.threshold, search.std_error(reading), search.lattice, result, stop, tuple(doubts))
    warn(found.warnings)
    return found
