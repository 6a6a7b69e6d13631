"""Looking for the failure of Glasserman and Wang: a part of the event that the sample never visits.

The search names the points at which a proposal's weight is large. A probe then simulates under their own tilts,
and measures what the paths there add to the probability and to the proposal's second moment.
"""

import math

import numpy as np

from jaxis._checks.evidence import HEAVY
from jaxis._deviations.geometry import Geometry
from jaxis._deviations.straight_paths import join
from jaxis._io.text import from_log
from jaxis._mixtures.cover import suspects
from jaxis._mixtures.mixtures import flat, mixture_of
from jaxis._mixtures.pilot import Ends, run_pilot
from jaxis._mixtures.ratios import log_ratio, state_terms
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import log_chances
from jaxis._proposals.interface import atoms_of, stand_in
from jaxis._simulation.budget import ExpectedRun
from jaxis._simulation.running import show
from jaxis._simulation.summary import Summary


def place(geometry: Geometry, mean: np.ndarray, time: float) -> str:
    point = np.where(np.abs(mean) < 1e-9 * np.abs(mean).max(), 0, mean).reshape(geometry.model.shape)
    return f"S_n/n = {show(point, 3, geometry.model)} at n = {round(time)}"


def is_bounded(geometry: Geometry, proposal: Proposal, typical: float) -> bool:
    """Whether Chernoff's bound alone shows that no point of the search has both a large weight and much probability.

    The paths that end near a point have a probability of at most exp(-cost) max r / min r, however they get there.
    """
    points = join([geometry.survey.points, geometry.survey.held_out])
    return geometry.has_even_r(proposal) and not suspects(geometry, proposal, points, typical).size


def uncovered(geometry: Geometry, proposal: Proposal, summary: Summary | ExpectedRun, key: Array) -> str | None:
    """A warning that says where, if part of the event is out of the proposal's reach."""
    found = geometry.survey
    points = suspects(geometry, proposal, join([found.points, found.held_out]), summary.typical)
    if not points.size:
        return None
    probe = run_pilot(geometry, mixture_of(geometry, points.theta, np.zeros(points.size)), derive(key, "probe"))
    hits = probe.hits
    log_weight = -log_ratio(geometry, proposal, hits.ends)
    heavy = log_weight > summary.typical + HEAVY
    if not heavy.any():
        return None
    masses = hits.log_weight[heavy] - math.log(len(probe.hit))
    moments = masses + log_weight[heavy]
    # One probe path with a weight of its own far above the others' is no evidence.
    log_mass, log_moment = (log_sum_exp(np.sort(logs)[:-2]) for logs in (masses, moments))
    explodes = log_moment > summary.log_mean + summary.typical + math.log(10)
    log_error = summary.log_mean + math.log(summary.rel_error)
    misleads = log_moment > 2 * log_error + math.log(2 * summary.paths) and log_mass > log_error - math.log(4)
    if not (explodes or misleads):
        return None
    worst = np.flatnonzero(heavy)[np.argsort(moments)[-3:][0]]
    where = place(geometry, hits.ends.sum[worst] / hits.ends.time[worst], hits.ends.time[worst])
    mass, variance = from_log(log_mass, 2), from_log(log_moment - 2 * summary.log_mean, 2)
    return (
        f"The proposal does not cover the part of the event near {where}. Such parts have a probability of at least "
        f"{mass} and raise the relative variance of a path to {variance} "
        "or more, so the estimate and its error bar may both be too small. Add a tilt there, or use proposals.auto; "
        "if this is the automatic proposal, the event has more parts than a mixture can cover, so run many more paths."
    )


def caveat(geometry: Geometry, proposal: Proposal) -> str | None:
    """A warning if the model knows the weights of one of the heavier atoms to lack a second moment."""
    if (mixture := atoms_of(stand_in(proposal))) is None:
        return None
    for k in np.argsort(-mixture.weights)[: np.clip(np.sum(mixture.weights > 0.05), 1, 8)]:
        if reason := geometry.model.caveat(theta := flat(mixture)[k].reshape(geometry.model.shape)):
            return (
                f"The moment conditions behind the method fail at the tilt θ = {np.array2string(theta, precision=4)}: "
                f"{reason}. The weights may have infinite variance, so compare runs with several keys."
            )
    return None


def log_weight_bound(geometry: Geometry, proposal: Proposal) -> float:
    """About the largest log weight on the event; exact if some paths are not tilted, `inf` if nothing is known."""
    bound, points = math.inf, geometry.survey.points
    if (mixture := atoms_of(proposal)) is not None:
        bound = -float(log_sum_exp(log_chances(mixture)[~flat(mixture).any(axis=1)]))
    if points.size and bound == math.inf:
        bound = float(-log_ratio(geometry, proposal, Ends.of(points)).min())
    return bound


def sampler_mismatch(geometry: Geometry, key: Array) -> str | None:
    """Tests a user's sampler against the user's cgf: under P_θ the derivative of the log ratio in θ has mean 0."""
    rate_function, points = geometry.rate_function, geometry.survey.relevant(3)
    if not (rate_function.rank and points.size):
        return None
    theta = points.theta[:1]
    ends = run_pilot(geometry, mixture_of(geometry, theta, np.zeros(1)), derive(key, "sampler"), 32640).ends
    scores = (ends.sum - ends.time[:, None] * points.mean[0]) @ rate_function.basis
    if ends.pair is not None:
        nudge = 100 * rate_function.nudges(theta)[0]
        terms = state_terms(geometry, np.vstack([theta, theta + nudge * rate_function.basis.T]), ends)[:, ends.pair]
        scores += (terms[1:] - terms[0]).T / nudge
    spread = np.maximum(scores.var(0), ends.time.mean() * np.diag(rate_function.curvature(theta)[0]))
    errors = np.abs(scores.mean(0)) / np.sqrt(
        spread / len(scores) + 1e-12 * (points.mean[0] @ rate_function.basis) ** 2 + 1e-18
    )
    if not errors.max() > 6:
        return None
    return (
        f"The model's sampler disagrees with its cgf by {errors.max():.0f} standard errors at the tilt "
        f"θ = {np.array2string(theta.reshape(geometry.model.shape), precision=4)}, so the estimate is biased. "
        "It must draw from the law tilted by θ; check its formulas."
    )
