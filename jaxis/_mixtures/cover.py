"""Choosing atoms so that no part of an event is left with a large weight.

Paths that end near a point have a probability of about exp(-cost) and the weight L = dP/dQ, so they add
exp(-cost) L to the second moment. An atom at the point's own tilt with weight w makes log dQ/dP there at least
log w + cost, and nearly as much at its neighbours. So atoms with the weights exp(-cost) at enough of the points keep
L near exp(-floor) everywhere that matters. This is Corollaries 3 and 4 of Chan and Lai, done greedily.

`typical` is the mean of log L given the event, which for a good proposal is about log p.
"""

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._deviations.straight_paths import Points
from jaxis._mixtures.mixtures import flat, mixture_of
from jaxis._mixtures.pilot import Ends
from jaxis._mixtures.ratios import log_ratio
from jaxis._numerics.blocks import log_sum_exp
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, log_chances

_SLACKS = (1.5, 2.5, 4.0)  # nats by which L may exceed exp(-floor); a larger one is tried if the atoms run out
_ALLOWANCE = 0.7  # more nats for each nat of cost above the floor: below 1, so dear points add ever less variance
_HEAVY = 3.0  # the log of a weight over a typical one, from which it counts as large
_LARGEST_PART = -6.0  # the log of the share in the second moment that a patch leaves to one point
_SUSPECT_PART = -4.0  # and the share from which a point with a large weight is worth probing
_MOST_SUSPECTS = 32  # so that each gets a few hundred paths of a pilot
_PATCH_MARGIN = 1.5  # nats beyond the need, so that a patch covers its neighbours too
_PATCH_WEIGHTS = np.log([2e-4, 0.02])  # the least costs almost nothing, and covers far more than one point
_PATCH_SHARE = 0.1  # of the paths, for all patches together
APART = 2  # a divergence between tilts, which is two standard deviations of S_n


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
    for slack in _SLACKS:
        need = -slack - _ALLOWANCE * (levels - floor)
        chosen = greedy(points, np.full(points.size, -np.inf), need, -levels, limit)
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
    need = -typical - np.maximum(_HEAVY, points.cost + typical + _LARGEST_PART)
    offer = np.clip(need + _PATCH_MARGIN - points.cost, *_PATCH_WEIGHTS)
    chosen = greedy(points, have, need, offer, limit)
    return points.theta[chosen], offer[chosen] - max(log_sum_exp(offer[chosen]) - np.log(_PATCH_SHARE), 0)


def patch(geometry: Geometry, mixture: FiniteMixture, typical: float, limit: int = 48) -> FiniteMixture:
    """`mixture` itself, if it needs no patch."""
    thetas, log_weights = patches(geometry, mixture, typical, limit)
    if not len(thetas):
        return mixture
    return mixture_of(geometry, np.vstack([flat(mixture), thetas]), np.append(log_chances(mixture), log_weights))


def suspects(geometry: Geometry, proposal: Proposal, points: Points, typical: float) -> Points:
    """The distinct points at which the weight may be large enough to matter, worst first."""
    excess, part = exposure(geometry, proposal, points, typical)
    order = np.argsort(-part)
    points = points.at(order[((excess > _HEAVY) & (part > _SUSPECT_PART))[order]])
    return points.at(points.spaced(APART, _MOST_SUSPECTS))
