"""A cycle as a problem of its own: start from a state at home, and reach the event before the next step at home."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.recipes import Recipe
from jaxis._draws.source import Source
from jaxis._events import Condition, Passage, conditions_of, fault_at
from jaxis._laws.base import Model
from jaxis._laws.tilt import choose
from jaxis._long_run.home import Home
from jaxis._numerics.blocks import pad
from jaxis._numerics.precision import cast
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.tables import Shared
from jaxis._processes.interface import observed_form, tie_scale
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.problem import WIDE, Problem

STARTS = 2**16  # rows of a table of states


class _RestartRecipe(Recipe):
    """Its state is that of the inner recipe, and the row that was drawn: at time 0 only, so that it steers nothing."""

    inner: Recipe
    home: Shared
    starts: Shared
    count: Array  # of the rows that are in use

    def blank(self, lanes: int) -> Tree:
        return self.inner.blank(lanes), jnp.zeros(lanes, np.int32)

    def describe(self, state: Tree, lanes: int) -> Array:
        return self.inner.describe(state[0], lanes)

    def move(self, source: Source, state: Tree, observed: Tree, time: Array, count: Array) -> tuple[Tree, Tree]:
        moved = self.inner.move(source, state[0], observed["seen"], time, count)
        row = jnp.where(time < 0, source.stream.uniform() * self.count, 0).astype(np.int32)
        drawn = jax.tree.map(lambda leaf: jnp.take(leaf, row, axis=-1, mode="clip"), self.starts.value)
        inner, seen = choose(time < 0, drawn, moved)
        return (inner, row), {"seen": seen, "home": self.home.value.holds(inner, seen) & (time >= 0)}

    def foresee(self, observed: Tree, time: Array, margin: Callable[[Tree], Array]) -> list[Array]:
        return self.inner.foresee(observed["seen"], time, lambda seen: margin(observed | {"seen": seen}))

    def longest_leap(self) -> int:
        return 1


class _Restarted(Model):
    inner: Model
    recipe: _RestartRecipe

    def _observed(self) -> Tree:
        return {"seen": observed_form(self.inner), "home": jax.ShapeDtypeStruct((), np.bool_)}

    def _tie_scale(self) -> Array | None:
        return tie_scale(self.inner)

    def _prepare(self) -> Recipe:
        return cast(self.recipe)


class _BeforeHome(Passage):
    def __init__(self, event: Passage) -> None:
        self.event, self.n0, self.n1, self.looks = event, 1, None, None

    def _conditions(self) -> dict[str, Condition]:
        (name, reach), *others = conditions_of(self.event).items()

        def ends(state: Tree, n: Array) -> tuple[Array, float]:
            stuck = [jnp.greater_equal(*condition(state["seen"], n)) for _, condition in others]
            return jnp.where(jnp.any(jnp.stack([state["home"], *stuck])), 0.0, -1.0), 0.0

        return {name: lambda state, n: reach(state["seen"], n), "home": ends}

    def _fault(self, seen: Tree, *, of_model: bool) -> str | None:
        return fault_at(self.event, seen["seen"], of_model=of_model)


def cycle_problem(problem: Problem, home: Home, starts: Position) -> Problem:
    """From at most `STARTS` states. Other starts compile nothing new."""
    table = Shared(pad((starts.state, starts.sum), STARTS, -1))
    recipe = _RestartRecipe(problem.recipe(), Shared(home), table, np.float64(len(starts.time)))
    return Problem(_Restarted(problem.model, recipe), _BeforeHome(problem.event), dtype=WIDE, clock=problem.clock)


def own_position(at: Position) -> Position:
    """Where a cycle stands, as the process itself does."""
    return at._replace(state=at.state[0], sum=at.sum["seen"])


def start_rows(batch: Batch) -> np.ndarray:
    return batch.start[0][1]
