"""Each method's best plan for a problem, judged against all the evidence."""

import contextlib
import math
from collections.abc import Iterator
from concurrent.futures import wait
from typing import NamedTuple

import numpy as np

from jaxis._checks.audit import caveat, uncovered
from jaxis._checks.evidence import BLIND, Verdict
from jaxis._checks.fan import fan, fan_tilts
from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.training import train
from jaxis._events import Ruin
from jaxis._laws.custom import custom_parts
from jaxis._mixtures.auto import design, design_from, widen
from jaxis._numerics.pytree import Array
from jaxis._numerics.settings import Threads
from jaxis._numerics.stream import derive
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, direct
from jaxis._sampling.loop import Tally
from jaxis._shifts.design import design_mixture
from jaxis._simulation.budget import FIRST_ROUND, USUAL_ERROR, Budget, Forecast, longest_run
from jaxis._simulation.layout import cores
from jaxis._simulation.problem import Plan, Problem
from jaxis._splitting.horizon import may_put_back, put_back
from jaxis._splitting.in_time import design_splitting

_STRICTNESS = 4.0  # a design is held to a quarter of what a finished run may leave out
_MOST_PENALTY = 1e10  # nanoseconds: about what a policy takes on a small problem, compilation included
_UNPROVEN = 10.0  # the factor on a variance that rests on too few paths
_USUAL_LOG_MEAN = math.log(1e-6)  # decides only what is compiled ahead, and never the answer
_LESSONS = 2  # that a policy gets from fresh particles, if the evidence disputes it
_LESSON_COST = 4e9  # nanoseconds, with its pilots and its checks
_TIME_SHARES = (0.4, 0.65)  # of a time limit, after which no design is done again; not even one that is cut short
_TRIALS, _LONGEST_TRIAL = 5, 4e9  # of a plan, each four times the one before, and the nanoseconds of one


class Candidate(NamedTuple):
    """`expected` is None if no pilot reached the event. Its variance counts what the evidence shows a pilot to miss."""

    plan: Plan
    expected: Forecast | None = None
    is_sound: bool = False  # whether its run would end with no warning
    is_disputed: bool = True  # whether its run would hardly visit a part of the event, or nothing can yet tell
    is_cut_short: bool = False  # whether that part arrives after the last step, and paths could be run for longer
    penalty: float = 0.0  # nanoseconds that it is worth to have a plan which is not disputed

    def rank(self, budget: Budget) -> tuple[bool, float]:
        """The less, the better."""
        work = math.inf if self.expected is None else self.expected.work
        return not self.is_sound, work / (budget.rel_error or USUAL_ERROR) ** 2 + self.penalty


def judged(witnesses: Witnesses, budget: Budget, plan: Plan, expected: Forecast | None) -> Candidate:
    """A gap that is too small for a warning still lowers every estimate, by up to about a standard error.

    So a plan is charged for the paths that would close it, and a method that leaves none may be worth its design.
    No witness can make a plan sound whose pilot is unreliable, so the time for a full inquiry goes to the next method.
    """
    if expected is None:
        return Candidate(plan)
    verdict = witnesses.verdict(plan, expected, briefly=not expected.reliable)
    if verdict.log_exact is not None:
        exact = expected._replace(log_mean=verdict.log_exact, support=math.inf)
        expected = expected if expected.falls_short_of(exact) else expected._replace(log_mean=exact.log_mean)
    run = budget.expected_run(expected)
    is_late = _is_cut_short(witnesses, plan, verdict, run.log_mean + math.log(run.rel_error / _STRICTNESS))
    lacking = max(verdict.paths_needed(run, _STRICTNESS) - run.paths, 0)
    variance = expected.relative_variance * (1 if expected.reliable else _UNPROVEN)
    needed = verdict.paths_needed(run)
    honest = expected._replace(relative_variance=max(variance, needed * run.rel_error**2))
    is_in_reach = bool(expected.reliable and not is_late and needed <= longest_run(run.paths))
    is_sound = is_in_reach and verdict.doubt(budget.expected_run(honest)) is None
    is_unheard = not expected.reliable and verdict.resolution(run.log_mean) > BLIND
    is_disputed = is_late or lacking > 0 or is_unheard
    return Candidate(plan, honest, is_sound, is_disputed, is_late, min(lacking * expected.cost, _MOST_PENALTY))


def _is_cut_short(witnesses: Witnesses, plan: Plan, verdict: Verdict, log_allowed: float) -> bool:
    """Whether arrivals go on after the step at which its design had them fade."""
    if witnesses.problem.max_steps is not None or verdict.log_late <= log_allowed:
        return False
    if witnesses.has_geometry(plan.proposal):
        return witnesses.geometry.horizon.log_bound < 0
    return may_put_back(witnesses.problem, plan.last)


def trial(problem: Problem, plan: Plan, key: Array, count: int | None = None) -> Forecast | None:
    """From a short run; by default, of one block of lanes."""
    runner = problem.runner(plan)
    summary = Tally().add(runner.summaries(key, 0, count or runner.lanes)).summary
    cost = problem.path_cost(plan.proposal, summary.steps / summary.paths)
    figures = summary.relative_variance, cost, summary.typical, summary.variance_ess, summary.log_mean
    return Forecast(*figures) if summary.hits else None


@contextlib.contextmanager
def _working_ahead(witnesses: Witnesses) -> Iterator[None]:
    """While this thread searches the event, others compile the kernels; a fault there is met again later.

    After a neighbour they are compiled already, and the exploring paths are begun instead.
    """
    problem = witnesses.problem
    if cores() > 1 and witnesses.neighbour.boundary is not None:
        with witnesses.fan_paths.running_ahead():
            yield
        return
    if cores() == 1 or custom_parts(problem.model):
        yield
        return
    with Threads(2) as thread:
        compiling = thread.submit(lambda: problem.runner(Plan(direct(problem.model), None)).compile())
        if _may_need_the_ladder(witnesses):
            thread.submit(lambda: witnesses.explorer.directions)
        witnesses.geometry.survey  # noqa: B018
        wait([compiling])
        yield


def _may_need_the_ladder(witnesses: Witnesses) -> bool:
    """A guess, made before the probability is known."""
    problem, rng = witnesses.problem, np.random.default_rng(0)
    if is_gaussian(problem.model) and problem.rule.once:
        return False
    if isinstance(problem.event, Ruin) and (problem.is_iid or problem.event.n1 is None):
        return False
    return problem.event.n1 is None or fan_tilts(witnesses.geometry, _USUAL_LOG_MEAN, rng) is None


def fixed_tilts(witnesses: Witnesses, budget: Budget, key: Array) -> Candidate:
    """From the neighbour's if they serve. What a fan disputes is a gap between atoms, which more atoms close."""
    geometry, neighbour = witnesses.geometry, witnesses.neighbour

    def audited(proposal: Proposal, expected: Forecast | None) -> Candidate:
        found = judged(witnesses, budget, Plan(proposal, geometry.horizon.last), expected)
        if expected is None or found.is_disputed:
            return found
        doubt = uncovered(geometry, proposal, budget.expected_run(expected), key) or caveat(geometry, proposal)
        return found._replace(is_sound=False) if doubt else found

    def designed() -> Candidate:
        if (inherited := neighbour.mixture_for(geometry)) is None:
            return audited(*design(geometry, key, budget))
        return audited(*design_from(geometry, inherited, key, budget._replace(runs=neighbour.runs)))

    with _working_ahead(witnesses):
        found = designed()
    if (found.is_disputed or not found.is_sound) and geometry.search_afresh():
        found = designed()
    mixture, wider = found.plan.proposal, derive(key, "widen")
    if not (found.expected and found.is_disputed and witnesses.fan_paths.used and isinstance(mixture, FiniteMixture)):
        return found
    if (wide := fan(geometry, found.expected.log_mean, np.random.default_rng(wider))) is None:
        return found
    return min(audited(*widen(geometry, mixture, wide, wider, budget)), found, key=lambda one: one.rank(budget))


def shifts(witnesses: Witnesses, budget: Budget, key: Array) -> Candidate:
    problem, last = witnesses.problem, witnesses.problem.asked_last
    mixture, expected = design_mixture(witnesses.noise(last), problem.model.shape, derive(key, "shifts"), budget)
    plan = Plan(mixture, last)
    return Candidate(plan) if expected is None else _tried(witnesses, budget, key, plan, expected)


def learned_tilts(
    witnesses: Witnesses, budget: Budget, key: Array, *, progress: bool | None = False, follows: bool = False
) -> Candidate:
    """From the neighbour's if they can drive this problem. If it `follows`, the ladder follows straight paths."""
    explorer, tilts, found = witnesses.explorer, witnesses.neighbour.tilts, []
    event = witnesses.problem.event
    if follows:
        explorer = explorer.following(witnesses.geometry.hints(None))
    tilts = tilts if tilts is not None and tilts.is_shaped_like(explorer.blank) else None
    for lesson in range(1 + _LESSONS):
        trained = train(
            explorer, derive(key, "train", lesson), budget, start=tilts, progress=progress, taught=lesson > 0
        )
        found.append(judged(witnesses, budget, trained.plan, trained.expected))
        is_late = witnesses.problem.clock.spent(_TIME_SHARES[found[-1].is_cut_short])
        if trained.expected is None or not found[-1].is_disputed or is_late:
            break
        honest = found[-1].expected or trained.expected
        if found[-1].is_sound and budget.nanoseconds(honest) < 2 * budget.nanoseconds(trained.expected) + _LESSON_COST:
            break
        tilts = trained.tilts
        if found[-1].is_cut_short:
            tilts = tilts._replace(last=np.int32(put_back(event, trained.plan.last) or event.n1 or 0))
    return min(found, key=lambda one: one.rank(budget))


def _tried(witnesses: Witnesses, budget: Budget, key: Array, plan: Plan, expected: Forecast | None = None) -> Candidate:
    """Judged after ever longer trials, until its variance is known. Calls of an external function are too dear."""
    for count in FIRST_ROUND * 4 ** np.arange(0 if witnesses.problem.is_external else _TRIALS):
        if expected is not None and (expected.reliable or count * expected.cost > _LONGEST_TRIAL):
            break
        expected = trial(witnesses.problem, plan, derive(key, "trial", count), int(count))
        if expected is None or witnesses.problem.clock.spent(0.5):
            break
    return judged(witnesses, budget, plan, expected)


def doob_tilts(witnesses: Witnesses, budget: Budget, key: Array) -> Candidate:
    """The problem must have a `solution`."""
    assert witnesses.solution is not None
    plan = Plan(tilts := witnesses.solution.tilts, int(tilts.last) or None)
    return _tried(witnesses, budget, key, plan, trial(witnesses.problem, plan, derive(key, "trial")))


def splitting_in_time(witnesses: Witnesses, budget: Budget, key: Array) -> Candidate:
    plan = design_splitting(witnesses.problem, derive(key, "in time"), min(budget.rel_error or 1, USUAL_ERROR))
    found = _tried(witnesses, budget, key, plan)
    if not found.is_cut_short or witnesses.problem.clock.spent(_TIME_SHARES[1]):
        return found
    last = put_back(witnesses.problem.event, plan.last)
    return _tried(witnesses, budget, key, Plan(plan.proposal._replace(last=np.int32(last or 0)), last))


def splitting_in_the_noise(witnesses: Witnesses, budget: Budget, key: Array) -> Candidate:
    last = witnesses.problem.asked_last
    return _tried(witnesses, budget, key, Plan(witnesses.noise(last).splitting(), last))
