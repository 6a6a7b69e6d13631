"""Evidence from splitting, which has no likelihood ratio to share a blind spot with."""

import functools

import jax
import numpy as np

from jaxis._checks.evidence import Evidence
from jaxis._checks.weighing import log_weights
from jaxis._cross_entropy.teaching import ensemble_for, policy_log_ratios
from jaxis._deviations.geometry import Geometry
from jaxis._laws.base import Model
from jaxis._numerics.pytree import Array
from jaxis._proposals.interface import policy_of
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.kernel import Position
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.running import show
from jaxis._splitting.ensemble import HARDLY_ANY
from jaxis._splitting.in_noise import Noise
from jaxis._splitting.in_time import plain_ensemble
from jaxis._splitting.lateness import log_late_in, log_stopped

_ENOUGH_CLANS = 100  # a missed way in with 3% of the probability then shows
_FIRST_CLANS_TIME = 0.85  # of a time limit: later than training ends, since precision is worthless without a check
_KEPT = 2**14  # hits


def _ending(model: Model | None, at: Position, _: int) -> str:
    end = show(jax.tree.map(lambda leaf: leaf[..., 0], at.sum), 3, model)
    return f"Such a path ends at {end} at n = {at.time[0]}."


def from_ensemble(
    problem: Problem, geometry: Geometry | None, plan: Plan, ladder: LearnedTilts | None, key: Array, log_mean: float
) -> Evidence:
    """Its particles may try the rungs of the `ladder`."""
    if ladder is None:
        ensemble = plain_ensemble(problem, plan.last, key, log_mean).grow(HARDLY_ANY, _FIRST_CLANS_TIME)
    else:
        ensemble = ensemble_for(problem, ladder, plan.last, key, log_probability=log_mean, time_share=_FIRST_CLANS_TIME)
    ensemble.grow(_ENOUGH_CLANS)
    hits, paths = ensemble.hits.thinned(_KEPT, np.random.default_rng(key)), ensemble.paths
    if (tilts := policy_of(plan.proposal)) is not None:  # the ratio of its own ladder is left out, to be safe
        hits, ratios = ensemble.traced, policy_log_ratios(ensemble, tilts)
        hits = hits._replace(ends=hits.ends._replace(choice=np.stack([ratios, np.full_like(ratios, -np.inf)])))
    weights = log_weights(geometry, plan.proposal, hits, carried=True)
    ending = functools.partial(_ending, problem.model)
    if plan.last is None or not len(paths.log_weight):
        return Evidence("the particles of splitting in time", hits, weights, ending)
    late = log_late_in(problem, paths, plan.last)
    return Evidence("the particles of splitting in time", hits, weights, ending, late, log_stopped(paths))


def from_noise(noise: Noise, geometry: Geometry | None, plan: Plan) -> list[Evidence]:
    ending = functools.partial(_ending, noise.walker.model)
    weighed = lambda hits: log_weights(geometry, plan.proposal, hits)
    return [Evidence(name, hits, weighed(hits), ending) for name, hits in noise.sources().items()]
