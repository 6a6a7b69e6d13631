"""Splitting in time: particles run under the model, and are copied where they matter and dropped where they do not.

Copies cannot find an outcome of chance 1e-9, nor a step of six standard deviations. So at each turn a few particles try
one of some fixed tilts, and all are weighed by the ratio of that mixture, which is never far below 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import log_sum
from jaxis._draws.lanes import for_all_lanes, inverse_cdf, row
from jaxis._draws.recipes import Recipe
from jaxis._draws.source import Source, log_ratios, untilted
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._processes.interface import observed_form
from jaxis._proposals.base import ForDraws, Guide, Moved, StepDriver
from jaxis._proposals.learned import layout


class Tries(NamedTuple):
    """At each turn the tilt `tilts[k]` is drawn with `chances[k]`. The first is 0."""

    tilts: Array
    chances: Array
    log_floor: Array = np.float64(-3.0)  # of a lift of size 1; it hardly matters to a try that lifts all the way
    leap: int = 1

    @property
    def turn_cost(self) -> float:
        """Roughly, in nanoseconds."""
        return 30 + (6 + len(self.tilts) - 1) * self.tilts.shape[1]

    def driver(self, recipe: Recipe) -> "TrialDriver":
        tilts, chances, log_floor = (np.asarray(part, np.float32) for part in self[:3])
        return TrialDriver(recipe=recipe, tries=tilts, chances=chances, log_floor=log_floor, leap=self.leap)


class TrialDriver(StepDriver):
    """It reads random numbers in the order of `LearnedDriver`, so that a ladder can take the same turns again."""

    static_fields = ("leap",)

    recipe: Recipe
    tries: Array
    chances: Array
    log_floor: Array
    leap: int  # type: ignore[misc]

    @property
    def draws_start(self) -> bool:
        return self.recipe.draws_start

    def begin(self, stream: Stream) -> tuple[Tree, Array]:
        return for_all_lanes(self.recipe).blank(stream.lanes), jnp.zeros((1, stream.lanes), ambient())

    def move(self, stream: Stream, state: Tree, observed: Tree, time: Array, count: Array, memory: Array) -> Moved:
        tries, chances = (jnp.asarray(part, np.float32)[..., None] for part in (self.tries, self.chances))
        source, (_, pick) = untilted(stream), (stream.uniform(), stream.uniform())
        if len(tries) > 1:
            source = Source(stream, unfused(row(tries, inverse_cdf(chances, pick))), self.log_floor)
        state, observed = unfused(for_all_lanes(self.recipe).move(source, state, observed, time, count))
        if len(tries) > 1:
            ratios = log_ratios(source.draws, tries[1:], self.log_floor)
            terms = jnp.concatenate(unfused([jnp.zeros_like(ratios[:1]), ratios]))
            memory += unfused(log_sum(terms, chances)).astype(ambient())
        return Moved(state, observed, memory, (), source.spoilt)

    def log_ratios(self, memory: Array) -> Array:
        return memory

    def log_shares(self) -> Array:
        return jnp.zeros(1)


class SplittingInTime(ForDraws):
    """Every `stride` turns, a particle of weight w is replaced by about w I copies, for the importance I of its cell.

    Attributes:
        features: which of the margin, the time and the coordinates of the state, counted so, make the cells.
        edges: of each feature's bins, padded with inf.
        log_importance: a table for each feature, by the bin of the first feature and by its own. They add up.
        family_cost: in nanoseconds, as a trial had it.
    """

    static_fields = ("increment_shape",)

    def __init__(
        self, increment_shape: Any, last: int, tries: Any, chances: Any, stride: int = 1, family_cost: float = 1e3,
        features: Any = (0,), edges: Any = ((np.inf,),), log_importance: Any = (((0.0, 0.0),) * 2,),
    ) -> None:  # fmt: skip
        super().__init__(increment_shape, last)
        self.stride, self.features = np.int32(stride), np.asarray(features, int)
        self.family_cost = np.float64(family_cost)
        self.chances = np.asarray(chances, float)
        self.tries = np.asarray(tries, float).reshape(len(self.chances), -1)
        self.edges, self.log_importance = np.asarray(edges, float), np.asarray(log_importance, float)
        bins = self.edges.shape[-1] + 1
        fits = self.log_importance.shape == (len(self.features), bins, bins) and len(self.edges) == len(self.features)
        if not (fits and self.stride > 0 and np.all(self.chances > 0) and abs(self.chances.sum() - 1) < 1e-6):
            raise JaxisError("its tables are inconsistent")

    def log_importance_at(self, features: Array) -> Array:
        """`features` are all of them, by lanes."""
        chosen = unfused(jnp.take(features, self.features, axis=0, mode="clip"))
        bins = [
            sum((value >= edge).astype(np.int32) for edge in edges)
            for value, edges in zip(chosen, jnp.asarray(self.edges), strict=True)
        ]
        tables = zip(jnp.asarray(self.log_importance), unfused(bins), strict=True)
        return sum(table.ravel().at[bins[0] * len(table) + own].get(mode="clip") for table, own in tables)

    def _step_driver(self, model: Model, recipe: Callable[[], Recipe], guide: Guide) -> TrialDriver:
        return Tries(self.tries, self.chances).driver(recipe())

    def _check_suits(self, model: Model, recipe: Callable[[], Recipe]) -> None:
        if len(layout(recipe(), observed_form(model), 1)[0]) != self.tries.shape[1]:
            raise JaxisError("proposal splits a model whose step has other draws; leave proposal unset.")

    def _turn_cost(self) -> float:
        return Tries(self.tries, self.chances).turn_cost

    def _method(self) -> str:
        return "splitting"

    def _describe(self) -> str:
        return f"splitting in time, every {self.stride} step{'s' * int(self.stride > 1)}"
