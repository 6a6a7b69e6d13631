"""Exact gamma, Poisson and binomial samplers for parameters that differ from path to path.

JAX's own lose accuracy at large parameters and tie the generator to threefry. These compare probabilities through
`deviance`, which does not cancel, so they hold wherever the float type can count.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._numerics import loops, quantiles
from jaxis._numerics.elementary import deviance, log, polynomial, stirling_error
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Stream

_INVERT_BELOW = 10.0  # the least mean for which the transformed rejection constants hold
_INVERTED_TURNS = 11  # of four values each, beyond which no mass of such a mean is above 1e-12
# On an accelerator. At worst 5% of a gamma's attempts fail and 30% of a count's, so all do with a chance below 1e-16.
_GAMMA_ATTEMPTS, _COUNT_ATTEMPTS = 13, 32
_MOST_ATTEMPTS = 200  # only parameters that have no meaning fail so often


def _first_accepted(candidates: Array, accepted: Array) -> Array:
    """Down the first axis, in one reduction that stores no candidate. NaN if there is none."""
    earlier = lambda a, b: (jnp.minimum(a[0], b[0]), jnp.where(a[0] < b[0], a[1], b[1]))
    never, nothing = np.int32(len(accepted)), np.asarray(np.nan, candidates.dtype)
    turns = jnp.where(accepted, lax.broadcasted_iota(np.int32, accepted.shape, 0), never)
    return lax.reduce((turns, jnp.where(accepted, candidates, nothing)), (never, nothing), earlier, (0,))[1]


def _reject(stream: Stream, wanted: Array, attempt: Callable[[Stream], tuple[Array, Array]], enough: int) -> Array:
    """Repeats `attempt`, which gives (value, accepted), until every `wanted` lane has a value. Others get NaN.

    An accelerator would wait for the host before each attempt, so it makes `enough` of them at once.
    """
    turns = stream.branch()
    if loops.for_accelerator():
        candidates, accepted = jax.vmap(lambda turn: attempt(turns(turn)))(np.arange(enough, dtype=np.int32))
        return _first_accepted(candidates, accepted & wanted)

    def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, value = carry
        candidate, accepted = attempt(turns(turn))
        return turn + 1, jnp.where(jnp.isnan(value) & accepted & wanted, candidate, value)

    blank = jnp.full(wanted.shape, jnp.nan, ambient())
    waiting = lambda carry: jnp.any(wanted & jnp.isnan(carry[1]) & (carry[0] < _MOST_ATTEMPTS))
    return lax.while_loop(waiting, again, (0, blank))[1]


def _invert(u: Array, wanted: Array, first: Array, ratio: Callable[[Array], Array]) -> Array:
    """Walks up a mass function from its value at 0, given ratio(k) = f(k + 1) / f(k)."""

    def climb(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, count, rest, mass = carry
        for _ in range(4):
            rest, mass = rest - mass, mass * ratio(k)
            rest = jnp.where(mass > 1e-12, rest, 0)  # beyond the support, or beyond what u resolves
            k, count = k + 1, count + (rest > 0)
        return k, count, rest, mass

    start = (jnp.zeros((), u.dtype), jnp.zeros_like(u), jnp.where(wanted, u, 0), first + jnp.zeros_like(u))
    if loops.for_accelerator():
        return lax.fori_loop(0, _INVERTED_TURNS, lambda _, carry: climb(carry), start, unroll=True)[1]
    return lax.while_loop(lambda carry: jnp.any(carry[2] > 0), climb, start)[1]


def gamma(stream: Stream, shape: Array) -> Array:
    """Unit rate, by the method of Marsaglia and Tsang (2000). Shape 0 gives 0."""
    if stream.by_inversion:
        return quantiles.gamma_at_score(shape, stream.normal(shape.shape[:-1]))
    small = shape < 1
    d = jnp.where(small, shape + 1, shape) - 1 / 3

    def attempt(fresh: Stream) -> tuple[Array, Array]:
        y = fresh.normal(shape.shape[:-1]) * lax.rsqrt(9 * d)
        series = -(y**4) * polynomial([(-1) ** k / (k + 4) for k in range(10)], y)
        remainder = jnp.where(jnp.abs(y) < 0.1, series, log(jnp.abs(1 + y)) - y + y * y / 2 - y**3 / 3)
        accepted = (y > -1) & (-fresh.exponential(shape.shape[:-1]) < 3 * d * remainder)
        return d + d * y * (3 + y * (3 + y)), accepted

    value = jnp.maximum(_reject(stream, jnp.isfinite(shape), attempt, _GAMMA_ATTEMPTS), 0)
    boost = jnp.exp(-stream.exponential(shape.shape[:-1]) / shape)
    return jnp.where(small, value * boost, value)


def _transformed(fresh: Stream, a: Array, b: Array, centre: Array) -> tuple[Array, Array]:
    """A candidate of Hörmann's (1993) transformed rejection, and a uniform height under its hat."""
    u = fresh.uniform(centre.shape[:-1]) - 0.5
    gap = jnp.maximum(0.5 - jnp.abs(u), 2.0**-32)
    whole = jnp.floor(centre)
    k = whole + jnp.floor((2 * a / gap + b) * u + (centre - whole))
    return k, fresh.uniform(centre.shape[:-1]) / (a / (gap * gap) + b)


def _poisson_exponent(k: Array, mean: Array) -> tuple[Array, Array]:
    """(e, w) such that the Poisson mass at k is exp(e) / sqrt(w)."""
    safe = jnp.maximum(k, 1)
    exponent = -stirling_error(safe) - deviance(safe, mean)
    return jnp.where(k > 0, exponent, -mean), jnp.where(k > 0, 2 * math.pi * safe, 1)


def poisson(stream: Stream, mean: Array) -> Array:
    """Inversion for a small mean, Hörmann's PTRS for a large one."""
    if stream.by_inversion:
        return quantiles.poisson_at_score(mean, stream.normal(mean.shape[:-1]))
    small = mean < _INVERT_BELOW
    b = 0.931 + 2.53 * jnp.sqrt(mean)

    def attempt(fresh: Stream) -> tuple[Array, Array]:
        k, height = _transformed(fresh, -0.059 + 0.02483 * b, b, mean + 0.43)
        exponent, width = _poisson_exponent(k, mean)
        return k, (k >= 0) & (log(height * (1.1239 + 1.1328 / (b - 3.4)) * jnp.sqrt(width)) <= exponent)

    inverted = _invert(stream.uniform(mean.shape[:-1]), small, jnp.exp(-mean), lambda k: mean / (k + 1))
    return jnp.where(small, inverted, _reject(stream, ~small & jnp.isfinite(mean), attempt, _COUNT_ATTEMPTS))


def binomial(stream: Stream, n: Array, odds: Array) -> Array:
    """Successes in n trials at odds p / (1 - p), by inversion or Hörmann's BTRS."""
    n, odds = jnp.broadcast_arrays(n, odds)
    flipped = odds > 1
    odds = jnp.where(flipped, 1 / odds, odds)
    p = odds / (1 + odds)
    if stream.by_inversion:
        z = stream.normal(n.shape[:-1])
        count = quantiles.binomial_at_score(n, p, jnp.where(flipped, -z, z))
        return jnp.where(flipped, n - count, count)
    small = n * p < _INVERT_BELOW
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread

    def mass(k: Array) -> tuple[Array, Array]:
        # Up to a constant, the binomial mass is a product of two Poisson masses.
        (e0, w0), (e1, w1) = _poisson_exponent(k, n * p), _poisson_exponent(n - k, n * (1 - p))
        return e0 + e1, w0 * w1

    peak, peak_width = mass(jnp.floor((n + 1) * p))
    hat = (2.83 + 5.1 / b) * spread * lax.rsqrt(peak_width)

    def attempt(fresh: Stream) -> tuple[Array, Array]:
        k, height = _transformed(fresh, -0.0873 + 0.0248 * b + 0.01 * p, b, n * p + 0.5)
        exponent, width = mass(k)
        return k, (k >= 0) & (k <= n) & (log(height * hat * jnp.sqrt(width)) <= exponent - peak)

    none = jnp.exp(-n * jnp.log1p(odds))
    inverted = _invert(stream.uniform(n.shape[:-1]), small, none, lambda k: (n - k) / (k + 1) * odds)
    count = jnp.where(small, inverted, _reject(stream, ~small & jnp.isfinite(spread), attempt, _COUNT_ATTEMPTS))
    return jnp.where(flipped, n - count, count)
