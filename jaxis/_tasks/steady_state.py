"""`steady_state`: the long-run share of the time that a process spends in a set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxis._continuous.lowering import lower
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage
from jaxis._io.progress import progress_bar, read_progress
from jaxis._io.text import Tabular, digits_for, from_log
from jaxis._laws.base import Model
from jaxis._laws.checks import check_model
from jaxis._long_run.plain import LANES, Plain
from jaxis._long_run.survey import Survey
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._processes.interface import is_continuous, reads_the_step
from jaxis._processes.process import Process
from jaxis._sampling.limits import Limits
from jaxis._simulation.budget import USUAL_ERROR
from jaxis._simulation.clock import Clock, Overdue
from jaxis._simulation.problem import WIDE, Problem
from jaxis._tasks.cycles import rate_by_cycles
from jaxis._tasks.step_check import Reading, with_step_checked
from jaxis._tracing.lookup import with_tables

_COMMON = 0.5  # of the plain chains. If so many enter the set in one window, they measure it well enough themselves.


@dataclass(frozen=True, repr=False)
class SteadyState(Tabular):
    """A long-run share of the time, as its `probability`, with a `std_error`.

    Attributes:
        log_probability, rel_error: stay right where those underflow.
        stop_reason: "rel_error", "max_seconds", "no_hits", "interrupted", or "unsettled".
        warnings: if no steady state is found, `probability` is NaN and a sentence says why.
        checks: sentences that say what looked for a missed way in, and for the bias of a diffusion's step.
    """

    probability: float
    std_error: float
    log_probability: float
    rel_error: float
    stop_reason: str
    warnings: tuple[str, ...]
    checks: tuple[str, ...]

    def _rows(self) -> dict[str, str]:
        shown = "not found"
        if math.isfinite(self.log_probability) and self.rel_error < math.inf:
            error = from_log(self.log_probability + math.log(self.rel_error), 2)
            shown = f"{from_log(self.log_probability, digits_for(self.rel_error))} ± {error}"
        return {"share of the time": shown, "stopped on": self.stop_reason}


def _result(
    log_share: float, rel_error: float, stop: str, warnings: tuple[str, ...] = (), checks: tuple[str, ...] = ()
) -> SteadyState:
    share = math.exp(log_share)
    error = share * rel_error if rel_error < math.inf else math.inf
    return SteadyState(share, error, log_share, rel_error, stop, warnings, checks)


def _unsettled(survey: Survey) -> SteadyState:
    if survey.is_hurried:
        sentence = (
            f"max_seconds ran out after {survey.burn_in:,} steps, before the process had forgotten its start, so it is "
            "not known to have a steady state; allow more time."
        )
        return _result(math.nan, math.inf, "max_seconds", (sentence,))
    sentence = (
        f"The process has no steady state that runs of {survey.burn_in:,} steps can show: {survey.doubt}. Check "
        "that it is stable, and leave counters and clocks out of its state; else use estimate with a horizon."
    )
    return _result(math.nan, math.inf, "unsettled", (sentence,))


def _by_plain_chains(survey: Survey, limits: Limits) -> SteadyState:
    def share() -> tuple[float, float]:
        inside, time = (part / part.sum() for part in (survey.account.inside, survey.account.time))
        error = math.hypot(float(np.linalg.norm(inside - time)), 1 / survey.account.steps.sum())
        return math.log(survey.account.inside.sum() / survey.account.time.sum()), error

    stop = "rel_error"
    try:
        while share()[1] > (limits.rel_error or 0) and not survey.doubt:
            if survey.plain.problem.clock.spent():
                stop = "max_seconds"
                break
            survey.measure()
    except Overdue:
        stop = "max_seconds"
    except KeyboardInterrupt:
        stop = "interrupted"
    return _result(*share(), stop)


def _solve(problem: Problem, key: Array, limits: Limits, progress: bool | None) -> SteadyState:
    with progress_bar(progress, unit=" steps", unit_scale=True) as bar:
        survey = Survey(Plain(problem, derive(key, "plain"), stops=False), bar)
        survey.settle()
        if survey.doubt:
            return _unsettled(survey)
        survey.measure()
        account = survey.account
        is_common = np.count_nonzero(account.inside) > _COMMON * LANES or not account.visits.any()
        times = account.time.sum(), account.inside.sum() if is_common else math.inf
        survey.stir(times, limits.rel_error or USUAL_ERROR)
        if survey.doubt:
            return _unsettled(survey)
        if is_common:
            result = _by_plain_chains(survey, limits)
            return _unsettled(survey) if survey.doubt else result
    rate = rate_by_cycles(survey, derive(key, "cycles"), limits, progress)
    if survey.doubt:
        return _unsettled(survey)
    log_rest = -float(np.logaddexp(0, rate.log_value))  # the rate is the odds of being in the set
    error = rate.rel_error * math.exp(log_rest)
    return _result(rate.log_value + log_rest, error, rate.stop_reason, rate.warnings, rate.checks)


def _check_process(model: Model) -> None:
    if not (is_continuous(model) or isinstance(model, Process)):
        raise JaxisError(
            f"steady_state needs a Process, a JumpProcess or a Diffusion, since the sums of {model!r:.60} never "
            "settle; write the state that does as a Process, as in Process(0.0, noise, lambda x, e, n: 0.9 * x + e)."
        )


def steady_state(
    model: Model, reach: Callable[[Tree], Any], key: Key,
    *, rel_error: float | None = None, max_seconds: float | None = None, progress: bool | None = None,
) -> SteadyState:  # fmt: skip
    """The long-run share of the time with `reach(x) >= 0`, for a `Process`, a `JumpProcess` or a `Diffusion`.

    That is an unavailability, or the chance of a loss or a long wait. No state needs to regenerate. The run stops at
    `rel_error` or after `max_seconds`; with neither, at 1%. An interrupt returns the estimate so far.

    >>> queue = jx.JumpProcess(0, [1, -1], lambda x: [1.0, 4.0 * (x > 0)])
    >>> print(f"{jx.steady_state(queue, lambda x: x - 15, key=0).probability:.0e}")
    9e-10
    """
    limits, progress, words = Limits.read(None, rel_error, max_seconds), read_progress(progress), key_words(key)
    clock, model = Clock(limits.max_seconds), check_model(model)
    _check_process(model)
    if not callable(reach):
        raise JaxisError(f"reach must be a function of the state alone, such as lambda x: x - 10; got {reach!r:.80}.")
    event = Passage(lambda x, t: with_tables(reach)(x))

    def problem_at(step: float | None, clock: Clock) -> Problem:
        lowered = lower(model, event, step, stops=False)
        problem = Problem(lowered.model, lowered.event, dtype=WIDE, clock=clock)
        problem.timing = lowered.timing
        return problem

    problem = problem_at(None, clock)
    with using(WIDE):
        if not problem.timing.is_homogeneous or reads_the_step(model):
            raise JaxisError(
                "The model changes with the time, so it has no steady state; if it is periodic, keep its phase in the "
                "state and let no function read the time."
            )
    solve = lambda step, limits, clock: _solve(problem_at(step, clock), derive(words, step), limits, progress)
    read = lambda r: Reading(r.probability, r.std_error, r.probability, not r.warnings, r.stop_reason == "interrupted")
    first = lambda: _solve(problem, words, limits, progress)
    result, check = with_step_checked(solve, read, problem.timing.step, limits, clock, first)
    result = replace(result, warnings=result.warnings + check.warnings, checks=result.checks + check.checks)
    warn(result.warnings)
    return result
