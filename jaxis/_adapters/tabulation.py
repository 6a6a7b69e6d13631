"""Building a table of quantiles, in NumPy, from functions that may be wrong far out.

Each side of a central point is tabulated in y, the log of the distance from an anchor: a point inside the law if
that side is unbounded, and otherwise the end of the support. With S the tail beyond y and v = -log S,
a power tail has y linear in v. In each cell y is a cubic in v, and cells are halved until that is within `TOLERANCE`
of v at every node. Rounding noise never gets so smooth, and where it starts the table ends.

v has two sources. The integral of the density from the outside in keeps its relative accuracy at any depth; it is
trusted as far as the distribution function bears it out. That function itself serves where the density is rough.
A quantile function, the least reliable of the three, gives only the centre and the scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special

from jaxis._laws.tabulated import CELLS, Quantiles

TOLERANCE = 1e-6  # of v at the nodes, which is a relative error of the tail probability
ACCURACY = 1e-4  # the relative error of a tail probability at which trust ends
DEEPEST = 690.0  # -log of the smallest tail tabulated, about 1e-300
_DEEP_ENOUGH = 70.0  # -log of a tail, about 1e-30, beyond which the second source is not tried
_SEEN_IN_THE_TOTAL = -math.log(ACCURACY / 10)  # a density that fails at a smaller v does not add up to 1
_NOISE_RUN, _NOISE_WIDTH = 6, 0.05  # so many like cells in a row that fail, each that narrow in v and y, are noise
_SPLITS_PER_ROUND = 8  # the innermost go first, so that little is spent beyond where noise starts
_WIDEST_CELL = 48.0  # in v, for the quadrature within a cell
_MOST_FAILURES = 40  # halvings of a step that meets NaN or zero, which then finds the edge to 1e-12
_NEAREST_END = 1e-8  # relative to the end of the support; nearer points are too coarsely rounded
_FARTHEST = 1e290
_EXTRAPOLATION = 1e6  # the width in v of the straight cell at each end

_NODES = (1 - np.cos(np.pi * np.arange(13) / 12)) / 2  # Chebyshev points of a cell, with its ends
_FITTED = [0, 4, 8, 12]  # the nodes that the cubic passes through
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, 12))
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(8)
_BETWEEN = _NODES[:-1, None] + np.diff(_NODES)[:, None] * (_GAUSS_POINTS + 1) / 2
_TO_BETWEEN = chebyshev.chebvander(2 * _BETWEEN - 1, 12) @ _TO_SERIES

Function: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Side(NamedTuple):
    """x = anchor + gain exp(growth y), for y ≥ 0 outward from the centre."""

    direction: int  # -1 for the left side, 1 for the right
    anchor: float
    gain: float
    growth: int  # 1 if the side is unbounded, -1 if it ends at the anchor
    last: float = math.inf  # the largest y worth tabulating

    def at(self, y: np.ndarray) -> np.ndarray:
        return self.anchor + self.gain * np.exp(self.growth * y)

    def locate(self, x: np.ndarray) -> np.ndarray:
        return self.growth * np.log((x - self.anchor) / self.gain)


def make_side(direction: int, centre: float, spread: float, end: float) -> Side:
    if math.isfinite(end):
        side, distance = Side(direction, end, centre - end, -1), max(abs(end) * _NEAREST_END, 1 / _FARTHEST)
    else:
        side, distance = Side(direction, centre - direction * spread, direction * spread, 1), _FARTHEST
    return side._replace(last=min(side.growth * (math.log(distance) - math.log(abs(side.gain))), math.log(_FARTHEST)))


class Half(NamedTuple):
    """The table of one side: y and v at the nodes of each cell, and the v up to which they are trusted."""

    side: Side
    y: np.ndarray
    v: np.ndarray
    trusted: float


class TailSource:
    """v from a function that gives the log of the tail beyond x."""

    def __init__(self, side: Side, function: Function) -> None:
        self.side, self.function = side, function

    def evaluate(self, y: np.ndarray) -> np.ndarray:
        """The log of something that falls like the tail."""
        return self.function(self.side.at(y))

    def log_tails(self, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | float, float]:
        """log S at each node, its error within each cell, and the log of an absolute error common to all."""
        return values, 0.0, -math.inf


class DensitySource(TailSource):
    """v from a function that gives the log of the density at x."""

    def evaluate(self, y: np.ndarray) -> np.ndarray:
        return self.function(self.side.at(y)) + math.log(abs(self.side.gain)) + self.side.growth * y

    def log_tails(self, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | float, float]:
        heights = np.einsum("ijk,ck->cij", _TO_BETWEEN, values) + np.log(_GAUSS_WEIGHTS / 2)
        top = heights.max(-1)
        masses = top + np.log(np.exp(heights - top[..., None]).sum(-1) * np.diff(y))
        slope, drift = final_slope(y.ravel(), -values.ravel())
        beyond = values[-1, -1] - math.log(max(slope, TOLERANCE))
        tails = np.logaddexp.accumulate(np.append(masses, beyond)[::-1])[::-1]
        tails = tails[12 * np.arange(len(y))[:, None] + np.arange(13)]
        share = -np.expm1(tails[:, -1] - tails[:, 0])
        return tails, share * np.abs(values @ _TO_SERIES[-2:].T).sum(1), beyond + math.log(drift)


def final_slope(y: np.ndarray, height: np.ndarray) -> tuple[float, float]:
    """The slope of a rising curve at its end, and the relative change of that slope, from rounding up to 1."""
    step = min(1.0, y[-1] / 4)
    earlier, slope = np.diff(np.interp(y[-1] - step * np.array([2, 1, 0]), y, height)) / step
    return slope, float(np.clip(abs(1 - earlier / slope), 1e-16, 1)) if slope > 0 else 1.0


def _nodes(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return np.multiply.outer(starts, 1 - _NODES) + np.multiply.outer(ends, _NODES)


def straight_cells(y: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of cells that join the given points by straight lines."""
    return _nodes(y[:-1], y[1:]), _nodes(v[:-1], v[1:])


def _march(source: TailSource, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Cells of growing width, outward until the function is negligible or stops being finite."""
    cells: list[tuple[np.ndarray, np.ndarray]] = []
    start, last = 0.0, source.side.last
    failures = 0
    while start < last and failures < _MOST_FAILURES and len(cells) < CELLS // 8:
        y = _nodes(np.asarray(start), np.asarray(min(start + step, last)))
        values = source.evaluate(y)
        if not np.isfinite(values).all() or values[-1] < -2 * DEEPEST:
            failures += 1
            step /= 2
            continue
        cells.append((y, values))
        if values[-1] < -DEEPEST:
            break
        start = y[-1]
        step *= 1 if failures else 1.4
    return np.reshape([y for y, _ in cells], (-1, 13)), np.reshape([values for _, values in cells], (-1, 13))


def _cubics(y: np.ndarray, v: np.ndarray) -> np.ndarray:
    """For each cell the coefficients of an increasing cubic y(t), for t = (v - v[0]) / (v[-1] - v[0])."""
    rise = y[:, -1] - y[:, 0]
    t = (v[:, _FITTED[1:3]] - v[:, :1]) / (v[:, -1:] - v[:, :1])
    bend = (_NODES[_FITTED[1:3]] - t) / (t * (1 - t))  # y = t + t (1 - t) (a + b t), in units of the rise
    b = (bend[:, 1] - bend[:, 0]) / (t[:, 1] - t[:, 0])
    a = bend[:, 0] - b * t[:, 0]
    first, last = np.clip(np.nan_to_num([1 + a, 1 - a - b], nan=1.0), 0, 3)  # slopes that keep it increasing
    return np.column_stack([y[:, 0], rise * first, rise * (3 - 2 * first - last), rise * (first + last - 2)])


def _errors(y: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The largest error in v of each cell's cubic."""
    width = v[:, -1:] - v[:, :1]
    t = (v - v[:, :1]) / width
    c0, c1, c2, c3 = _cubics(y, v).T[..., None]
    missed = np.abs(c0 - y + t * (c1 + t * (c2 + t * c3)))
    slopes = np.abs(np.diff(v) / np.diff(y))
    errors = np.nan_to_num(missed[:, 1:-1] * np.maximum(slopes[:, 1:], slopes[:, :-1]), nan=np.inf).max(1)
    return np.minimum(errors, np.ptp(v, axis=1))


def _starts_noise(y: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Noise spoils every cell that it touches. Toward a kink or a pole, the cells that fail get ever shorter."""
    lengths = np.append(np.where(suspect, y[:, -1] - y[:, 0], np.nan), np.full(_NOISE_RUN - 1, np.nan))
    runs = np.lib.stride_tricks.sliding_window_view(lengths, _NOISE_RUN)
    return runs.max(1) < 2.5 * runs.min(1)


def tabulate_half(source: TailSource, step: float) -> Half | None:
    """None if the source is of no use even at the centre. `step` is the width in y of the first cell."""
    y, values = _march(source, step)
    while len(y):
        tails, quadrature_errors, log_error = source.log_tails(y, values)
        v = -tails
        width = v[:, -1] - v[:, 0]
        failing = (_errors(y, v) + quadrature_errors > TOLERANCE) | (width > _WIDEST_CELL)
        noisy = _starts_noise(y, failing & (width < _NOISE_WIDTH) & (y[:, -1] - y[:, 0] < _NOISE_WIDTH * step))
        indivisible = failing & (np.diff(y).min(1) < 1e-15 * np.maximum(y[:, -1], step))
        lost = noisy | indivisible | (v[:, 0] > DEEPEST) | (np.arange(len(y)) >= CELLS // 2 - 1)
        if lost.any():
            y, values = y[: lost.argmax()], values[: lost.argmax()]
        elif failing.any():
            y, values = _halve(source, y, values, np.flatnonzero(failing)[:_SPLITS_PER_ROUND])
        else:
            return Half(source.side, y, v, _trusted(source.side, y, v, log_error))
    return None


def _halve(source: TailSource, y: np.ndarray, values: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells with those given cut in two, up to the first that has a value that is not finite."""
    starts, ends = y[cells, 0], y[cells, -1]
    middles = (starts + ends) / 2
    halves = _nodes(np.append(starts, middles), np.append(middles, ends))
    y = np.vstack([np.delete(y, cells, 0), halves])
    values = np.vstack([np.delete(values, cells, 0), source.evaluate(halves.ravel()).reshape(halves.shape)])
    order = np.argsort(y[:, 0])
    order = order[np.logical_and.accumulate(np.isfinite(values[order]).all(1))]
    return y[order], values[order]


def _trusted(side: Side, y: np.ndarray, v: np.ndarray, log_error: float) -> float:
    """Toward an end of the support, a tail that has settled on a power of the distance stays on it."""
    settled = side.growth < 0 and final_slope(y.ravel(), v.ravel())[1] < ACCURACY / 10
    return math.inf if settled else min(v[-1, -1], math.log(ACCURACY / 10) - log_error)


def _compare(half: Half, log_tail: Function, noise: float) -> tuple[float, float]:
    """On a sample of cells: the last v before `log_tail` tells another story, and the last that it confirms."""
    v = half.v[:, -1]
    cells = np.unique(np.searchsorted(v, np.append(np.arange(0, 32, 2), np.geomspace(32, DEEPEST, 16))))
    cells = cells[cells < len(v)]
    cells = cells[v[cells] <= half.trusted]
    ours, theirs = np.exp(-v[cells]), np.exp(log_tail(half.side.at(half.y[cells, -1])))
    excess = np.abs(ours - theirs) - ACCURACY * ours
    differs = excess > noise
    agreed = np.append(half.v[0, 0], v[cells])[differs.argmax()] if differs.any() else math.inf
    return agreed, v[cells][excess <= 0].max(initial=0.0)


def _before_a_break(half: Half, source: DensitySource, step: float, confirmed: float) -> Half:
    """Ends the trust at a jump or a kink of the density that lies deeper than anything can confirm.

    Such a break is where a numerical method fails. The mass beyond it is judged by the density just before it too,
    since the table's own tail is too small if the density wrongly drops.
    """
    breaks = (half.v[:, -1] - half.v[:, 0] < _NOISE_WIDTH) & (half.v[:, 0] > max(confirmed, _SEEN_IN_THE_TOTAL))
    if not breaks.any():
        return half
    cell = breaks.argmax()
    by_density = -source.evaluate(half.y[cell, :1])[0] - math.log(step)
    return half._replace(trusted=min(half.trusted, half.v[cell, 0], by_density))


def _adds_up(halves: list[Half | None]) -> bool:
    return None not in halves and abs(sum(math.exp(-half.v[0, 0]) for half in halves if half) - 1) < ACCURACY / 10


@np.errstate(all="ignore")
def tabulate_continuous(
    log_density: Function, log_tails: tuple[Function, Function], quartiles: np.ndarray, support: tuple[float, float],
    noise: tuple[float, float] | None,
) -> Quantiles | None:  # fmt: skip
    """The table of a continuous law, or None if its functions do not describe one.

    `log_tails` are log F and log(1 - F), and `noise` their absolute errors; None if they merely integrate the density.
    """
    centre, halves = quartiles[1], []
    spreads = np.abs(quartiles[::2] - centre)
    if not (np.isfinite(spreads).all() and spreads.all() and support[0] < centre < support[1]):
        return None
    sides = [make_side(direction, centre, spreads[k], support[k]) for k, direction in enumerate((-1, 1))]
    steps = [spread / abs(side.gain) / 2 for spread, side in zip(spreads, sides, strict=True)]
    integrated = [tabulate_half(DensitySource(sides[k], log_density), steps[k]) for k in range(2)]
    for k, half in enumerate(integrated):
        if half and abs(half.v[0, 0] - math.log(2)) > ACCURACY / 10 and not _adds_up(integrated):
            half = None  # it has lost mass
        contradicted = False
        if half:
            agreed, confirmed = _compare(half, log_tails[k], noise[k]) if noise else (math.inf, 0.0)
            half = _before_a_break(half, DensitySource(sides[k], log_density), steps[k], confirmed)
            contradicted = agreed < half.trusted
            half = half._replace(trusted=min(half.trusted, agreed))
        reach = half.trusted if half else -math.inf
        if reach < (_DEEP_ENOUGH if noise else -math.log(TOLERANCE)) and not contradicted:
            direct = tabulate_half(TailSource(sides[k], log_tails[k]), steps[k])
            half = direct if direct and direct.trusted > reach else half
        halves.append(half)
    return assemble(halves[0], halves[1], support) if halves[0] and halves[1] and _adds_up(halves) else None


def _rows(half: Half) -> np.ndarray:
    """The rows of `Quantiles.cells` for one side, outward, and then a straight one."""
    side, y, v = half.side, half.y, half.v
    slope = max(final_slope(y.ravel(), v.ravel())[0], TOLERANCE)
    cubics = np.vstack([_cubics(y, v), [y[-1, -1], _EXTRAPOLATION / slope, 0, 0]])
    origins = np.append(v[:, 0], v[-1, -1])
    widths = np.append(np.maximum(v[:, -1] - v[:, 0], 1e-30), _EXTRAPOLATION)
    constants = np.tile([side.anchor, side.gain], (len(cubics), 1))
    return np.column_stack([side.direction * origins, side.direction / widths, constants, side.growth * cubics])


def _score(v: float) -> float:
    """The normal score beyond which the tail is exp(-v)."""
    return -float(special.ndtri_exp(-v))


def _decay(half: Half, end: float) -> float:
    """The hazard at the deepest trusted point, or 0 if it is still falling there."""
    if math.isfinite(end):
        return math.inf
    v, x = half.v.ravel(), np.abs(half.side.at(half.y.ravel()) - half.side.anchor)
    depths = min(half.trusted, v[-1]) * np.array([0.6, 0.8, 1.0])
    earlier, hazard = np.diff(depths) / np.diff(np.interp(depths, v, x))
    return hazard if hazard > 0.995 * earlier else 0.0


def assemble(left: Half, right: Half, support: tuple[float, float]) -> Quantiles:
    below, above = _rows(left)[::-1], _rows(right)
    breaks = np.maximum.accumulate(np.concatenate([below[:-1, 0], [0.0], above[1:, 0]]))
    cells = np.vstack([below, above])
    return Quantiles(
        np.pad(breaks, (0, CELLS - len(breaks)), constant_values=np.inf),
        np.pad(cells, [(0, CELLS - len(cells)), (0, 0)], "edge"),
        np.array(-_score(left.v[0, 0]) if left.v[0, 0] > right.v[0, 0] else _score(right.v[0, 0])),
        np.array(support, float),
        np.array([-_score(max(left.trusted, 1)), _score(max(right.trusted, 1))]),
        np.array([_decay(left, support[0]), _decay(right, support[1])]),
    )
