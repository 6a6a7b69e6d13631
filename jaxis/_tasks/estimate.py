"""`estimate`: from a model and an event to a probability."""

import functools
import math

from numpy.typing import DTypeLike

from jaxis._errors import warn
from jaxis._events import Passage
from jaxis._io.progress import read_progress
from jaxis._laws.base import Model
from jaxis._numerics.arguments import whole
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._proposals.base import Proposal
from jaxis._sampling.choice import choose_plan
from jaxis._sampling.diagnostics import examine
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally, sample
from jaxis._sampling.result import Estimate
from jaxis._sampling.study import Study
from jaxis._simulation.budget import Budget, Forecast
from jaxis._simulation.clock import Clock
from jaxis._simulation.paths import draw_paths
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.width import choose_width

_PATIENCE = 4e9  # nanoseconds without a hit, after which a run gives up
_MOST_PATIENCE = 2**21  # paths
_DESIGN_TIME = 0.3  # the share of a time limit after which fixed tilts are refined no further


def budget_of(limits: Limits, clock: Clock) -> Budget:
    return Budget(limits.rel_error, limits.paths, limits.max_seconds, clock.began + _DESIGN_TIME * clock.seconds)


def _trial(problem: Problem, plan: Plan, study: Study) -> Forecast | None:
    runner = problem.runner(plan)
    summary = Tally().add(runner.summaries(derive(study.key, "trial"), 0, runner.lanes)).summary
    cost = problem.path_cost(plan.proposal, summary.steps / summary.paths)
    return Forecast(summary.relative_variance, cost, summary.typical, 0, summary.log_mean) if summary.hits else None


def make_plan(study: Study, proposal: Proposal | None, limits: Limits, progress: bool | None = None) -> Plan:
    """The proposal, the last step and the float width of a run."""
    problem, budget = study.problem, budget_of(limits, study.problem.clock)
    if proposal is None:
        plan, expected = choose_plan(study, budget, progress)
    else:
        plan = Plan(proposal, study.last_for(problem.check(proposal)))
        expected = _trial(problem, plan, study) if problem.dtype is None else None
    if expected is None:
        return plan._replace(dtype=plan.dtype if problem.dtype is None else problem.dtype)
    run = budget.nanoseconds(expected), budget.expected_run(expected).rel_error
    return plan._replace(dtype=choose_width(problem, plan, derive(study.key, "width"), *run))


def complete(
    study: Study, plan: Plan, sampler: Sampler, limits: Limits, tally: Tally, progress: bool | None = False
) -> Estimate:
    """Samples on from `tally` until a limit is met, and examines the result."""
    problem = study.problem
    longest = problem.path_cost(plan.proposal, plan.last or problem.event.n1 or math.inf)
    patience = int(min(_MOST_PATIENCE, _PATIENCE / longest))
    least = functools.partial(study.paths_needed, plan)
    if not tally.summary.paths:
        tally = tally._replace(target=int(sampler.share(lambda: study.first_round(plan))))
    tally, stop = sample(sampler, limits, tally, patience, least, progress)
    findings = examine(study, plan, tally.summary, stop)
    return Estimate(tally, findings, plan.proposal, stop, plan.dtype.name, problem.clock.elapsed)


def estimate(
    model: Model, event: Passage, key: Key, *, proposal: Proposal | None = None, paths: int | None = None,
    rel_error: float | None = None, max_seconds: float | None = None, progress: bool | None = None,
    dtype: DTypeLike | None = None, max_steps: int | None = None, keep_paths: int = 0,
) -> Estimate:  # fmt: skip
    """The probability of `event` under `model`, with a standard error and any reasons to distrust it.

    The run stops at the first of `paths`, `rel_error` and `max_seconds` that is met; with none given, at 1%. The
    same key gives the same answer, unless the clock stops the run. An interrupt returns the estimate so far.

    Args:
        key: an integer or a JAX key.
        proposal: from `jaxis.proposals`; by default fixed or learned tilts are chosen, with as much effort
            as the run repays.
        max_seconds: includes design and training. Compilation may overrun it, and so may a first batch by a
            few seconds; if even that does not end, the call raises `JaxisError`.
        progress: whether to show a bar; by default after two seconds, in a terminal or a notebook.
        dtype: "float32" or "float64"; by default float64, or float32 for a long run if a trial shows it safe.
        max_steps: where to stop paths that are still undecided; by default, once arriving later is negligible.
        keep_paths: how many of the run's paths to keep, with their weights, in `Estimate.sample`.

    >>> result = jx.estimate(jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, b=1.0, n=25), key=0)
    >>> print(f"{result.probability:.0e}", result.warnings)
    3e-07 ()
    """
    limits, progress = Limits.read(paths, rel_error, max_seconds), read_progress(progress)
    keep_paths = whole("keep_paths", keep_paths, 0, 2**27)
    problem = Problem(model, event, dtype=dtype, max_steps=max_steps, clock=Clock(limits.max_seconds))
    study = Study(problem, key_words(key))
    plan = make_plan(study, proposal, limits, progress)
    sampler = Sampler(problem.runner(plan), derive(study.key, "paths"))
    result = complete(study, plan, sampler, limits, Tally(), progress)
    if keep_paths:
        problem.clock = Clock()
        result.sample = draw_paths(problem, plan, sampler.key, min(keep_paths, result.paths))
    warn(result.warnings)
    return result
