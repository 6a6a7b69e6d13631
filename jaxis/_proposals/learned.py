"""Learned tilts: a mixture of tilts drawn afresh at each turn, beside paths that explore.

A path follows the policy, or with the chance `share` it explores. Write ρ_t(η) for dQ/dP of turn t under the tilt η.

- The policy draws a component k with the weight w_k(X, t), so its ratio is L = Π_t Σ_k w_k ρ_t(η_k).
  Where outcomes are discrete, one more component has the fixed weight `slip`, and makes them all about as likely. A fit
  gives no chance to an outcome that it never saw, and exploring paths seldom get far enough to try it.
- An exploring path stands on a rung of a ladder of fixed tilts. Before each turn it leaves its rung r with the chance
  leave_r, and takes one drawn from `prior`. Its ratio E sums over all sequences of rungs, by the forward recursion of
  a hidden Markov chain: b ← (b (1 - leave) + (b · leave) prior) ρ_t, and E = Σ b.

Every path has the weight 1 / ((1 - share) L + share E), whichever law it followed. That is unbiased however poor
the policy is, and never above 1 / (share E), so a way into the event that the policy forgot stays covered.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import LIFT, PUSHES, RUNG_LIFTS, SPREAD, Draw, log, log_chance, log_sum
from jaxis._draws.lanes import for_all_lanes, inverse_cdf, over_rows, row
from jaxis._draws.recipes import Recipe, columns
from jaxis._draws.source import Source, log_ratios, rung_log_ratios, untilted
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient, dot
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._processes.interface import observed_form
from jaxis._proposals.base import ForDraws, Guide, Moved, StepDriver
from jaxis._proposals.policy import TIME_FEATURES, Network, Scaling, features, mixture, shapes

MARGIN_INPUTS = 5
EVEN_RUNG = 3  # of a ladder with lifts: the one that makes all outcomes about as likely
MOST_COORDINATES = 64  # of a state, whose changes are regressed on the draws
_FEWEST_FOR_A_HEADING = 3  # coordinates, and slots that push; with fewer the components can cover every direction


class Ladder(NamedTuple):
    tilts: Array  # rungs by slots
    prior: Array
    leave: Array


class Memory(NamedTuple):
    """What a path carries for its ratio."""

    explores: Array
    rung: Array
    belief: Array  # b, up to a factor
    sums: Array  # Σ b and b · leave, up to the same factor
    log_ratios: Array  # log L and log E


class Lesson(NamedTuple):
    """One turn, as the policy is fitted to it."""

    inputs: Array
    heading: Array | None
    draws: list[Draw]
    surprise: Array  # the larger change in the two log ratios


class LearnedDriver(StepDriver):
    tilts: "LearnedTilts"
    recipe: Recipe
    guide: Guide

    @property
    def leap(self) -> int:  # type: ignore[override]
        return self.tilts.leap

    @property
    def draws_start(self) -> bool:
        return self.recipe.draws_start

    def begin(self, stream: Stream) -> tuple[Tree, Memory]:
        prior = self.tilts.ladder.prior[:, None]
        belief = jnp.broadcast_to(prior, (len(prior), stream.lanes)).astype(np.float32)
        explores, rung = stream.uniform() < self.tilts.share, inverse_cdf(prior, stream.uniform())
        sums = jnp.stack([jnp.sum(prior), jnp.sum(prior[:, 0] * self.tilts.ladder.leave)])
        sums = jnp.broadcast_to(sums[:, None], (2, stream.lanes)).astype(np.float32)
        memory = Memory(explores, rung, belief, sums, jnp.zeros((2, stream.lanes), ambient()))
        return for_all_lanes(self.recipe).blank(stream.lanes), memory

    def _inputs(self, recipe: Recipe, state: Tree, observed: Tree, time: Array) -> Array:
        """The state, the margins that it would have at the next look, and the pace needed to close them."""
        look = self.guide.next_look(jnp.maximum(time, 0))
        reach, *give_up = unfused(self.guide.evaluate(observed, look))
        left = self.tilts.steps_left(time).astype(ambient())
        pace = [reach / left, reach * jax.lax.rsqrt(left)]
        margins = jnp.stack([reach, *(give_up or [jnp.zeros_like(reach)]), *pace, (look - time).astype(ambient())])
        foreseen = recipe.foresee(observed, time, lambda seen: self.guide.evaluate(seen, look)[0])
        return jnp.concatenate(
            unfused([columns(observed, len(time)), recipe.describe(state, len(time)), *foreseen, margins])
        )

    def _heading(self, observed: Tree, time: Array) -> Array | None:
        """The gradient of the margin in the tilt, by way of the state, at unit length; 0 where there is none."""
        if not len(slopes := self.tilts.slopes):
            return None
        leaves, structure = jax.tree.flatten(observed)
        look = self.guide.next_look(jnp.maximum(time, 0))

        def margin(reals: list[Array]) -> Array:
            seen = [real.astype(leaf.dtype) for real, leaf in zip(reals, leaves, strict=True)]
            return jnp.sum(self.guide.evaluate(jax.tree.unflatten(structure, seen), look)[0])

        try:
            gradient = columns(jax.grad(margin)([leaf.astype(ambient()) for leaf in leaves]), len(time))
        except (ValueError, TypeError, NotImplementedError):  # as for a loop or a callback
            return jnp.zeros((slopes.shape[1], len(time)), np.float32)
        rise = unfused(dot(jnp.asarray(slopes, ambient()).T, unfused(gradient[: len(slopes)])))
        heading = rise * unfused(jax.lax.rsqrt(dot(jnp.ones((1, len(rise)), rise.dtype), unfused(rise * rise))))
        return unfused(jnp.where(jnp.abs(heading) < 2, heading, 0).astype(np.float32))

    def move(self, stream: Stream, state: Tree, observed: Tree, time: Array, count: Array, memory: Memory) -> Moved:
        own, recipe = self.tilts, for_all_lanes(self.recipe)
        rungs, prior, leave = (jnp.asarray(part, np.float32)[..., None] for part in own.ladder)
        inputs, heading = self._inputs(recipe, state, observed, time), self._heading(observed, time)
        weights, tilts = own.mixture(inputs, heading, time)

        leaves, pick = stream.uniform(), stream.uniform()
        rung = jnp.where(leaves < row(leave, memory.rung), inverse_cdf(prior, pick), memory.rung)
        component = inverse_cdf(weights, pick)
        may_slip, on_a_rung = LIFT in own.kinds and len(rungs) > EVEN_RUNG, memory.explores
        if may_slip:
            rung, on_a_rung = jnp.where(memory.explores, rung, EVEN_RUNG), memory.explores | (leaves < own.slip)
        rung, component = unfused((rung, component))
        followed = sum(jnp.where(component == k, tilt, 0) for k, tilt in enumerate(tilts))
        source = Source(stream, unfused(jnp.where(on_a_rung, row(rungs, rung), followed)), own.log_floor)
        state, observed = unfused(recipe.move(source, state, observed, time, count))

        learned = log_sum(own.log_ratios(source.draws, tilts), weights)
        terms = unfused(rung_log_ratios(source.draws, rungs, own.log_floor))
        if may_slip:
            slip = own.slip.astype(np.float32)
            either = log_sum(jnp.stack(unfused([learned + jnp.log1p(-slip), terms[EVEN_RUNG] + log_chance(slip)])))
            learned = jnp.where(slip > 0, either, learned)
        top = unfused(over_rows(jnp.maximum, terms))
        stayed = memory.belief * (1 - leave) * (1 / memory.sums[0])
        belief = (stayed + memory.sums[1] / memory.sums[0] * prior) * jnp.exp(terms - top)
        sums = jnp.stack([dot(factors[:, 0], belief) for factors in (jnp.ones_like(leave), leave)])
        change = jnp.stack(unfused([learned, top + log(sums[0])]))
        if len(rungs) == 1:  # as for `direct`, whose weights are exactly 1 and not 1 to rounding
            change = jnp.where(jnp.all(tilts == 0) & jnp.all(rungs == 0) & jnp.isfinite(change), 0, change)
        memory = Memory(memory.explores, rung, belief, sums, memory.log_ratios + change.astype(ambient()))
        lesson = Lesson(inputs, heading, source.draws, jnp.max(jnp.abs(change), axis=0))
        return Moved(state, observed, memory, lesson, source.spoilt)

    def log_ratios(self, memory: Memory) -> Array:
        return memory.log_ratios

    def log_shares(self) -> Array:
        return jnp.log(jnp.stack([1 - self.tilts.share, self.tilts.share]))


@jax.jit
def _trial_turn(recipe: Recipe, observed: Tree, count: Array) -> tuple[list[Draw], list[Array]]:
    """The draws of a turn, and the inputs that come from the state. Only their shapes are ever asked for."""
    recipe, numbers, time = for_all_lanes(recipe), np.zeros(2, np.uint32), jnp.zeros(2, np.int32)
    source, state = untilted(Stream(numbers, (numbers, numbers), 0)), recipe.blank(2)
    seen = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], -1), observed)
    recipe.move(source, state, seen, time, count)
    return source.draws, [columns(seen, 2), recipe.describe(state, 2), *recipe.foresee(seen, time, lambda _: time)]


def layout(recipe: Recipe, observed: Tree, leap: int) -> tuple[tuple[int, ...], int, int]:
    """The kinds of the slots of a turn, the number of the policy's inputs, and that of the coordinates drawn."""
    draws, inputs = _trial_turn.eval_shape(recipe, observed, np.ones(2, ambient() if leap > 1 else bool))
    kinds = tuple(kind for draw in draws for kind in draw.kinds())
    return kinds, sum(map(len, inputs)) + MARGIN_INPUTS, sum(draw.size for draw in draws)


class LearnedTilts(ForDraws):
    """A policy and a ladder, for the models whose step has the slots `kinds`.

    Attributes:
        leap: the most steps in one turn; above 1, paths jump from look to look.
        coordinates: drawn in a turn, which sets its cost.
        slopes: the change in each coordinate of the state for a unit of each slot; no rows if there is no heading.
        horizon: the time that the policy's clock runs to.
        log_floor: the log of the chance to which a LIFT slot raises a rare outcome.
        slip: the chance that a path which follows the policy takes one turn on the `EVEN_RUNG`.
    """

    static_fields = ("kinds", "leap", "increment_shape")

    def __init__(
        self, increment_shape: Any, kinds: Any, leap: int, coordinates: int, network: dict[str, Any],
        scaling: dict[str, Any], ladder: dict[str, Any], share: float, wide_share: float, horizon: int, last: int,
        log_floor: float, slopes: Any, slip: float = 0.0,
    ) -> None:  # fmt: skip
        super().__init__(increment_shape, last)
        self.kinds = tuple(map(int, kinds))
        self.leap, self.coordinates = int(leap), np.int32(coordinates)
        self.network = Network(**{name: np.asarray(part, np.float32) for name, part in network.items()})
        self.scaling = Scaling(**{name: np.asarray(part, float) for name, part in scaling.items()})
        self.ladder = Ladder(**{name: np.asarray(part, np.float32) for name, part in ladder.items()})
        self.ladder = self.ladder._replace(tilts=self.ladder.tilts.reshape(len(self.ladder.prior), len(self.kinds)))
        self.slopes = np.asarray(slopes, float).reshape(len(slopes), len(self.kinds))
        self.share, self.wide_share, self.log_floor = np.float64(share), np.float64(wide_share), np.float64(log_floor)
        self.horizon, self.slip = np.int32(horizon), np.float64(slip)
        self._check()

    def _check(self) -> None:
        """For a stored proposal: the ratio is right only for chances that are chances."""
        hidden, width = self.network.first.shape
        fits = tuple(part.shape for part in self.network) == shapes(hidden, width, self.components, len(self.kinds))
        fits &= all(part.shape == ((width - TIME_FEATURES) / 2,) for part in self.scaling)
        rungs, prior, leave = self.ladder
        fits &= bool(np.isin(rungs[:, np.equal(self.kinds, LIFT)], (0, *RUNG_LIFTS)).all())
        chances = np.concatenate([prior, leave, [self.share, self.wide_share, self.slip]])
        if not (
            fits
            and prior.shape == leave.shape
            and abs(prior.sum() - 1) < 1e-5
            and np.all((chances >= 0) & (chances <= 1))
        ):
            raise JaxisError("its network or its ladder is inconsistent")

    @classmethod
    def blank(
        cls, model: Model, recipe: Recipe, leap: int, sizes: Callable[..., tuple[int, int, int]]
    ) -> "LearnedTilts":
        """No tilt at all. `sizes(kinds)` gives the numbers of components, of hidden units and of rungs."""
        kinds, inputs, coordinates = layout(recipe, observed_form(model), leap)
        components, hidden, rungs = sizes(kinds)
        network = Network(*map(np.zeros, shapes(hidden, 2 * inputs + TIME_FEATURES, components, len(kinds))))
        ladder = np.zeros((rungs, len(kinds))), np.full(rungs, 1 / rungs), np.full(rungs, 0.5)
        scaling = [np.full(inputs, value) for value in (0.0, 1.0, 1.0, 0.0, 1.0)]
        parts = network._asdict(), Scaling(*scaling)._asdict(), Ladder(*ladder)._asdict()
        seen = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(observed_form(model)))
        has_heading = min(seen, sum(map(kinds.count, PUSHES))) >= _FEWEST_FOR_A_HEADING and len(network.first) > 1
        slopes = np.zeros((min(seen, MOST_COORDINATES) if has_heading else 0, len(kinds)))
        return cls(model.shape, kinds, leap, coordinates, *parts, 0.0, 0.5, 1, 0, 0.0, slopes)

    @property
    def components(self) -> int:
        return len(self.network.output) // (1 + len(self.kinds))

    def steps_left(self, time: Array) -> Array:
        return jnp.maximum(jnp.where(self.last > 0, self.last, self.horizon) - time, 1)

    def mixture(
        self, inputs: Array, heading: Array | None, time: Array, own_part: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array]:
        seen = features(self.scaling, self.horizon, self.steps_left(time), inputs, time)
        return mixture(self.network, self.kinds, self.wide_share, seen, heading, own_part)

    def log_ratios(self, draws: list[Draw], tilts: Array) -> Array:
        """Under the tilts that `mixture` gives."""
        return log_ratios(draws, tilts, self.log_floor, twins=SPREAD in self.kinds)

    def is_shaped_like(self, other: "LearnedTilts") -> bool:
        forms = [(jax.tree.structure(one), list(map(np.shape, jax.tree.leaves(one)))) for one in (self, other)]
        return forms[0] == forms[1]

    def exploring(self, share: float) -> "LearnedTilts":
        return self._replace(share=np.float64(share))

    def _policy(self) -> "LearnedTilts":
        return self

    def _step_driver(self, model: Model, recipe: Callable[[], Recipe], guide: Guide) -> LearnedDriver:
        return LearnedDriver(self, recipe(), guide)

    def _check_suits(self, model: Model, recipe: Callable[[], Recipe]) -> None:
        leaps = self.leap <= recipe().longest_leap()
        if not leaps or layout(recipe(), observed_form(model), self.leap)[:2] != (self.kinds, len(self.scaling.centre)):
            raise JaxisError(
                "proposal was learned for a model whose step has other draws or whose state has another size; "
                "build the proposal from this model, with proposals.learned."
            )

    def _turn_cost(self) -> float:
        terms = len(self.ladder.prior) + 2 * self.components
        weights = sum(math.prod(part.shape) for part in self.network)
        drawing = (25 if self.leap == 1 else 250) * self.coordinates
        return float(100 + 0.02 * weights + 0.3 * terms * (2 + self.coordinates) + drawing)

    def _method(self) -> str:
        return "learned tilts"

    def _describe(self) -> str:
        return f"learned tilts, {self.components} at each step"
