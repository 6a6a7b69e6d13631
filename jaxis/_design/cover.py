"""Choosing atoms so that no part of an event is left with a large weight: Corollaries 3 and 4, done greedily."""

import numpy as np

from jaxis._design.geometry import Geometry
from jaxis._design.pilot import Ends, flat, log_ratio, mixture_of
from jaxis._design.terrain import Points
from jaxis._numerics.blocks import log_sum_exp
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture

_LARGEST_PART = -6.0  # the log of a point's share in the second moment
_PATCH_WEIGHTS = np.log([2e-4, 0.02])  # the least costs almost nothing, and covers far more than one point


def greedy(points: Points, have: np.ndarray, need: np.ndarray, offer: np.ndarray, limit: int) -> np.ndarray:
    """In order, the points whose own tilts, with log weights `offer`, raise log dQ/dP from `have` to `need`."""
    need = np.minimum(need, offer + points.cost - 0.5)  # all that a point's own tilt can do for it
    chosen: list[int] = []
    while len(chosen) < limit and (short := have < need).any():
        k = int(np.argmax(short))
        chosen.append(k)
        have = np.logaddexp(have, offer[k] + points.exponents(points.theta[k : k + 1], points.psi[k : k + 1])[0])
        have[k] = np.inf
    return np.array(chosen, int)


def cover(points: Points, floor: float, limit: int) -> np.ndarray:
    """Atoms of weight exp(-cost) under which no point's weight is far above the cheapest's, for its probability."""
    levels = np.maximum(points.cost, floor)
    for slack in (1.5, 2.5, 4.0):
        chosen = greedy(points, np.full(points.size, -np.inf), -slack - 0.7 * (levels - floor), -levels, limit)
        if len(chosen) < limit:
            break
    return chosen


def exposure(geometry: Geometry, proposal: Proposal, points: Points, typical: float) -> tuple[np.ndarray, np.ndarray]:
    """The log of each point's weight over a typical one, and of its part in the second moment over the rest."""
    excess = -log_ratio(geometry, proposal, Ends.of(points)) - typical
    return excess, excess - np.maximum(points.cost + typical, 0)


def patches(geometry: Geometry, proposal: Proposal, typical: float, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Tilts and log weights that keep every point's part in the second moment small, for a tenth of the paths.

    The parts of a whole manifold add up, and paths end between the points, so both bounds are generous.
    """
    points = geometry.survey.points
    have = log_ratio(geometry, proposal, Ends.of(points))
    need = -typical - np.maximum(3.0, points.cost + typical + _LARGEST_PART)
    offer = np.clip(need + 1.5 - points.cost, *_PATCH_WEIGHTS)
    chosen = greedy(points, have, need, offer, limit)
    return points.theta[chosen], offer[chosen] - max(log_sum_exp(offer[chosen]) - np.log(0.1), 0)


def patch(geometry: Geometry, mixture: FiniteMixture, typical: float, limit: int = 48) -> FiniteMixture:
    thetas, log_weights = patches(geometry, mixture, typical, limit)
    return mixture_of(geometry, np.vstack([flat(mixture), thetas]), np.append(mixture._normalised(), log_weights))


def spaced(points: Points, limit: int) -> np.ndarray:
    """In order, points of which none is within about two standard deviations of an earlier one."""
    chosen: list[int] = []
    open_ = np.ones(points.size, bool)
    while len(chosen) < limit and open_.any():
        k = int(np.argmax(open_))
        chosen.append(k)
        open_ &= points.cost - points.exponents(points.theta[k : k + 1], points.psi[k : k + 1])[0] > 2
        open_[k] = False
    return np.array(chosen, int)


def suspects(geometry: Geometry, proposal: Proposal, points: Points, typical: float) -> Points:
    """The distinct points at which the weight may be large enough to matter, worst first."""
    excess, part = exposure(geometry, proposal, points, typical)
    order = np.argsort(-part)
    points = points.at(order[((excess > 3) & (part > -4))[order]])
    return points.at(spaced(points, 32))
