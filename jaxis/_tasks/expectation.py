"""`expectation`: the mean of a function given the event.

With the weights w of the paths that hit, it is the ratio Σ w f / Σ w. The two sums come from the same paths, so its
variance is that of the mean of w (f - value), over the squared probability.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxis._checks.witnesses import Witnesses
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage
from jaxis._io.text import Tabular
from jaxis._laws.base import Model
from jaxis._numerics.blocks import in_blocks
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._processes.interface import named, observed_form
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally, sample
from jaxis._sampling.moments import Moments
from jaxis._sampling.result import Estimate, headline
from jaxis._simulation.budget import FIRST_ROUND, ExpectedRun
from jaxis._simulation.clock import Clock
from jaxis._simulation.kernel import Position
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.running import Runner, show
from jaxis._simulation.summary import Summary, summarise
from jaxis._tasks.estimate import complete, make_plan
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.indexing import with_soundness
from jaxis._tracing.lookup import with_tables
from jaxis._tracing.traced import Traced

_NEAR_ZERO = 0.3  # standard deviations of f: a value nearer to 0 is measured to a share of this instead
_KNOWN_VARIANCE = 20  # effective paths behind the variance
_HEAVY_TAILED = 5
_LONGEST = 16  # times the paths for the wanted precision, that are spent on an unknown variance or a second opinion
_PATIENCE = 2**18  # paths without a hit
_SLICE = 2**18  # paths whose ends are held at a time


@dataclass(frozen=True, repr=False)
class Expectation(Tabular):
    """E[f given the event] and its standard error, both shaped like f, and the `estimate` of its probability."""

    value: float | np.ndarray
    std_error: float | np.ndarray
    estimate: Estimate
    warnings: tuple[str, ...]

    def _rows(self) -> dict[str, str]:
        shown = {"value": show(self.value, 6), "std_error": show(self.std_error, 6)}
        return shown | {"probability": headline(self.estimate)}


@jax.jit
def _at_ends(f: Traced, seen: Tree, time: Array) -> Array:
    values, sound = jax.vmap(f, -1, -1)(seen, time)
    return jnp.where(sound, values, np.nan).reshape(-1, len(time))


class _Function:
    def __init__(self, f: Callable[..., ArrayLike], model: Model) -> None:
        if not callable(f):
            raise JaxisError(f"f must be a function of the state and the time, such as lambda s, n: s; got {f!r:.80}.")
        with using(WIDE), explain_tracing("f", "a state and a time n"):
            examples = observed_form(model), jax.ShapeDtypeStruct((), np.int64)
            plain = Traced(lambda x, n: jnp.asarray(with_tables(f)(named(model, x), n), WIDE), *examples)
            self._traced, self.shape = with_soundness(plain), jax.eval_shape(plain, *examples).shape

    def __call__(self, at: Position) -> np.ndarray:
        """Coordinates by paths."""
        if not len(at.time):
            return np.zeros((math.prod(self.shape), 0))
        with using(WIDE):
            values = in_blocks(_at_ends, 4096, self._traced, at.sum, at.time, axis=-1)
        for k in np.flatnonzero(~np.isfinite(values).all(0))[:1]:
            seen = show(jax.tree.map(lambda leaf, k=k: leaf[..., k], at.sum))
            raise JaxisError(
                f"f returned NaN or infinity, or indexed past a table, at n={at.time[k]} in the state "
                f"{seen}; define it there."
            )
        return values


class _Averager(Sampler):
    """Keeps the moments of w and of w (f - centre), with w scaled and f centred by the first paths that hit."""

    def __init__(self, runner: Runner, key: Array, f: _Function) -> None:
        super().__init__(runner, key)
        size = math.prod(f.shape)
        self.f, self.moments, self.log_scale, self.centre = f, Moments(1 + size), math.nan, np.zeros(size)
        self.squares, self.powers = np.zeros(size), np.zeros((2, size))

    def draw(self, first: int, count: int) -> list[Summary]:
        return [self._add(at, min(_SLICE, first + count - at)) for at in range(first, first + count, _SLICE)]

    def _add(self, first: int, count: int) -> Summary:
        batch = self.runner.batch(self.key, first, count)
        hit, columns = batch.position.status == HIT, np.zeros((1 + len(self.centre), count))
        if hit.any():
            logs, values = batch.log_weight[hit], self.f(jax.tree.map(lambda leaf: leaf[..., hit], batch.position))
            if math.isnan(self.log_scale):
                self.log_scale, self.centre = logs.max(), np.average(values, 1, np.exp(logs - logs.max()))
            weights, gaps = np.exp(logs - self.log_scale), values - self.centre[:, None]
            columns[:, hit] = np.vstack([weights, weights * gaps])
            self.squares += gaps**2 @ weights
            self.powers += np.array([np.sum(columns[1:] ** power, axis=1) for power in (2, 4)])
        self.moments.add(columns)
        return summarise(batch.log_weight, batch.position.status, batch.position.time)

    def result(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, its standard error, and the size against which that is judged."""
        mass, count = self.moments.mean[0], self.moments.count
        offset = self.moments.mean[1:] / mass
        value, slopes = self.centre + offset, np.column_stack([-offset, np.eye(len(offset))]) / mass
        spread = np.sqrt(np.maximum(self.squares / count / mass - offset**2, 0))
        # As for a probability, a sample cannot rule out an outcome that is rarer than one in its paths.
        error = np.hypot(np.sqrt(self.moments.variance(slopes)), np.where(value == 0, 1, np.abs(value)) / count)
        return value, error, np.where((value == 0) & (spread == 0), 1, np.maximum(np.abs(value), _NEAR_ZERO * spread))

    @property
    def variance_ess(self) -> float:
        """Of the coordinate whose variance rests on the fewest paths."""
        varies = self.powers[1] > 1e-40 * (self.moments.mean[0] * self.centre) ** 4 * self.moments.count
        return float(np.min(self.powers[0][varies] ** 2 / self.powers[1][varies], initial=np.inf))


def _opinions(
    witnesses: Witnesses, plan: Plan, averager: _Averager, summary: Summary
) -> list[tuple[float, str | None]]:
    """For each coordinate, the second opinion on the mean of w |f - value|: the paths needed, and its objection."""
    verdict, (value, error, _) = witnesses.verdict(plan, summary, by_paths=True), averager.result()

    def log_sizes(k: int, at: Position) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.abs(averager.f(at)[k] - value[k]) / error[k] * summary.rel_error)

    run = ExpectedRun(summary.paths, summary.log_mean, summary.rel_error, summary.typical)
    parts = [verdict.times(functools.partial(log_sizes, k)) for k in range(len(value))]
    return [(part.paths_needed(run), part.objection(run)) for part in parts]


def expectation(
    model: Model, event: Passage, f: Callable[..., ArrayLike], key: Key,
    *, rel_error: float | None = None, max_seconds: float | None = None,
) -> Expectation:  # fmt: skip
    """E[f(state, time) given the event], where the state is what the event sees at the time when it happens.

    `f` returns a number or an array, and is written in `jax.numpy`. The run stops after `max_seconds`, or when every
    standard error is within `rel_error` of its value; with neither, at 1%. A value near 0 is judged against a third
    of the standard deviation of f instead.

    >>> tail = jx.Tail(lambda mu: mu, b=1.0, n=25)
    >>> round(float(jx.expectation(jx.Normal(0.0, 1.0), tail, lambda s, n: s, key=0).value))
    26
    """
    limits = Limits.read(None, rel_error, max_seconds)
    problem = Problem(model, event, dtype=WIDE, clock=Clock(limits.max_seconds))
    witnesses, function = Witnesses(problem, key_words(key)), _Function(f, problem.model)
    plan = make_plan(witnesses, None, limits)
    averager = _Averager(problem.runner(plan), derive(witnesses.key, "paths"), function)
    tally, paths = Tally(), FIRST_ROUND
    while True:
        tally, stop = sample(averager, Limits(paths), tally, 0, lambda summary: 0.0, None)
        done = tally.summary.paths
        if not tally.summary.hits and (stop != "paths" or done >= _PATIENCE):
            raise JaxisError(
                f"None of {done:,} paths hit the event, so there is no mean given it; check it with estimate."
            )
        wanted = 8.0 * done
        if tally.summary.hits >= 200 and limits.rel_error:
            _, error, size = averager.result()
            precise = done * float(np.max(error / size / limits.rel_error)) ** 2
            asked = [2.0 * done * (averager.variance_ess < _KNOWN_VARIANCE)]
            asked += [needed for needed, _ in _opinions(witnesses, plan, averager, tally.summary)]
            wanted = max([precise, *(count for count in asked if count < _LONGEST * max(precise, 4 * FIRST_ROUND))])
        if stop != "paths" or wanted <= done:
            break
        paths = FIRST_ROUND * math.ceil(min(1.05 * wanted, 8 * done) / FIRST_ROUND)
    result = complete(witnesses, plan, averager, Limits(done), tally)
    result.stop_reason = "rel_error" if stop == "paths" else stop
    value, error, _ = averager.result()
    sentences = (
        result.warnings
        or tuple(filter(None, (text for _, text in _opinions(witnesses, plan, averager, tally.summary))))[:1]
    )
    if averager.variance_ess < _HEAVY_TAILED and not sentences:
        sentences = (
            f"The values of f are heavy-tailed: about {averager.variance_ess:.1f} paths make up their variance, so the "
            "error bar is unreliable and the mean may be infinite; cap f with jnp.minimum, or run more paths.",
        )
    warn(sentences)
    return Expectation(value.reshape(function.shape)[()], error.reshape(function.shape)[()], result, sentences)
