"""How a proposal would do, judged on a pilot that was run under another."""

import math

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.pilot import Pilot
from jaxis._mixtures.ratios import log_ratio
from jaxis._proposals.base import Proposal
from jaxis._simulation.budget import Forecast

_LARGEST_LOG_DENSITY = 30  # beyond it one path is the whole mean already


def forecast(geometry: Geometry, proposal: Proposal, pilot: Pilot, atoms: float) -> Forecast:
    """For a pilot under Q₀, the relative variance of a path under Q is E₀[1_A (dP/dQ₀)(dP/dQ)] / p² - 1.

    `atoms` is the cost of the proposal's ratio, in atoms of a finite mixture.
    """
    return forecast_from(geometry, log_ratio(geometry, proposal, pilot.ends), pilot, atoms)


@np.errstate(over="ignore")
def forecast_from(geometry: Geometry, ratio: np.ndarray, pilot: Pilot, atoms: float) -> Forecast:
    """The same, given log dQ/dP on each path."""
    density = np.exp(np.minimum(ratio + pilot.log_weight, _LARGEST_LOG_DENSITY))  # dQ/dQ₀
    steps = (density * pilot.ends.time).sum() / max(density.sum(), 1e-300)
    log_masses = pilot.log_weight[pilot.hit] - math.log(len(pilot.hit))
    return Forecast.of(log_masses, -ratio[pilot.hit], geometry.path_cost(steps, atoms), control=density.mean() - 1)
