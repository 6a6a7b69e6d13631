"""Carrying a search over to a neighbouring problem, as in a sweep, for a twentieth of the cost of a new one.

A `Boundary` is a few hundred points on the edge of a searched event, from all its parts, dear ones too. Each is
slid along its own ray of tilts to the boundary of the new event. If the costs there are the old costs times one
factor, then the event has the same shape, and its cheap ways in are where they were. If not, it is searched anew.

A part that the old event lacked altogether cannot show here. Finding that is left to the checks.
"""

from typing import NamedTuple

import numpy as np

from jaxis._deviations.descent import slide
from jaxis._deviations.search import Survey, in_order, least_cost, one_for_each_scale
from jaxis._deviations.straight_paths import Points, StraightPaths, Times, join

_MOST_DIMENSIONS = 3  # in more, exploring paths are too sparse to stand in for the search
_MOST_POINTS = 700  # three compiled blocks of tilts, with one point for each scale of time
_DIVERGENCES = (0.5, 2.0, 8.0)  # between the points of an boundary: the least that spans the event with so few
_PROBE = 0.05  # the first move along a ray, as a share of the tilt
_CLOSE = 0.003  # to the boundary, as a share of the tilt: a fifth of a nat at a probability of 1e-15
_SHORT_OF_IT = 0.97  # the share of a tilt that must miss the event, for the tilt to lie on its boundary
_DEPTH = 14.0  # nats above the floor, within which a point must keep its place
_SHIFT, _SHIFT_BY_DEPTH = 0.7, 0.25  # the nats by which it may move against the floor, and more for each nat above it


class Boundary(NamedTuple):
    points: Points  # cheapest first; `theta` holds the tilts in the coordinates u, which have no units
    times: Times
    uses: int = 0  # the problems in a row to which it has been carried
    stretch: float = 1.0  # the length of the cheap tilts in the last of them, in u, against theirs here
    crossings: tuple[np.ndarray, ...] = ()  # the same for each ray, in the last two


class Carried(NamedTuple):
    survey: Survey
    boundary: Boundary  # for the next problem


def _onto_boundary(lines: StraightPaths, old: Points, stretch: float = 1.0) -> tuple[Points, np.ndarray]:
    """The points where the rays of `old` enter the event, and whether each was found. `stretch` is a first guess."""
    thetas, times = old.theta @ lines.rate_function.basis.T, lines.times.snap(old.time)
    unknown = old._replace(time=times, margin=np.full(old.size, -np.inf), theta=thetas)
    guess = np.full(old.size, stretch)
    new = slide(lines, unknown, 0 * thetas, thetas, guess, _PROBE * guess, times, tolerance=_CLOSE)
    is_entry = lines.visit(_SHORT_OF_IT * new.theta, times, new.constrained).margin < 0
    return new, (new.margin >= 0) & is_entry


@np.errstate(all="ignore")
def _along_the_trend(lines: StraightPaths, boundary: Boundary) -> tuple[Points, np.ndarray, np.ndarray]:
    """`_onto_boundary`, and the stretch of each ray. One trial does for a ray whose crossing moves as it last did.

    A ray that crossed at the stretches a and then b is tried on either side of b² / a. If the two trials bracket the
    boundary, the outer is kept, and the root of their secant is the new crossing. Every other ray is slid.
    """
    old, rate_function = boundary.points, lines.rate_function
    stretches = lambda new, old: (
        np.linalg.norm(new.theta @ rate_function.axes, axis=1) / np.linalg.norm(old.theta, axis=1)
    )
    if len(boundary.crossings) < 2:
        new, found = _onto_boundary(lines, old, boundary.stretch)
        return new, found, stretches(new, old)
    guess = np.nan_to_num(boundary.crossings[1] ** 2 / boundary.crossings[0], nan=1.0, posinf=1.0)
    ends = guess * np.array([[1 + _CLOSE / 2], [1 - _CLOSE / 2]])
    thetas = (ends[..., None] * old.theta).reshape(2 * old.size, -1) @ rate_function.basis.T
    both = lines.visit(thetas, np.tile(lines.times.snap(old.time), 2), np.tile(old.constrained, 2))
    new, (far, near) = both.at(slice(old.size)), both.margin.reshape(2, -1)
    found, crossings = (far >= 0) & (near < 0), ends[0] - np.nan_to_num(far / (far - near)) * _CLOSE * guess
    if len(rows := np.flatnonzero(~found)):
        slid, found[rows] = _onto_boundary(lines, old.at(rows), boundary.stretch)
        new, crossings[rows] = new.updated(rows, slid), stretches(slid, old.at(rows))
    return new, found, crossings


def boundary_of(lines: StraightPaths, found: Survey) -> Boundary | None:
    """None if the search is not fit to be carried."""
    rate_function, points = lines.rate_function, found.points
    if found.held_out.size or not points.size or not rate_function.rank == rate_function.dimension <= _MOST_DIMENSIONS:
        return None
    for divergence in _DIVERGENCES:
        if len(chosen := points.spaced(divergence, _MOST_POINTS)) < _MOST_POINTS:
            break
    points = join([points.at(chosen), one_for_each_scale(lines, points, lines.times.last)])
    without_units = lambda points: points._replace(theta=points.theta @ rate_function.axes)
    points, on_boundary = _onto_boundary(lines, without_units(points))
    if not least_cost(points.at(on_boundary)) < found.floor + _SHIFT:
        return None
    return Boundary(without_units(in_order(points.at(on_boundary))), lines.times)


def _same_looks(a: Times, b: Times) -> bool:
    return a.count == b.count == 1 or ((a.first, a.last) == (b.first, b.last) and np.array_equal(a.looks, b.looks))  # type: ignore[arg-type]


def carried(lines: StraightPaths, boundary: Boundary) -> Carried | None:
    """The survey of `lines`, or None if its event has another shape than that of the boundary."""
    old, rate_function = boundary.points, lines.rate_function
    if not (
        rate_function.rank == rate_function.dimension == old.theta.shape[1] and _same_looks(lines.times, boundary.times)
    ):
        return None
    new, on_boundary, crossings = _along_the_trend(lines, boundary)
    if not 0 < (floor := least_cost(new.at(on_boundary))) < np.inf:
        return None
    expected = old.cost * (floor / least_cost(old))
    depth = np.minimum(expected, np.where(new.margin >= 0, new.cost, np.inf)) - floor
    in_place = on_boundary & (np.abs(new.cost - expected) < _SHIFT + _SHIFT_BY_DEPTH * np.abs(depth))
    if not in_place[cheap := depth < _DEPTH].all():
        return None
    points = in_order(new.at(new.margin >= 0))
    stretch, latest = float(np.median(crossings[cheap])), (*boundary.crossings[-1:], crossings)
    onward = boundary._replace(uses=boundary.uses + 1, stretch=stretch, crossings=latest)
    return Carried(Survey(points, points, floor, points.at(slice(0))), onward)
