"""Doob's h-transform, from a table of h: the chance of reaching the event from each state, with each time left.

From the state x, an outcome of chance or rate r_k that leads to y_k is drawn in proportion to r_k h(y_k). That is the
law of the paths given the event, under which every path weighs h(start). In continuous time with a horizon, the wait is
also hastened, so that its hazard begins at that law's Σ r_k h(y_k) / h(x).

A path finds its row of the table from its outcomes alone, and never from the model's state. Beyond the table, and with
a tiny chance anywhere, the step is the model's own. So the ratio is right for any model with such a step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.clocks import ClockedRecipe, chance_within
from jaxis._draws.draw import NEVER, log, log_sum
from jaxis._draws.lanes import for_all_lanes, inverse_cdf, over_rows, row
from jaxis._draws.outcomes import MOST_OUTCOMES, NotFinite, OutcomeSource
from jaxis._draws.recipes import Recipe
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient, cast
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import take
from jaxis._processes.interface import observed_form
from jaxis._proposals.base import ForDraws, Guide, Moved, StepDriver

REACHED, LOST, BEYOND, ROOT = range(4)  # the first rows of a table; the root is where a path opens
_OWN_STEP = 2.0**-26  # the chance of the model's own step: one that 31 random bits can draw, and that adds no variance
_FASTEST = 1e3  # pace of a wait
_ROOM = (2**10, 2**14)  # the least entries by state, and of h. Tables grow eightfold, so that few are compiled for.


class Grid(NamedTuple):
    """The times left at which h is known: `per_octave` in each doubling, and every `unit` below twice that many."""

    horizon: Array = np.float64(0)  # what is left after the root's step; 0 if h does not depend on it
    unit: Array = np.float64(1)
    per_octave: Array = np.int32(1)

    def points(self) -> np.ndarray:
        """In units."""
        points, last = [0], round(float(self.horizon / self.unit))
        while points[-1] < last:
            points.append(min(points[-1] + (1 << max((points[-1] // int(self.per_octave)).bit_length() - 1, 0)), last))
        return np.array(points)

    def point_for(self, left: Array) -> Array:
        """The index of the first point from that time left on."""
        units = jnp.ceil(jnp.clip(left / self.unit, 0, 2**30)).astype(np.int32)
        octave = jnp.maximum(31 - jax.lax.clz(jnp.maximum(units - 1, 0) // self.per_octave), 0)
        return octave * self.per_octave + ((units - 1) >> octave) + 1


class DoobDriver(StepDriver):
    """Its memory is the row of each path, and its log ratio."""

    recipe: Recipe
    grid: Grid
    codes: Array
    places: Array  # of each outcome among the `codes`; -1 if it is not one, as the last is not
    following: Array
    rates: Array
    log_h: Array  # flat
    shape: Array  # that it had

    @property
    def draws_start(self) -> bool:
        return self.recipe.draws_start

    def begin(self, stream: Stream) -> tuple[Tree, Tree]:
        memory = jnp.full(stream.lanes, ROOT, np.int32), jnp.zeros((1, stream.lanes), ambient())
        return for_all_lanes(self.recipe).blank(stream.lanes), memory

    def move(self, stream: Stream, state: Tree, observed: Tree, time: Array, count: Array, memory: Tree) -> Moved:
        (here, log_ratio), is_clocked = memory, isinstance(self.recipe, ClockedRecipe)
        left = self.grid.horizon - (observed["t"] if is_clocked else time + self.draws_start)
        first = unfused(jnp.minimum(self.grid.point_for(left), self.shape[0] - 1) * self.shape[1])
        following, rates = unfused((take(self.following, here), take(self.rates, here)))
        logs = unfused(jnp.stack([take(self.log_h, first + rows) for rows in following]))
        top = unfused(over_rows(jnp.maximum, logs))
        weights = unfused(rates * jnp.exp(logs - top))
        total = unfused(over_rows(jnp.add, weights))
        is_led, pace = (top > NEVER / 2) & (total > 0), jnp.ones_like(total)
        if is_clocked and self.recipe.until is not None:  # type: ignore[attr-defined]
            rate = unfused(over_rows(jnp.add, rates))
            hastened = total / rate * jnp.exp(top - take(self.log_h, first + here)) * chance_within(rate * left)
            pace = unfused(jnp.where(is_led & (hastened > 0), jnp.clip(hastened, 1 / _FASTEST, _FASTEST), 1))

        wanted = unfused(take(self.codes, inverse_cdf(weights, stream.uniform())))
        source = OutcomeSource(stream, wanted, unfused(is_led & (stream.uniform() > _OWN_STEP)), pace)
        state, observed = unfused(for_all_lanes(self.recipe).move(source, state, observed, time, count))

        place = unfused(take(self.places, source.outcome))
        chance = unfused(jnp.where(is_led & (place >= 0), row(weights, place) / total, 0))
        led = jnp.where(chance > 0, log(chance) - source.log_chance + source.log_wait_ratio, NEVER)
        mixed = log_sum(jnp.stack([led + np.log1p(-_OWN_STEP), jnp.full_like(led, np.log(_OWN_STEP))]))
        change = jnp.where(is_led, mixed, 0) + 0 * source.log_chance  # a chance with no meaning shows as NaN
        memory = jnp.where(place >= 0, row(following, place), BEYOND), log_ratio + change.astype(ambient())
        return Moved(state, observed, memory, (), source.spoilt)

    def log_ratios(self, memory: Tree) -> Array:
        return memory[1]

    def log_shares(self) -> Array:
        return jnp.zeros(1)


def form_of_step(model: Model, recipe: Recipe) -> int:
    """The product of the sizes of its choices; 0 if it makes other draws too."""
    forms = []

    def step(recipe: Recipe, seen: Tree) -> None:
        recipe, numbers, zeros = for_all_lanes(recipe), np.zeros(2, np.uint32), jnp.zeros(2, np.int32)
        source = OutcomeSource(Stream(numbers, (numbers, numbers), 0), zeros, zeros == 0, zeros + 1.0)
        recipe.move(source, recipe.blank(2), jax.tree.map(lambda x: jnp.stack([x, x], -1), seen), zeros, zeros == 0)
        forms.append(source.form)

    try:
        jax.eval_shape(step, recipe, observed_form(model))
    except NotFinite:
        return 0
    return forms[0]


def _with_room(table: Array, least: int) -> Array:
    size = least
    while size < table.shape[-1]:
        size *= 8
    return (jnp if is_traced(table) else np).pad(table, [(0, 0)] * (table.ndim - 1) + [(0, size - table.shape[-1])])


class DoobTilts(ForDraws):
    """For the models whose step has that `form`.

    Attributes:
        codes: the outcomes that some state has.
        following, rates: for each of those and each state, the row that it leads to, and its chance or rate.
        log_h: for each point of the `grid` and each state.
    """

    static_fields = ("increment_shape", "form")

    def __init__(
        self, increment_shape: Any, form: int, codes: Any, following: Any, rates: Any, log_h: Any,
        grid: dict[str, Any], last: int,
    ) -> None:  # fmt: skip
        super().__init__(increment_shape, last)
        self.form = int(form)
        self.codes, self.following = np.asarray(codes, np.int32), np.asarray(following, np.int32)
        self.rates, self.log_h = np.asarray(rates, float), np.asarray(log_h, float)
        self.grid = Grid(np.float64(grid["horizon"]), np.float64(grid["unit"]), np.int32(grid["per_octave"]))
        fits = self.following.shape == self.rates.shape == (len(np.unique(self.codes)), self.log_h.shape[-1])
        is_within = np.all((self.codes >= 0) & (self.codes < MOST_OUTCOMES)) and np.all(self.rates >= 0)
        if not (fits and is_within and self.log_h.ndim == 2 and self.grid.unit > 0 and self.grid.per_octave > 0):
            raise JaxisError("its tables are inconsistent")

    @property
    def states(self) -> int:
        return self.log_h.shape[1] - ROOT - 1

    def _step_driver(self, model: Model, recipe: Callable[[], Recipe], guide: Guide) -> DoobDriver:
        matches = self.codes[:, None] == np.arange(MOST_OUTCOMES + 1)
        places = (matches.argmax(0) - ~matches.any(0)).astype(np.int32)
        following, rates = (_with_room(table, _ROOM[0]) for table in (self.following, self.rates))
        tables = following, rates, _with_room(self.log_h.ravel(), _ROOM[1]), np.array(self.log_h.shape, np.int32)
        return DoobDriver(recipe(), *cast((self.grid, self.codes, places, *tables)))

    def _check_suits(self, model: Model, recipe: Callable[[], Recipe]) -> None:
        if form_of_step(model, recipe()) != self.form:
            raise JaxisError("proposal is a table for a model whose step has other outcomes; leave proposal unset.")

    def _turn_cost(self) -> float:
        return 20.0 + 3 * len(self.codes)

    def _method(self) -> str:
        return "learned tilts"

    def _describe(self) -> str:
        return f"learned tilts, from a table of {self.states:,} states"
