"""The automatic choice between fixed and learned tilts, by variance × cost.

Fixed tilts are designed first, since a path under them is ten to fifty times cheaper. A policy is trained only if
they fail the second opinion or the audit, or if their variance is so large that training would pay. A part of the
event that a proposal seldom visits counts as the variance that would make the run long enough to measure it.
"""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import wait

from jaxis._design.audit import caveat, uncovered
from jaxis._design.auto import design
from jaxis._design.opinion import Opinion
from jaxis._design.study import Study
from jaxis._events import Ruin
from jaxis._learning.training import train
from jaxis._models.custom import custom_parts
from jaxis._numerics.settings import Threads
from jaxis._numerics.sizes import DIMENSIONS
from jaxis._numerics.stream import derive
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import direct
from jaxis._proposals.gaussian import is_gaussian
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.demand import Demand, Forecast
from jaxis._simulation.layout import cores
from jaxis._simulation.problem import Plan

_STRICTNESS = 4.0  # a design is held to a quarter of what a finished run may leave out
_TRAINING_COST = 3e9  # nanoseconds, with compilation
_LEARNED_VARIANCE = 5.0  # of a path: more than training usually leaves
_UNPROVEN = 10.0  # the factor on a variance that rests on too few paths, or that the audit disputes


@contextlib.contextmanager
def _compiling_ahead(study: Study) -> Iterator[None]:
    """Other threads compile the kernels while this one searches the event. A fault there is met again later."""
    problem = study.problem
    DIMENSIONS.check("The model", math.prod(problem.model.shape))
    may_be_exempt = problem.is_iid and (
        isinstance(problem.event, Ruin) or (is_gaussian(problem.model) and problem.rule.once)
    )
    with Threads(2) as thread:
        if cores() > 1 and not custom_parts(problem.model):
            compiling = thread.submit(lambda: problem.runner(Plan(direct(problem.model), None)).compile())
            if not may_be_exempt:
                thread.submit(lambda: study.explorer.directions)
            study.geometry.survey  # noqa: B018
            wait([compiling])
        yield


def _work(demand: Demand, expected: Forecast, opinions: list[Opinion], log_mean: float) -> float:
    """The log of variance × cost, with what the opinions show that the forecast could not."""
    run = demand.outlook(expected)._replace(log_mean=log_mean)
    hidden = max(opinion.paths_needed(run, _STRICTNESS) for opinion in opinions) * run.rel_error**2
    variance = max(expected.relative_variance * (1 if expected.reliable else _UNPROVEN), hidden)
    return math.log(expected._replace(relative_variance=variance).work)


def _is_cut_short(study: Study, demand: Demand, expected: Forecast, opinion: Opinion) -> bool:
    """Whether arrivals go on after the step at which the geometry has them fade."""
    fades = study.problem.max_steps is None and study.geometry.horizon.log_bound < 0
    return fades and opinion.log_late > expected.log_mean + math.log(demand.outlook(expected).rel_error / _STRICTNESS)


def choose_plan(
    study: Study, demand: Demand, progress: bool | None = None, start: Proposal | None = None
) -> tuple[Plan, Forecast | None]:
    """The plan in float64, and its forecast if any pilot reached the event.

    If `start`, the proposal of a neighbouring problem, is learned, then training goes on from it.
    """
    problem, key = study.problem, derive(study.key, "design")
    warm = start if isinstance(start, LearnedTilts) and start.leap == study.explorer.leap else None
    learn = lambda: train(study.explorer, derive(key, "train"), demand, start=warm, progress=progress)
    if not problem.has_tilts or warm is not None:
        trained = learn()
        return trained.plan, trained.expected
    with _compiling_ahead(study):
        proposal, expected = design(study.geometry, key, demand)
    fixed = Plan(proposal, study.geometry.horizon.last)
    study.explorer.thetas = study.geometry.hints(None if expected is None else expected.log_mean)
    if expected is None:
        trained = learn()
        return (fixed, None) if trained.expected is None else (trained.plan, trained.expected)

    run, opinion = demand.outlook(expected), study.opinion(fixed, expected.log_mean)
    cut_short = _is_cut_short(study, demand, expected, opinion)
    disputed = cut_short or opinion.paths_needed(run, _STRICTNESS) > run.paths
    audited = disputed or not (uncovered(study.geometry, proposal, run, key) or caveat(study.geometry, proposal))
    if not disputed and audited and expected.reliable and not _training_may_pay(study, demand, expected, fixed):
        return fixed, expected
    trained = learn()
    if trained.expected is None:
        return fixed, expected
    log_mean = (
        trained.expected.log_mean if trained.expected.reliable else max(trained.expected.log_mean, expected.log_mean)
    )
    learned_work = _work(demand, trained.expected, [study.opinion(trained.plan, log_mean)], log_mean)
    fixed_work = _work(demand, expected, [opinion, study.opinion_from(trained.plan, fixed)], log_mean)
    if cut_short or learned_work < fixed_work + (0 if audited else 2 * math.log(_UNPROVEN)):
        return trained.plan, trained.expected
    return fixed, expected


def _training_may_pay(study: Study, demand: Demand, expected: Forecast, fixed: Plan) -> bool:
    if demand.nanoseconds(expected) < _TRAINING_COST or expected.relative_variance < _LEARNED_VARIANCE:
        return False
    steps = fixed.last or study.problem.event.n1 or 1
    return expected.work > _LEARNED_VARIANCE * study.problem.path_cost(study.explorer.blank, steps)
