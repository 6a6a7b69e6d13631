"""Dupuis and Wang's tilt (Section 3.4), chosen afresh at each step from where the walk stands.

The event is enclosed in half-spaces θ_j'μ >= level_j. For each, a table holds the multiples of θ_j that carry the
walk just into it over the steps that remain. A step picks a half-space with probability proportional to
exp(-remaining cost), which as n grows is the cheapest one, and the ratio of that one-step mixture is carried along.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp

from jaxis._errors import JaxisError
from jaxis._models.base import Law, Model
from jaxis._models.markov import MarkovAdditive
from jaxis._models.tilt import Tilt
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import gather, take
from jaxis._proposals.base import Driver, Proposal
from jaxis._proposals.finite import FiniteMixture, tabulate


class _State(NamedTuple):
    inner: Tree
    along: Array  # θ_j'S_k for each half-space
    steps: Array
    log_ratio: Array


def check_dynamic(model: Model) -> None:
    if not isinstance(model, Law | MarkovAdditive):
        raise JaxisError("proposals.dynamic needs an i.i.d. law or a finite MarkovAdditive; use proposals.auto.")


class DynamicDriver(Driver, Tilt):
    plan: "DynamicTilting"
    psis: Array  # half-spaces and rungs, flattened
    tilts: Tilt

    def choose(self, stream: Stream) -> Tree:
        return ()

    def tilt(self, choice: Tree) -> Tilt:
        return self

    def start(self, stream: Stream) -> _State:
        untilted = gather(self.tilts, jnp.zeros(stream.lanes, np.int32))
        zeros = jnp.zeros(stream.lanes, ambient())
        return _State(untilted.start(stream), jnp.zeros((len(self.plan.levels), stream.lanes), ambient()), zeros, zeros)

    def step(self, stream: Stream, state: _State) -> tuple[_State, Array]:
        plan, (count, rungs) = self.plan, self.plan.multiples.shape
        left = jnp.maximum(plan.horizon - state.steps, 1)
        lacking = plan.horizon * plan.levels[:, None] - state.along
        rung = jnp.ceil((lacking / left - plan.lowest[:, None]) / plan.gaps[:, None] - 0.5)
        rows = jnp.clip(rung, 0, rungs - 1).astype(np.int32) + rungs * jnp.arange(count, dtype=np.int32)[:, None]
        multiple, psi = take(plan.multiples.ravel(), rows), take(self.psis, rows)
        log_shares = log_softmax(left * psi - multiple * lacking, axis=0)
        passed = jnp.cumsum(jnp.exp(log_shares), axis=0)[:-1] < stream.uniform()
        row = jnp.take_along_axis(rows, jnp.sum(passed, axis=0, keepdims=True, dtype=np.int32), axis=0)[0]
        inner, increment = gather(self.tilts, row).step(stream, state.inner)
        along = jnp.sum(plan.normals.reshape(count, -1, 1) * increment.reshape(-1, stream.lanes), axis=1)
        terms = log_shares + multiple * along - psi
        if jax.tree.leaves(inner):
            log_r = self.tilts.log_vector  # type: ignore[attr-defined]
            terms += log_r[rows, inner] - log_r[rows, state.inner]
        return _State(
            inner, state.along + along, state.steps + 1, state.log_ratio + logsumexp(terms, axis=0)
        ), increment

    def log_ratio(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        return state.log_ratio

    def visible(self, state: _State) -> Tree:
        return state.inner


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

    def _driver(self, model: Model) -> DynamicDriver:
        check_dynamic(model)
        thetas = self.multiples[..., None] * self.normals.reshape(len(self.normals), 1, -1)
        return DynamicDriver(self, *tabulate(model, thetas.reshape(-1, *self.shape)))

    def _weighs_ends(self) -> bool:
        return False

    def _stand_in(self) -> FiniteMixture:
        return FiniteMixture(self.normals, self.log_weights)

    def _describe(self) -> str:
        return f"dynamic tilt towards {len(self.normals)} half-space{'s' * (len(self.normals) > 1)}"
