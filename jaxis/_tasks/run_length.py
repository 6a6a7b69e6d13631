"""`run_length`: the mean step or time at which an event is decided."""

import math
from dataclasses import replace

from jaxis._errors import warn
from jaxis._events import Decided, Passage
from jaxis._io.progress import read_progress
from jaxis._laws.base import Model
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._processes.interface import is_continuous
from jaxis._sampling.limits import Limits
from jaxis._simulation.clock import Clock
from jaxis._simulation.problem import Problem
from jaxis._tasks.hazard import RunLength, mean_step, provisional
from jaxis._tasks.lifetime import lifetime
from jaxis._tasks.step_check import Reading, with_step_checked


def mean_time(problem: Problem, key: Array, limits: Limits, progress: bool | None) -> RunLength:
    found = lifetime(problem, key, limits, progress)
    if found.doubt is None:
        mean, error, bias = map(float, found[:3])
        return RunLength(mean, error, bias, found.steps, found.paths, found.warnings, found.stop_reason)
    if found.stop_reason in ("max_seconds", "interrupted"):
        return provisional(found.mean, found.mean, found.steps, found.paths, found.stop_reason)
    sentence = (
        f"The mean time may be infinite: some paths are undecided, and {found.doubt}. The mean is at least "
        f"{found.mean:.3g}. Give the event a horizon or a second boundary."
    )
    return RunLength(math.inf, math.inf, math.inf, found.steps, found.paths, (sentence,), found.stop_reason)


def solve_length(problem: Problem, key: Array, limits: Limits, progress: bool | None) -> RunLength:
    """Of a problem whose event is `Decided`; for a diffusion, with the check of its step."""
    route = mean_time if is_continuous(problem.given[0]) else mean_step
    solve = lambda step, limits, clock: route(problem.with_step(step, clock), derive(key, step), limits, progress)
    read = lambda r: Reading(r.mean, r.std_error, r.mean or 1.0, not r.warnings, r.stop_reason == "interrupted")
    first = lambda: route(problem, key, limits, progress)
    result, check = with_step_checked(solve, read, problem.timing.step, limits, problem.clock, first)
    bias = result.bias_bound + (check.bias * result.mean if check.bias else 0.0)
    return replace(result, bias_bound=bias, warnings=result.warnings + check.warnings)


def run_length(
    model: Model, event: Passage, key: Key,
    *, rel_error: float | None = None, max_seconds: float | None = None, progress: bool | None = None,
) -> RunLength:  # fmt: skip
    """The mean of the step, or of the real time, at which `event` is decided: reached, given up, or at its horizon.

    That is a chart's average run length, a sequential test's expected sample size, or a mean time to failure. A mean of
    1e9 costs about what a probability of 1e-9 does. The run stops at `rel_error` or after `max_seconds`; with neither,
    at 1%. An interrupt returns what is known so far.

    >>> cusum = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
    >>> print(f"{jx.run_length(cusum, jx.Ruin(20), key=0).mean:.0e}")
    3e+09
    """
    limits, progress = Limits.read(None, rel_error, max_seconds), read_progress(progress)
    problem = Problem(model, Decided(event), clock=Clock(limits.max_seconds))
    result = solve_length(problem, key_words(key), limits, progress)
    warn(result.warnings)
    return result
