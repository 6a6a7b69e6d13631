"""Recipes that choose: a row of a table, a component of a mixture, a chain's next state or phase."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxis._draws.draw import log_chance
from jaxis._draws.families import ChoiceDraw
from jaxis._draws.lanes import inverse_cdf, is_shared, row
from jaxis._draws.recipes import LONGEST_LOOP, LawRecipe, Recipe
from jaxis._draws.source import MOST_FREE, Source, log_distribution, scale_of, valid
from jaxis._numerics import loops
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import count_at_most

_BINS = 16  # of a long table by value, and as many again by probability
_LEAST_TAIL = 1e-6  # that has a bin by probability to itself
_SLACK = 1e-9  # of its rate, by which a row of a generator may exceed 0, as the constructor allows
_MOST_APART = 8  # laws of a family that have tilts of their own


class TableRecipe(LawRecipe):
    """A table short enough for each row to have a logit."""

    values: Array
    log_chances: Array

    def total(self, source: Source, count: Array) -> Array:
        chosen = source.choices(self.log_chances, count).astype(ambient())
        return jnp.sum(chosen.reshape(len(chosen), *[1] * (self.values.ndim - 2), -1) * self.values, axis=0)


class LongTableRecipe(LawRecipe):
    """A table sorted into bins of like values. The choice of a bin is tilted, and that of a row within it is not."""

    values: Array
    positions: Array  # the bin of each row, plus the share of the bin's chance that lies up to that row
    log_chances: Array  # of the bins

    def _value(self, stream: Stream, bins: Array) -> Array:
        entry = lambda index: row(self.positions, index)
        return row(self.values, count_at_most(bins + stream.uniform(), entry, len(self.positions)))

    def total(self, source: Source, count: Array) -> Array:
        if count.dtype == bool:
            return self._value(source.stream, source.choice(self.log_chances, count)[0])
        draw = ChoiceDraw(None, count, self.log_chances)
        chances = draw.tilted(source.slots(draw), source.log_floor)

        def add(stream: Stream, turn: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            bins = inverse_cdf(chances, stream.uniform())
            chosen = jnp.arange(len(chances), dtype=np.int32)[:, None] == bins
            terms = self._value(stream, bins), chosen.astype(ambient())
            return jax.tree.map(lambda total, term: total + jnp.where(turn < count, term, 0), sums, terms)

        empty = jnp.zeros((*self.values.shape[1:-1], source.lanes), ambient()), jnp.zeros_like(chances)
        value, chosen = source.repeat(count, add, empty)
        source.draws.append(draw._replace(chosen=chosen))
        return value

    def longest_leap(self) -> int:
        return LONGEST_LOOP


def table_recipe(values: Array, chances: Array, loadings: Array | None) -> LawRecipe:
    if len(values) <= MOST_FREE:
        return TableRecipe(values, log_distribution(chances))
    if values.ndim == 1:
        keys = values
    else:
        keys = jnp.sum(values * (1 / (jnp.std(values, axis=0) + 1e-30) if loadings is None else loadings[0]), axis=1)
    order = jnp.argsort(keys)
    keys, values, chances = keys[order], values[order], chances[order]
    # Bins of equal width set outliers apart, and bins even in the normal score resolve the rest, with its tails.
    scores = ndtri(jnp.clip(jnp.cumsum(chances) - chances / 2, _LEAST_TAIL, 1 - _LEAST_TAIL))
    scales = jnp.stack([keys, scores.astype(keys.dtype)])
    shares = (scales - scales[:, :1]) / jnp.maximum(scales[:, -1:] - scales[:, :1], jnp.finfo(keys.dtype).tiny)
    bins = lax.cummax(jnp.sum(jnp.clip(shares * _BINS, 0, _BINS - 1).astype(np.int32), axis=0, dtype=np.int32))
    masses = jax.ops.segment_sum(chances, bins, 2 * _BINS - 1, indices_are_sorted=True)
    within = chances / jnp.where(masses > 0, masses, 1)[bins]
    filled_before = jnp.cumsum(masses > 0) - (masses > 0)
    positions = bins + jnp.clip(jnp.cumsum(within) - filled_before[bins], 0, 1)
    return LongTableRecipe(values, positions, log_distribution(masses))


class Family(Pytree):
    """Laws of which each lane uses one. In a long list, laws of one structure are stacked and share their slots."""

    static_fields = ("members",)

    def __init__(self, groups: Sequence[tuple[Sequence[int], LawRecipe]]) -> None:
        """Each group is the positions of some laws, and their recipe: stacked, if they are several."""
        self.members = tuple(tuple(positions) for positions, _ in groups)
        self.recipes = [recipe for _, recipe in groups]

    @staticmethod
    def stacks(size: int) -> bool:
        return size > _MOST_APART

    def one(self, source: Source, index: Array, active: Array) -> Array:
        """A draw from law number `index`."""
        value = jnp.zeros((), ambient())
        for members, recipe in zip(self.members, self.recipes, strict=True):
            if len(members) == 1:
                belongs = index == members[0]
            else:
                places = np.full((sum(map(len, self.members)), 1), -1, np.int32)
                places[list(members), 0] = range(len(members))
                place = row(places, index)
                belongs = place >= 0
                recipe = jax.tree.map(lambda leaf, place=place: row(leaf, jnp.maximum(place, 0)), recipe)
            value = jnp.where(belongs, recipe.total(source, active & belongs), value)
        return value

    def many(self, source: Source, counts: Array) -> Array:
        """The sum of `counts[k]` draws from each law k."""
        value = jnp.zeros((), ambient())
        for members, recipe in zip(self.members, self.recipes, strict=True):
            for place, member in enumerate(members):
                own = recipe if len(members) == 1 else jax.tree.map(lambda leaf, at=place: leaf[at], recipe)
                value += own.total(source, counts[member])
        return value


def has_shared_tables(tree: Pytree) -> bool:
    return any(map(is_shared, jax.tree.leaves(tree, is_leaf=is_shared)))


class MixtureRecipe(LawRecipe):
    log_chances: Array
    family: Family

    def total(self, source: Source, count: Array) -> Array:
        if count.dtype == bool:
            return self.family.one(source, source.choice(self.log_chances, count)[0], count)
        return self.family.many(source, source.choices(self.log_chances, count))

    def longest_leap(self) -> int:
        return 1 if Family.stacks(len(self.log_chances)) else super().longest_leap()


class ChainRecipe(Recipe):
    """The law of X_0 is one more row of the transition matrix."""

    log_rows: Array
    increments: Family

    def blank(self, lanes: int) -> Array:
        return jnp.zeros(lanes, np.int32)

    def step(self, source: Source, state: Array, count: Array, starting: Array) -> tuple[Array, Array]:
        size = len(self.log_rows) - 1
        entered = source.choice(row(self.log_rows, jnp.where(starting, size, state)), count)[0]
        by_pair = sum(map(len, self.increments.members)) > size
        return entered, self.increments.one(source, state * size + entered if by_pair else entered, count & ~starting)

    def describe(self, state: Array, lanes: int) -> Array:
        return (jnp.arange(len(self.log_rows) - 1, dtype=np.int32)[:, None] == state).astype(ambient())

    def longest_leap(self) -> int:
        return 1


class PhaseTypeRecipe(LawRecipe):
    """Each phase has a choice of the next, made as often as it is visited, and a gamma draw of the time spent in it.

    Row 0 of `log_rows` is the law of the first phase, and the last outcome of each row is the exit.
    """

    log_rows: Array
    holding: Array  # the mean time of a visit to each phase

    @classmethod
    def of(cls, initial: Array, generator: Array) -> "PhaseTypeRecipe":
        """A state may close every way out of a phase. Such a phase is left at once, after a wait without end."""
        rates, exits = -jnp.diag(generator), -jnp.sum(generator, axis=1)
        jumps, rounding = generator + jnp.diag(rates), 4 * jnp.finfo(generator.dtype).eps * rates
        log_initial = log_distribution(jnp.append(initial, 0))
        sound = jnp.all(jumps >= 0) & jnp.all(exits >= -rounding - _SLACK * rates) & ~jnp.isnan(log_initial).any()
        spread = lambda _, leaves: leaves | jnp.any((jumps > 0) & leaves, axis=1)
        leaves = sound & lax.fori_loop(0, len(rates), spread, exits > rounding)
        moves = jnp.column_stack([jumps, jnp.maximum(exits, 0)]) / rates[:, None]
        moves = jnp.where(leaves[:, None], moves, np.arange(len(rates) + 1) == len(rates))
        log_rows = jnp.vstack([jnp.where(sound, log_initial, log_chance(moves[0])), log_chance(moves)])
        return cls(log_rows, valid(sound, scale_of(jnp.where(leaves, rates, 0))))

    def total(self, source: Source, count: Array) -> Array:
        size, first = len(self.log_rows), len(source.draws)
        tilted = []
        for log_chances in self.log_rows:
            # A tilt must not depend on the visits, which are not yet known: each row is tilted as a single choice.
            draw = VisitedChoice(None, jnp.ones(source.lanes, bool), log_chances)
            tilted.append(draw.tilted(source.slots(draw), source.log_floor))
            source.draws.append(draw)
        # A tilt that all but closes the exit would never end, so each choice follows the untilted law half the time.
        rows = jnp.stack([(chances / jnp.sum(chances, axis=0)) for chances in tilted])
        rows = (rows + jnp.exp(self.log_rows)) / 2
        turns, outcomes = source.stream.branch(), jnp.arange(size, dtype=np.int32)[:, None]

        def jump(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            turn, left, at, moves = carry
            entered = inverse_cdf(row(rows, at), turns(turn).uniform())
            moves += ((outcomes == at)[:, None] & (outcomes == entered) & (left > 0)).astype(moves.dtype)
            exited = entered == size - 1
            return turn + 1, left - exited.astype(left.dtype), jnp.where(exited, 0, entered + 1), moves

        start = np.int32(0), count.astype(ambient()), jnp.zeros(source.lanes, np.int32), jnp.zeros_like(rows)
        moves = loops.while_any(lambda carry: carry[1] > 0, jump, start, usual=loops.TURNS_PER_WAIT)[3]
        for k in range(size):
            source.draws[first + k] = source.draws[first + k]._replace(chosen=moves[k])
        visits = jnp.sum(moves[1:], axis=1)
        return jnp.sum(self.holding * source.gamma(visits, jnp.ones(source.lanes, bool), visits), axis=0)

    def longest_leap(self) -> int:
        return LONGEST_LOOP


class VisitedChoice(ChoiceDraw):
    """A choice made any number of times, each from an even mixture of the tilted law and the law itself."""

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        t = self._exponents(tilts, log_floor)
        one = t - jax.nn.logsumexp(self.log_chances + t, axis=1, keepdims=True)
        return jnp.sum(self.chosen * (jax.nn.softplus(one) - np.log(2)), axis=1)

    def scores(self) -> np.ndarray:
        return (self.chosen - self.chosen.sum(0) * np.exp(self.log_chances)) / 2
