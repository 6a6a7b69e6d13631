"""Finite mixtures as the design handles them: with tilts as rows of length d."""

import math

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._numerics.blocks import log_sum_exp
from jaxis._proposals.finite import FiniteMixture, log_chances


def flat(mixture: FiniteMixture) -> np.ndarray:
    return np.asarray(mixture.thetas, float).reshape(len(mixture), -1)


def mixture_of(geometry: Geometry, thetas: np.ndarray, log_weights: np.ndarray) -> FiniteMixture:
    return FiniteMixture(thetas.reshape(-1, *geometry.model.shape), log_weights - log_sum_exp(log_weights))


def blend(*parts: tuple[float, FiniteMixture]) -> FiniteMixture:
    """A mixture of mixtures, with equal atoms joined."""
    thetas, index = np.unique(np.concatenate([part.thetas for _, part in parts]), axis=0, return_inverse=True)
    log_weights = np.full(len(thetas), -np.inf)
    np.logaddexp.at(log_weights, index, np.concatenate([math.log(share) + log_chances(part) for share, part in parts]))
    return FiniteMixture(thetas, log_weights)
