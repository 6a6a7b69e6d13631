"""The recipe of a Markov process that is given by its noise and its update."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxis._draws.lanes import has_nan, is_shared
from jaxis._draws.recipes import LawRecipe, Recipe, columns
from jaxis._draws.source import Source
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.tables import Shared

_MOST_FORESEEN = 6  # numbers of each kind


def _recipe_in_each_lane(noise: Shared, x: Tree, time: Array) -> LawRecipe:
    """That of the step after `time`. Numbers that depend on neither the state nor the time stay shared by the lanes.

    Before time 0 the state is a blank, at which the law may have no meaning. Nothing is drawn there, but a parameter
    must be finite for that nothing to weigh 1.
    """
    traced, n = noise.value, jnp.maximum(time + 1, 1)
    varies = [a or b for a, b in zip(traced.dependence(0), traced.dependence(1), strict=True)]
    axes = [-1 if varying else None for varying in varies]
    leaves = jax.vmap(lambda x, n: jax.tree.leaves(traced(x, n)), -1, axes)(x, n)
    finite = lambda leaf: jnp.where((time < 0) & ~jnp.isfinite(leaf), jnp.ones_like(leaf), leaf)
    leaves = [finite(leaf) if varying else leaf for leaf, varying in zip(leaves, varies, strict=True)]
    marks = jax.tree.unflatten(traced.results, varies)
    in_table = jax.tree.map(lambda node: jax.tree.map(lambda _: is_shared(node), node), marks, is_leaf=is_shared)
    parts = zip(leaves, varies, jax.tree.leaves(in_table), strict=True)
    return jax.tree.unflatten(traced.results, [leaf if a or b else leaf[..., None] for leaf, a, b in parts])


class ProcessRecipe(Recipe):
    """The event sees X_n, and the state of the recipe is that of the noise."""

    starts: list[LawRecipe]  # one for each leaf of X_0
    noise: Recipe | Shared  # or the traced function from (x, n) to a recipe
    update: Shared  # the traced function from (x, e, n) to the next state

    def blank(self, lanes: int) -> Tree:
        return () if isinstance(self.noise, Shared) else self.noise.blank(lanes)

    def describe(self, state: Tree, lanes: int) -> Array:
        return columns((), lanes) if isinstance(self.noise, Shared) else self.noise.describe(state, lanes)

    def move(self, source: Source, state: Tree, observed: Tree, time: Array, count: Array) -> tuple[Tree, Tree]:
        starting, n = unfused(time < 0), jnp.maximum(time + 1, 1)
        leaves, structure = jax.tree.flatten(observed)
        first = [recipe.total(source, count & starting) for recipe in self.starts]
        noise = _recipe_in_each_lane(self.noise, observed, time) if isinstance(self.noise, Shared) else self.noise
        state, e = noise.step(source, state, count, starting)
        e = jnp.broadcast_to(e, (*e.shape[:-1], source.lanes)).astype(ambient())
        following, sound = jax.vmap(self.update.value, -1, -1)(observed, e, n)
        source.spoilt |= ~starting & ~(sound & ~has_nan(e))
        both = zip(first, jax.tree.leaves(following), leaves, strict=True)
        return state, jax.tree.unflatten(structure, [jnp.where(starting, a.astype(x.dtype), b) for a, b, x in both])

    def foresee(self, observed: Tree, time: Array, margin: Callable[[Tree], Array]) -> list[Array]:
        """A network cannot learn a table from the time, so it is shown what the table does: the numbers in the law
        of the noise that vary with n, and where a noise of 1 would lead as against one of 0."""
        n, update, inputs = jnp.maximum(time + 1, 1), self.update.value, []
        if isinstance(self.noise, Shared):
            leaves = jax.tree.leaves(_recipe_in_each_lane(self.noise, observed, time))
            timed = [leaf for leaf, varies in zip(leaves, self.noise.value.dependence(1), strict=True) if varies]
            inputs.append(columns(timed, len(n))[:_MOST_FORESEEN])
        shape = update.forms()[1].shape
        low, high = (jax.vmap(update, (-1, None, -1), -1)(observed, jnp.full(shape, e), n)[0] for e in (0.0, 1.0))
        inputs.append((columns(high, len(n)) - columns(low, len(n)))[:_MOST_FORESEEN])
        return [*inputs, (margin(high) - margin(low))[None], margin(low)[None]]

    def longest_leap(self) -> int:
        return 1
