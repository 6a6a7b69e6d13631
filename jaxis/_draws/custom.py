"""A user's own law or model as one elementary draw, tilted by its own θ."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.draw import SHIFT, Draw
from jaxis._draws.lanes import by_lane, flat
from jaxis._draws.recipes import LONGEST_LOOP, LawRecipe, Recipe
from jaxis._draws.source import Source
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.stream import Stream
from jaxis._tracing.own_samplers import with_key

_NEARLY_ZERO = 1e-7  # in standard deviations. A formula such as log((e^θ - 1) / θ) has no value at 0 itself.
_SMALL_RATE = 0.01  # ψ(θ) + ψ(-θ) at which ψ is taken to be quadratic
_LARGEST_SHIFT = 50.0  # in standard deviations, where the domain of ψ has no edge


class Scales(Pytree):
    """For each coordinate of θ: the tilt that moves the mean by a standard deviation, and the ends of Θ."""

    unit: Array
    up: Array
    down: Array

    @classmethod
    def of(cls, model: Any) -> "Scales":
        def psi(theta: Array) -> Array:
            return jnp.asarray(model.cgf(theta.reshape(model.shape)), ambient())

        def largest(holds: Any) -> Array:
            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (ends[0] + ends[1]) / 2
                inside = holds(jnp.exp(middle))
                return jnp.where(inside, middle, ends[0]), jnp.where(inside, ends[1], middle)

            return jnp.exp(lax.fori_loop(0, 32, halve, (jnp.asarray(-70.0), jnp.asarray(70.0)))[0])

        def along(axis: Array) -> "Scales":
            small = largest(lambda size: psi(size * axis) + psi(-size * axis) < _SMALL_RATE)
            unit = small / math.sqrt(_SMALL_RATE)
            edge = lambda sign: largest(lambda size: (size <= small) | jnp.isfinite(psi(sign * size * axis)))
            return cls(unit, *(jnp.minimum(edge(sign), _LARGEST_SHIFT * unit) for sign in (1, -1)))

        return jax.vmap(along)(jnp.eye(math.prod(model.shape), dtype=ambient()))


class CustomDraw(Draw):
    """The log ratio of n steps is θ'S - n ψ(θ) + log r(X_n; θ) - log r(X_0; θ).

    A shift u, in the units of θ, stands for θ = u / (1 + |u| / edge), which never reaches the edge of Θ.
    """

    model: Any
    scales: Scales
    count: Array
    before: Tree
    after: Tree = None
    total: Array = None

    @property
    def size(self) -> int:
        return len(self.scales.unit)

    def kinds(self) -> list[int]:
        return [SHIFT] * self.size

    def theta(self, tilt: Array) -> Array:
        scales, u = self.scales, tilt.astype(self.scales.unit.dtype) * self.scales.unit
        if self.count.dtype != bool:
            u = u * lax.rsqrt(jnp.maximum(self.count, 1))
        theta = u / (1 + jnp.abs(u) / jnp.where(u > 0, scales.up, scales.down))
        if len(u) > 1:  # Θ need not be a box
            theta = jnp.where(jnp.isfinite(lax.stop_gradient(self._psi(theta))), theta, 0)
        return theta + _NEARLY_ZERO * scales.unit

    def _psi(self, theta: Array) -> Array:
        return by_lane(lambda model, theta: model.cgf(theta.reshape(model.shape)), self.model, theta)

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        def log_r(state: Tree, theta: Array) -> Array:
            return by_lane(lambda m, x, t: m.log_eigenfunction(x, t.reshape(m.shape)), self.model, state, theta)

        def under(tilt: Array) -> Array:
            theta = self.theta(tilt)
            ratio = jnp.sum(theta * self.total, axis=0) - self.count.astype(theta.dtype) * self._psi(theta)
            if jax.tree.leaves(self.before):
                ratio += log_r(self.after, theta) - log_r(self.before, theta)
            return jnp.where(self.count, ratio, 0)

        return jax.vmap(under)(tilts)

    def scores(self) -> np.ndarray:
        return np.where(self.count, self.total, 0) * self.scales.unit / np.sqrt(np.maximum(self.count, 1))


def _step(model: Any, words: Array, state: Tree, theta: Array) -> tuple[Tree, Array]:
    entered, increment = with_key(lambda key: model.step(key, state, theta.reshape(model.shape)), words)
    entered = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), entered, state)
    return entered, jnp.asarray(increment, ambient())


class CustomLawRecipe(LawRecipe):
    model: Any
    scales: Scales

    def total(self, source: Source, count: Array) -> Array:
        draw = CustomDraw(None, self.model, self.scales, count, ())
        theta = draw.theta(source.slots(draw)[0])
        one = lambda stream: by_lane(_step, self.model, stream.key_words(), (), theta)[1]
        if count.dtype == bool:
            value = one(source.stream)
        else:
            empty = jnp.zeros_like(jax.eval_shape(lambda: one(Stream(np.zeros(2), (count, count), 0))))
            value = source.repeat(count, lambda fresh, k, total: total + jnp.where(k < count, one(fresh), 0), empty)
        source.draws.append(draw._replace(total=flat(value)))
        return value

    def longest_leap(self) -> int:
        return LONGEST_LOOP


class CustomRecipe(Recipe):
    """X_0 is drawn from the model's own law, which has no tilt."""

    model: Any
    scales: Scales

    def _start(self, words: Array) -> Tree:
        def start(model: Any, words: Array) -> Tree:
            state = with_key(model.start, words)
            return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), state)

        return by_lane(start, self.model, words)

    def blank(self, lanes: int) -> Tree:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(self._start, jnp.zeros((2, lanes), np.uint32)))

    def step(self, source: Source, state: Tree, count: Array, starting: Array) -> tuple[Tree, Array]:
        first, words = self._start(source.stream.key_words()), source.stream.key_words()
        state = jax.tree.map(lambda fresh, old: jnp.where(starting, fresh, old), first, state)
        draw = CustomDraw(None, self.model, self.scales, count & ~starting, state)
        entered, increment = by_lane(_step, self.model, words, state, draw.theta(source.slots(draw)[0]))
        source.draws.append(draw._replace(after=entered, total=flat(increment)))
        return jax.tree.map(lambda old, new: jnp.where(starting, old, new), state, entered), increment

    def longest_leap(self) -> int:
        return 1
