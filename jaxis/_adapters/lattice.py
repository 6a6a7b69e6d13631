"""Building the table of quantiles of a law on the whole numbers from its mass function.

The masses are summed from the outside in: one by one near the centre and near the ends of the support, and
elsewhere as geometric series between points that are close on a log scale. That gives the tails at whole
numbers. If they are few, each is a break of the table; otherwise the curve through them is tabulated.
"""

import functools
import math

import numpy as np
from scipy.interpolate import CubicSpline

from jaxis._adapters.tabulation import (
    ACCURACY,
    DEEPEST,
    Function,
    Half,
    Side,
    TailSource,
    assemble,
    final_slope,
    make_side,
    straight_cells,
    tabulate_half,
)
from jaxis._laws.tabulated import CELLS, Quantiles

ONE_BY_ONE = 2**13  # masses summed singly from each landmark; after that, a step is 1 / 4096 of the distance
_ROUGH = 1e-4  # a third difference of the log mass beyond this, among wide steps, is rounding noise


@functools.cache
def _offsets() -> np.ndarray:
    """Whole distances from a landmark. Beyond 2^53 only power tails are left, and wider steps suit them."""
    middle = np.exp(np.arange(math.log(ONE_BY_ONE), 53 * math.log(2), 2 / ONE_BY_ONE))
    far = np.exp(np.arange(53 * math.log(2), math.log(1e290), 2.0**-7))
    return np.unique(np.round(np.concatenate([np.arange(ONE_BY_ONE), middle, far])))


def _walk(log_mass: Function, start: float, direction: int, end: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """Distances from `start` and the log masses there, as far as they can be believed; and whether to the end."""
    length, distances = abs(end - start), _offsets()
    if math.isfinite(length):
        near = distances[distances <= length / 2 + 1]
        distances = np.unique(np.clip(np.append(near, length - near), 0, length))
    blocks: list[np.ndarray] = []
    done = 0
    while done < len(distances) and not (blocks and not np.any(blocks[-1][-64:] > -DEEPEST - 20)):
        size = min(max(done, 256), ONE_BY_ONE)
        blocks.append(log_mass(start + direction * distances[done : done + size]))
        done += size
    values = np.concatenate(blocks)
    distances = distances[: len(values)]
    bad = np.isnan(values) | (values > 0)
    if not math.isfinite(length) and len(values) > 3:
        bends = np.abs(np.diff(np.diff(values) / np.diff(np.log1p(distances)), 2)) * np.diff(np.log1p(distances))[2:]
        bad[3:] |= (distances[3:] > 2 * ONE_BY_ONE) & ~(bends < _ROUGH)
    believed = ~np.logical_or.accumulate(bad)
    complete = bool(believed.all() and distances[-1] == length and values[-1] > -DEEPEST)
    kept = believed & np.logical_or.accumulate((believed & (values > -DEEPEST - 10))[::-1])[::-1]
    return distances[kept], values[kept], complete


def _log_tails(distances: np.ndarray, values: np.ndarray, complete: bool) -> tuple[np.ndarray, float]:
    """The log of the mass from each distance on, and the log of the error of what lies beyond the last."""
    steps = np.diff(distances)
    fall = -np.diff(values) / steps
    series = np.where(np.abs(fall * steps) > 1e-12, np.expm1(-fall * steps) / np.expm1(-fall), steps)
    masses = values[:-1] + np.where((steps > 1) & np.isfinite(fall), np.log(series), 0)
    last, log_error = values[-1], -math.inf
    if not complete:
        log_error = last
        if distances[-1] > ONE_BY_ONE:
            slope, drift = final_slope(np.log1p(distances), -values - np.log1p(distances))
            last += math.log(distances[-1] / max(slope, 1e-6) + 0.5)
            log_error = last + math.log(drift)
    return np.logaddexp.accumulate(np.append(masses, last)[::-1])[::-1], log_error


def _half(side: Side, points: np.ndarray, tails: np.ndarray, log_error: float) -> Half:
    """From the log tails beyond `points`, of which the first is the centre."""
    y, trusted = side.locate(points), math.log(ACCURACY / 10) - log_error
    count = min(len(points), CELLS // 2 - 1)
    exact = Half(side, *straight_cells(y[:count], -tails[:count]), trusted)
    if count == len(points):
        return exact
    exact = exact._replace(trusted=min(trusted, -tails[count - 1]))
    curve = CubicSpline(y, tails)
    smooth = tabulate_half(TailSource(side._replace(last=y[-1]), lambda x: curve(side.locate(x))), min(0.5, y[-1]))
    if smooth is None:
        return exact
    reaches_the_end = smooth.v[-1, -1] > -tails[-1] - ACCURACY
    smooth = smooth._replace(trusted=trusted if reaches_the_end else min(trusted, smooth.v[-1, -1]))
    return smooth if smooth.trusted > exact.trusted else exact


@np.errstate(all="ignore")
def tabulate_counts(log_mass: Function, centre: float, support: tuple[float, float]) -> Quantiles | None:
    """The table, or None if the masses do not sum to 1. There must be some both up to `centre` and beyond it."""
    walks = [_walk(log_mass, centre, -1, support[0]), _walk(log_mass, centre + 1, 1, support[1])]
    if not all(len(distances) for distances, _, _ in walks):
        return None
    sums = [_log_tails(*walk) for walk in walks]
    total = np.logaddexp(sums[0][0][0], sums[1][0][0])
    if not abs(total) < ACCURACY / 10:
        return None
    halves = []
    for direction, (distances, _, complete), (tails, log_error) in zip((-1, 1), walks, sums, strict=True):
        spread = max(1.0, distances[np.argmax(tails < tails[0] - math.log(2))])
        end = centre + direction * (distances[-1] + 1 if complete else math.inf)
        if len(distances) == 1:  # a second point, beyond the support, to which the law is clipped
            distances, tails = np.array([0.0, 0.5]), np.append(tails, tails[0] - 1)
        side = make_side(direction, centre, spread, end)
        halves.append(_half(side, centre + direction * distances, np.minimum(tails - total, -1e-300), log_error))
    return assemble(halves[0], halves[1], support)
