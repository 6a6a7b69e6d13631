"""`estimate`: from a model and an event to a probability."""

import functools
import math
from collections.abc import Callable

from numpy.typing import DTypeLike

from jaxis._checks.evidence import with_error
from jaxis._checks.findings import examine
from jaxis._checks.witnesses import Witnesses
from jaxis._errors import warn
from jaxis._events import Passage
from jaxis._io.progress import read_progress
from jaxis._laws.base import Model
from jaxis._mixtures.ruins import has_light_weights, is_long_ruin
from jaxis._numerics.arguments import whole
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import method_of
from jaxis._sampling.candidates import trial
from jaxis._sampling.choice import choose, read_method
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally, sample
from jaxis._sampling.result import Estimate, evidence_of
from jaxis._simulation.budget import DEAR_ROUND, FIRST_ROUND, SHORT_ROUND, Budget
from jaxis._simulation.clock import Clock
from jaxis._simulation.paths import draw_paths
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.summary import Summary
from jaxis._simulation.width import choose_width
from jaxis._tasks.step_check import Reading, with_step_checked
from jaxis._tracing.external import Ledger, OutOfCalls

_PATIENCE = 4e9  # nanoseconds without a hit, after which a run gives up
_MOST_PATIENCE = 2**21  # paths
_DEAR_PATH = 1e5  # nanoseconds, at which a first round of the usual size takes about a second
_FEWEST_CALLS = 100
_LARGEST_LOG = 300.0
_DESIGN_TIME = 0.3  # the share of a time limit after which fixed tilts are refined no further


def read_ledger(max_calls: int | None) -> Ledger:
    return Ledger(None if max_calls is None else whole("max_calls", max_calls, _FEWEST_CALLS))


def budget_of(limits: Limits, clock: Clock, *, is_narrow: bool = False) -> Budget:
    deadline = clock.began + _DESIGN_TIME * clock.seconds
    return Budget(limits.rel_error, limits.paths, limits.max_seconds, deadline, is_narrow=is_narrow)


def make_plan(
    witnesses: Witnesses, proposal: Proposal | None, limits: Limits, progress: bool | None = None, method: str = "auto",
    *, for_means: bool = False,
) -> Plan:  # fmt: skip
    """The proposal, the last step and the float width of a run."""
    problem, budget = witnesses.problem, budget_of(limits, witnesses.problem.clock, is_narrow=not for_means)
    if proposal is None:
        plan, expected, *_ = choose(witnesses, budget, method, progress)
    else:
        plan = Plan(proposal, witnesses.last_for(problem.check(proposal)))
        expected = (
            trial(problem, plan, derive(witnesses.key, "trial"))
            if problem.dtype is None and not problem.is_external
            else None
        )
    if expected is None:
        return plan._replace(dtype=plan.dtype if problem.dtype is None else problem.dtype)
    run = budget.nanoseconds(expected), budget.expected_run(expected).rel_error
    return plan._replace(dtype=choose_width(problem, plan, derive(witnesses.key, "width"), *run))


def _longest_cost(problem: Problem, plan: Plan) -> float:
    return problem.path_cost(plan.proposal, plan.last or problem.event.n1 or math.inf)


def _first_round(witnesses: Witnesses, plan: Plan) -> int:
    if witnesses.has_geometry(plan.proposal) and is_long_ruin(witnesses.geometry, plan):
        return SHORT_ROUND
    is_dear = method_of(plan.proposal) == "learned tilts" and _longest_cost(witnesses.problem, plan) > _DEAR_PATH
    return DEAR_ROUND if is_dear else FIRST_ROUND


def _paths_needed(witnesses: Witnesses, plan: Plan, limits: Limits, seen: Summary) -> float:
    """Before a run that has given `seen` may stop on its precision."""
    run = with_error(seen, max(seen.rel_error, limits.rel_error or 0))
    needed = witnesses.verdict(plan, seen).paths_needed(run) if seen.hits else 0.0
    if _first_round(witnesses, plan) == SHORT_ROUND and not has_light_weights(witnesses.geometry, plan, seen.log_mean):
        return max(needed, FIRST_ROUND)
    return needed


def _within_calls(witnesses: Witnesses, plan: Plan, limits: Limits, done: int) -> Limits:
    """With no more paths than `max_calls` leaves, at one call each, once the evidence is paid for."""
    if (ledger := witnesses.problem.ledger).most is None:
        return limits
    witnesses.noise(plan.last).sources()
    if (affordable := done + int(ledger.left) + ledger.prepaid) < 2:
        raise OutOfCalls.of(ledger.most)
    return limits._replace(paths=min(affordable, limits.paths or affordable))


def finish(
    witnesses: Witnesses, plan: Plan, sampler: Sampler, limits: Limits, tally: Tally, progress: bool | None = False
) -> Estimate:
    """Samples on from `tally` until a limit is met, and examines the result."""
    problem = witnesses.problem
    patience = int(min(_MOST_PATIENCE, _PATIENCE / _longest_cost(problem, plan)))
    least = functools.partial(_paths_needed, witnesses, plan, limits)
    if not tally.summary.paths:
        tally = tally._replace(target=int(sampler.share(lambda: _first_round(witnesses, plan))))
    allowed = _within_calls(witnesses, plan, limits, tally.summary.paths)
    tally, stop = sample(sampler, allowed, tally, patience, least, progress)
    stop = "max_calls" if stop == "paths" and allowed != limits else stop
    findings = examine(witnesses, plan, tally.summary, stop, limits.rel_error)
    return Estimate(tally, findings, plan.proposal, stop, plan.dtype.name, problem.clock.elapsed)


def _reading(result: Estimate, log_unit: float) -> Reading:
    value = math.exp(min(result.log_probability - log_unit, _LARGEST_LOG))
    return Reading(value, value * result.rel_error, value, not result.warnings, result.stop_reason == "interrupted")


def _with_step_checked(
    witnesses: Witnesses, limits: Limits, first: Callable[[], Estimate], solve: Callable[[Witnesses, Limits], Estimate],
    *, refines: bool,
) -> Estimate:  # fmt: skip
    """The `first` result; for a diffusion, with what is known of its bias, and at a finer step if that `refines`."""
    problem, units = witnesses.problem, []

    def read(result: Estimate) -> Reading:
        units.append(result.log_probability if result.hits else 0.0)
        return _reading(result, units[0])

    def at_step(step: float, limits: Limits, clock: Clock) -> Estimate:
        return solve(Witnesses(problem.with_step(step, clock), derive(witnesses.key, step)), limits)

    result, check = with_step_checked(at_step, read, problem.timing.step, limits, problem.clock, first, refines=refines)
    if problem.timing.step is None:
        return result
    tally, found = evidence_of(result)
    found = found._replace(sentences=found.sentences + check.warnings, checks=found.checks + check.checks)
    return Estimate(
        tally, found, result.proposal, result.stop_reason, result.dtype, problem.clock.elapsed, result.sample
    )


def _solve(
    witnesses: Witnesses, limits: Limits, proposal: Proposal | None = None, method: str = "auto",
    progress: bool | None = False, keep_paths: int = 0,
) -> Estimate:  # fmt: skip
    problem, plan = witnesses.problem, make_plan(witnesses, proposal, limits, progress, method)
    sampler = Sampler(problem.runner(plan), derive(witnesses.key, "paths"))
    result = finish(witnesses, plan, sampler, limits, Tally(), progress)
    if keep_paths:
        clock, problem.clock = problem.clock, Clock()
        result.sample = draw_paths(problem, plan, sampler.key, min(keep_paths, result.paths))
        problem.clock = clock
    return result


def complete(
    witnesses: Witnesses, plan: Plan, sampler: Sampler, limits: Limits, tally: Tally, progress: bool | None = False
) -> Estimate:
    """`finish`, and then for a diffusion the check of its step."""
    first = functools.partial(finish, witnesses, plan, sampler, limits, tally, progress)
    return _with_step_checked(witnesses, limits, first, _solve, refines=False)


def estimate(
    model: Model, event: Passage, key: Key, *, proposal: Proposal | None = None, paths: int | None = None,
    rel_error: float | None = None, max_seconds: float | None = None, progress: bool | None = None,
    dtype: DTypeLike | None = None, max_steps: int | None = None, keep_paths: int = 0, method: str = "auto",
    max_calls: int | None = None,
) -> Estimate:  # fmt: skip
    """The probability of `event` under `model`, with a standard error and any reasons to distrust it.

    The run stops at the first of `paths`, `rel_error` and `max_seconds` that is met; with none given, at 1%. The
    same key gives the same answer, unless the clock stops the run. An interrupt returns the estimate so far.

    Args:
        key: an integer or a JAX key.
        proposal: from `jaxis.proposals`; by default one is designed, with as much effort as the run repays.
        method: "tilts" or "splitting"; by default whichever is the sooner, among those that pass their checks.
        max_seconds: includes design and training. Compilation may overrun it, and so may a first batch by a
            few seconds; if even that does not end, the call raises `JaxisError`.
        progress: whether to show a bar; by default after two seconds, in a terminal or a notebook.
        dtype: "float32" or "float64"; by default float64, or float32 for a long run if a trial shows it safe.
        max_steps: where to stop paths that are still undecided; by default, once arriving later is negligible.
        max_calls: the most points at which an `external` function is called, design and checks included.
        keep_paths: how many of the run's paths to keep, with their weights, in `Estimate.sample`.

    >>> result = jx.estimate(jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, b=1.0, n=25), key=0)
    >>> print(f"{result.probability:.0e}", result.warnings)
    3e-07 ()
    """
    limits, progress = Limits.read(paths, rel_error, max_seconds), read_progress(progress)
    keep_paths = whole("keep_paths", keep_paths, 0, 2**27)
    problem = Problem(
        model, event, dtype=dtype, max_steps=max_steps, clock=Clock(limits.max_seconds), ledger=read_ledger(max_calls)
    )
    witnesses = Witnesses(problem, key_words(key))
    options = {"method": read_method(method, proposal), "progress": progress, "keep_paths": keep_paths}
    solve = functools.partial(_solve, **options)  # type: ignore[arg-type]
    first = functools.partial(solve, witnesses, limits, proposal)
    result = _with_step_checked(witnesses, limits, first, solve, refines=proposal is None)
    warn(result.warnings)
    return result
