"""How a weighted ensemble shares its particles out, with no importance function from the user.

Each share is a flat histogram: a particle of weight w gets w / M, where M is the weight of all those like it. So rare
states get as many particles as usual ones. Three senses of "like it" are mixed, since any one can be useless.

- Those whose margin is at least as large. Particles are then even in the log of that tail, whatever the margin's units.
- Those in the same bin of one coordinate. This needs no slope, so it serves a flat or a misleading margin.
- Those in the same cell of all the coordinates, for a way in that needs several of them at once.
"""

import jax.numpy as jnp
import numpy as np

from jaxis._numerics import loops
from jaxis._numerics.compiling import unfused
from jaxis._numerics.pytree import Array
from jaxis._numerics.tables import count_at_most, take
from jaxis._simulation.particles import MARGIN, TIME

_SHARES = (0.6, 0.2, 0.2)  # of the three; a margin that has a slope is by far the best guide
_LEVELS, _TOP_LEVELS = 48, 15  # of the margin: those of a sample of particles, and even ones from there to the leader
_BINS = 32  # of a coordinate's range, which the flat histogram itself keeps filled
_CELLS = 512  # a few particles for each
_WIDEST_CELL = 6  # coordinates, beyond which a cell would have two bins of each
_HUGE, _TINY = 1e300, 1e-290


def _masses(bins: Array, weights: Array, count: int) -> Array:
    """An accelerator would add a scatter's terms in any order, and a key would then not fix the result."""
    if loops.for_accelerator():
        return jnp.sum(jnp.where(bins[:, None] == np.arange(count)[:, None], weights, 0), axis=-1)
    flat = (bins + count * np.arange(len(bins), dtype=np.int32)[:, None]).ravel()
    totals = jnp.zeros(len(bins) * count).at[flat].add(jnp.tile(weights, len(bins)), mode="promise_in_bounds")
    return totals.reshape(-1, count)


def _flat(bins: Array, weights: Array, count: int, floor: Array, parts: Array, *, tails: bool = False) -> Array:
    """Each particle's share over its weight. Each row of `bins` is a histogram, whose shares sum to its part."""
    masses = _masses(bins := unfused(bins), weights, count)
    rates = 1 / ((jnp.cumsum(masses[:, ::-1], axis=1)[:, ::-1] if tails else masses) + floor)
    rates = unfused(rates * (parts / jnp.sum(masses * rates, axis=1))[:, None])
    return sum(take(table, row) for table, row in zip(rates, bins, strict=True))


def _levels(margins: Array) -> Array:
    """How many levels each margin has reached."""
    sample = jnp.sort(margins[:: -(-len(margins) // _LEVELS)])
    top = jnp.max(margins) - (jnp.max(margins) - sample[-1]) * np.linspace(1, 0, _TOP_LEVELS)
    levels = unfused(jnp.concatenate([sample, top]))
    return count_at_most(margins, lambda index: take(levels, index), len(levels) + 1)


def allocate(weights: Array, features: Array, floor: Array) -> Array:
    """Shares that sum to 1, and are 0 where the weight is. A mass far below `floor` cannot matter, and gets few."""
    heaviest = features[:, jnp.argmax(weights), None]
    features, floor = unfused(jnp.clip(jnp.where(weights > 0, features, heaviest), -_HUGE, _HUGE)), floor + _TINY
    low, width = jnp.min(features, axis=1), jnp.max(features, axis=1) - jnp.min(features, axis=1)
    levels, has_slope = _levels(features[MARGIN])[None], (width > 0)[MARGIN, None]
    rates = _flat(levels, weights, _LEVELS + _TOP_LEVELS + 1, floor, _SHARES[0] * has_slope, tails=True)
    if len(features) > TIME + 1:
        varies = (width > _TINY)[TIME + 1 :]
        places, size = ((features - low[:, None]) * (1 / jnp.maximum(width, _TINY))[:, None])[TIME + 1 :], varies.sum()
        bins = lambda count: jnp.minimum(places * count, count - 1).astype(np.int32)
        rates += _flat(bins(_BINS), weights, _BINS, floor, _SHARES[1] * varies / jnp.maximum(size, 1))
        if len(places) > 1:
            count = jnp.floor((_CELLS + 0.5) ** (1 / jnp.maximum(size, 1)))
            radices = (varies * jnp.round(count ** (jnp.cumsum(varies) - 1))).astype(np.int32)
            cells = sum(radix * row for radix, row in zip(unfused(radices), unfused(bins(count)), strict=True))
            part = _SHARES[2] * ((size > 1) & (size <= _WIDEST_CELL))
            rates += _flat(jnp.minimum(cells, _CELLS - 1)[None], weights, _CELLS, floor, part[None])
    shares = weights * jnp.where(rates > 0, rates, 1)
    return shares / jnp.sum(shares)
