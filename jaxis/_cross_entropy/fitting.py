"""Fitting a policy by maximum likelihood to weighted turns.

The best proposal is the law of the paths given the event. Its divergence from the policy's law is, up to a constant,
minus the mean over those paths of Σ_t log Σ_k w_k ρ_t(η_k). That is a sum over turns, so a stochastic gradient needs
only a sample of turns, each drawn with the weight of its path.

Noise in d tilts that are fitted to N turns multiplies the second moment by about exp(d / N) for each component. So
tilts are shrunk towards 0 by the universal threshold of Donoho and Johnstone, √(2 log d) standard errors.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._cross_entropy.capacity import free_weights
from jaxis._cross_entropy.recording import Turns, as_lanes, rows_of
from jaxis._draws.draw import log, log_sum
from jaxis._draws.source import log_ratios
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.settings import chosen_devices
from jaxis._proposals.interface import turn_cost
from jaxis._proposals.learned import LearnedTilts
from jaxis._proposals.policy import Network, Scaling

_BATCH, _DEAR_BATCH = 1016, 248  # turns behind one gradient
_DEAR = 4e3  # nanoseconds of a turn, from which the smaller batch is used
UPDATES = 32  # in one compiled call
_TRIAL = 8  # batches on which idle components are found and restarted
_IDLE = 2e-3  # a component is idle if a path uses it less often than this
_ASLEEP = -30.0  # the logit of a component that has not been started
_USUAL_WEIGHTS = 64  # hidden units and features behind an output, up to which the usual rates hold
_MOST_PULL = 0.5  # of a slot's own gradient, so that even a few turns can move it
_NO_TILT = 0.05  # within which the pull fades out
_ROUNDING = 1e-12  # an input that varies by a smaller share of itself is a constant
_SMALL_QUANTILE = 0.1  # of an input's sizes, below which its logarithmic feature is linear


class Sample(NamedTuple):
    """Weighted turns: `turns` are drawn with the `chances`, and then count for 1 / importance."""

    turns: Turns
    chances: np.ndarray
    length: float  # turns in a path
    paths: float  # their effective number

    @property
    def effective(self) -> float:
        """The number of equally weighted turns that would tell as much."""
        visits = self.chances / self.turns.importance
        return float(visits.sum() ** 2 / (visits @ visits))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A systematic sample of rows, shuffled."""
        edges = np.floor(np.cumsum(self.chances) * (count / self.chances.sum()) + rng.random()).astype(int)
        rows = np.repeat(np.arange(len(edges)), np.diff(np.minimum(edges, count), prepend=0))
        return rng.permutation(np.resize(rows, count))


def _batch(tilts: LearnedTilts) -> int:
    return _BATCH if turn_cost(tilts) < _DEAR else _DEAR_BATCH


def rate_scale(tilts: LearnedTilts) -> float:
    """The factor on Adam's rate. A step moves an output by the rate times its count of weights, and by more noise
    from a smaller batch."""
    weights = sum(tilts.network.first.shape)
    return min(_USUAL_WEIGHTS / weights, 1) * math.sqrt(_batch(tilts) / _BATCH)


def fresh_network(like: Network, components: int, rng: np.random.Generator) -> Network:
    """Random hidden layers and no tilt, with only the first component awake."""
    first, second = (rng.normal(size=layer.shape) / math.sqrt(layer.shape[1]) for layer in like[:2])
    direct = np.zeros(like.direct.shape)
    direct.reshape(components, -1, direct.shape[1])[1:, 0, -1] = _ASLEEP
    return Network(
        *(part.astype(np.float32) for part in (first, second, 0 * like.bias, 0 * like.output, direct, 0 * like.gains))
    )


@np.errstate(all="ignore")
def fit_scaling(sample: Sample, rng: np.random.Generator) -> Scaling:
    """From quantiles, so that no unit, outlier or infinity in the state matters."""
    rows = sample.draw(_TRIAL * _BATCH, rng)
    inputs = np.clip(np.nan_to_num(sample.turns.lesson.inputs[rows]), -1e300, 1e300)
    low, centre, high = np.quantile(inputs, [0.05, 0.5, 0.95], axis=0)
    widest = np.abs(inputs - centre).max(0)
    noise, constant = _ROUNDING * np.abs(centre), np.abs(centre) + (centre == 0)
    spread = np.where(high - low > noise, (high - low) / 3, np.where(widest > noise, widest / 2, constant))
    ordered, zeros = np.sort(np.abs(inputs), axis=0), np.sum(inputs == 0, axis=0)
    rank = np.minimum(zeros + (_SMALL_QUANTILE * (len(inputs) - zeros)).astype(int), len(inputs) - 1)
    size = ordered[rank, np.arange(len(rank))]
    size = np.where(size > 1e-300, size, 1)
    logs = np.sign(inputs) * np.log1p(np.minimum(np.abs(inputs) / size, 1e30))
    return Scaling(centre, np.maximum(spread, 1e-300), size, logs.mean(0), logs.std(0) + 0.1)


@jax.custom_vjp
def _shrunk(shifts: Array, threshold: Array) -> Array:
    """`shifts`, whose gradient also pulls each slot of each component towards no tilt, as a lasso does.

    The pull is `threshold` times the root mean square of that slot's gradient over the turns, and is shared among them
    by the size of their gradients. So it has no units, and a slot that only rare turns use is pulled only a little.
    """
    return shifts


def _pull(saved: tuple[Array, Array], slope: Array) -> tuple[Array, None]:
    (shifts, threshold), size = saved, jnp.abs(jnp.where(jnp.isfinite(slope), slope, 0))
    unit = size / (jnp.sum(size, axis=-1, keepdims=True) + 1e-30)
    share = jnp.minimum(threshold * jnp.sqrt(unit.shape[-1] * jnp.sum(unit * unit, axis=-1, keepdims=True)), _MOST_PULL)
    return slope + share * size * jnp.clip(shifts / _NO_TILT, -1, 1), None


_shrunk.defvjp(lambda shifts, threshold: (shifts, (shifts, threshold)), _pull)


def _components(tilts: LearnedTilts, turns: Turns, threshold: Array = None) -> tuple[Array, Array]:
    """The log ratio of each turn under each component, and that component's weight."""
    shrink = None if threshold is None else lambda shifts: _shrunk(shifts, threshold)
    weights, shifts = tilts.mixture(turns.lesson.inputs, turns.lesson.heading, turns.time, shrink)
    return tilts.log_ratios(turns.lesson.draws, shifts), weights


def _terms(tilts: LearnedTilts, turns: Turns) -> tuple[Array, Array]:
    """The log ratio of each turn under each weighted component, and under each rung."""
    turns = as_lanes(turns)
    ratios, weights = _components(tilts, turns)
    return log(weights) + ratios, log_ratios(turns.lesson.draws, tilts.ladder.tilts[..., None], tilts.log_floor)


def restart_idle(tilts: LearnedTilts, sample: Sample, rng: np.random.Generator) -> LearnedTilts:
    """Moves each component that explains no turns to the rung, and the weight, that add most to the likelihood.

    A gradient cannot carry a component across to a way into the event that none is near.
    """
    turns, count = rows_of(sample.turns, sample.draw(_TRIAL * _batch(tilts), rng)), tilts.components
    with using(np.float64):
        terms = compiled(_terms, chosen_devices()[0].platform, quick=True)
        blocks = [terms(tilts, rows_of(turns, rows)) for rows in np.split(np.arange(len(turns.path)), _TRIAL)]
    own, rungs = (np.nan_to_num(np.hstack(parts), nan=-1e30) for parts in zip(*blocks, strict=True))
    weights, total = 1 / turns.importance / np.sum(1 / turns.importance), log_sum_exp(own, axis=0)
    use = (np.exp(own - total) @ weights).reshape(-1, count).sum(0)
    output, direct = (part.reshape(count, -1, part.shape[1]).copy() for part in tilts.network[3:5])
    gains = tilts.network.gains.copy()
    level = float(np.max(direct[use.argmax(), 0, -1]))
    shares, taken = np.unique([0.5, 0.05, min(0.5 / sample.length, 0.005)]), np.zeros(len(rungs), bool)
    for k in np.flatnonzero(use * sample.length < _IDLE):
        ratios = np.exp(np.clip(rungs - total, -60, 60))
        rises = np.array([np.log(1 - share + share * ratios) @ weights for share in shares.astype(np.float32)])
        which, rung = np.unravel_index(np.argmax(np.where(taken, -np.inf, rises)), rises.shape)
        share, taken[rung] = shares[which], True
        output[k], direct[k], gains[2 * k : 2 * k + 2] = 0, 0, 0
        direct[k, :, -1] = [level + math.log(share / (1 - share)), *tilts.ladder.tilts[rung]]
        total = np.logaddexp(total + math.log1p(-share), rungs[rung] + math.log(share))
    output, direct = (part.reshape(-1, part.shape[-1]) for part in (output, direct))
    return tilts._replace(network=tilts.network._replace(output=output, direct=direct, gains=gains))


@functools.lru_cache(8)
def prepared(optimizer: Any) -> Any:
    """By default Adam at a rate of 1, which `fit` scales. The gradient of a rare outcome is tiny, and so is epsilon."""
    import optax  # slow to import, and needed only here

    return optax.with_extra_args_support(optax.adam(1.0, b2=0.99, eps=1e-12) if optimizer is None else optimizer)


def _descend(
    optimizer: Any, tilts: LearnedTilts, state: Tree, turns: Turns, rates: Array, threshold: Array, free: Network
) -> tuple[Network, Tree]:
    def update(carry: tuple[Network, Tree], index: Array) -> tuple[tuple[Network, Tree], None]:
        network, state = carry
        batch = as_lanes(rows_of(turns, index))

        def loss(network: Network) -> Array:
            return -jnp.mean(
                log_sum(*_components(tilts._replace(network=network), batch, threshold)) / batch.importance
            )

        value, slope = jax.value_and_grad(loss)(network)
        slope = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), slope)
        change, state = optimizer.update(slope, state, network, value=value, grad=slope, value_fn=loss)
        return (
            jax.tree.map(
                lambda old, step, is_free: old + (rates[index] * is_free * step).astype(old.dtype),
                network,
                change,
                free,
            ),
            state,
        ), None

    return jax.lax.scan(update, (tilts.network, state), jnp.arange(UPDATES))[0]


def fit(
    tilts: LearnedTilts, optimizer: Any, state: Tree, sample: Sample, rates: np.ndarray, rng: np.random.Generator,
    check: Callable[[], None],
) -> tuple[LearnedTilts, Tree]:  # fmt: skip
    """One update of the optimiser for each of `rates`."""
    rates = np.pad(rates, (0, -len(rates) % UPDATES))
    threshold = np.float32(math.sqrt(2 * math.log(max(len(tilts.kinds), 1)) / sample.effective))
    free = free_weights(tilts, sample.turns, sample.paths, sample.length)
    descend = compiled(_descend, chosen_devices()[0].platform, static_argnums=0)
    rows = sample.draw(len(rates) * _batch(tilts), rng).reshape(-1, UPDATES, _batch(tilts))
    with using(np.float64):
        for some, their_rates in zip(rows, rates.astype(np.float32).reshape(-1, UPDATES), strict=True):
            network, state = descend(optimizer, tilts, state, rows_of(sample.turns, some), their_rates, threshold, free)
            tilts = tilts._replace(network=network)
            check()
    return tilts._replace(network=jax.tree.map(np.asarray, tilts.network)), state
