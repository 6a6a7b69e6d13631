"""Ruins, where a bound on the weight of every path can take the place of checks by simulation."""

import math

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._events import Ruin
from jaxis._mixtures.mixtures import flat
from jaxis._numerics.blocks import log_sum_exp
from jaxis._proposals.finite import log_chances
from jaxis._proposals.interface import atoms_of
from jaxis._simulation.budget import FIRST_ROUND
from jaxis._simulation.problem import Plan

_LIGHT = math.log(2)  # with no weight above twice the mean, the relative variance of a path is at most 1
_LONG_ROUND = 5e8  # nanoseconds, from which a user would notice a shorter first round


def log_ruin_bound(geometry: Geometry, plan: Plan) -> float:
    """On the log weight of every path of a ruin; `inf` for another event, or if nothing is known.

    Under atoms θ of chances α, a path that reaches the level u by step N has a weight of at most
    1 / Σ α exp(θ u - N max(ψ(θ), 0)) min r / max r, over the θ > 0. For dependent steps every atom must also drift up,
    so that a path which is stopped undecided is one that was delayed.
    """
    event, mixture = geometry.event, atoms_of(plan.proposal)
    if mixture is None or not isinstance(event, Ruin):
        return math.inf
    thetas = flat(mixture)
    psis, means, _ = geometry.rate_function.moments(thetas)
    if not (geometry.is_iid or np.all(means > 0)):
        return math.inf
    growth = (plan.last or event.n1 or 0) * np.maximum(psis, 0)
    terms = log_chances(mixture) + thetas[:, 0] * event.level - growth - geometry.log_r_ranges(mixture)
    return -float(log_sum_exp(np.where(thetas[:, 0] > 0, terms, -np.inf)))


def has_light_weights(geometry: Geometry, plan: Plan, log_mean: float) -> bool:
    """Whether the bound is so near the mean that a few hundred paths show all that thousands would."""
    return log_ruin_bound(geometry, plan) < log_mean + _LIGHT


def is_long_ruin(geometry: Geometry, plan: Plan) -> bool:
    """Whether the paths are so long, as in heavy traffic, that it pays to try a few of them first."""
    if log_ruin_bound(geometry, plan) == math.inf or not (points := geometry.survey.points).size:
        return False
    return FIRST_ROUND * geometry.problem.path_cost(plan.proposal, float(points.time[0])) > _LONG_ROUND
