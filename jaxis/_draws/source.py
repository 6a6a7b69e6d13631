"""Where a recipe gets its elementary draws."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import NEVER, SPREAD, Draw, log_chance
from jaxis._draws.families import BinomialDraw, ChoiceDraw, GammaDraw, NormalDraw, PoissonDraw
from jaxis._draws.lanes import flat
from jaxis._numerics import loops
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.scores import huge
from jaxis._numerics.stream import Stream

MOST_FREE = 64  # coordinates or outcomes with a tilt each; more would make the policy wide and its fit noisy
_MOST_FREE_TERMS = 12  # the same for the terms of a sum, whose weights say how to tilt them together
_BLOCKS = 8  # the runs of coordinates that share a tilt, where nothing is known of their parts in the sum


def basis_for(loadings: Array | None, scale: Array) -> Array | None:
    """The shifts that the coordinates of a long vector share, or None for a short one.

    `loadings` are the weights of the coordinates in the few sums that the model makes of them, and `scale` is the
    size of each against its statistic. An exponential tilt of such a sum tilts each term by its weight.
    """
    size = np.size(scale)
    if size <= (MOST_FREE if loadings is None else _MOST_FREE_TERMS):
        return None
    if loadings is None:
        blocks = np.arange(size) * _BLOCKS // size == np.arange(_BLOCKS)[:, None]
        return jnp.asarray(np.vstack([np.ones(size), blocks]), np.float32)
    weights = loadings * scale
    weights = weights / (jnp.max(jnp.abs(weights), axis=1, keepdims=True) + jnp.finfo(weights.dtype).tiny)
    return jnp.concatenate([weights, weights * jnp.abs(weights), jnp.sign(weights[:1])]).astype(np.float32)


def log_ratios(draws: list[Draw], tilts: Array, log_floor: Array, *, twins: bool = False) -> Array:
    """log dQ/dP of a step under each of `tilts`, in float32: tilts by lanes.

    With `twins`, the second half of the tilts differs from the first only in its SPREAD slots.
    """
    total, first = jnp.zeros((len(tilts), 1), np.float32), 0
    for draw in draws:
        last = first + len(draw.kinds())
        copies = 2 if twins and SPREAD not in draw.kinds() else 1
        ratio = draw.log_ratio(tilts[: len(tilts) // copies, first:last], log_floor).astype(np.float32)
        total += ratio if copies == 1 else jnp.concatenate([unfused(ratio)] * copies)
        first = last
    return total


def rung_log_ratios(draws: list[Draw], rungs: Array, log_floor: Array) -> Array:
    """The same under the rungs of a ladder."""
    edges = np.cumsum([0, *(len(draw.kinds()) for draw in draws)])
    parts = zip(draws, edges, edges[1:], strict=False)
    ratios = (draw.rung_log_ratio(rungs[:, first:last], log_floor).astype(np.float32) for draw, first, last in parts)
    return sum(ratios, jnp.zeros((len(rungs), 1), np.float32))


class Source:
    """Makes the draws of one step, each from the next slots of `tilt`, and keeps them in `draws`.

    `tilt` is slots by lanes, or None for no tilt. Parameters and results have a law's shape, then the lanes.
    """

    def __init__(self, stream: Stream, tilt: Array | None, log_floor: Array) -> None:
        self.stream, self.lanes, self.log_floor = stream, stream.lanes, log_floor
        self.draws: list[Draw] = []
        self.spoilt: Array = np.False_  # lanes in which the step had no meaning, though the state may not show it
        self._tilt = tilt

    def slots(self, draw: Draw) -> Array:
        """The tilt of `draw`, which is about to be added to `draws`."""
        first, width = sum(len(done.kinds()) for done in self.draws), len(draw.kinds())
        if self._tilt is None:
            return jnp.zeros((1, width, self.lanes), np.float32)
        return self._tilt[None, first : first + width]

    def _keep(self, draw: Any, like: Array) -> Array:
        self.draws.append(draw := unfused(draw))
        return draw.value.astype(ambient()).reshape(*like.shape[:-1], self.lanes)

    def _wide(self, array: Array) -> Array:
        return jnp.broadcast_to(flat(array), (flat(array).shape[0], self.lanes))

    def repeat(self, count: Array, add: Callable[[Stream, Array, Tree], Tree], total: Tree) -> Tree:
        """Folds add(fresh stream, turn, total) over as many turns as the largest count."""
        turns = self.stream.branch()
        most = jnp.max(jnp.where(jnp.isfinite(count), count, 0)).astype(np.int32)
        return loops.repeat(most, lambda turn, total: add(turns(turn), turn, total), total)

    def normal(self, shape: tuple[int, ...], active: Array, basis: Array | None = None, root: Array = None) -> Array:
        """Standard normal, in the lanes where `active`. Any `root` is a factor on its shift in each lane."""
        noise = unfused(flat(self.stream.normal(shape)))
        draw = NormalDraw(basis, active.astype(np.float32)[None], noise, None, root)
        shift, spread = draw.parameters(self.slots(draw))
        shift = shift if root is None else shift * root
        z = unfused(shift[0].astype(noise.dtype) + jnp.exp(spread[0]).astype(noise.dtype) * noise)
        self.draws.append(draw._replace(total=z.astype(np.float32)))
        return z.reshape(*shape, self.lanes)

    def normal_sum(self, counts: Array, function: Callable[[Array], Array], basis: Array | None) -> Array:
        """Σ function(z) over `counts` standard normal draws of each coordinate."""
        zeros = jnp.zeros_like(counts := self._wide(counts))
        draw = NormalDraw(basis, counts.astype(np.float32), zeros, zeros)
        shift, spread = (part[0].astype(ambient()) for part in draw.parameters(self.slots(draw)))
        root = jnp.sqrt(jnp.maximum(counts, 1))

        def add(stream: Stream, turn: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            z = shift / root + jnp.exp(spread) * stream.normal(counts.shape[:1])
            terms = function(z), z, z * z
            return tuple(total + jnp.where(turn < counts, term, 0) for total, term in zip(sums, terms, strict=True))

        value, first, second = self.repeat(counts, add, (zeros, zeros, zeros))
        total = first / root
        self.draws.append(draw._replace(total=total.astype(np.float32), scatter=(second - total**2).astype(np.float32)))
        return value

    def gamma(self, shape: Array | None, count: Array, like: Array, basis: Array | None = None) -> Array:
        """The sum of `count` gamma draws of unit rate, for each entry of `like`. A `shape` of None is exponential."""
        total = count * (jnp.ones_like(like, count.dtype) if shape is None else shape)
        draw = GammaDraw(basis, self._wide(total))
        return self._keep(draw.sample(self.stream, self.slots(draw)), like)

    def wait(self, jumps: Array, rate: Array) -> Array:
        """For a jump at that total rate, in units of its mean, in the lanes that have one."""
        return self.gamma(None, jumps, rate)

    def poisson(self, mean: Array, basis: Array | None = None) -> Array:
        draw = PoissonDraw(basis, self._wide(log_chance(mean)))
        return self._keep(draw.sample(self.stream, self.slots(draw), self.log_floor), mean)

    def binomial(self, trials: Array, p: Array, basis: Array | None = None) -> Array:
        """The successes among `trials`, which is a count."""
        single = trials.dtype == bool
        dtype = np.dtype(np.float32) if single else ambient()  # many trials would cancel in float32
        flipped, trials = p > 0.5, trials.astype(ambient())
        log_rare = log_chance(jnp.where(flipped, 1 - p, p))
        fields = flat(trials), flat(log_rare), flat(jnp.where(flipped, -1, 1))
        draw = BinomialDraw(basis, *unfused([field.astype(dtype) for field in fields]))
        rare = self._keep(draw.sample(self.stream, self.slots(draw), self.log_floor, single=single), p)
        return jnp.where(flipped, trials - rare, rare)

    def choice(self, log_chances: Array, active: Array, basis: Array | None = None) -> tuple[Array, Array]:
        """The index of one outcome, and for each outcome whether it was chosen in an active lane."""
        draw = ChoiceDraw(basis, active, log_chances.astype(np.float32))
        draw, index = draw.sample_one(self.stream, self.slots(draw), self.log_floor)
        draw, index = unfused((draw, index))
        self.draws.append(draw)
        return index, draw.chosen

    def choices(self, log_chances: Array, count: Array) -> Array:
        """How often each outcome is chosen in `count` choices, as counts of the same kind."""
        if count.dtype == bool:
            return self.choice(log_chances, count)[1]
        draw = ChoiceDraw(None, count, log_chances)
        self.draws.append(draw := draw.sample_many(self.stream, self.slots(draw), self.log_floor))
        return draw.chosen


def valid(holds: Array, value: Array) -> Array:
    """NaN for a parameter that no law has. A law built from a simulated state cannot be checked before the run."""
    return jnp.where(holds, value, jnp.nan)


def scale_of(rate: Array) -> Array:
    """1 / rate. The rate 0 gives the largest that a draw may be, which stands for a wait without end."""
    longest = huge(ambient())
    return valid(rate >= 0, jnp.where(rate > 1 / longest, 1 / jnp.maximum(rate, 1 / longest), longest))


def log_distribution(chances: Array) -> Array:
    """The logs of chances along the last axis; NaN unless they sum to 1."""
    total = jnp.sum(chances, axis=-1, keepdims=True)
    return valid(jnp.abs(total - 1) < 1e-5, jnp.maximum(log_chance(chances / total), NEVER))


def untilted(stream: Stream) -> Source:
    return Source(stream, None, jnp.zeros((), np.float32))
