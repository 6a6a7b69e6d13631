"""How a weighted ensemble shares its particles out, with no importance function from the user.

Each share is a flat histogram: a particle of weight w gets w / M, where M is the weight of all those like it. So rare
states get as many particles as usual ones. Three senses of "like it" are mixed, since any one can be useless.

- Those whose margin is at least as large. Particles are then even in the log of that tail, whatever the margin's units.
- Those in the same bin of one coordinate. This needs no slope, so it serves a flat or a misleading margin.
- Those in the same cell of all the coordinates, for a way in that needs several of them at once.
"""

import numpy as np

from jaxis._simulation.particles import MARGIN, TIME

_SHARES = (0.6, 0.2, 0.2)  # of the three; a margin that has a slope is by far the best guide
_BINS = 32  # of a coordinate's range, which the flat histogram itself keeps filled
_CELLS = 512  # a few particles for each
_WIDEST_CELL = 6  # coordinates, beyond which a cell would have two bins of each


def _flat(weights: np.ndarray, masses: np.ndarray, floor: float) -> np.ndarray:
    shares = weights / (masses + floor)
    return shares / shares.sum(axis=-1, keepdims=True)


def _bins(coordinates: np.ndarray, count: int) -> np.ndarray:
    low, high = coordinates.min(1, keepdims=True), coordinates.max(1, keepdims=True)
    return np.minimum((coordinates - low) * (count / (high - low)), count - 1).astype(np.int64)


def allocate(weights: np.ndarray, features: np.ndarray, floor: float) -> np.ndarray:
    """Shares that sum to 1. A mass far below `floor` cannot matter, and gets few particles."""
    floor, shares = floor + 1e-300, []
    margins, coordinates = features[MARGIN], np.clip(features[TIME + 1 :], -1e300, 1e300)
    if margins.min() < margins.max():
        ranks = np.unique(-margins, return_inverse=True)[1]
        shares.append(_SHARES[0] * _flat(weights, np.cumsum(np.bincount(ranks, weights))[ranks], floor))
    if len(coordinates := coordinates[np.ptp(coordinates, axis=1) > 1e-290]):
        masses = np.array([np.bincount(bins, weights)[bins] for bins in _bins(coordinates, _BINS)])
        shares.append(_SHARES[1] * _flat(weights, masses, floor).mean(0))
    if 1 < len(coordinates) <= _WIDEST_CELL:
        count = int(_CELLS ** (1 / len(coordinates)))
        cells = count ** np.arange(len(coordinates)) @ _bins(coordinates, count)
        shares.append(_SHARES[2] * _flat(weights, np.bincount(cells, weights)[cells], floor))
    total = sum(shares) if shares else weights
    return total / np.sum(total)
