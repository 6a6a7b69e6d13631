"""`expectation`: the mean of a function given the event, and over it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxis._checks.witnesses import Witnesses
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage
from jaxis._io.progress import read_progress
from jaxis._io.text import Tabular, show
from jaxis._laws.base import Model
from jaxis._numerics.blocks import in_blocks
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._processes.interface import as_seen, observed_form
from jaxis._sampling.limits import Limits
from jaxis._sampling.result import Estimate, headline
from jaxis._simulation.clock import Clock
from jaxis._simulation.kernel import Position
from jaxis._simulation.problem import WIDE, Problem
from jaxis._tasks.averaging import Averager
from jaxis._tasks.estimate import make_plan
from jaxis._tasks.step_check import Reading, with_step_checked
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.indexing import with_soundness
from jaxis._tracing.lookup import with_tables
from jaxis._tracing.traced import Traced


@dataclass(frozen=True, repr=False)
class Expectation(Tabular):
    """E[f given the event] and its standard error, both shaped like f, and the `estimate` of its probability.

    Attributes:
        total, total_std_error: E[f; the event], which counts 0 where it does not happen, as for a price.
        stop_reason: "rel_error", "max_seconds" or "interrupted".
    """

    value: float | np.ndarray
    std_error: float | np.ndarray
    estimate: Estimate
    warnings: tuple[str, ...]
    total: float | np.ndarray = math.nan
    total_std_error: float | np.ndarray = math.nan

    @property
    def stop_reason(self) -> str:
        return self.estimate.stop_reason

    def _rows(self) -> dict[str, str]:
        shown = {"value": show(self.value, 6), "std_error": show(self.std_error, 6)}
        total = f"{show(self.total, 6)} ± {show(self.total_std_error, 2)}"
        return shown | {"total": total, "probability": headline(self.estimate), "stopped on": self.stop_reason}


@jax.jit
def _at_ends(f: Traced, seen: Tree, time: Array) -> Array:
    values, sound = jax.vmap(f, -1, -1)(seen, time)
    return jnp.where(sound, values, np.nan).reshape(-1, len(time))


class _Function:
    def __init__(self, f: Callable[..., ArrayLike], model: Model) -> None:
        if not callable(f):
            raise JaxisError(f"f must be a function of the state and the time, such as lambda s, n: s; got {f!r:.80}.")
        self._model = model
        with using(WIDE), explain_tracing("f", "a state and a time n"):
            examples = observed_form(model), jax.ShapeDtypeStruct((), np.int64)
            plain = Traced(lambda x, n: jnp.asarray(with_tables(f)(*as_seen(model, x, n)), WIDE), *examples)
            self._traced, self.shape = with_soundness(plain), jax.eval_shape(plain, *examples).shape

    def __call__(self, at: Position) -> np.ndarray:
        """Coordinates by paths."""
        if not len(at.time):
            return np.zeros((math.prod(self.shape), 0))
        with using(WIDE):
            values = in_blocks(_at_ends, 4096, self._traced, at.sum, at.time, axis=-1)
        for k in np.flatnonzero(~np.isfinite(values).all(0))[:1]:
            seen, time = as_seen(self._model, jax.tree.map(lambda leaf, k=k: leaf[..., k], at.sum), at.time[k])
            when = f"n={time}" if isinstance(time, np.integer) else f"t={time:.6g}"
            raise JaxisError(
                f"f returned NaN or infinity, or indexed past a table, at {when} in the state "
                f"{show(seen)}; define it there."
            )
        return values


def _solve(
    problem: Problem, f: Callable[..., ArrayLike], key: Array, limits: Limits, progress: bool | None
) -> tuple[Expectation, np.ndarray]:
    """And the sizes against which its errors are judged."""
    witnesses, function = Witnesses(problem, key), _Function(f, problem.model)
    plan = make_plan(witnesses, None, limits, progress, for_means=True)
    averager = Averager(witnesses, plan, function, math.prod(function.shape), limits)
    found = averager.run(progress)
    if not found.hits:
        raise JaxisError(
            f"None of {found.paths:,} paths hit the event, so there is no mean given it; check it with estimate."
        )
    means, objections = averager.conclude("the values of f")
    chance = math.exp(averager.summary.log_mean)
    figures = means.value, means.error, chance * means.value, chance * means.total_error
    value, error, total, total_error = (figure.reshape(function.shape)[()] for figure in figures)
    return Expectation(value, error, found, found.warnings or objections, total, total_error), means.size


def expectation(
    model: Model, event: Passage, f: Callable[..., ArrayLike], key: Key,
    *, rel_error: float | None = None, max_seconds: float | None = None, progress: bool | None = None,
) -> Expectation:  # fmt: skip
    """E[f(state, time) given the event], where the state is what the event sees at the time when it happens.

    `f` returns a number or an array, and is written in `jax.numpy`. The run stops after `max_seconds`, or when every
    standard error is within `rel_error` of its value or its total; with neither, at 1%. A value near 0 is judged
    against a third of the standard deviation of f instead. An interrupt returns the means so far.

    >>> tail = jx.Tail(lambda mu: mu, b=1.0, n=25)
    >>> round(float(jx.expectation(jx.Normal(0.0, 1.0), tail, lambda s, n: s, key=0).value))
    26
    """
    limits, progress, words = Limits.read(None, rel_error, max_seconds), read_progress(progress), key_words(key)
    problem, units = Problem(model, event, dtype=WIDE, clock=Clock(limits.max_seconds)), []

    def read(solved: tuple[Expectation, np.ndarray]) -> Reading:
        (result, size), found = solved, solved[0].estimate
        units.append(found.log_probability)
        chance = math.exp(found.log_probability - units[0])
        value, error = np.append(result.value, chance), np.append(result.std_error, chance * found.rel_error)
        return Reading(value, error, np.append(size, chance), not result.warnings, found.stop_reason == "interrupted")

    solve = lambda step, limits, clock: _solve(problem.with_step(step, clock), f, derive(words, step), limits, progress)
    first = lambda: _solve(problem, f, words, limits, progress)
    (result, _), check = with_step_checked(solve, read, problem.timing.step, limits, problem.clock, first)
    result.estimate.checks += check.checks
    result = replace(result, warnings=result.warnings + check.warnings)
    warn(result.warnings)
    return result
