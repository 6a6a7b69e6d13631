"""Solving for a threshold, when the quantity at each threshold is known only from paths.

An `excess` is the log of the quantity over its target, signed so that it is positive where the event is too likely.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxis._errors import JaxisError
from jaxis._simulation.clock import Overdue

NEAR = 1.5  # nats between the ends of a bracket, over which the excess is about linear
_WIDENINGS = 26  # each by a factor of three
_ABOUT_HALF = 0.47  # exact halves are float32 numbers, which tie with a lattice to float32's rounding
_STALLED = 8  # narrowings that leave the gap as it was, after which it is a jump
_RESOLUTION = 1e-13  # of a threshold
_SLOPE_FALL = (0.1, 0.4)  # nats over which the slope is measured
_TOUCH = 1 / 200  # of that step: short enough to stay on a plateau


class Reading(NamedTuple):
    excess: float
    error: float


class Gauge(Protocol):
    """Readings at nearby thresholds, from one design and the same random numbers."""

    def read(self, threshold: float, effort: int = 1) -> Reading:
        """An `effort` of 1 is a small sample."""

    def outcomes(self, threshold: float) -> np.ndarray:
        """How and when each path of a small sample ends, as one number."""


def bracket(excess: Callable[[float], float], start: float, scale: float) -> tuple[float, float]:
    """Thresholds at which the event is too likely and too rare, by steps from `start` that grow from `scale`."""
    seen: dict[float, float] = {}
    failure = ""
    for k in range(_WIDENINGS):
        for direction in (1, -1):
            distances = [abs(seen[threshold]) for threshold in sorted(seen)]
            if len(seen) > 1 and direction * (distances[0] - distances[-1]) < -0.5 and k % 4:
                continue  # the target seems to lie on the other side
            threshold = start + direction * scale * (3.0**k - 1) / 2
            try:
                seen[threshold] = excess(threshold)
            except Overdue:
                raise
            except JaxisError as error:
                failure = f" At {threshold:g}: {error}"
            ordered = sorted(seen)
            for a, b in zip(ordered, ordered[1:], strict=False):
                if (seen[a] > 0) != (seen[b] > 0):
                    return (a, b) if seen[a] > 0 else (b, a)
        if k == 3 and not seen:
            break
    raise JaxisError(
        f"No threshold was found that meets the target; check that event_at can reach it, or give start.{failure}"
    )


def _between(a: float, at_a: float, b: float, at_b: float) -> float:
    """By interpolation where that is safe, and by halves, of the logarithm if need be, where it is not."""
    if a * b > 0 and max(a / b, b / a) > 5:
        return math.copysign(math.sqrt(a * b), a)
    share = min(max(at_a / (at_a - at_b), 0.2), 0.8) if math.isfinite(at_a - at_b) else _ABOUT_HALF
    return a + (b - a) * share


def narrow(excess: Callable[[float], float], likely: float, rare: float) -> tuple[float, float]:
    """Shrinks a bracket until its ends are near in excess, or lie on the two sides of a jump."""
    gaps: list[float] = []
    width = abs(rare - likely)
    while abs(rare - likely) > _RESOLUTION * max(abs(rare), abs(likely), 1e-17 * width):
        gaps.append(excess(likely) - excess(rare))
        if gaps[-1] < NEAR or (len(gaps) > _STALLED and 0.95 * gaps[-1 - _STALLED] < gaps[-1] < math.inf):
            break
        middle = _between(likely, excess(likely), rare, excess(rare))
        if excess(middle) > 0:
            likely = middle
        else:
            rare = middle
    return likely, rare


def _same(gauge: Gauge, a: float, b: float) -> bool:
    return np.array_equal(gauge.outcomes(a), gauge.outcomes(b))


def plateau_end(gauge: Gauge, inside: float, step: float) -> tuple[float, float]:
    """The thresholds just before and just after any path first ends otherwise, going from `inside` by `step`."""
    outside = inside + step
    for _ in range(_WIDENINGS):
        if not _same(gauge, inside, outside):
            break
        inside, step = outside, 4 * step
        outside = inside + step
    while abs(outside - inside) > max(_RESOLUTION * abs(inside), 1e-9 * abs(step)):
        middle = (inside + outside) / 2
        if _same(gauge, inside, middle):
            inside = middle
        else:
            outside = middle
    return inside, outside


def jumps(gauge: Gauge, threshold: float, step: float) -> bool:
    """Whether the threshold is on a plateau at whose end many paths change at once, as only ties make them."""
    touch = _TOUCH * step
    if not (_same(gauge, threshold, threshold + touch) or _same(gauge, threshold, threshold - touch)):
        return False
    if gauge.read(threshold).excess == -math.inf:
        return True
    for direction in (touch, -touch):
        before, after = map(gauge.outcomes, plateau_end(gauge, threshold, direction))
        if np.sum(before != after) > 2:
            return True
    return False


def slope_step(gauge: Gauge, threshold: float, step: float) -> float:
    """A step towards rarer events over which the excess falls by about a fifth, unless it falls in jumps."""
    for _ in range(12):
        fall = gauge.read(threshold - step / 2).excess - gauge.read(threshold + step / 2).excess
        if _SLOPE_FALL[0] < fall < _SLOPE_FALL[1] or math.isnan(fall) or jumps(gauge, threshold, step):
            break
        step *= min(max(0.2 / max(fall, 1e-3), 0.2), 5)
    return step


def slope_at(gauge: Gauge, threshold: float, step: float, effort: int) -> float:
    """The fall of the excess for a unit of the threshold."""
    before, after = (gauge.read(threshold + side * step / 2, effort).excess for side in (-1, 1))
    return max(before - after, 1e-3) / step


def newton(gauge: Gauge, threshold: float, step: float, effort: int, tolerance: float) -> float:
    """Newton's method at a fixed slope: first on small samples, then on those of `effort`."""
    slope = slope_at(gauge, threshold, step, max(effort // 4, 2))
    for size in (1, 1, effort, effort, effort):
        excess = gauge.read(threshold, size).excess
        if not (math.isfinite(excess) and slope * step < 0.5) or (size == effort and abs(excess) < tolerance):
            break
        threshold += float(np.clip(excess / slope / step, -4, 4)) * step
    return threshold


def conservative_side(gauge: Gauge, threshold: float, step: float, effort: int) -> tuple[float, bool]:
    """The likeliest attainable threshold that is not too likely, and whether its jump exceeds the noise."""
    touch = _TOUCH * step
    before, after = (gauge.read(side, effort) for side in plateau_end(gauge, threshold, touch))
    finer_than_noise = before.excess - after.excess < before.error

    def too_likely(threshold: float) -> bool:
        """More paths settle a level that is within the noise of the target; one that stays there counts as too high."""
        if finer_than_noise:
            return gauge.read(threshold, effort).excess > 0
        for size in (1, effort, 4 * effort, 16 * effort):
            excess, error = gauge.read(threshold, size)
            if excess == -math.inf or abs(excess) > (3 if size > 1 else 6) * error:
                return excess > 0
        return True

    for _ in range(50):
        if not too_likely(threshold):
            break
        threshold = plateau_end(gauge, threshold, touch)[1]
    for _ in range(50):
        looser = plateau_end(gauge, threshold, -touch)[1]
        if too_likely(looser):
            break
        threshold = looser
    here = gauge.read(threshold, effort)
    if here.excess == -math.inf:
        raise JaxisError("Even the most extreme outcome is likelier than the wanted probability; ask for a larger one.")
    end = plateau_end(gauge, threshold, touch)[0]
    shorter = [0.0, *(float(f"{end:.{digits}g}") for digits in range(1, 16))]  # without the digits that bisection left
    near = 1e-6 * max(abs(end - looser), abs(step))
    end = next((short for short in shorter if abs(short - end) <= near and _same(gauge, short, end)), end)
    return end, not finer_than_noise and gauge.read(looser, effort).excess - here.excess > here.error
