"""The modes of failure: design points, and the weighted hits that belong to each.

A hit is drawn by its mass from those that have no mode yet, and its design point z* is sought from there. That point
claims the hits beyond its tangent plane, α'z ≥ β with α = z* / β, and those around the first hit. At the end each hit
goes to the plane that it lies deepest behind, so that modes which overlap still share out the probability.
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
_SAME = 0.15  # the share of β within which two design points are one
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


def partition(
    walker: ScoreWalker, z: np.ndarray, masses: np.ndarray, rng: np.random.Generator, ledger: Ledger
) -> Partition:
    """Of the hits `z`, whose `masses` sum to 1."""
    points: list[np.ndarray] = []
    labels, at_rest = np.full(len(z), -1), list[bool]()
    for _ in range(_MOST_SEARCHES):
        free = np.flatnonzero((labels < 0) & (masses > 0))
        if masses[free].sum() < _NEGLIGIBLE or len(points) == MOST_MODES or not ledger.left:
            break
        seed = int(rng.choice(len(free), p=masses[free] / masses[free].sum()))
        alike, centre = _around(z[free], masses[free], seed)
        members = z[free[alike]]
        start = centre if fails(walker, centre[None])[0] else members[np.argmin(np.sum(members**2, axis=1))]
        calls = ledger.left * min(2 * masses[free[alike]].sum() / masses[free].sum(), 0.5)
        point, rested = descend(walker, start, rng, differentiable=not ledger.is_used, calls=calls)
        beta = np.linalg.norm(point)
        mode = next((k for k, other in enumerate(points) if np.linalg.norm(other - point) < _SAME * beta), len(points))
        if is_new := mode == len(points):
            points, at_rest = [*points, point], [*at_rest, rested]
        labels[free[(z[free] @ point / beta >= beta - _SLACK) | (alike & (not is_new))]] = mode
    found = np.array(points).reshape(-1, z.shape[1])
    betas = np.linalg.norm(found, axis=1)
    deepest = np.argmax(z @ found.T / betas - betas, axis=1) if points else labels
    return Partition(found, np.where(labels < 0, -1, deepest), np.array(at_rest, bool))
