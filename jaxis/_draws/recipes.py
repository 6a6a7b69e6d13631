"""Recipes: how a model's step is made of elementary draws.

A model builds its recipe for one path. The kernel gives every leaf a last axis, of length 1 or of the lanes, and
the methods here see it in that form.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxis._draws.lanes import apply_matrix, flat
from jaxis._draws.source import Source
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree, Tree

LONGEST_LOOP = 256  # steps in a leap whose terms are drawn one by one, so that a call to the kernel stays short
ANY_LEAP = 2**31 - 1


def columns(tree: Tree, lanes: int) -> Array:
    """The numbers of a pytree, coordinates by lanes."""
    parts = [flat(leaf).astype(ambient()) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros((0, lanes), ambient()), *unfused(parts)])


class Recipe(Pytree):
    """Of any model. Unless `draws_start` is false, a path opens with a turn from time -1 to 0 that draws X_0."""

    draws_start: ClassVar[bool] = True

    def blank(self, lanes: int) -> Tree:
        """A state of the right form, for paths that have not begun."""
        raise NotImplementedError

    def step(self, source: Source, state: Tree, count: Array, starting: Array) -> tuple[Tree, Array]:
        """The state after `count` steps and their sum; in the lanes that are `starting`, X_0 and anything."""
        raise NotImplementedError

    def move(self, source: Source, state: Tree, observed: Tree, time: Array, count: Array) -> tuple[Tree, Tree]:
        """The state, and what the event sees, after `count` steps from `time`."""
        state, increment = self.step(source, state, count, time < 0)
        return state, jnp.where(time < 0, observed, observed + increment)

    def describe(self, state: Tree, lanes: int) -> Array:
        """The state as inputs of a policy."""
        return columns(state, lanes)

    def foresee(self, observed: Tree, time: Array, margin: Callable[[Tree], Array]) -> list[Array]:
        """Further inputs, which tell how the next step differs from one time to another."""
        return []

    def longest_leap(self) -> int:
        """The most steps that one turn can take."""
        inner = jax.tree.leaves(list(vars(self).values()), is_leaf=lambda node: isinstance(node, Recipe))
        return min((node.longest_leap() for node in inner if isinstance(node, Recipe)), default=ANY_LEAP)


class LawRecipe(Recipe):
    draws_start = False

    def total(self, source: Source, count: Array) -> Array:
        """The sum of `count` independent draws; anything where a boolean count is false."""
        raise NotImplementedError

    def blank(self, lanes: int) -> Tree:
        return ()

    def step(self, source: Source, state: Tree, count: Array, starting: Array) -> tuple[Tree, Array]:
        return (), self.total(source, count & ~starting if count.dtype == bool else count)


def times(count: Array, value: Array) -> Array:
    return count.astype(ambient()) * value


class ConstantRecipe(LawRecipe):
    value: Array

    def total(self, source: Source, count: Array) -> Array:
        return times(count, self.value)


class NormalRecipe(LawRecipe):
    mean: Array
    scale: Array  # standard deviations, or a square root of the covariance matrix
    basis: Array | None

    def total(self, source: Source, count: Array) -> Array:
        z = source.normal(self.mean.shape[:-1], count.astype(bool), self.basis)
        noise = apply_matrix(self.scale, z) if self.scale.ndim > self.mean.ndim else self.scale * z
        return self.mean + noise if count.dtype == bool else count * self.mean + jnp.sqrt(count) * noise


class NormalMomentsRecipe(LawRecipe):
    mean: Array
    std: Array

    def total(self, source: Source, count: Array) -> Array:
        n = count.astype(ambient())
        average = self.mean + self.std * source.normal((), n > 0) * jax.lax.rsqrt(jnp.maximum(n, 1))
        squares = n * average**2
        if count.dtype != bool:
            squares += 2 * self.std**2 * source.gamma(jnp.maximum(n - 1, 0) / 2, n > 1, n)
        return jnp.stack([n * average, squares])


class GammaRecipe(LawRecipe):
    shape: Array | None  # None for the exponential law
    scale: Array
    basis: Array | None

    def total(self, source: Source, count: Array) -> Array:
        return self.scale * source.gamma(self.shape, count, self.scale, self.basis)


class PoissonRecipe(LawRecipe):
    rate: Array
    basis: Array | None

    def total(self, source: Source, count: Array) -> Array:
        return source.poisson(times(count, self.rate), self.basis)


class NegativeBinomialRecipe(LawRecipe):
    rate: GammaRecipe

    def total(self, source: Source, count: Array) -> Array:
        return source.poisson(self.rate.total(source, count), self.rate.basis)


class BinomialRecipe(LawRecipe):
    trials: Array | None  # None for one
    p: Array
    basis: Array | None

    def total(self, source: Source, count: Array) -> Array:
        return source.binomial(count if self.trials is None else times(count, self.trials), self.p, self.basis)


class AutoregressiveRecipe(Recipe):
    coefficient: Array
    noise: LawRecipe
    initial: Array

    def blank(self, lanes: int) -> Array:
        return jnp.zeros((*self.initial.shape[:-1], lanes), ambient())

    def step(self, source: Source, state: Array, count: Array, starting: Array) -> tuple[Array, Array]:
        carried = apply_matrix(self.coefficient, state) if self.coefficient.ndim == 3 else self.coefficient * state
        state = jnp.where(starting, self.initial, carried + self.noise.total(source, count & ~starting))
        return state, state

    def longest_leap(self) -> int:
        return 1
