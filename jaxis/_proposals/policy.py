"""The policy: a small network from where a path stands to the mixture of tilts for its next turn."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import SPREAD, log
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import dot
from jaxis._numerics.pytree import Array

TIME_FEATURES = 6
_LINEAR_RANGE = 3.0  # standard deviations within which an input stays about linear; beyond them it is logarithmic
_LARGEST_INPUT = 1e30  # keeps float32 finite
_LARGEST_TILT = 1e3  # in standard deviations: a probability of exp(-500,000)
_LEAST_WEIGHT = 1e-7  # of a component, so that 31 random bits draw it as often as the ratio assumes


class Scaling(NamedTuple):
    """Each input x gives two features: one about linear around `centre`, and one about logarithmic in |x| / `size`."""

    centre: Array
    spread: Array
    size: Array
    log_centre: Array
    log_spread: Array


class Network(NamedTuple):
    """Two tanh layers, and a direct path from the features. The last feature is 1, and carries the other biases."""

    first: Array
    second: Array
    bias: Array
    output: Array  # a row for the logit and for each slot of each component
    direct: Array
    gains: Array  # two rows for each component, over the hidden units and the features: its push and its spread


def shapes(hidden: int, width: int, components: int, slots: int) -> tuple[tuple[int, ...], ...]:
    """Of the parts of a `Network` on `width` features."""
    rows = components * (1 + slots)
    return (hidden, width), (hidden, hidden), (hidden,), (rows, hidden), (rows, width), (2 * components, hidden + width)


def _signed_log(x: Array) -> Array:
    x = unfused(jnp.clip(x, -_LARGEST_INPUT, _LARGEST_INPUT).astype(np.float32))
    return jnp.where(x < 0, -1, 1) * log(1 + jnp.where(jnp.isnan(x), 0, jnp.abs(x)))


def features(scaling: Scaling, horizon: Array, left: Array, inputs: Array, time: Array) -> Array:
    """Features by lanes, in float32. The time is -1 before X_0 is drawn, and `left` counts the steps still allowed."""
    centre, spread, size, log_centre, log_spread = (jnp.asarray(part)[:, None] for part in scaling)
    linear = _LINEAR_RANGE * _signed_log((inputs - centre) * (1 / (_LINEAR_RANGE * spread)))
    logarithmic = (_signed_log(inputs * (1 / size)) - log_centre.astype(np.float32)) / log_spread.astype(np.float32)
    horizon = horizon.astype(np.float32)
    past = jnp.clip(time.astype(np.float32), 0, horizon)
    left, per_log = left.astype(np.float32), 2 / jnp.log(1 + horizon)
    clock = [2 * past / horizon - 1, per_log * log(1 + past) - 1, per_log * log(left) - 1, 1 / left, time < 0]
    clock = [row.astype(np.float32)[None] for row in (*clock, jnp.ones_like(past))]
    return jnp.concatenate(unfused([linear, jnp.clip(logarithmic, -8, 8), *clock]))


def mixture(
    network: Network,
    kinds: tuple[int, ...],
    wide_share: Array,
    features: Array,
    heading: Array | None,
    own_part: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The weights, components by lanes, and the tilts, components by slots by lanes.

    The `heading` is the unit tilt that raises the margin fastest. One gain along it serves all coordinates, as when
    the largest of thirty must be pushed further, where a row for each slot would need thirty times the paths to fit.
    A second gain spreads all normal draws alike. A fit shrinks the slots' own rows, by way of `own_part`.

    A normal draw that is narrowed has weights of infinite variance in its tails. So each component has a twin that
    narrows nothing, with the share `wide_share` of its weight, which bounds the cost of narrowing.
    """
    first, second, bias, output, direct, gains = (jnp.asarray(part, np.float32) for part in network)
    hidden = jnp.tanh(dot(second, jnp.tanh(dot(first[:, :-1], features[:-1]) + first[:, -1:])) + bias[:, None])
    units = jnp.concatenate([hidden, features])
    outputs = dot(jnp.concatenate([output, direct], axis=1), units).reshape(-1, 1 + len(kinds), features.shape[-1])
    logits, tilts = outputs[:, 0], outputs[:, 1:]
    tilts = tilts if own_part is None else own_part(tilts)
    if heading is not None:
        gain = dot(gains, units)
        push, spread = unfused([gain[0::2, None], gain[1::2, None]])
        spreads = (np.array(kinds) == SPREAD) / math.sqrt(max(kinds.count(SPREAD), 1))
        tilts += push * heading + spread * spreads.astype(np.float32)[:, None]
    tilts = jnp.clip(tilts, -_LARGEST_TILT, _LARGEST_TILT)
    odds = unfused(jnp.exp(logits - jax.lax.stop_gradient(functools.reduce(jnp.maximum, unfused(logits)))))
    weights = odds * unfused((1 - _LEAST_WEIGHT * len(odds)) / functools.reduce(jnp.add, odds)) + _LEAST_WEIGHT
    if SPREAD not in kinds:
        return unfused((weights, tilts))
    wide = jnp.where((np.array(kinds) == SPREAD)[:, None] & (tilts < 0), 0, tilts)
    share = jax.lax.clamp(np.float32(1e-6), wide_share.astype(np.float32), np.float32(1 - 1e-6))
    halves = unfused([(weights * (1 - share), tilts), (weights * share, wide)])
    return unfused(jax.tree.map(lambda narrow, twin: jnp.concatenate([narrow, twin]), *halves))
