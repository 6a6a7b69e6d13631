"""A contaminated normal law, fitted to weighted hits by the cross-entropy method.

Each score has a bulk of unit spread, and may be an outlier above or below. The outliers of a side share one normal law,
so that all scores teach it. The EM algorithm fits that law, and for each score the mean of its bulk and its chance of
being an outlier. Those are shrunk as in `normal_laws.py`, a chance by its root, whose variance is about 1 / 4n.
"""

import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._proposals.contaminated import Contaminated
from jaxis._shifts.normal_laws import CAUTION, TWIN, shrunk

_ITERATIONS = 10  # of EM; a rough fit will do, since other hits judge it
_FIRST_MEANS = np.array([3.5, -3.5, 0.0])  # of the outliers above, of those below, and of the bulk
_LEAST_CHANCE = 0.2  # of a side's mean chance, for a score that no hit has shown as an outlier
_CHANCES = (1e-6, 0.45)  # the least that 31 random bits draw faithfully, and the most that leaves a bulk
_NARROWEST = 0.05  # scale, so that a side with one outlier does not shrink to a point
_LEAST_GAIN = 0.05  # nats in the likelihood of a hit, below which a side is left out


def _credit(law: Contaminated, z: np.ndarray) -> np.ndarray:
    """For scores by hits, the chance that each came from each law."""
    terms = np.array(law.log_terms(z))
    return np.exp(terms - log_sum_exp(terms, axis=0))


def _gains(law: Contaminated, z: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The mean log likelihood of a hit that is lost by leaving out each side."""
    without = np.log(np.maximum(1 - _credit(law, z)[:-1], 1e-12))
    return np.log1p(-law.chances[:-1]).sum(1) - without.sum(1) @ masses


def _refitted(law: Contaminated, z: np.ndarray, masses: np.ndarray, hits: float) -> Contaminated:
    credit = _credit(law, z)
    chances, sums, squares = ((credit * z**power) @ masses for power in range(3))
    total = chances[:-1].sum(1, keepdims=True) + 1e-30
    means = sums[:-1].sum(1, keepdims=True) / total
    scales = np.sqrt(np.clip(squares[:-1].sum(1, keepdims=True) / total - means**2, _NARROWEST**2, 1))
    outlying = shrunk(np.sqrt(chances[:-1]), np.full(chances[:-1].shape, 0.25 / hits)) ** 2
    outlying = np.maximum(outlying, _LEAST_CHANCE * total / len(z))
    outlying = np.clip(outlying * total / outlying.sum(1, keepdims=True), *_CHANCES)
    bulk = shrunk(sums[-1:] / (chances[-1:] + 1 / hits), np.full((1, len(z)), 1 / hits))
    return Contaminated(
        np.vstack([outlying, 1 - outlying.sum(0)]), np.vstack([means + 0 * outlying, bulk]), np.append(scales, 1)
    )


def fit_outliers(z: np.ndarray, masses: np.ndarray, independence: float) -> Contaminated | None:
    """For hits as `fit_laws` takes them; None if they have no outliers. Each side has a twin that narrows nothing."""
    size, hits = z.shape[1], max(independence / float(masses @ masses), 1)
    first = np.array([[1.0], [1.0], [size]]) / (size + 2)
    law = Contaminated(np.tile(first, size), np.tile(_FIRST_MEANS[:, None], size), np.ones(3))
    for _ in range(_ITERATIONS):
        law = _refitted(law, z.T, masses, hits)
    if not len(sides := np.flatnonzero(_gains(law, z.T, masses) > _LEAST_GAIN)):
        return None
    outlying = law.chances[sides]
    chances = np.vstack([(1 - TWIN) * outlying, TWIN * outlying, 1 - outlying.sum(0)])
    scales = np.append(law.scales[sides] ** CAUTION, np.ones(len(sides) + 1))
    return Contaminated(chances, law.means[[*sides, *sides, -1]], scales)
