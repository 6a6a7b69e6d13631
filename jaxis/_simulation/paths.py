"""`simulate`: weighted paths, as a pure function."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Passage, check_event
from jaxis._models.base import Model
from jaxis._models.checks import check_model
from jaxis._numerics.arguments import whole
from jaxis._numerics.precision import ambient, cast, read_dtype, under_trace, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import key_words
from jaxis._proposals.base import Driver, Proposal, check_proposal
from jaxis._simulation import kernel
from jaxis._simulation.rule import EXPIRED, HIT, UNDEFINED, Rule
from jaxis._simulation.runner import Runner, lane_count
from jaxis._simulation.validation import check_custom

DEFAULT_MAX_STEPS = 2**16


class Paths(NamedTuple):
    """Where each path ended, with paths along the first axis. The mean of `hit * exp(log_weight)` estimates p."""

    hit: Array
    time: Array
    sum: Array
    state: Tree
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


def as_paths(batch: kernel.Batch, driver: Driver, capped: bool) -> Paths:
    at = batch.position
    xp = np if isinstance(at.status, np.ndarray) else jax.numpy
    broken = at.status == UNDEFINED
    paths = Paths(
        (at.status == HIT) | broken, at.time, at.sum, driver.visible(at.state),
        xp.where(broken, np.nan, batch.log_weight), driver.visible(batch.start), (at.status == EXPIRED) & capped,
    )  # fmt: skip
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), paths)


def read_max_steps(event: Passage, max_steps: Any) -> int | None:
    """The step at which undecided paths are stopped, or None if the event's own horizon comes first."""
    if max_steps is None:
        return None
    last = whole("max_steps", max_steps, event.n0, 2**31 - 2**16)
    if event.looks is not None:
        last = max(look for look in event.looks if look <= last)
    return None if event.n1 is not None and last >= event.n1 else last


_run = jax.jit(kernel.run, static_argnames=("lanes", "capacity"))


def simulate(
    model: Model, event: Passage, proposal: Proposal, key: Any, paths: int,
    *, max_steps: int | None = None, dtype: Any = None,
) -> Paths:  # fmt: skip
    """Simulates `paths` paths under `proposal`, each until the event is decided.

    It is pure and works under `jit` and `vmap`, in the precision that JAX is set to; a NaN from the event's
    functions then shows as a hit with NaN weight. Called directly it works in float64, returns NumPy arrays and
    raises on NaN. With no horizon, paths stop `max_steps` (by default 65,536) steps in and are marked `truncated`.

    >>> model, event = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, b=1.0, n=25)
    >>> paths = jx.simulate(model, event, jx.proposals.finite(model, [1.0]), key=0, paths=100_000)
    >>> print(f"{np.mean(paths.hit * np.exp(paths.log_weight)):.0e}")
    3e-07
    """
    model = check_model(model)
    check_proposal(proposal, model)
    check_custom(model)
    count, key = whole("paths", paths, 1, 2**30), key_words(key)
    if max_steps is None and check_event(event).n1 is None:
        max_steps = min(event.n0 - 1 + DEFAULT_MAX_STEPS, 2**31 - 2**16)
    last = read_max_steps(check_event(event), max_steps)
    if not under_trace(model, event, proposal, key):
        runner = Runner(model, event, proposal, np.dtype(np.float64) if dtype is None else read_dtype(dtype), last)
        return as_paths(runner.batch(key, 0, count), runner.driver, last is not None)
    dtype = ambient() if dtype is None else read_dtype(dtype)
    if dtype.itemsize > ambient().itemsize:
        raise JaxisError("dtype=float64 under jit or vmap needs x64; wrap the outer call in `with jax.enable_x64():`.")
    lanes = min(count, lane_count(jax.default_backend()))
    driver = cast(proposal._driver(model), dtype)
    with using(dtype):
        where = np.array([0, 0, 1], np.uint32), np.int32(count), np.int32(16)
        rule = Rule(cast(event), cast(model), last)
        batch = _run(driver, rule, key, *where, lanes=lanes, capacity=-(-count // lanes) * lanes)
        return as_paths(jax.tree.map(lambda leaf: leaf[..., :count], batch), driver, last is not None)
