"""A few numbers that stand for any set of paths, and merge associatively."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxis._numerics.pytree import Array
from jaxis._simulation.rule import EXPIRED, HIT, RUNNING, UNDEFINED

KNOWN_VARIANCE = 20  # effective paths behind a variance, which is then known to about a fifth
HEAVY_TAILED = 5  # and too few to know it at all
_HEAVY_TAILS = ((HEAVY_TAILED, 1.0), (KNOWN_VARIANCE, 100.0))  # by the relative variance: a large one has more unseen


def _log_add(a: float, b: float) -> float:
    low, high = min(a, b), max(a, b)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


def _log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf


class Summary(NamedTuple):
    """Of the values w = weight if the path hit, else 0. Sums are logs, so nothing underflows."""

    paths: int = 0
    hits: int = 0
    expired: int = 0  # paths that reached the last step undecided
    undefined: int = 0  # paths that a device handed back unfinished; the host finishes or refuses them
    steps: float = 0.0
    log_sum: float = -math.inf
    log_scatter: float = -math.inf  # Σ (w - mean)², which does not cancel when w is nearly constant
    log_fourth: float = -math.inf  # Σ w⁴
    log_expired: float = -math.inf  # the total weight of expired paths
    typical: float = 0.0  # Σ w log w / Σ w: the log weight of a typical path of the event

    def merge(self, other: "Summary") -> "Summary":
        if not (self.paths and other.paths):
            return self if self.paths else other
        paths, log_sum = self.paths + other.paths, _log_add(self.log_sum, other.log_sum)
        between, share = -math.inf, 0.0
        if log_sum > -math.inf:
            low, high = sorted((self.log_mean, other.log_mean))
            between = 2 * (high + _log(-math.expm1(low - high))) + math.log(self.paths * other.paths / paths)
            share = math.exp(other.log_sum - log_sum)
        return Summary(
            paths,
            self.hits + other.hits,
            self.expired + other.expired,
            self.undefined + other.undefined,
            self.steps + other.steps,
            log_sum,
            _log_add(_log_add(self.log_scatter, other.log_scatter), between),
            _log_add(self.log_fourth, other.log_fourth),
            _log_add(self.log_expired, other.log_expired),
            (1 - share) * self.typical + share * other.typical,
        )

    @property
    def log_mean(self) -> float:
        return self.log_sum - math.log(max(self.paths, 1))

    @property
    def relative_variance(self) -> float:
        """Of one path."""
        if not self.hits or self.paths < 2:
            return math.inf
        return math.exp(self.log_scatter - 2 * self.log_mean) / (self.paths - 1)

    @property
    def rel_error(self) -> float:
        """No more than the weights support. A variance that rests on s < 20 paths has most of its tail unseen, and is
        taken to be 20 / s times larger. Nor can a sample rule out an outcome that is rarer than one in its paths."""
        if not self.hits:
            return math.inf
        return math.sqrt(
            self.relative_variance / self.paths * max(KNOWN_VARIANCE / self.variance_ess, 1) + self.paths**-2
        )

    @property
    def ess(self) -> float:
        """(Σ w)² / Σ w²."""
        return self.paths / (1 + math.exp(self.log_scatter - 2 * self.log_mean) / self.paths) if self.hits else 0.0

    @property
    def variance_ess(self) -> float:
        """(Σ w²)² / Σ w⁴: how many paths the error bar rests on."""
        return math.exp(4 * self.log_sum - self.log_fourth) / self.ess**2 if self.hits else 0.0

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether a few paths make up a variance that is large enough to matter."""
        return any(self.variance_ess < paths and self.relative_variance > variance for paths, variance in _HEAVY_TAILS)


def summarise_blocks(log_weight: np.ndarray, status: np.ndarray, time: np.ndarray, size: int) -> list[Summary]:
    """Of paths that are on the host, `size` at a time.

    Each NumPy call covers all the blocks, because threads that make many short calls queue for the interpreter.
    """
    edges = np.append(np.arange(0, len(time), size), len(time))

    def scaled(code: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.flatnonzero(status == code)
        counts, logs = np.diff(np.searchsorted(rows, edges)), log_weight.take(rows)
        top = _by_run(np.maximum, logs, counts)
        return counts, top, logs - top.astype(logs.dtype).repeat(counts)

    (hits, top, below), (expired, expired_top, expired_below) = scaled(HIT), scaled(EXPIRED)
    paths, w, total = np.diff(edges), np.exp(below), lambda x: _by_run(np.add, x, hits)
    first, moment = total(w), total(np.multiply(below, w, out=below))
    mean = first / paths
    deviation = np.subtract(w, mean.astype(w.dtype).repeat(hits), out=below)
    scatter = total(np.square(deviation, out=below)) + (paths - hits) * mean**2
    fourth, lost = total(np.square(np.square(w, out=w), out=w)), _by_run(np.add, np.exp(expired_below), expired)
    undefined = np.diff(np.searchsorted(np.flatnonzero(status == UNDEFINED), edges))
    counts = paths, hits, expired, undefined, np.add.reduceat(time, edges[:-1], dtype=np.int64)
    return from_blocks(np.column_stack([*counts, top, expired_top, first, scatter, fourth, moment, lost]))


def _by_run(operation: np.ufunc, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Reduces consecutive runs of these lengths; an empty run gives 0."""
    result, filled = np.zeros(len(counts)), counts > 0
    result[filled] = operation.reduceat(values, (np.cumsum(counts) - counts)[filled])
    return result


def summarise(log_weight: np.ndarray, status: np.ndarray, time: np.ndarray) -> Summary:
    return functools.reduce(Summary.merge, summarise_blocks(log_weight, status, time, 4096), Summary())


def reduce_blocks(log_weight: Array, status: Array, time: Array, used: Array) -> Array:
    """The same on a device: one row of sums for each row of paths, with weights scaled by the row's largest."""
    total = lambda x: jnp.sum(x, axis=1, keepdims=True, dtype=log_weight.dtype)

    def scaled(chosen: Array) -> tuple[Array, Array, Array]:
        top = jnp.max(jnp.where(chosen, log_weight, jnp.finfo(log_weight.dtype).min), axis=1, keepdims=True)
        below = jnp.where(chosen, log_weight, top) - top
        return top, below, jnp.where(chosen, jnp.exp(below), 0)

    hit, expired = used & (status == HIT), used & (status == EXPIRED)
    (top, below, w), (expired_top, _, expired_w) = scaled(hit), scaled(expired)
    deviation = jnp.where(used, w - total(w) / jnp.maximum(total(used), 1), 0)
    counts = used, hit, expired, used & ((status == UNDEFINED) | (status == RUNNING)), jnp.where(used, time, 0)
    sums = w, deviation**2, (w * w) ** 2, w * below, expired_w
    return jnp.concatenate([*map(total, counts), top, expired_top, *map(total, sums)], axis=1)


def from_blocks(rows: np.ndarray) -> list[Summary]:
    sums = rows.tolist()
    return [
        Summary(
            int(paths), int(hits), int(expired), int(undefined), steps, top + _log(first), 2 * top + _log(second),
            4 * top + _log(fourth), expired_top + _log(lost), top + moment / first if hits else 0.0,
        )
        for paths, hits, expired, undefined, steps, top, expired_top, first, second, fourth, moment, lost in sums
        if paths
    ]  # fmt: skip
