"""The samplers that models hand to the kernel.

A tilt is a pytree of everything needed to simulate a model under one θ. The kernel stacks one for each atom of a
mixture and gathers a row for each lane, so the sampling methods see lanes on the last axis of every array.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.combining import Part
from jaxis._numerics import loops
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Shared
from jaxis._tracing.own_samplers import with_key


class Tilt(Pytree):
    def start(self, stream: Stream) -> Tree:
        """X_0."""
        raise NotImplementedError

    def step(self, stream: Stream, state: Tree) -> tuple[Tree, Array]:
        """The next state and the increment, under the tilt."""
        raise NotImplementedError

    def log_r(self, state: Tree) -> Array:
        """log r(state; θ). Called on one tilt, not gathered, with a state for each lane."""
        raise NotImplementedError

    def log_r_start(self, state: Tree) -> Array:
        """The same for X_0, less the log ratio of the law that `start` draws from to the model's own."""
        return self.log_r(state)

    def log_r_range(self) -> np.ndarray | float:
        """On the host, for each of a stack of tilts: a bound on the difference in log r between two states."""
        return np.inf

    def advance(self, stream: Stream, state: Tree, count: Array) -> tuple[Tree, Array]:
        """The state after `count` steps, and the sum of their increments."""
        turns = stream.branch()
        increment, per_turn = self.measure(turns(0), state)
        count = count.astype(np.int32)

        def turn(index: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            fresh = turns(index)
            for part in range(per_turn):
                new_state, increment = self.step(fresh, carry[0])
                carry = choose(index * per_turn + part < count, (new_state, carry[1] + increment), carry)
            return carry

        empty = (state, jnp.zeros(increment.shape, increment.dtype))
        return loops.repeat((jnp.max(count) + per_turn - 1) // per_turn, turn, empty)

    def measure(self, stream: Stream, state: Tree) -> tuple[Any, int]:
        """The shape of an increment, and how many steps one block of four random words feeds. Spends `stream`."""
        increment = jax.eval_shape(lambda: self.step(stream, state)[1])
        return increment, max(1, 4 // (stream.used or 4))


class LawTilt(Tilt):
    """The tilt of an i.i.d. law, whose state is empty and whose r is 1."""

    def draw(self, stream: Stream) -> Array:
        raise NotImplementedError

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        """The sum of `count` draws, a float that may be 0. Laws that know its distribution draw it at once."""
        return Tilt.advance(self, stream, (), count)[1]

    def total(self, stream: Stream, count: Array) -> Array:
        """As a recipe's, whose count is a boolean for one draw."""
        return self.draw(stream) if count.dtype == bool else self.draw_sum(stream, count)

    def start(self, stream: Stream) -> Tree:
        return ()

    def step(self, stream: Stream, state: Tree) -> tuple[Tree, Array]:
        return (), self.draw(stream)

    def log_r(self, state: Tree) -> Array:
        return 0.0

    def advance(self, stream: Stream, state: Tree, count: Array) -> tuple[Tree, Array]:
        return (), self.draw_sum(stream, count.astype(ambient()))


class CombinedTilt(LawTilt):
    """That of a law of `_draws/combining.py`, whose parts are tilts."""

    combination: Part

    def draw(self, stream: Stream) -> Array:
        return self.combination.total(stream, np.True_)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return self.combination.total(stream, count)


class CountTilt(LawTilt):
    """One whose sums are whole numbers from 0, with known masses. These methods work on the host, in NumPy."""

    def mean_of_sum(self, count: int) -> np.ndarray:
        raise NotImplementedError

    def mass_ratio(self, count: int, k: np.ndarray) -> np.ndarray:
        """P{S = k + 1} / P{S = k} for the sum S of `count` draws."""
        raise NotImplementedError


class CustomLawTilt(LawTilt):
    """Calls a user's `Law.sample`, one path at a time."""

    law: Shared
    theta: Array

    def draw(self, stream: Stream) -> Array:
        sample = lambda words, theta: with_key(lambda key: self.law.value.sample(key, theta), words)
        return _by_lane(sample, stream.key_words(), self.theta).astype(ambient())


class CustomTilt(Tilt):
    """Calls the methods of a user's `Model`, one path at a time."""

    model: Shared
    theta: Array

    def start(self, stream: Stream) -> Tree:
        return _by_lane(lambda words: with_key(self.model.value.start, words), stream.key_words())

    def step(self, stream: Stream, state: Tree) -> tuple[Tree, Array]:
        step = lambda words, *at: with_key(lambda key: self.model.value.step(key, *at), words)
        new_state, increment = _by_lane(step, stream.key_words(), state, self.theta)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), new_state, state), increment.astype(ambient())

    def log_r(self, state: Tree) -> Array:
        return _by_lane(lambda x: jnp.asarray(self.model.value.log_eigenfunction(x, self.theta), ambient()), state)


def _by_lane(function: Any, *args: Tree) -> Tree:
    with jax.default_matmul_precision("highest"):
        return jax.vmap(function, in_axes=-1, out_axes=-1)(*args)


def choose(mask: Array, new: Tree, old: Tree) -> Tree:
    """`new` in the lanes of `mask`, `old` in the others."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)
