"""How a proposal would do, judged on a pilot that was run under another."""

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.pilot import Pilot
from jaxis._mixtures.ratios import log_ratio
from jaxis._proposals.base import Proposal
from jaxis._simulation.budget import Forecast

_LARGEST_LOG_DENSITY = 30  # beyond it one path is the whole mean already
_SMALL_VARIANCE = 0.5  # below it, the second moment follows the noise in the mean density


def forecast(geometry: Geometry, proposal: Proposal, pilot: Pilot, atoms: float) -> Forecast:
    """For a pilot under Q₀, the relative variance of a path under Q is E₀[1_A (dP/dQ₀)(dP/dQ)] / p² - 1.

    `atoms` is the cost of the proposal's ratio, in atoms of a finite mixture.
    """
    return forecast_from(geometry, log_ratio(geometry, proposal, pilot.ends), pilot, atoms)


@np.errstate(over="ignore")
def forecast_from(geometry: Geometry, ratio: np.ndarray, pilot: Pilot, atoms: float) -> Forecast:
    """The same, given log dQ/dP on each path."""
    log_mean, hit = pilot.log_mean, pilot.hit
    density = np.exp(np.minimum(ratio + pilot.log_weight, _LARGEST_LOG_DENSITY))  # dQ/dQ₀

    second = pilot.log_weight[hit] - ratio[hit] - 2 * log_mean
    variance = np.exp(second).sum() / len(hit) - 1
    if variance < _SMALL_VARIANCE:  # the density has mean 1, and serves as a control variate
        variance += density.mean() - 1
    scaled = np.exp(second - second.max())
    support = scaled.sum() ** 2 / (scaled**2).sum()

    steps = (density * pilot.ends.time).sum() / max(density.sum(), 1e-300)
    mass = np.exp(pilot.log_weight[hit] - log_mean)
    typical = float(-(mass * ratio[hit]).sum() / mass.sum())
    return Forecast(max(variance, 0.0), geometry.path_cost(steps, atoms), typical, support, log_mean)
