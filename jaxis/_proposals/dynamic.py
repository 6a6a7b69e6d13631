"""Dupuis and Wang's tilt (Section 3.4), chosen afresh at each step from where the walk stands.

The event is enclosed in half-spaces θ_j'μ >= level_j. For each, a table holds the multiples of θ_j that carry the
walk just into it over the steps that remain. A step picks a half-space with probability proportional to
exp(-remaining cost), which as n grows is the cheapest one, and the ratio of that one-step mixture is carried along.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp

from jaxis._draws.lanes import inverse_cdf
from jaxis._draws.recipes import Recipe
from jaxis._errors import JaxisError
from jaxis._laws.base import Law, Model
from jaxis._laws.tilt import Tilt
from jaxis._numerics.precision import ambient, cast
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import gather, take
from jaxis._processes.markov import MarkovAdditive
from jaxis._proposals.base import Guide, Moved, Proposal, StepDriver
from jaxis._proposals.finite import FiniteMixture, tabulate


def check_dynamic(model: Model) -> None:
    if not isinstance(model, Law | MarkovAdditive):
        raise JaxisError("proposals.dynamic needs an i.i.d. law or a finite MarkovAdditive; use proposals.auto.")


class DynamicDriver(StepDriver):
    """Its memory is the running log ratio."""

    plan: "DynamicTilting"
    psis: Array  # half-spaces and rungs, flattened
    tilts: Tilt

    @property
    def draws_start(self) -> bool:
        return False

    def begin(self, stream: Stream) -> tuple[Tree, Array]:
        untilted = gather(self.tilts, jnp.zeros(stream.lanes, np.int32))
        return untilted.start(stream), jnp.zeros(stream.lanes, ambient())

    def _along(self, s: Array) -> Array:
        """θ_j's for each half-space."""
        return jnp.sum(self.plan.normals.reshape(len(self.plan.normals), -1, 1) * s.reshape(-1, s.shape[-1]), axis=1)

    def _aim(self, s: Array, time: Array) -> tuple[Array, Array]:
        """For each half-space, the row of the tilt that leads into it and the log of its share."""
        plan, (count, rungs) = self.plan, self.plan.multiples.shape
        left = jnp.maximum(plan.horizon - time.astype(s.dtype), 1)
        lacking = plan.horizon * plan.levels[:, None] - self._along(s)
        rung = jnp.ceil((lacking / left - plan.lowest[:, None]) / plan.gaps[:, None] - 0.5)
        rows = jnp.clip(rung, 0, rungs - 1).astype(np.int32) + rungs * jnp.arange(count, dtype=np.int32)[:, None]
        return rows, log_softmax(left * take(self.psis, rows) - take(plan.multiples.ravel(), rows) * lacking, axis=0)

    def step_log_ratio(self, s: Array, time: Array, state: Tree, entered: Tree, increment: Array) -> Array:
        """Of one step from the sum s, whichever law drew it."""
        rows, log_shares = self._aim(s, time)
        terms = log_shares + take(self.plan.multiples.ravel(), rows) * self._along(increment) - take(self.psis, rows)
        if jax.tree.leaves(state):
            log_r = self.tilts.log_vector  # type: ignore[attr-defined]
            terms += log_r[rows, entered] - log_r[rows, state]
        return logsumexp(terms, axis=0)

    def move(self, stream: Stream, state: Tree, observed: Array, time: Array, count: Array, memory: Array) -> Moved:
        rows, log_shares = self._aim(observed, time)
        row = jnp.take_along_axis(rows, inverse_cdf(jnp.exp(log_shares), stream.uniform())[None], axis=0)[0]
        entered, increment = gather(self.tilts, row).step(stream, state)
        memory += self.step_log_ratio(observed, time, state, entered, increment)
        return Moved(entered, observed + increment, memory, ())

    def log_ratios(self, memory: Array) -> Array:
        return memory[None]

    def log_shares(self) -> Array:
        return jnp.zeros(1, ambient())


class DynamicTilting(Proposal):
    """Rung i of half-space j is the tilt multiples[j, i] normals[j], where normals[j]'μ = lowest[j] + i gaps[j]."""

    normals: Array
    levels: Array
    log_weights: Array  # of the static mixture of the normals
    multiples: Array
    lowest: Array
    gaps: Array
    horizon: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.normals.shape[1:]

    def _step_driver(self, model: Model, recipe: Callable[[], Recipe], guide: Guide) -> DynamicDriver:
        check_dynamic(model)
        thetas = self.multiples[..., None] * self.normals.reshape(len(self.normals), 1, -1)
        return cast(DynamicDriver(self, *tabulate(model, thetas.reshape(-1, *self.shape))))

    def _weighs_ends(self) -> bool:
        return False

    def _stand_in(self) -> FiniteMixture:
        return FiniteMixture(self.normals, self.log_weights)

    def _describe(self) -> str:
        return f"dynamic tilt towards {len(self.normals)} half-space{'s' if len(self.normals) > 1 else ''}"
