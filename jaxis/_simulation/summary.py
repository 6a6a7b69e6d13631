"""A few numbers that stand for any set of paths, and merge associatively."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._simulation.rule import EXPIRED, HIT, UNDEFINED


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
    undefined: int = 0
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
        """Never below 1 / paths: a sample cannot rule out an outcome that is rarer than that."""
        return math.sqrt(self.relative_variance / self.paths + self.paths**-2) if self.hits else math.inf

    @property
    def ess(self) -> float:
        """(Σ w)² / Σ w²."""
        return self.paths / (1 + math.exp(self.log_scatter - 2 * self.log_mean) / self.paths) if self.hits else 0.0

    @property
    def variance_ess(self) -> float:
        """(Σ w²)² / Σ w⁴: how many paths the error bar rests on."""
        return math.exp(4 * self.log_sum - self.log_fourth) / self.ess**2 if self.hits else 0.0


def summarise(log_weight: np.ndarray, status: np.ndarray, time: np.ndarray) -> Summary:
    """Of paths that are on the host."""
    logs, expired = (log_weight.compress(status == code).astype(float) for code in (HIT, EXPIRED))
    counts = len(time), len(logs), len(expired), int(np.count_nonzero(status == UNDEFINED)), float(time.sum())
    lost = float(log_sum_exp(expired)) if len(expired) else -math.inf
    if not len(logs):
        return Summary(*counts, log_expired=lost)
    top = float(logs.max())
    w = np.exp(below := logs - top)
    mean, inner = w.sum() / len(time), lambda x, y: float(np.einsum("i,i", x, y))
    scatter = inner(deviation := w - mean, deviation) + (len(time) - len(w)) * mean**2
    sums = top + _log(w.sum()), 2 * top + _log(scatter), 4 * top + _log(inner(square := w * w, square))
    return Summary(*counts, *sums, lost, top + inner(w, below) / float(w.sum()))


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
    counts = used, hit, expired, used & (status == UNDEFINED), jnp.where(used, time, 0)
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
