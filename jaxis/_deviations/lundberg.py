"""Tilts for a boundary that stands still, as in a ruin.

There the weight of a path that arrives at S in step n is exp(-θ'S + nψ(θ)), up to r. With ψ(θ) = 0 it does not depend
on n, which is θ* of Corollaries 1 and 2. The search, whose times are whole numbers, only comes near that. The rest
matters if a start can lie dormant: a ψ of 0.002 gives a path that is 3,000 steps late 400 times the weight.
"""

import numpy as np

from jaxis._deviations.straight_paths import Points, StraightPaths

_LATER = 3  # times a point's own time, at which the boundary must be in the same place
_SAME_PLACE = 1e-4  # as a share of the sum
_SCALES = (0.01, 64.0)  # of a tilt, between which the root of ψ is sought
_ROOT_HALVINGS = 64  # find it to rounding
_BOUNDARY_HALVINGS = 24  # find it to well within _SAME_PLACE


def _stands_still(lines: StraightPaths, points: Points) -> np.ndarray:
    """Whether the line from 0 to each point meets the boundary at the same sum much later on, if the event lasts."""
    sums = lines.sums(points.mean, points.time)
    inside = lambda scales, times: lines.margins(scales[:, None] * sums, times)[0] >= 0
    low, high = np.zeros(points.size), np.full(points.size, 1 + _SAME_PLACE)
    for _ in range(_BOUNDARY_HALVINGS):
        middle = (low + high) / 2
        low, high = np.where(inside(middle, points.time), (low, middle), (middle, high))
    later = lines.times.snap(_LATER * points.time + 1)
    lasts = later >= _LATER * points.time
    return lasts & inside((1 + _SAME_PLACE) * high, later) & ~inside((1 - _SAME_PLACE) * high, later)


def standing_rows(lines: StraightPaths, points: Points) -> np.ndarray:
    """The points against the drift at which the boundary stands still."""
    rows = np.flatnonzero(points.cost > 0)
    against_the_drift = points.theta[rows] @ lines.rate_function.mean < 0
    rows = rows[against_the_drift & (_LATER * points.time[rows] <= lines.times.last)]
    return rows[_stands_still(lines, points.at(rows))] if len(rows) else rows


def on_level_zero(lines: StraightPaths, points: Points) -> Points:
    """Where the boundary stands still, scales each tilt to the root of ψ along its ray. Times become fractions."""
    rate_function, rows = lines.rate_function, standing_rows(lines, points)
    if not len(rows):
        return points
    low, high = np.zeros(len(rows)), np.full(len(rows), _SCALES[1])
    for _ in range(_ROOT_HALVINGS):
        middle = (low + high) / 2
        psi, _, rate = rate_function.moments(middle[:, None] * points.theta[rows])
        low, high = np.where((psi <= 0) & (rate < np.inf), (middle, high), (low, middle))
    is_within_domain = rate_function.moments(high[:, None] * points.theta[rows])[2] < np.inf  # else ψ ends below 0
    has_root = (low > _SCALES[0]) & (high < _SCALES[1]) & is_within_domain
    old = points.at(rows[has_root])
    thetas = low[has_root, None] * old.theta
    psi, mean, _ = rate_function.moments(thetas)
    cost = (thetas * lines.sums(old.mean, old.time)).sum(1)
    moved = old._replace(theta=thetas, psi=psi, mean=mean, time=cost / (thetas * mean).sum(1), cost=cost)
    return points._replace(time=points.time.astype(float)).updated(rows[has_root], moved)
