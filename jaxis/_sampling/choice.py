"""The automatic choice between fixed and learned tilts, by variance × cost.

Fixed tilts are designed first, since a path under them is ten to fifty times cheaper. A policy is trained only if
they fail the second opinion or the audit, or if their variance is so large that training would pay. A part of the
event that a proposal seldom visits counts as the variance that would make the run long enough to measure it.
A policy whose pilot is reliable, yet misses probability that the fixed tilts found, is not chosen. Fixed tilts that
a fan disputes get more atoms before any training.
"""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from jaxis._checks.audit import caveat, uncovered
from jaxis._checks.fan import fan, fan_tilts
from jaxis._checks.opinion import Opinion
from jaxis._events import Ruin
from jaxis._laws.custom import custom_parts
from jaxis._mixtures.auto import design, design_from, widen
from jaxis._numerics.pytree import Array
from jaxis._numerics.settings import Threads
from jaxis._numerics.sizes import DIMENSIONS
from jaxis._numerics.stream import derive
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, direct
from jaxis._sampling.study import Study
from jaxis._simulation.budget import Budget, Forecast
from jaxis._simulation.layout import cores
from jaxis._simulation.problem import Plan

_STRICTNESS = 4.0  # a design is held to a quarter of what a finished run may leave out
_TRAINING_COST = 3e9  # nanoseconds, with compilation
_LEARNED_VARIANCE = 5.0  # of a path: more than training usually leaves
_USUAL_LOG_MEAN = math.log(1e-6)  # decides only what is compiled ahead, and never the answer
_UNPROVEN = 10.0  # the factor on a variance that rests on too few paths, or that the audit disputes


@contextlib.contextmanager
def _working_ahead(study: Study) -> Iterator[None]:
    """While this thread searches the event, others compile the kernels; a fault there is met again later.

    After a neighbour they are compiled already, and the exploring paths are begun instead.
    """
    problem = study.problem
    DIMENSIONS.check("The model", math.prod(problem.model.shape))
    if cores() > 1 and study.neighbour.boundary is not None:
        with study.fan_paths.running_ahead():
            yield
        return
    if cores() == 1 or custom_parts(problem.model):
        yield
        return
    with Threads(2) as thread:
        compiling = thread.submit(lambda: problem.runner(Plan(direct(problem.model), None)).compile())
        if _may_need_the_ladder(study):
            thread.submit(lambda: study.explorer.directions)
        study.geometry.survey  # noqa: B018
        wait([compiling])
        yield


def _may_need_the_ladder(study: Study) -> bool:
    """A guess, made before the probability is known."""
    problem = study.problem
    if is_gaussian(problem.model) and problem.rule.once:
        return False
    if isinstance(problem.event, Ruin) and (problem.is_iid or problem.event.n1 is None):
        return False
    return problem.event.n1 is None or fan_tilts(study.geometry, _USUAL_LOG_MEAN, np.random.default_rng(0)) is None


def _work(budget: Budget, expected: Forecast, opinions: list[Opinion], log_mean: float) -> float:
    """The log of variance × cost, with what the opinions show that the forecast could not."""
    run = budget.expected_run(expected)._replace(log_mean=log_mean)
    hidden = max(opinion.paths_needed(run, _STRICTNESS) for opinion in opinions) * run.rel_error**2
    variance = max(expected.relative_variance * (1 if expected.reliable else _UNPROVEN), hidden)
    return math.log(expected._replace(relative_variance=variance).work)


def _is_cut_short(study: Study, budget: Budget, expected: Forecast, opinion: Opinion) -> bool:
    """Whether arrivals go on after the step at which the geometry has them fade."""
    fades = study.problem.max_steps is None and study.geometry.horizon.log_bound < 0
    return fades and opinion.log_late > expected.log_mean + math.log(
        budget.expected_run(expected).rel_error / _STRICTNESS
    )


class _Fixed(NamedTuple):
    """Fixed tilts, and what the checks made of them."""

    plan: Plan
    expected: Forecast | None  # None if no pilot reached the event
    opinion: Opinion = Opinion()
    cut_short: bool = False
    disputed: bool = True  # by the second opinion
    audited: bool = True

    @property
    def is_sound(self) -> bool:
        return self.expected is not None and self.expected.reliable and self.audited and not self.disputed


def _fixed_tilts(study: Study, budget: Budget, key: Array) -> _Fixed:
    geometry = study.geometry
    if (inherited := study.neighbour.mixture_for(geometry)) is None:
        proposal, expected = design(geometry, key, budget)
    else:
        proposal, expected = design_from(geometry, inherited, key, budget._replace(runs=study.neighbour.runs))
    return _checked(study, budget, key, proposal, expected)


def _widened(study: Study, budget: Budget, key: Array, checked: _Fixed) -> _Fixed:
    """Where a fan serves, what it disputes is a gap between atoms, which more atoms close far sooner than training.

    They are fitted to the paths of another fan, so that the second opinion still judges them afresh.
    """
    geometry, mixture, key = study.geometry, checked.plan.proposal, derive(key, "widen")
    if not (checked.expected and checked.disputed and study.fan_paths.used and isinstance(mixture, FiniteMixture)):
        return checked
    if (wide := fan(geometry, checked.expected.log_mean, np.random.default_rng(key))) is None:
        return checked
    widened = _checked(study, budget, key, *widen(geometry, mixture, wide, key, budget))
    return widened if widened.is_sound else checked


def _checked(study: Study, budget: Budget, key: Array, proposal: Proposal, expected: Forecast | None) -> _Fixed:
    geometry = study.geometry
    plan = Plan(proposal, geometry.horizon.last)
    study.follow(geometry.hints(None if expected is None else expected.log_mean))
    if expected is None:
        return _Fixed(plan, None)
    study.log_least = max(study.log_least, expected.log_least)
    run, opinion = budget.expected_run(expected), study.opinion(plan, expected)
    cut_short = _is_cut_short(study, budget, expected, opinion)
    disputed = cut_short or opinion.paths_needed(run, _STRICTNESS) > run.paths
    audited = disputed or not (uncovered(geometry, proposal, run, key) or caveat(geometry, proposal))
    return _Fixed(plan, expected, opinion, cut_short, disputed, audited)


def choose_plan(study: Study, budget: Budget, progress: bool | None = None) -> tuple[Plan, Forecast | None]:
    """The plan in float64, and its forecast if any pilot reached the event."""
    key = derive(study.key, "design")
    study.budget, study.progress = budget, progress
    if not study.problem.has_tilts:
        trained = study.trained()
        return trained.plan, trained.expected
    with _working_ahead(study):
        checked = _fixed_tilts(study, budget, key)
    if not checked.is_sound and study.geometry.search_afresh():
        checked = _fixed_tilts(study, budget, key)
    checked = _widened(study, budget, key, checked)
    fixed, expected, opinion, cut_short, _, audited = checked
    if expected is None:
        trained = study.trained()
        return (fixed, None) if trained.expected is None else (trained.plan, trained.expected)
    if checked.is_sound and not _training_may_pay(study, budget, expected, fixed):
        return fixed, expected
    trained = study.trained()
    if trained.expected is None:
        return fixed, expected
    if trained.expected.reliable and trained.expected.falls_short_of(expected.log_least):
        study.add_trained_opinion(fixed, expected)
        return fixed, expected
    if cut_short:
        return trained.plan, trained.expected
    log_mean = (
        trained.expected.log_mean if trained.expected.reliable else max(trained.expected.log_mean, expected.log_mean)
    )
    learned_work = _work(budget, trained.expected, [study.opinion(trained.plan, trained.expected)], log_mean)
    fixed_work = _work(budget, expected, [opinion, study.opinion_of_trained(fixed)], log_mean)
    if learned_work < fixed_work + (0 if audited else 2 * math.log(_UNPROVEN)):
        return trained.plan, trained.expected
    return fixed, expected


def _training_may_pay(study: Study, budget: Budget, expected: Forecast, fixed: Plan) -> bool:
    if budget.nanoseconds(expected) < _TRAINING_COST or expected.relative_variance < _LEARNED_VARIANCE:
        return False
    steps = fixed.last or study.problem.event.n1 or 1
    return expected.work > _LEARNED_VARIANCE * study.problem.path_cost(study.explorer.blank, steps)
