"""A few normal laws of independent scores, fitted to weighted hits by the cross-entropy method.

That is the EM algorithm for a mixture. Fitting d numbers to n hits multiplies the second moment by about exp(d / n), so
each law's means and log scales are shrunk. Those that stand out by the universal threshold √(2 log d) are kept, and the
rest are taken to be alike, and are drawn towards their common value by James and Stein's factor.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxis._numerics.blocks import log_sum_exp

_ITERATIONS = 8
_PRIOR_HITS = 3.0  # of unit spread, that each law is taken to have had, so that a lone hit gives a plain shift
CAUTION = 0.85  # the power on a scale below 1, since a law that is too narrow costs far more than one too wide
TWIN = 0.2  # the share of a law's weight that goes to a twin which narrows nothing, and so bounds the weights


class Laws(NamedTuple):
    means: np.ndarray
    scales: np.ndarray
    log_weights: np.ndarray
    axes: np.ndarray = np.zeros(0)  # rows along which the means and scales are; with none, along the scores

    def with_twins(self) -> "Laws":
        shares = np.log([1 - TWIN, TWIN])[:, None]
        scales = np.vstack([self.scales, np.maximum(self.scales, 1)])
        return Laws(np.vstack([self.means] * 2), scales, np.ravel(self.log_weights + shares), self.axes)


def shrunk(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Each row by itself."""
    size = values.shape[1]
    if size < 4:  # where no shrinkage gains
        return values
    alike = (values - np.median(values, axis=1, keepdims=True)) ** 2 < 2 * math.log(size) * variances
    count = np.maximum(alike.sum(1, keepdims=True), 1)
    common = np.sum(values * alike, axis=1, keepdims=True) / count
    scatter = np.sum((values - common) ** 2 / variances * alike, axis=1, keepdims=True)
    kept = np.clip(1 - (count - 3) / np.maximum(scatter, 1e-300), 0, 1)
    return np.where(alike, common + kept * (values - common), values)


def _fitted(z: np.ndarray, squares: np.ndarray, credit: np.ndarray, independence: float) -> Laws:
    """`credit` is laws by hits."""
    credit = credit[credit.sum(1) > 1e-9]
    mass = credit.sum(1, keepdims=True)
    hits = np.maximum(independence * mass**2 / np.sum(credit**2, axis=1, keepdims=True), 1)
    means = credit @ z / mass
    variances = np.maximum(credit @ squares / mass - means**2, 1e-12) * hits / np.maximum(hits - 1, 0.1)
    logs = shrunk(np.log(variances) / 2, np.broadcast_to(0.5 / hits, means.shape))
    logs *= np.maximum(hits - _PRIOR_HITS, 0) / (hits + _PRIOR_HITS) * np.where(logs < 0, CAUTION, 1)
    return Laws(shrunk(means, np.exp(2 * logs) / hits), np.exp(logs), np.log(mass[:, 0]))


def _log_densities(laws: Laws, z: np.ndarray, squares: np.ndarray) -> np.ndarray:
    precisions = laws.scales**-2
    constants = laws.log_weights - np.sum(np.log(laws.scales) + precisions * laws.means**2 / 2, axis=1)
    return (precisions * laws.means) @ z.T - precisions @ squares.T / 2 + constants[:, None]


def _far_apart(z: np.ndarray, masses: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The nearest of `count` centres for each hit. Each new centre is drawn by how poorly the others cover it."""
    nearest, gaps, norms = np.zeros(len(z), int), np.full(len(z), 1e6), np.sum(z * z, axis=1)
    for k in range(count):
        chances = np.sqrt(masses) * gaps**2 + 1e-300
        centre = rng.choice(len(z), p=chances / chances.sum())
        distances = np.maximum(norms + norms[centre] - 2 * z @ z[centre], 0)
        nearest, gaps = np.where(distances < gaps, k, nearest), np.minimum(distances, gaps)
    return nearest


def fit_laws(z: np.ndarray, masses: np.ndarray, independence: float, count: int, rng: np.random.Generator) -> Laws:
    """At most `count` laws for the hits `z`, whose masses sum to 1, and each of which counts for `independence`."""
    squares = z * z
    credit = (_far_apart(z, masses, count, rng) == np.arange(count)[:, None]) * masses
    for _ in range(_ITERATIONS if count > 1 else 0):
        logs = _log_densities(_fitted(z, squares, credit, independence), z, squares)
        credit = np.exp(logs - log_sum_exp(logs, axis=0)) * masses
    laws = _fitted(z, squares, credit, independence)
    return laws._replace(log_weights=np.log(np.exp(laws.log_weights) + 0.1 / len(laws.log_weights)) - math.log(1.1))


def principal_axes(subspace: np.ndarray, z: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Rows that span the `subspace`, and along which the hits are uncorrelated."""
    y = z @ subspace.T
    y -= masses @ y
    return np.linalg.eigh((masses * y.T) @ y)[1].T @ subspace
