"""Samples whose members have weights, which are given as logs."""

import math
from collections.abc import Iterable

import numpy as np

from jaxis._numerics.blocks import log_sum_exp


def effective_sample_size(log_weights: np.ndarray) -> float:
    """(Σ w)² / Σ w²."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def shares_of(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_sum_exp(log_weights))


def tempering_power(log_weights: np.ndarray, least: float, powers: Iterable[float]) -> float:
    """The first of the falling `powers` of the weights with an effective sample of `least`, or else the last."""
    power = math.nan
    for power in powers:
        if effective_sample_size(power * log_weights) >= least:
            break
    return float(power)
