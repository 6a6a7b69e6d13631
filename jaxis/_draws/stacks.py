"""The recipe of many independent scalar laws of one structure, drawn one after another in a loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.choices import TableRecipe
from jaxis._draws.draw import LIFT, PUSHES, SHIFT, Draw
from jaxis._draws.recipes import LawRecipe
from jaxis._draws.source import MOST_FREE, Source, log_ratios, untilted
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream


def _inner_tilts(tilts: Array, mixing: Array) -> Array:
    return jnp.einsum("csl,sw->cwl", tilts, mixing[..., 0], precision="highest")


class StackDraw(Draw):
    """`mixing[k]` maps the slots of the whole to those of coordinate k, whose draws are row k of `inner`."""

    static_fields = ("slots",)

    slots: tuple[int, ...]
    mixing: Array
    inner: Tree = None

    def _row(self, k: int) -> list[Draw]:
        return jax.tree.map(lambda leaf: leaf[k], self.inner)

    @property
    def size(self) -> int:
        return len(self.mixing) * self.mixing.shape[2]

    def kinds(self) -> list[int]:
        return list(self.slots)

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        def one(mixing: Array, draws: list[Draw]) -> Array:
            return log_ratios(draws, _inner_tilts(tilts, mixing), log_floor - math.log(len(self.mixing)))

        zeros = jnp.zeros_like(jax.eval_shape(one, self.mixing[0], self._row(0)))
        return lax.scan(lambda total, row: (total + one(*row), None), zeros, (self.mixing, self.inner))[0]

    def scores(self) -> np.ndarray:
        pushes = np.array([kind in PUSHES for draw in self._row(0) for kind in draw.kinds()])
        mixing = self.mixing[:, np.isin(self.slots, PUSHES)][:, :, pushes, 0]
        inner = [np.vstack([draw.scores() for draw in self._row(k)]) for k in range(len(mixing))]
        return np.einsum("ksw,kwl->sl", mixing, np.array(inner), optimize=True)


class StackRecipe(LawRecipe):
    """Few coordinates have slots of their own. Many share them, and tables are also tilted by their weighted values."""

    rows: LawRecipe
    loadings: Array

    def _slots(self, kinds: list[int]) -> tuple[tuple[int, ...], Array]:
        size, width = self.loadings.shape[1], len(kinds)
        if size * width <= 2 * MOST_FREE:
            mixing = np.eye(size * width, dtype=np.float32).reshape(-1, size, width).transpose(1, 0, 2)
            return tuple(kinds * size), jnp.asarray(mixing)
        scales = np.where(np.array(kinds) == LIFT, 1, size**-0.5)
        shared = jnp.broadcast_to(jnp.diag(scales), (size, width, width)).astype(np.float32)
        if not isinstance(self.rows, TableRecipe) or max(leaf.shape[-1] for leaf in jax.tree.leaves(self)) > 1:
            return tuple(kinds), shared
        values, chances = self.rows.values[..., 0], jnp.exp(self.rows.log_chances[..., 0])
        terms = self.loadings * (values - jnp.sum(values * chances, axis=1, keepdims=True))
        terms /= jnp.sqrt(jnp.sum(chances * terms**2, axis=(1, 2), keepdims=True)) + jnp.finfo(terms.dtype).tiny
        along = jnp.pad(terms, ((0, 0), (0, 0), (0, 1))).transpose(1, 0, 2).astype(np.float32)
        return (*[SHIFT] * len(terms), LIFT), jnp.concatenate([along, shared[:, -1:]], axis=1)

    def total(self, source: Source, count: Array) -> Array:
        kinds: list[int] = []

        def note_kinds(recipe: LawRecipe) -> None:
            numbers = np.zeros(source.lanes, np.uint32)
            recipe.total(trial := untilted(Stream(numbers[:2], (numbers, numbers), 0)), count)
            kinds.extend(kind for draw in trial.draws for kind in draw.kinds())

        jax.eval_shape(note_kinds, jax.tree.map(lambda leaf: leaf[0], self.rows))
        slots, mixing = self._slots(kinds)
        draw, turns = StackDraw(None, slots, mixing[..., None]), source.stream.branch(len(mixing))
        tilt, log_floor = source.slots(draw), source.log_floor - math.log(len(mixing))

        def coordinate(row: tuple[Array, Array, LawRecipe]) -> tuple[Array, Tree]:
            k, mixing, recipe = row
            inner = Source(turns(k), _inner_tilts(tilt, mixing)[0], log_floor)
            return recipe.total(inner, count), inner.draws

        values, draws = lax.map(coordinate, (jnp.arange(len(mixing)), draw.mixing, self.rows))
        source.draws.append(draw._replace(inner=draws))
        return values
