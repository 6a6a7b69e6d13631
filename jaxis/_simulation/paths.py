"""`simulate`: weighted paths, as a pure function."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxis._continuous.lowering import lower
from jaxis._errors import JaxisError
from jaxis._events import Passage, check_event
from jaxis._laws.base import Model
from jaxis._laws.checks import check_model
from jaxis._numerics import loops
from jaxis._numerics.arguments import LARGEST_TIME, whole
from jaxis._numerics.precision import ambient, cast, read_dtype, under_trace, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Key, key_words
from jaxis._processes.interface import as_seen, has_tilts, is_continuous, observed_form, recipe_of
from jaxis._processes.process import Process
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import check_suits, end_driver, method_of, own_last, step_driver, weighs_ends
from jaxis._proposals.scores import ScoreMixture
from jaxis._simulation import kernel, layout, strides
from jaxis._simulation.problem import (
    DEFAULT_MAX_STEPS,
    WIDE,
    Plan,
    Problem,
    path_in_scores,
    read_max_steps,
    stepwise,
    suited,
)
from jaxis._simulation.rule import EXPIRED, HIT, UNDEFINED, Rule
from jaxis._simulation.runner import QueueRunner, most_lanes
from jaxis._simulation.score_runners import mixed_paths
from jaxis._simulation.validation import check_custom


class Paths(NamedTuple):
    """Where each path ended, with paths along the first axis. The mean of `hit * exp(log_weight)` estimates p."""

    hit: Array
    time: Array  # the step, or the real time of a model in continuous time
    sum: Tree  # what the event saw: S_n, by name if the model has names, or the state of a Process
    state: Tree  # X_n
    log_weight: Array  # log dP/dQ, for paths that missed too
    start: Tree  # X_0
    truncated: Array  # stopped by `max_steps` before the event was decided

    @property
    def weights(self) -> Array:
        """The law of the paths given the event: 0 for a miss, and summing to 1. They are all 0 if no path hit."""
        xp = np if isinstance(self.log_weight, np.ndarray) else jax.numpy
        logs = xp.where(self.hit, self.log_weight, -np.inf)
        scaled = xp.exp(logs - xp.where(self.hit.any(), logs.max(), 0))
        return scaled / xp.maximum(scaled.sum(), 1)


def as_paths(batch: kernel.Batch, model: Model, stepwise: bool, capped: bool) -> Paths:
    """A `stepwise` batch starts with both a state and what the event saw."""
    at, start = batch.position, batch.start
    seen, time = as_seen(model, at.sum, at.time)
    if isinstance(model, Process):
        at, start = at._replace(state=seen), as_seen(model, start[1], at.time)[0]
    elif stepwise:
        start = start[0]
    xp = np if isinstance(at.status, np.ndarray) else jax.numpy
    broken = at.status >= UNDEFINED
    paths = Paths(
        (at.status == HIT) | broken, time, seen, at.state,
        xp.where(broken, np.nan, batch.log_weight), start, (at.status == EXPIRED) & capped,
    )  # fmt: skip
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), paths)


def draw_paths(problem: Problem, plan: Plan, key: Array, count: int, *, tabulated: bool = True) -> Paths:
    runner = problem.runner(plan, tabulated=tabulated)
    return as_paths(
        runner.batch(key, 0, count), problem.model, not isinstance(runner, QueueRunner), plan.last is not None
    )


_run = jax.jit(kernel.run, static_argnames=("lanes", "capacity"))


def _traced_paths(
    model: Model, event: Passage, proposal: Proposal, key: Array, count: int, last: int | None, dtype: np.dtype
) -> Paths:
    accelerator = layout.uses_accelerator()
    lanes = min(count, most_lanes(accelerator))
    if method_of(proposal) == "splitting":
        raise JaxisError(
            "Splitting copies paths on the host, so it cannot run under jit or vmap; call simulate directly, or take a "
            "proposal from proposals.auto."
        )
    if ends := weighs_ends(proposal) and has_tilts(model):
        driver = cast(end_driver(proposal, model), dtype)
    with using(dtype), loops.shaped_for(accelerator):
        rule = Rule(cast(event), cast(model), last)
        if ends:
            pace = kernel.Pace(np.int32(16), np.int32(LARGEST_TIME), np.int32(LARGEST_TIME))
            where = np.array([0, 0, 1], np.uint32), np.int32(count), pace
            batch = _run(driver, rule, key, *where, lanes=lanes, capacity=-(-count // lanes) * lanes)
            batch = jax.tree.map(lambda leaf: leaf[..., :count], batch)
        elif isinstance(proposal, ScoreMixture):
            path = suited(path_in_scores(model, event, recipe_of(model), rule, last), proposal)
            numbers = np.arange(count, dtype=np.uint32)
            batch = mixed_paths(path, cast(proposal).padded(), key, (numbers, 0 * numbers))
        else:
            recipe = lambda: recipe_of(model)
            by_steps = step_driver(stepwise(proposal, model, event, recipe), model, recipe, rule)
            batch = strides.run(by_steps, rule, observed_form(model), key, count=count, lanes=lanes)
        return as_paths(batch, model, not ends, last is not None)


def simulate(
    model: Model, event: Passage, proposal: Proposal, key: Key, paths: int,
    *, max_steps: int | None = None, dtype: DTypeLike | None = None,
) -> Paths:  # fmt: skip
    """Simulates `paths` paths under `proposal`, each until the event is decided.

    It is pure and works under `jit` and `vmap`, in the precision that JAX is set to; a NaN from the event's
    functions then shows as a hit with NaN weight. Called directly it works in float64, returns NumPy arrays and
    raises on NaN. With no horizon, paths stop `max_steps` steps in and are marked `truncated`: by
    default 65,536, or where a learned proposal was trained to stop.

    >>> model, event = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, b=1.0, n=25)
    >>> paths = jx.simulate(model, event, jx.proposals.finite(model, [1.0]), key=0, paths=100_000)
    >>> print(f"{np.mean(paths.hit * np.exp(paths.log_weight)):.0e}")
    3e-07
    """
    model, event = check_model(model), check_event(event)
    count, key = whole("paths", paths, 1, 2**30), key_words(key)
    if is_continuous(model):
        if under_trace(model, event, proposal, key):
            raise JaxisError(
                "A JumpProcess or a Diffusion cannot be simulated under jit, vmap or grad; call it directly."
            )
        model, event, _ = lower(model, event)
    if max_steps is None and event.n1 is None:
        max_steps = min(event.n0 - 1 + DEFAULT_MAX_STEPS, LARGEST_TIME)
        if isinstance(proposal, Proposal) and own_last(proposal) >= event.n0:
            max_steps = own_last(proposal)
    last = read_max_steps(event, max_steps)
    if not under_trace(model, event, proposal, key):
        problem = Problem(model, event, dtype=dtype, max_steps=max_steps)
        plan = Plan(problem.check(proposal), last, WIDE if dtype is None else read_dtype(dtype))
        return draw_paths(problem, plan, key, count, tabulated=False)
    check_custom(model)
    check_suits(proposal, model, lambda: recipe_of(model))
    width = ambient() if dtype is None else read_dtype(dtype)
    if width.itemsize > ambient().itemsize:
        raise JaxisError("dtype=float64 under jit or vmap needs x64; wrap the outer call in `with jax.enable_x64():`.")
    return _traced_paths(model, event, proposal, key, count, last, width)
