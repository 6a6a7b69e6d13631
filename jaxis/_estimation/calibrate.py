"""`calibrate`: the threshold at which an event has a wanted probability."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxis._design.auto import Demand, design
from jaxis._design.geometry import Geometry
from jaxis._errors import JaxisError, warn
from jaxis._estimation.estimate import complete
from jaxis._estimation.limits import Limits
from jaxis._estimation.result import Estimate
from jaxis._estimation.sampling import Sampler, Tally
from jaxis._events import Passage, check_event
from jaxis._io.text import Tabular
from jaxis._models.base import Model
from jaxis._numerics.arguments import real, require
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive, key_words
from jaxis._simulation.runner import Runner
from jaxis._simulation.summary import Summary

_SMALL = 16320  # paths


@dataclass(frozen=True, repr=False)
class Calibration(Tabular):
    """A threshold with its standard error, and the `estimate` of the probability at it.

    Where `lattice` is true the probability moves in jumps: `threshold` is then the attainable value whose
    `probability` is the largest not above the one wanted, and `std_error` is 0 unless the jumps are finer than
    the noise.
    """

    threshold: float
    std_error: float
    lattice: bool
    estimate: Estimate

    @property
    def probability(self) -> float:
        """The level attained."""
        return self.estimate.probability

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.estimate.warnings

    def _rows(self) -> dict[str, str]:
        note = ", the conservative side of a jump" * self.lattice
        return {
            "threshold": f"{self.threshold:.7g} ± {self.std_error:.2g}{note}",
            "probability": self.estimate._headline(),
        }


def check_family(event_at: Any) -> None:
    if not callable(event_at):
        raise JaxisError(
            f"event_at must be a function of the threshold, such as lambda u: Ruin(u); got {event_at!r:.80}."
        )


def _between(a: float, fa: float, b: float, fb: float) -> float:
    """By interpolation where that is safe, and by halves, of the logarithm if need be, where it is not."""
    if a * b > 0 and max(a / b, b / a) > 5:
        return math.copysign(math.sqrt(a * b), a)
    return a + (b - a) * (min(max(fa / (fa - fb), 0.1), 0.9) if math.isfinite(fa - fb) else 0.5)


def _bracket(excess: Callable[[float], float], start: float) -> tuple[float, float]:
    """Thresholds with more and with less than the wanted probability."""
    seen: dict[float, float] = {}
    failure = ""
    scale = abs(start) or 1.0
    for k in range(22):
        for direction in (1, -1):
            ordered = sorted(seen)
            values = [abs(seen[t]) for t in ordered]
            if len(seen) > 1 and direction * (values[0] - values[-1]) < -0.5:
                continue  # the probability moves towards the target on the other side
            threshold = start + direction * scale * (3.0**k - 1) / 2
            try:
                seen[threshold] = seen[threshold] if threshold in seen else excess(threshold)
            except JaxisError as error:
                failure = f" At {threshold:g}: {error}"
            ordered = sorted(seen)
            for a, b in zip(ordered, ordered[1:], strict=False):
                if (seen[a] > 0) != (seen[b] > 0):
                    return (a, b) if seen[a] > 0 else (b, a)
        if k == 3 and not seen:
            break
    raise JaxisError(
        f"No threshold was found with that probability; check that event_at can reach it, or give start.{failure}"
    )


class _Common:
    """Estimates at nearby thresholds from the same proposal and the same random numbers."""

    def __init__(self, problem: Geometry, event_at: Callable[[float], Passage], key: Array, rel_error: float) -> None:
        self.proposal = design(problem, derive(key, "design"), Demand(rel_error / 2))
        self._problem, self._event_at, self.key = problem, event_at, derive(key, "paths")
        self._known: dict[tuple[float, int], Summary] = {}

    def __call__(self, threshold: float, paths: int = _SMALL) -> Summary:
        if (threshold, paths) not in self._known:
            self._known[threshold, paths] = Tally().add(self._runner(threshold).summaries(self.key, 0, paths)).summary
        return self._known[threshold, paths]

    def _runner(self, threshold: float) -> Runner:
        return self._problem.runner(self.proposal, check_event(self._event_at(threshold)))

    def same(self, a: float, b: float) -> bool:
        return self(a)[:6] == self(b)[:6]

    def plateau_end(self, inside: float, step: float) -> tuple[float, float]:
        """The thresholds just before and just after the estimate first changes, going from `inside` by `step`."""
        outside = inside + step
        for _ in range(40):
            if not self.same(inside, outside):
                break
            inside, outside, step = outside, outside + 2 * step, 2 * step
        for _ in range(60):
            if abs(outside - inside) <= 1e-11 * max(abs(inside), abs(step)):
                break
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self.same(inside, middle) else (inside, middle)
        return inside, outside

    def jumps(self, threshold: float, step: float) -> bool:
        """Whether the threshold is on a plateau at whose end many paths change at once, as only ties make them."""
        if not (self.same(threshold, threshold + step) or self.same(threshold, threshold - step)):
            return False
        if not self(threshold).hits:
            return True
        for direction in (step, -step):
            a, b = (self._runner(t).batch(self.key, 0, _SMALL).position for t in self.plateau_end(threshold, direction))
            if np.sum((a.status != b.status) | (a.time != b.time)) > 2:
                return True
        return False


def _shortest(common: _Common, threshold: float) -> float:
    """The same threshold without the digits that bisection left."""
    short = float(f"{threshold:.9g}") if abs(threshold) > 1e-9 else 0.0
    return short if common.same(short, threshold) else threshold


def _on_lattice(common: _Common, threshold: float, step: float, target: float, paths: int) -> tuple[float, int, bool]:
    """Walks from plateau to plateau. `step` points towards smaller probabilities."""

    def too_likely(threshold: float) -> bool:
        """More paths settle a level that is within the noise of the target; one that stays there counts as too high."""
        for count in (paths, 4 * paths, 16 * paths):
            summary = common(threshold, count)
            if not summary.hits or abs(summary.log_mean - target) > 3 * summary.rel_error:
                return summary.log_mean > target
        return True

    for _ in range(50):
        if not too_likely(threshold):
            break
        threshold = common.plateau_end(threshold, step)[1]
    for _ in range(50):
        looser = common.plateau_end(threshold, -step)[1]
        if too_likely(looser):
            break
        threshold = looser
    if not common(threshold).hits:
        raise JaxisError("Even the most extreme outcome is likelier than the wanted probability; ask for a larger one.")
    jump = common(looser, paths).log_mean - common(threshold, paths).log_mean
    return _shortest(common, common.plateau_end(threshold, step)[0]), paths, jump > common(threshold, paths).rel_error


def calibrate(
    model: Model, event_at: Callable[[float], Passage], probability: float, key: Any,
    *, rel_error: float | None = None, start: float = 1.0,
) -> Calibration:  # fmt: skip
    """The threshold at which `event_at(threshold)` has the given probability, which must be monotone in it.

    Args:
        rel_error: of the probability at the threshold; 1% by default. The threshold's own error follows from it.
        start: a first guess, of the right order of magnitude if `event_at` accepts only some thresholds.

    >>> found = jx.calibrate(jx.Normal(0.0, 1.0), lambda b: jx.Tail(lambda mu: mu, b, n=1), 1e-6, key=0)
    >>> round(found.threshold, 1)
    4.8
    """
    began, key, limits = time.monotonic(), key_words(key), Limits.read(None, rel_error, None)
    check_family(event_at)
    wanted = require("probability", real("probability", probability), lambda p: 0 < p < 1, "between 0 and 1")
    target, precision = math.log(wanted), limits.rel_error or 0.01
    rough: dict[float, float] = {}

    def excess(threshold: float) -> float:
        if threshold not in rough:
            problem = Geometry(model, event_at(threshold))
            rough[threshold] = -problem.survey.floor - target
            if rough[threshold] > -8 - 3 * problem.landscape.rank:  # else too rare to be worth simulating
                rough[threshold] = _Common(problem, event_at, derive(key, "rough"), 0.2)(threshold).log_mean - target
        return rough[threshold]

    likely, rare = _bracket(excess, float(real("start", start)))
    for _ in range(40):
        if excess(likely) - excess(rare) < 1.5 or abs(rare - likely) < 1e-6 * abs(rare):
            break
        middle = _between(likely, excess(likely), rare, excess(rare))
        likely, rare = (middle, rare) if excess(middle) > 0 else (likely, middle)
    threshold = rare if -excess(rare) < excess(likely) else likely
    common = _Common(Geometry(model, event_at(threshold), dtype="float64"), event_at, key, precision)
    paths = max(int(min(1.1 * common(threshold).relative_variance / precision**2, 1e12)), _SMALL)
    if not common(threshold).hits:
        raise JaxisError(f"No path hit the event at the threshold {threshold:g}; check it with estimate.")

    # A step over which the probability falls by about a fifth gives the slope; a much shorter one reveals a plateau.
    step = math.copysign(max(abs(rare - likely), 1e-6 * abs(rare)), rare - likely) / 4
    fall = lambda step, count: (
        common(threshold - step / 2, count).log_mean - common(threshold + step / 2, count).log_mean
    )
    lattice = False
    for _ in range(8):
        if (lattice := common.jumps(threshold, step / 200)) or 0.1 < (change := fall(step, _SMALL)) < 0.4:
            break
        step *= min(max(0.2 / max(change, 1e-3), 0.2), 5)
    slope = max(fall(step, max(paths // 4, 4 * _SMALL)), 1e-3) / step
    for count in (_SMALL, _SMALL, _SMALL, paths, paths, paths):
        gap = common(threshold, count).log_mean - target
        if (
            not math.isfinite(gap)
            or (count == paths and abs(gap) < 0.2 * precision)
            or (lattice and slope * step > 0.5)
        ):
            break
        threshold += float(np.clip(gap / slope / step, -4, 4)) * step
    resolved = False
    if lattice := lattice or common.jumps(threshold, step / 200):
        threshold, paths, resolved = _on_lattice(common, threshold, step / 200, target, paths)
    problem = Geometry(model, event_at(threshold), dtype="float64")
    sampler = Sampler(problem.runner(common.proposal), common.key)
    result = complete(problem, common.proposal, sampler, Limits(paths), Tally(common(threshold, paths)), began)
    error = math.hypot(result.rel_error, result.log_probability - target)
    if not lattice:  # the slope was measured before the last moves
        slope = max(fall(step, max(paths // 4, 4 * _SMALL)), 1e-3) / step
    warn(result.warnings)
    return Calibration(threshold, 0.0 if resolved else error / abs(slope), lattice, result)
