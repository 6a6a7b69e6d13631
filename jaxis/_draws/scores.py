"""A stream whose numbers are given, as standard normal scores.

Every elementary draw is then the quantile of its law at one score, so a recipe becomes a function from scores to a
step. That is Rosenblatt's transformation. Under independent normal scores the step has the model's own law, and nearby
scores give nearby steps wherever the law allows it.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._numerics.pytree import Array
from jaxis._numerics.scores import exponential_at, smaller_tail
from jaxis._numerics.stream import Stream

_SCORED_TURNS = 96  # of a loop whose length is random. Later turns are a hash of two scores, which has the same law.


class ScoreStream(Stream):
    """Hands out the rows of `scores`, scores by lanes, and counts them in `used`. Without scores it gives zeros."""

    by_inversion = True

    def __init__(self, scores: Array | None, lanes: int) -> None:
        self._scores, self._taken, self.lanes = scores, 0, lanes
        self._path = (np.zeros(lanes, np.uint32),) * 2

    @property
    def used(self) -> int:
        return self._taken

    def rows(self, count: int) -> Array:
        first, self._taken = self._taken, self._taken + count
        return jnp.zeros((count, self.lanes)) if self._scores is None else self._scores[first : self._taken]

    def normal(self, shape: tuple[int, ...] = ()) -> Array:
        return self.rows(math.prod(shape)).reshape(*shape, self.lanes)

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        """Falls as the score rises, since a small number is what makes a rare outcome happen."""
        z = self.normal(shape)
        limits = jnp.finfo(z.dtype)
        return jnp.clip(lax.erfc(z * math.sqrt(0.5)) / 2, limits.tiny, 1 - limits.epsneg)

    def exponential(self, shape: tuple[int, ...] = ()) -> Array:
        return exponential_at(self.normal(shape))

    def word(self) -> Array:
        return (lax.stop_gradient(self.uniform()) * 2.0**32).astype(np.uint32)

    def key_words(self) -> Array:
        return jnp.stack([self.word(), self.word()])

    def branch(self, turns: int | None = None) -> Callable[[Array], Stream]:
        later = None if turns else Stream.branch(self)
        return lambda turn: _Turn(self, turn, turns or _SCORED_TURNS, later and later(turn))


class _Turn(ScoreStream):
    """One turn of a loop. Each draw reserves scores of `whole` for `turns` turns, and reads those of its own."""

    def __init__(self, whole: ScoreStream, turn: Array, turns: int, later: Stream | None) -> None:
        super().__init__(None, whole.lanes)
        self._whole, self._turn, self._turns, self._later = whole, turn, turns, later

    def rows(self, count: int) -> Array:
        reserved = self._whole.rows(count * self._turns).reshape(self._turns, count, self.lanes)
        own = lax.dynamic_index_in_dim(reserved, jnp.minimum(self._turn, self._turns - 1), keepdims=False)
        return own if self._later is None else jnp.where(self._turn < self._turns, own, self._later.normal((count,)))

    def branch(self, turns: int | None = None) -> Callable[[Array], Stream]:
        """A loop within a loop would reserve the product of their turns."""
        return Stream.branch(self)


def outcome_at_score(chances: Array, z: Array) -> Array:
    """The index of an outcome, where `chances` are outcomes by lanes and need not sum to 1.

    A rare outcome between two usual ones would be a thin slice of scores, which no search could find. So outcomes are
    ordered to rise in chance up to the likeliest and to fall after it, which leaves most tables as they are. Each tail
    is summed from its own end.
    """
    chances = lax.stop_gradient(chances / jnp.sum(chances, axis=0)).astype(z.dtype)
    index = jnp.arange(len(chances), dtype=np.int32)[:, None]
    order = jnp.argsort(jnp.where(index < jnp.argmax(chances, axis=0), chances - 2, -chances), axis=0).astype(np.int32)
    ordered, tail = jnp.take_along_axis(chances, order, axis=0), smaller_tail(lax.stop_gradient(z))
    below = jnp.sum(jnp.cumsum(ordered, axis=0) <= tail, axis=0, dtype=np.int32)
    above = jnp.sum(lax.cumsum(ordered, axis=0, reverse=True) <= tail, axis=0, dtype=np.int32)
    place = jnp.where(z < 0, below, len(chances) - 1 - above)
    return jnp.sum(jnp.where(index == place, order, 0), axis=0, dtype=np.int32)
