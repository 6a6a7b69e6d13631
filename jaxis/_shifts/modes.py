"""The modes of failure: design points, and the weighted hits that belong to each.

A hit is drawn by its mass from those that have no mode yet, and its design point z* is sought from there. A new point
claims the hits in its tangent cone, which for a smooth boundary is α'z ≥ β with α = z* / β. One that is known already
claims those around the first hit, where its boundary curves towards the origin. A hit in several cones, or in none,
goes to the mode whose plane it lies deepest behind, so that modes which overlap still share out the probability.
"""

from typing import NamedTuple

import numpy as np

from jaxis._shifts.descent import descend, fails
from jaxis._simulation.score_walker import ScoreWalker
from jaxis._tracing.external import Ledger

MOST_MODES = 8
_MOST_SEARCHES = 16
_NEGLIGIBLE = 0.002  # of the probability, for which no further mode is sought
_SLACK = 0.25  # by which a hit may fall short of a tangent plane, where the boundary curves
_STEP = 0.2  # the share of the way to a hit that shows whether it is in a cone
_FEW_SCORES = 12  # among which random turns alone find a design point soon
_CALLS_SHARE, _FEWEST_CALLS = 0.4, 1500  # of those left, for one task; and for a further search
_SAME = 0.1  # the share of β within which two design points are one
_NEIGHBOURS, _ALIKE, _MEAN_SHIFTS = 20, 0.8, 6  # hits are alike if they go this share as far as the 20th farthest


class Partition(NamedTuple):
    points: np.ndarray  # a row for each mode
    labels: np.ndarray  # the mode of each hit, or -1
    at_rest: np.ndarray  # whether the search for each point ended by itself


def _around(z: np.ndarray, masses: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The hits that lie in the direction of one, and their mean, by mean shift. In many dimensions a single hit is
    mostly noise, which the mean is free of."""
    centre = z[seed]
    for _ in range(_MEAN_SHIFTS):
        along = z @ centre
        alike = along >= _ALIKE * min(np.sort(along)[-_NEIGHBOURS:][0], along[seed]) if along[seed] > 0 else along > 0
        alike &= along > 0
        alike[seed] = True
        centre = masses[alike] @ z[alike] / masses[alike].sum()
    return alike, centre


def _search(
    walker: ScoreWalker, hit: np.ndarray, centre: np.ndarray, rng: np.random.Generator, ledger: Ledger
) -> tuple[np.ndarray, bool]:
    """From the hit, which is sure to be in one mode; or from the centre, where the hit's noise would not wear off."""
    may_centre = len(hit) > _FEW_SCORES and fails(walker, centre[None])[0]
    if not (may_centre and ledger.is_used):
        point, rested = descend(walker, hit, rng, ledger, _CALLS_SHARE)
        if rested or not may_centre:
            return point, rested
    return descend(walker, centre, rng, ledger, _CALLS_SHARE)


def _in_cone(walker: ScoreWalker, z: np.ndarray, point: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Whether a short step from the design point towards each hit fails; if calls are short, by its tangent plane."""
    unit = point / np.linalg.norm(point)
    inside = (z - point) @ unit >= -_SLACK
    if inside.any() and inside.sum() < _CALLS_SHARE * ledger.left:
        deeper = _STEP * _SLACK * unit
        apex = point + deeper * fails(walker, (point + deeper)[None])  # a thin region has no room for slack
        inside[inside] = fails(walker, apex + _STEP * (z[inside] - point))
    return inside


def partition(
    walker: ScoreWalker, z: np.ndarray, masses: np.ndarray, rng: np.random.Generator, ledger: Ledger
) -> Partition:
    """Of the hits `z`, whose `masses` sum to 1."""
    points, cones, at_rest = list[np.ndarray](), list[np.ndarray](), list[bool]()
    claimed = np.zeros(len(z), bool)
    for _ in range(_MOST_SEARCHES):
        free = np.flatnonzero(~claimed)
        if masses[free].sum() < _NEGLIGIBLE or len(points) == MOST_MODES or (points and ledger.left < _FEWEST_CALLS):
            break
        seed = int(rng.choice(len(free), p=masses[free] / masses[free].sum()))
        alike, centre = _around(z[free], masses[free], seed)
        point, rested = _search(walker, z[free[seed]], centre, rng, ledger)
        if any(np.linalg.norm(other - point) < _SAME * np.linalg.norm(point) for other in points):
            along = z[free] @ point / np.linalg.norm(point)
            claimed[free[alike & (along >= along[seed] - _SLACK)]] = True
        else:
            points, at_rest = [*points, point], [*at_rest, rested]
            cones.append(_in_cone(walker, z, point, ledger))
            claimed |= cones[-1]
    found, inside = np.array(points), np.array(cones).T
    betas = np.linalg.norm(found, axis=1)
    depths = np.where(inside | ~inside.any(1, keepdims=True), z @ found.T / betas - betas, -np.inf)
    return Partition(found, np.where(claimed, np.argmax(depths, axis=1), -1), np.array(at_rest))
