"""A process in steps that stands for one in continuous time, and the laws of its noise."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxis._draws.clocks import BrownianRecipe, ClockedRecipe, NextJumpRecipe
from jaxis._draws.lanes import FEW_ROWS
from jaxis._draws.processes import ProcessRecipe
from jaxis._draws.recipes import Recipe
from jaxis._draws.source import basis_for
from jaxis._laws.base import Law
from jaxis._numerics.precision import cast
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.process import Process
from jaxis._tracing.traced import Traced


class NextJump(Law):
    """Of the jump that comes first at these `rates`, if one does within the time `room`."""

    rates: Array
    room: Array
    size: Law | None = None
    sides: Array | None = None  # of each jump, as regards the margin

    @property
    def shape(self) -> tuple[int, ...]:
        return (2 + (0 if self.size is None else math.prod(self.size.shape)),)

    def _recipe(self, loadings: Array | None) -> NextJumpRecipe:
        size = None if self.size is None else cast(self.size)._recipe(None)
        rates = [*self.rates] if len(self.rates) <= FEW_ROWS else [self.rates]
        return NextJumpRecipe(rates, self.room, size, self.sides)


class BrownianStep(Law):
    static_fields = ("normals", "uniforms")

    normals: int
    uniforms: int
    jump: NextJump | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.normals + self.uniforms + (0 if self.jump is None else self.jump.shape[0]),)

    def _recipe(self, loadings: Array | None) -> BrownianRecipe:
        jump = None if self.jump is None else self.jump._recipe(None)
        return BrownianRecipe(self.normals, self.uniforms, basis_for(None, np.ones(self.normals)), jump)


class Clocked(Process):
    """Its state holds the user's as "x" and the real time as "t", and keeps the types that it starts with."""

    static_fields = ("on_lattice",)

    def __init__(
        self, start: dict[str, Tree], noise: Callable[[Tree, Array], Law], update: Callable[[Tree, Array, Array], Tree],
        until: float | None, *, on_lattice: bool,
    ) -> None:  # fmt: skip
        """A state `on_lattice` has real coordinates that may meet a threshold exactly."""
        self.initial, self.noise, self.update = jax.tree.map(np.asarray, start), noise, update
        self.until, self.on_lattice = None if until is None else np.float64(until), on_lattice

    def _observed(self) -> Tree:
        form = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return jax.tree.map(form, self.initial)

    def _has_atoms(self, update: Traced) -> bool:
        return self.on_lattice

    def _tie_scale(self) -> Array | None:
        return 0.0 if self.on_lattice else None

    def _prepare(self) -> Recipe:
        recipe = super()._prepare()
        assert isinstance(recipe, ProcessRecipe)
        return ClockedRecipe(recipe.starts, recipe.noise, recipe.update, cast(self.until))
