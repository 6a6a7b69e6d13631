"""The reasons to distrust an estimate: from the geometry of the problem, and from the sample."""

import math
from typing import NamedTuple

import numpy as np

from jaxis._design.audit import log_weight_bound, place, sampler_mismatch, uncovered
from jaxis._design.geometry import Geometry
from jaxis._design.pilot import flat, run_pilot
from jaxis._io.text import from_log
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, direct
from jaxis._simulation.rule import EXPIRED, HIT
from jaxis._simulation.summary import Summary, summarise
from jaxis._simulation.validation import custom_parts


class Findings(NamedTuple):
    """What needs the problem to find out. With a summary it gives every warning, so it is what a checkpoint keeps."""

    sentences: tuple[str, ...] = ()
    hint: str = ""  # what to do if no path hits
    log_weight_bound: float = math.inf  # on the event; found only if no path hit
    last: int | None = None  # the step at which undecided paths were stopped
    log_late: float = -math.inf  # a bound on the probability of arriving after it
    late_by_sample: bool = False  # whether the weight of the stopped paths must be added to that bound
    ratio_error: float = 0.0


def _coverage(problem: Geometry, proposal: Proposal, summary: Summary, key: Array) -> str | None:
    if not proposal._weighs_ends():  # judge the mixture that has the same tilts, on paths of its own
        proposal = proposal._stand_in()
        pilot = run_pilot(problem, proposal, derive(key, "stand-in"))
        summary = summarise(pilot.log_weight, np.where(pilot.hit, HIT, EXPIRED), pilot.ends.time)
    return uncovered(problem, proposal, summary, key) if summary.hits else None


def _caveat(problem: Geometry, proposal: Proposal) -> str | None:
    mixture = proposal._stand_in()
    if not isinstance(mixture, FiniteMixture):
        return None
    for k in np.argsort(-mixture.weights)[: np.clip(np.sum(mixture.weights > 0.05), 1, 8)]:
        if reason := problem.model.caveat(theta := flat(mixture)[k].reshape(problem.model.shape)):
            return (
                f"The moment conditions behind the method fail at the tilt θ = {np.array2string(theta, precision=4)}: "
                f"{reason}. The weights may have infinite variance, so compare runs with several keys."
            )
    return None


def _undecided(problem: Geometry, key: Array) -> float:
    """The log of the share of untilted paths that are still undecided at the last step."""
    summary = problem.runner(direct(problem.model)).summaries(derive(key, "undecided"), 0, 4080)[0]
    return summary.log_expired - math.log(summary.paths)


def examine(problem: Geometry, proposal: Proposal, summary: Summary, key: Array) -> Findings:
    found, (last, log_late) = problem.survey, problem.horizon
    sentences = [_coverage(problem, proposal, summary, key), _caveat(problem, proposal)]
    if custom_parts(problem.model):
        sentences.append(sampler_mismatch(problem, key))
    if problem.dtype == np.float32 and problem.float32_error > max(min(summary.rel_error, 0.03), 1e-3) / 3:
        sentences.append(
            "dtype=float32 is unsafe for this problem: rounding may move the estimate by more than its error bar. "
            "Leave dtype unset, or use float64."
        )
    if found.points.size:
        where = place(problem, found.points.mean[0], found.points.time[0])
        hint = f"The likeliest way into the event is near {where}; tilt towards it, or run more paths."
    else:
        hint = "No mean that the model can have lies in the event, so it may be impossible; check its threshold."
    by_sample = log_late == 0  # the geometry gives no bound
    bound = math.inf if summary.hits else log_weight_bound(problem, proposal)
    log_late = _undecided(problem, key) if by_sample else log_late
    return Findings(tuple(filter(None, sentences)), hint, bound, last, log_late, by_sample, proposal._ratio_error())


def log_upper_bound(summary: Summary, findings: Findings, level: float) -> float:
    """On the probability, when no path hit: the rule of three, times the largest weight on the event."""
    return min(findings.log_weight_bound + math.log(-math.expm1(math.log1p(-level) / summary.paths)), 0.0)


def log_truncation_bound(summary: Summary, findings: Findings) -> float:
    if findings.last is None:
        return -math.inf
    stopped = summary.log_expired - math.log(summary.paths)
    return min(max(findings.log_late, stopped if findings.late_by_sample else -math.inf), 0.0)


def _sample_warning(summary: Summary, findings: Findings) -> str | None:
    if not summary.hits:
        bound = from_log(log_upper_bound(summary, findings, 0.95), 2)
        return (
            f"None of {summary.paths:,} paths hit the event, so its probability is only known to be below about "
            f"{bound}. {findings.hint}"
        )
    more = "so the error bar is unreliable; run more paths or use a better proposal."
    if summary.hits < 50:
        return f"Only {summary.hits} of {summary.paths:,} paths hit the event, {more}"
    if summary.ess < 30:
        return f"The effective sample size is only {summary.ess:.1f}, {more}"
    if summary.variance_ess < 5 and summary.relative_variance > 1:
        return f"The weights are heavy-tailed: about {summary.variance_ess:.1f} paths make up their variance, {more}"
    return None


def warnings_for(summary: Summary, findings: Findings) -> tuple[str, ...]:
    sentences = [*findings.sentences, _sample_warning(summary, findings)]
    log_error = (
        summary.log_mean + math.log(summary.rel_error) if summary.hits else log_upper_bound(summary, findings, 0.95)
    )
    if (log_late := log_truncation_bound(summary, findings)) > log_error - math.log(4):
        sentences.append(
            f"Paths were stopped after {findings.last:,} steps, and the event may still happen later with a "
            f"probability of up to {from_log(log_late, 2)}, which the estimate leaves out. Give the event a horizon, "
            "or raise max_steps."
        )
    if findings.ratio_error > summary.rel_error / 5:
        sentences.append(
            f"The integral in the likelihood ratio has a relative error of about {findings.ratio_error:.1g}, which is "
            "not far below the standard error; use a finite mixture such as proposals.auto, whose ratio is exact."
        )
    return tuple(filter(None, sentences))
