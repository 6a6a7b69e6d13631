"""A global search for the parts of an event that matter.

A straight path to the mean μ at time n has a probability of about exp(-cost), where cost = n φ(μ). So p is about
exp(-floor) for the least cost in the event, and a part whose cost is some nats above that floor is negligible.

A round sends rays of tilts in all directions, visits each at all scales and times, and starts a local search wherever
one enters the event or comes close. The first round spans every cost; later ones keep near the floor found. The search
ends when a round finds nothing that the tilts of the earlier ones would not visit.
"""

from typing import NamedTuple

import numpy as np

from jaxis._deviations.descent import descend
from jaxis._deviations.rate_function import RateFunction
from jaxis._deviations.straight_paths import Points, StraightPaths, join
from jaxis._numerics.blocks import log_sum_exp, normalised

_CHEAPEST, _DEAREST = 0.02, 1e7  # the costs searched: from no rarity at all, to far below the least float
_COSTS_IF_NOTHING_FOUND = (0.5, 300.0)  # where events that people ask about lie
_ROUNDS = 6
_RADII = 40  # visits along a ray
_CONSTRAINED_SHARE = 0.6  # of the rays; the others ignore giving up, and find what only a bent path can reach
_SEARCHES = 230  # in a round, so that they fit one compiled block of 256 tilts
_PINNED = 64  # searches that keep their time, and so trace the boundary at every scale of time
_TOLERANCE = 0.02  # in cost: 2% of the probability
_KEPT = 1500  # points of one round, beside the ends of its searches
_RELEVANT = 10  # nats above the floor, within which a new point matters: 5e-5 of the probability
_NEIGHBOURING = 14  # and within which the tilt of an old point may cover it
_SELDOM = -3  # the log of how much less often the old tilts must visit a point, for it to be new
_HOPELESS = 0.9  # if this much of a third round is new, the event has more parts than rounds can list


class Survey(NamedTuple):
    """What the search found. The points only suggest where the probability lies; simulation confirms it."""

    points: Points  # cheapest first; `constrained` is False where no straight path gets there
    minima: Points  # those at which a local search ended
    floor: float  # the least cost, so that p is about exp(-floor)
    held_out: Points  # kept from the design, to test it, if the last round still found new regions

    @property
    def levels(self) -> np.ndarray:
        return np.maximum(self.points.cost, self.floor)

    def relevant(self, depth: float) -> Points:
        """The points with at least exp(-depth) of the probability of the cheapest."""
        straight = self.points.constrained | ~self.points.constrained.any()
        return self.points.at(straight & (self.points.cost <= self.floor + depth))


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return normalised(rows[rows.any(axis=1)])


def directions(rate_function: RateFunction, rng: np.random.Generator, with_axes: bool) -> np.ndarray:
    """Random ones, and those that a function of one coordinate or of all alike would single out."""
    if rate_function.rank == 1:
        return np.tile([[1.0], [-1.0]], (12, 1))
    random = rng.normal(size=(48 if rate_function.rank == 2 else 96, rate_function.rank))
    special = (
        [rate_function.axes, np.ones((1, rate_function.rank)), rate_function.axes.sum(0, keepdims=True)]
        if with_axes
        else []
    )
    rays = unit_rows(np.vstack([random, *special]))
    return np.vstack([rays, -rays])


@np.errstate(all="ignore")
def radii(
    rate_function: RateFunction, rays: np.ndarray, rates: tuple[float, float], jitter: np.ndarray, count: int
) -> np.ndarray:
    """0 and `count` more along each ray, about evenly in the log of the rate, and closing in on an edge of Θ."""
    edge = rate_function.reach(rays, rates[1])[:, None]
    radius = lambda t: 1 / (np.exp(-t) + 1 / edge)
    start = np.log(np.minimum(np.sqrt(rates[0]), edge / 100))
    knots = start + (np.log(edge) + 15 - start) * np.linspace(0, 1, 16)
    thetas = (radius(knots)[..., None] * rays[:, None]) @ rate_function.basis.T
    rate = rate_function.moments(thetas.reshape(-1, rate_function.dimension))[2].reshape(knots.shape)
    progress = np.maximum.accumulate(np.log(np.clip(rate, *rates)), axis=1) + 0.03 * knots
    levels = progress[:, :1] + (progress[:, -1:] - progress[:, :1]) * (np.arange(count) + jitter[:, None]) / (count - 1)
    chosen = np.array([np.interp(*row) for row in zip(levels, progress, knots, strict=True)])
    return np.hstack([np.zeros((len(rays), 1)), radius(chosen)])


def _scatter(
    lines: StraightPaths, rays: np.ndarray, costs: tuple[float, float], last: int, rng: np.random.Generator
) -> tuple[Points, Points, np.ndarray]:
    """Where rays enter the event, where the margin peaks outside it, and the ray of each entry."""
    rate_function = lines.rate_function
    rates = costs[0] / last, costs[1] / lines.times.first
    radius = radii(rate_function, rays, rates, rng.random(len(rays)), _RADII)
    thetas = ((radius[..., None] * rays[:, None]) @ rate_function.basis.T).reshape(-1, rate_function.dimension)
    psi, mean, rate = rate_function.moments(thetas)
    constrained = np.repeat(rng.random(len(rays)) < (_CONSTRAINED_SHARE if lines.gives_up else 1), _RADII + 1)
    entries, sources, peaks = [], [], []
    for times in lines.times.spread(rng.random(len(rays)), 64 if rate_function.rank == 1 else 14, last).T:
        time = np.repeat(times, _RADII + 1)
        margin = np.where(rate < np.inf, lines.margin(mean, time, constrained), -np.inf)
        points = Points(thetas, psi, mean, time, time * rate, margin, constrained)
        padded = np.pad(margin.reshape(radius.shape), ((0, 0), (1, 1)), constant_values=-np.inf)
        before, after = padded[:, :-2].ravel(), padded[:, 2:].ravel()
        entering = np.flatnonzero((margin >= 0) & (before < 0))
        entries.append(points.at(entering))
        sources.append(entering // (_RADII + 1))
        peaks.append(points.at((margin < 0) & (margin > before) & (margin >= after)))
    return join(entries), join(peaks), np.concatenate(sources)


def _cheapest_of_each(points: Points, groups: np.ndarray) -> Points:
    order = np.argsort(points.cost, kind="stable")
    return points.at(order[np.unique(groups[order], return_index=True)[1]])


def _sample(points: Points, count: int, rng: np.random.Generator, logits: np.ndarray | float = 0.0) -> Points:
    return points.at(np.argsort(-(logits + rng.gumbel(size=points.size)))[:count])


def one_for_each_scale(lines: StraightPaths, entries: Points, last: int) -> Points:
    """The cheapest entry in each half octave of time, or each octave of a long span; constrained and not."""
    if lines.times.count == 1:
        return entries.at(slice(0))
    octaves = np.floor(np.log2(entries.time) * (1 if last > 2**16 else 2)).astype(int)
    return _cheapest_of_each(entries, 2 * octaves + entries.constrained.astype(int)).at(slice(_PINNED))


def _promise(peaks: Points, entries: Points) -> np.ndarray:
    """Log odds for searching from each peak. One away from θ = 0 is the trace of a region between the rays."""
    dearer = np.maximum(np.log1p(peaks.cost) - np.log1p(entries.cost.min(initial=30)), 0)
    return np.where(peaks.cost > 0, 3.0, 0.0) - dearer


def _round(
    lines: StraightPaths, costs: tuple[float, float], last: int, rng: np.random.Generator, with_axes: bool
) -> tuple[Points, Points]:
    """The ends of the local searches, and other points of the event."""
    rays = directions(lines.rate_function, rng, with_axes)
    entries, peaks, sources = _scatter(lines, rays, costs, last, rng)

    free = _cheapest_of_each(entries, sources)
    pinned = one_for_each_scale(lines, entries, last)
    room = max(16, min(2 * len(rays), _SEARCHES - free.size - pinned.size))
    starts = join([pinned, free, _sample(peaks, room, rng, _promise(peaks, free))])
    is_pinned = np.arange(starts.size) < pinned.size

    turns = 42 + min(2 * lines.rate_function.rank, 60)  # seven cycles of moves, and more in many dimensions
    ends, trail = descend(lines, starts, is_pinned, rng, _TOLERANCE, turns)
    passed = join([entries, *trail])
    passed = _sample(passed, _KEPT, rng, -np.log1p(np.maximum(passed.cost - ends.cost.min(initial=0), 0)))
    return _reachable(lines, ends.at(~is_pinned)), _reachable(lines, join([ends.at(is_pinned), passed]))


def _reachable(lines: StraightPaths, points: Points) -> Points:
    """Marks what straight paths reach, and drops the points that are not even close to the event."""
    outside = points.at(points.margin < 0)
    slopes = np.abs(lines.neighbours(outside, np.ones(outside.size))).max(axis=(0, 1), initial=0)
    points = join([points.at(points.margin >= 0), outside.at((-outside.margin < slopes / 2) & (outside.cost < np.inf))])
    return points._replace(constrained=lines.margin(points.mean, points.time, True) >= 0)


def least_cost(points: Points) -> float:
    return float(np.min(points.cost, where=points.constrained | ~points.constrained.any(), initial=np.inf))


def _novelty(new: Points, old: Points, floor: float) -> float:
    """The share of the relevant new points that the tilts of the old ones would seldom visit."""
    new = new.at(new.constrained & (new.cost < floor + _RELEVANT))
    old = old.at(old.cost < floor + _NEIGHBOURING)
    known = log_sum_exp(new.exponents(old.theta, old.psi) - old.cost[:, None], axis=0)
    return float(np.sum(known < _SELDOM) / max(new.size, 1))


def in_order(points: Points) -> Points:
    return points.at(np.argsort(points.cost, kind="stable"))


def _reached_without_a_tilt(lines: StraightPaths) -> Points:
    looks = np.unique(lines.times.spread(np.linspace(0, 1, 8), 64))
    steady = lines.visit(np.zeros((len(looks), lines.rate_function.dimension)), looks, np.ones(len(looks), bool))
    return steady.at(steady.margin >= 0)


def _next_span(lines: StraightPaths, points: Points, floor: float) -> tuple[tuple[float, float], int]:
    """The costs and the last time for another round, with wide room around all that has mattered so far."""
    costs = (max(floor / 50, _CHEAPEST), 3 * floor + 60) if floor < np.inf else _COSTS_IF_NOTHING_FOUND
    latest = int(np.max(points.time, where=points.cost < floor + 3 * _RELEVANT, initial=0))
    return costs, min(4 * (latest or 256 * lines.times.first), lines.times.last)


def survey(lines: StraightPaths) -> Survey:
    """Searches at every scale, then near the cost found, until a round of fresh rays finds nothing new."""
    rng = np.random.default_rng(0)
    points = _reached_without_a_tilt(lines)
    minima = points.at(slice(1))
    held_out = points.at(slice(0))
    costs, last = (_CHEAPEST, _DEAREST), lines.times.last
    for count in range(1, _ROUNDS + 1 if lines.rate_function.rank else 0):
        ends, others = _round(lines, costs, last, rng, with_axes=count <= 2)
        everything = join([points, ends, others])
        floor = least_cost(everything)
        novelty = _novelty(ends, points, floor)
        if novelty > 0 and (count == _ROUNDS or (count == 3 and novelty > _HOPELESS)):
            held_out = ends
            break
        points = everything
        minima = join([minima, ends])
        if count > 1 and novelty == 0:
            break
        costs, last = _next_span(lines, points, floor)
    return Survey(in_order(points), in_order(minima), least_cost(points), held_out)
