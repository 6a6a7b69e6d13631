"""The reasons to distrust an estimate: from exploring paths, from the geometry of the problem, and from the sample."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxis._checks.audit import caveat, log_weight_bound, place, sampler_mismatch, uncovered
from jaxis._checks.evidence import Verdict, with_error
from jaxis._checks.witnesses import Witnesses
from jaxis._deviations.geometry import Geometry
from jaxis._deviations.rate_function import RateFunction
from jaxis._events import Tail
from jaxis._io.text import from_log
from jaxis._laws.base import Model
from jaxis._laws.custom import custom_parts
from jaxis._mixtures.ruins import log_ruin_bound
from jaxis._numerics.stream import derive
from jaxis._processes.interface import log_untrusted
from jaxis._proposals.interface import ratio_error, weighs_ends
from jaxis._simulation.clock import Overdue
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.summary import Summary
from jaxis._simulation.width import NARROW, narrowing_error

_TESTED_STEPS = 10
_NOT_REACHED = (
    "It may be impossible, or the paths may have had nothing to climb; check the event, and give it a margin that "
    "grows towards it."
)


class Findings(NamedTuple):
    """What needs the problem to find out. With a summary it gives every warning, so it is what a checkpoint keeps."""

    sentences: tuple[str, ...] = ()
    hint: str = ""  # what to do if no path hits
    log_weight_bound: float = math.inf  # on the event; found only if no path hit
    last: int | None = None  # the step at which undecided paths were stopped
    log_late: float = -math.inf  # an estimate, on the high side, of the probability of arriving after it
    late_by_sample: bool = False  # whether the weight of the stopped paths must count towards that
    ratio_error: float = 0.0
    checks: tuple[str, ...] = ()  # what looked for a missed way in
    calls: int = 0  # of external functions
    least_error: float = 0.0  # relative, that the evidence lets the run claim; 0 if its own will do


def _from_geometry(witnesses: Witnesses, plan: Plan, summary: Summary) -> tuple[list[str | None], str, float]:
    """Sentences, the hint, and a log bound on the weights if no path hit."""
    geometry, proposal, key = witnesses.geometry, plan.proposal, derive(witnesses.key, "audit")
    sentences = [caveat(geometry, proposal)]
    if summary.hits:
        return (
            [uncovered(geometry, proposal, summary, key) if weighs_ends(proposal) else None, *sentences],
            "",
            math.inf,
        )
    points = geometry.survey.points
    points = points.at(points.margin >= 0)
    if points.size:
        where = place(geometry, points.mean[0], points.time[0])
        hint = f"The likeliest way into the event is near {where}; tilt towards it, or run more paths."
    else:
        hint = "No mean that the model can have lies in the event, so it may be impossible; check its threshold."
    return sentences, hint, log_weight_bound(geometry, proposal)


def _from_samplers(witnesses: Witnesses) -> list[str | None]:
    """A user's sampler is tested at the tilt that the event needs, or else at one of a standard deviation."""
    parts, key = custom_parts(witnesses.problem.model), derive(witnesses.key, "audit")
    if witnesses.problem.has_tilts:
        return [sampler_mismatch(witnesses.geometry, key)] if parts else []

    def upper_tail(part: Model) -> Geometry:
        rate_function = RateFunction(part)
        level = np.sum(rate_function.mean) + np.linalg.norm(rate_function.axes.sum(0))
        return Geometry(Problem(part, Tail(jnp.sum, level, _TESTED_STEPS)))

    return [sampler_mismatch(upper_tail(part), key) for part in parts]


def _beyond_the_law(problem: Problem, summary: Summary) -> str | None:
    log_chance = log_untrusted(problem.model) + math.log(max(summary.steps / summary.paths, problem.event.n0))
    log_error = summary.log_mean + math.log(summary.rel_error) if summary.hits else -math.inf
    if not log_chance > log_error - math.log(4):
        return None
    return (
        "The event may lie beyond the depth to which SciPy gives this law's tail: a path draws from further out with "
        f"a probability of about {from_log(log_chance, 1)}, and such draws are extrapolated. Use a built-in law."
    )


def _rounding(witnesses: Witnesses, plan: Plan, summary: Summary) -> str | None:
    """Only a width that the user chose can be wrong: the automatic one was tried before the run."""
    allowed = max(min(summary.rel_error, 0.03), 1e-3) / 3
    if (
        witnesses.problem.dtype != NARROW
        or narrowing_error(witnesses.problem, plan, derive(witnesses.key, "width"), 5 * allowed) <= allowed
    ):
        return None
    return (
        "dtype=float32 is unsafe for this problem: rounding may move the estimate by more than its error bar. "
        "Leave dtype unset, or use float64."
    )


def examine(witnesses: Witnesses, plan: Plan, summary: Summary, stop: str = "", asked: float | None = None) -> Findings:
    """A part of the event that the run has not measured widens its error, if that stays within the one `asked` for.

    After an interrupt, or once the time is up, a check that takes long is given up, and a sentence says so.
    """
    problem, proposal, last = witnesses.problem, plan.proposal, plan.last
    if stop == "interrupted":
        problem.clock.run_out()
    sentences: list[str | None] = []
    checks: tuple[str, ...] = ()
    error = summary.rel_error
    hint, bound, log_late, by_sample = _NOT_REACHED, 0.0 if weighs_ends(proposal) else math.inf, 0.0, True
    try:
        if witnesses.has_geometry(proposal):
            sentences, hint, bound = _from_geometry(witnesses, plan, summary)
        verdict = witnesses.verdict(plan, summary)
        error = verdict.supported_error(summary, asked or 0.0)
        checks = verdict.sentences(summary.log_mean) if summary.hits else ()
        sentences += [
            verdict.doubt(with_error(summary, error)),
            _beyond_the_law(problem, summary),
            _rounding(witnesses, plan, summary),
        ]
        sentences += _from_samplers(witnesses)
        log_late, by_sample = _log_late(witnesses, plan, summary, verdict)
    except Overdue:
        sentences.append(
            "The run was stopped before its checks were finished, so a part of the event that the proposal misses "
            "would have gone unnoticed; allow more time."
        )
    return Findings(
        tuple(filter(None, sentences)),
        hint,
        bound,
        last,
        log_late,
        by_sample,
        ratio_error(proposal),
        checks,
        problem.ledger.count,
        error if error > summary.rel_error else 0.0,
    )


def _log_late(witnesses: Witnesses, plan: Plan, summary: Summary, verdict: Verdict) -> tuple[float, bool]:
    """The log chance of a hit after the last step, and whether all the run's stopped paths must count towards it."""
    if not witnesses.has_geometry(plan.proposal):
        returns = plan.last is not None and not verdict.proof and witnesses.problem.approach.returns_after(plan.last)
        return (max(verdict.log_late, verdict.log_stopped), True) if returns else (verdict.log_late, False)
    if (
        witnesses.problem.max_steps is not None and verdict.log_late > -math.inf
    ):  # far sharper than the geometry's bound
        return verdict.log_late, False
    log_bound = witnesses.geometry.horizon.log_bound
    if log_bound == 0:  # arrivals do not fade, so any path that is still undecided may yet arrive
        return (verdict.log_stopped if verdict.evidence else 0.0 if summary.expired else -math.inf), True
    if plan.last and summary.expired and not verdict.evidence and not witnesses.problem.is_iid:
        log_stopped = math.log(summary.expired / summary.paths)  # each of those paths may yet arrive
        return max(log_bound, log_stopped + log_ruin_bound(witnesses.geometry, plan)), False
    return max(log_bound, verdict.log_late), False


def log_upper_bound(summary: Summary, findings: Findings, level: float) -> float:
    """On the probability, when no path hit: the rule of three, times the largest weight on the event."""
    if not summary.paths:
        return 0.0
    return min(findings.log_weight_bound + math.log(-math.expm1(math.log1p(-level) / summary.paths)), 0.0)


def log_truncation_bound(summary: Summary, findings: Findings) -> float:
    if findings.last is None:
        return -math.inf
    stopped = summary.log_expired - math.log(summary.paths)
    return min(max(findings.log_late, stopped if findings.late_by_sample else -math.inf), 0.0)


def _sample_warning(summary: Summary, findings: Findings) -> str | None:
    if not summary.paths:
        return f"No paths were run, so nothing is known of the probability. {findings.hint}"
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
    if summary.is_heavy_tailed:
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
            f"probability of up to about {from_log(log_late, 2)}, which the estimate leaves out. Give the event a "
            "horizon, or raise max_steps."
        )
    if findings.ratio_error > summary.rel_error / 5:
        sentences.append(
            f"The integral in the likelihood ratio has a relative error of about {findings.ratio_error:.1g}, which is "
            "not far below the standard error; use a finite mixture such as proposals.auto, whose ratio is exact."
        )
    return tuple(filter(None, sentences))
