"""`sensitivity`: the gradient of log p in a model's parameters.

It is a fourth-order central difference of estimates that share a proposal and their random numbers. Unlike a score
function, that needs no density, and stays right when a parameter moves the support of a continuous law.
With D(h) = (log p(+h) - log p(-h)) / 2h, it is (4 D(h) - D(2h)) / 3. The step h comes from the paths: it is as long
as it can be while log p stays close to linear, because the noise of a difference falls with it.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._checks.witnesses import Witnesses
from jaxis._draws.lanes import flat
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage
from jaxis._io.progress import progress_bar, read_progress
from jaxis._io.text import Tabular
from jaxis._laws.base import Model
from jaxis._laws.checks import check_model
from jaxis._numerics.arguments import real
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._sampling.choice import choose
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally, stop_reason_of
from jaxis._sampling.moments import Moments
from jaxis._sampling.result import Estimate, headline
from jaxis._simulation.budget import FIRST_ROUND
from jaxis._simulation.clock import Clock, Overdue
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.running import Runner
from jaxis._tasks.estimate import budget_of, complete

_OFFSETS = (-2, -1, 1, 2)
_STENCIL = np.array([1, -8, 8, -1]) / 12
_CUBIC = np.array([-1, 2, -2, 1]) / 12  # h (D(2h) - D(h)) / 3: the error of D(h), whose square is about the stencil's
_MOST_CUBIC = 0.03  # of the change in log p
_CHANGE = (0.25, 0.8)  # nats by which two steps should move log p, or the log of its variance twice as far
_NUDGE = 1e-10  # of a parameter: enough to move a lattice, and too little to change which values are drawn
_ROUNDING = 1e-6  # of a parameter: what a sum of probabilities may be off by, and so no room to move
_ROOM = 6  # steps that must stay within the parameter's range, so that a pole at its edge is far enough
_LONGEST = 1e3  # the step for a parameter that seems to do nothing, over its size or 1
_MOST_COST = 3e10  # nanoseconds spent on one parameter whose gradient is near 0


@dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """The gradient of log p and its standard errors, both shaped like the parameters, and the `estimate` of p.

    `stop_reason` is "rel_error", "max_seconds", "interrupted", or "paths" for a gradient too close to 0. A parameter
    that there was no time for has the gradient NaN.
    """

    gradient: Tree
    std_error: Tree
    estimate: Estimate
    warnings: tuple[str, ...]
    stop_reason: str = "rel_error"

    def _rows(self) -> dict[str, str]:
        text = lambda tree, digits: str(jax.tree.map(lambda x: np.array2string(np.asarray(x), precision=digits), tree))
        shown = {"gradient": text(self.gradient, 5), "std_error": text(self.std_error, 5)}
        return {name: value.replace("'", "") for name, value in shown.items()} | {
            "probability": headline(self.estimate),
            "stopped on": self.stop_reason,
        }


def _refuse_moving_atoms(base: Batch, nudged: Batch) -> None:
    hit = base.position.status == HIT
    seen = lambda batch: np.vstack([flat(leaf)[:, hit] for leaf in jax.tree.leaves(batch.position.sum)])
    for before, after in zip(seen(base), seen(nudged), strict=True):
        _, index, counts = np.unique(before, return_inverse=True, return_counts=True)
        if np.sum((counts[index] > 2) & ~np.isclose(before, after, rtol=_NUDGE / 1e3, atol=0)) > 0.2 * len(before):
            raise JaxisError(
                "A parameter moves the values of a discrete law, so the probability is a step function of it and has "
                "no gradient; compare two estimates instead."
            )


class _Direction:
    """The difference of log p along one parameter. `runner_at(h)` runs the model with that parameter moved by h."""

    def __init__(
        self, runner_at: Callable[[float], Runner], size: float, key: Array, base: Batch, log_p: float
    ) -> None:
        self._runner_at, self._key, self._base, self._log_p = functools.lru_cache(8)(runner_at), key, base, log_p
        try:
            nudged = runner_at(_NUDGE * (size or 1)).batch(key, 0, FIRST_ROUND)
        except JaxisError:  # at the edge of its range, which the search for a step reports
            nudged = base
        _refuse_moving_atoms(base, nudged)
        self.step, self.moments = self._find_step(size), Moments(len(_OFFSETS))

    def _values(self, batch: Batch) -> np.ndarray:
        logs = np.where(batch.position.status == HIT, batch.log_weight - self._log_p, -np.inf)
        return np.exp(np.minimum(logs, 300))

    @np.errstate(all="ignore")
    def _change(self, step: float) -> float:
        """How far two steps either way move log p, or the variance that the proposal leaves."""
        figures = lambda values: np.log([values.mean(), math.sqrt(np.mean(values**2)) / values.mean()])
        for side in (-1, 1):
            self._runner_at(side * _ROOM * step).batch(self._key, 0, 2)
        moved = [self._values(self._runner_at(2 * side * step).batch(self._key, 0, FIRST_ROUND)) for side in (-1, 1)]
        changes = np.array([figures(values) for values in moved]) - figures(self._values(self._base))
        return float(np.nan_to_num(np.max([np.abs(changes[:, 0]), changes[:, 1]]), nan=np.inf, posinf=np.inf))

    def _find_step(self, size: float) -> float:
        """From a short step upwards, so that the first length at which log p bends is found."""
        step, short, long, failure = 1e-2 * (size or 1e-2), 0.0, math.inf, ""
        while long > 2 * short and 1e-14 * (size or 1e-30) < step < _LONGEST * max(size, 1):
            try:
                change = self._change(step)
            except JaxisError as error:
                change, failure = math.inf, str(error)
            if _CHANGE[0] <= change <= _CHANGE[1]:
                return step
            short, long = (step, long) if change < _CHANGE[0] else (short, step)
            aimed = step * float(np.clip(np.mean(_CHANGE) / max(change, 1e-300), 1 / 30, 30))
            step = aimed if 1.2 * short < aimed < long / 1.2 else math.sqrt(short * long)
        if not short or (failure and short < _ROUNDING * size and self._change(short) < _CHANGE[0] / 100):
            raise JaxisError(
                f"A parameter cannot be moved both ways: {failure or 'the least move changes log p too much.'} Choose "
                "free parameters, for example by normalising rows inside model_at, and keep them off the edge of "
                "their range."
            )
        return short

    def _combine(self, stencil: np.ndarray) -> tuple[float, float]:
        means = self.moments.mean
        if not self.moments.count:
            return math.nan, math.inf
        if not means.all():
            return 0.0, math.inf
        # A sample cannot rule out a change in a share of the paths that is smaller than one of them.
        return float(stencil @ np.log(means)), math.hypot(
            math.sqrt(self.moments.variance(stencil / means)), 1 / self.moments.count
        )

    @property
    def difference(self) -> tuple[float, float]:
        """The step times the derivative, and its standard error."""
        return self._combine(_STENCIL)

    def add_paths(self) -> None:
        """Starts again at half of the step, if the paths show that log p bends within it."""
        done = self.moments.count
        count = int(np.clip(done // 2, 2 * FIRST_ROUND, 32 * FIRST_ROUND))
        batches = [self._runner_at(k * self.step).batch(self._key, done, count) for k in _OFFSETS]
        self.moments.add(np.array([self._values(batch) for batch in batches]))
        cubic, error = self._combine(_CUBIC)
        if abs(cubic) > _MOST_CUBIC * abs(self.difference[0]) + 3 * error:
            self.step, self.moments = self.step / 2, Moments(len(_OFFSETS))
            self.add_paths()


def _tilts(witnesses: Witnesses, limits: Limits, progress: bool | None) -> Plan:
    """Under splitting, the paths of two nearby models part at their first copy, and their difference is noise."""
    found = choose(witnesses, budget_of(limits, witnesses.problem.clock, is_narrow=True), "tilts", progress)
    if found.expected is None or (found.is_disputed and not found.is_sound):
        remedy = "Allow more time, or compare" if limits.max_seconds else "Compare"
        raise JaxisError(
            "No tilts were found that cover this event, and a gradient needs them, since splitting has no common "
            f"random numbers. {remedy} the results of estimate at two values of the parameter."
        )
    return found.plan


def _refine(directions: list[_Direction], precision: float, most: float, clock: Clock, bar: Any) -> str:
    """Adds paths to those that are too rough, up to `most` each, and returns the reason to stop."""
    while True:
        changes, errors = np.array([direction.difference for direction in directions]).T
        rough = [directions[k] for k in np.flatnonzero(errors > precision * np.abs(changes).max())]
        if not (unfinished := [direction for direction in rough if direction.moments.count < most]):
            return "paths" if rough else "rel_error"
        for direction in unfinished:
            if clock.spent():
                return "max_seconds"
            direction.add_paths()
            bar.update()


def sensitivity(
    model_at: Callable[[Tree], Model], parameters: Tree, event: Passage, key: Key,
    *, rel_error: float | None = None, max_seconds: float | None = None, progress: bool | None = None,
) -> Sensitivity:  # fmt: skip
    """The gradient of log p in `parameters`: a number, an array, or a dictionary or tuple of those.

    `rel_error`, 1% by default, bounds the standard errors against the largest component, with each parameter
    measured on its own scale. A parameter that moves the values of a discrete law is refused, and so is an event
    that only splitting serves. After `max_seconds` or an interrupt, it returns the gradient so far.

    >>> found = jx.sensitivity(lambda mean: jx.Normal(mean, 1.0), 0.0, jx.Tail(lambda mu: mu, b=1.0, n=25), key=0)
    >>> print(f"{found.gradient:.0e}")
    3e+01
    """
    words, limits = key_words(key), Limits.read(None, 0.01 if rel_error is None else rel_error, max_seconds)
    clock, progress = Clock(limits.max_seconds), read_progress(progress)
    if not callable(model_at):
        raise JaxisError(f"model_at must be a function from the parameters to a model; got {model_at!r:.80}.")
    leaves, structure = jax.tree.flatten(parameters, is_leaf=lambda node: isinstance(node, list))
    arrays = [real("parameters", leaf, (0, 1, 2)) for leaf in leaves or [None]]
    centre, precision = np.concatenate([array.ravel() for array in arrays]), limits.rel_error or 0.01

    def shaped(vector: np.ndarray) -> Tree:
        parts = np.split(vector, np.cumsum([array.size for array in arrays])[:-1])
        return jax.tree.unflatten(
            structure, [part.reshape(array.shape)[()] for part, array in zip(parts, arrays, strict=True)]
        )

    def model(axis: np.ndarray | float, distance: float) -> Model:
        with using(np.float64):
            return check_model(model_at(jax.tree.map(jnp.asarray, shaped(centre + distance * axis))))

    witnesses = Witnesses(Problem(model(0, 0), event, dtype=WIDE, clock=clock), words)
    witnesses.problem.require_traceable("sensitivity")
    plan, paths_key = _tilts(witnesses, limits, progress), derive(words, "paths")
    runner = witnesses.problem.runner(plan, tabulated=False)
    runner.clock = Clock((clock.seconds - clock.elapsed) / (1 + len(_OFFSETS) * len(centre)))  # one of so many runs
    result = complete(witnesses, plan, Sampler(runner, paths_key), limits, Tally(), progress)
    if not result.hits:
        raise JaxisError("The event was not found, so log p has no gradient here; check the event with estimate.")
    runner_at = lambda axis, step: Problem(model(axis, step), event).runner(plan, tabulated=False)
    directions: list[_Direction] = []
    with progress_bar(progress, desc="gradient", unit=" rounds") as bar:
        try:
            if result.stop_reason == "interrupted":
                raise KeyboardInterrupt
            base, on_time = runner.batch(paths_key, 0, FIRST_ROUND), clock.watch("the search for steps")
            for axis, value in zip(np.eye(len(centre)), centre, strict=True):
                on_time()
                along = functools.partial(runner_at, axis)
                directions.append(_Direction(along, abs(value), paths_key, base, result.log_probability))
                directions[-1].add_paths()
                bar.update()
            cost = len(_OFFSETS) * witnesses.problem.path_cost(plan.proposal, float(base.position.time.mean()))
            stop = _refine(directions, precision, max(min(_MOST_COST / cost, 2**25), 4 * result.paths), clock, bar)
        except (KeyboardInterrupt, Overdue) as error:
            stop = stop_reason_of(error)
    found = np.array([np.divide(direction.difference, direction.step) for direction in directions]).reshape(-1, 2)
    gradient, errors = np.vstack([found, np.tile([np.nan, np.inf], (len(centre) - len(found), 1))]).T
    sentences = result.warnings
    if stop == "paths":
        sentences += ("The gradient is too close to 0 to reach rel_error; its standard errors are right.",)
    if np.isnan(gradient).any():
        sentences += ("The run was stopped before it came to every parameter, so some are NaN; allow more time.",)
    warn(sentences)
    return Sensitivity(shaped(gradient), shaped(errors), result, sentences, stop)
