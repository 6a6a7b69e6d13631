"""Elementary functions in forms that compile to short vector code and do not cancel."""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._numerics.pytree import Array


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Lowest order first, by Estrin's scheme, whose dependency chain is short."""
    terms: list[Array] = [float(c) for c in coefficients]
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def _atanh_tail(v: Array) -> Array:
    """atanh(v) - v, to rounding for |v| < 0.172."""
    terms = 4 if v.dtype == np.float32 else 10
    return v * v * v * polynomial([1 / (2 * k + 3) for k in range(terms)], v * v)


@functools.cache
def _interpolant(function: Callable[[float], float], low: float, high: float, degree: int) -> list[float]:
    """The coefficients of the polynomial that matches `function` at the Chebyshev points of an interval."""
    fit = np.polynomial.Chebyshev.interpolate(np.vectorize(function), degree, (low, high))
    return list(fit.convert(kind=np.polynomial.Polynomial).coef)


def _log1p_ratio(y: float) -> float:
    return math.log1p(y) / y


def _split_by_bits(x: Array) -> tuple[Array, Array]:
    """(m, e) with x = m 2^e and m between 1/√2 and √2."""
    integer, fraction = (np.int32, 23) if x.dtype == np.float32 else (np.int64, 52)
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.asarray(math.sqrt(0.5), x.dtype).view(integer)) >> fraction
    return lax.bitcast_convert_type(bits - (exponent << fraction), x.dtype), exponent.astype(np.int32)


def _split_by_scaling(x: Array) -> tuple[Array, Array]:
    """The same for a TPU's float64, which is a pair of float32 with their range, and has no bits to read."""
    exponent = jnp.minimum(_split_by_bits(x.astype(np.float32))[1], 126)
    scale = lax.bitcast_convert_type((127 - exponent) << 23, np.float32)
    return x * scale.astype(x.dtype), exponent


def power_of_two_above(x: Array) -> Array:
    """The least that exceeds |x|. A TPU can take only a float32 apart."""
    in_width = lambda width: lambda x: jnp.ldexp(jnp.ones((), width), jnp.frexp(x.astype(width))[1]).astype(x.dtype)
    return lax.platform_dependent(x, tpu=in_width(np.float32), default=in_width(x.dtype))


def log(x: Array) -> Array:
    """The logarithm of a positive normal float. Without special cases it vectorises in both widths."""
    if x.dtype == np.float32:
        mantissa, exponent = _split_by_bits(x)
    else:
        mantissa, exponent = lax.platform_dependent(x, tpu=_split_by_scaling, default=_split_by_bits)
    y = mantissa - 1  # XLA would split a fused loop at a division, so there is none
    ratio = _interpolant(_log1p_ratio, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 8 if x.dtype == np.float32 else 19)
    return exponent.astype(x.dtype) * math.log(2) + y * polynomial(ratio, y)


def deviance(k: Array, mean: Array) -> Array:
    """k log(k / mean) + mean - k for positive k, without cancelling near k = mean."""
    v = (k - mean) / (k + mean)
    return jnp.where(jnp.abs(v) < 0.17, (k - mean) * v + 2 * k * _atanh_tail(v), k * log(k / mean) + mean - k)


def log1p_gap(y: Array) -> Array:
    """y - log(1 + y), without cancelling near 0. It is large but finite at -1."""
    v = y / (2 + y)
    return jnp.where(jnp.abs(v) < 0.17, y * v - 2 * _atanh_tail(v), y - log(jnp.maximum(1 + y, 1e-30)))


def stirling_series(x: Array) -> Array:
    """log x! less Stirling's formula, for large x."""
    return polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], 1 / (x * x)) / x


def stirling_error(k: Array) -> Array:
    """log k! less Stirling's formula, for whole k >= 1."""
    error = stirling_series(k)
    for small in (1, 2, 3):
        exact = math.lgamma(small + 1) - small * math.log(small) + small - math.log(2 * math.pi * small) / 2
        error = jnp.where(k == small, exact, error)
    return error


@functools.cache
def _quantile_polynomial(high: float, degree: int) -> list[float]:
    def ratio(x: float) -> float:
        root = np.interp(x, (-1, 1), (2, high))
        inner = math.sqrt(-math.expm1(4 - root**2))
        return -NormalDist().inv_cdf(math.exp(4 - root**2) / (1 + inner) / 2) / inner

    return _interpolant(ratio, -1, 1, degree)


def _quantile_ratio(product: Array, bits: int, degree: int) -> Array:
    """z / (1 - u), where P{|Z| > z} = u, from the product u (2 - u), which must be at least 2^-bits.

    The ratio is smooth in sqrt(4 - log(product)), so one interpolating polynomial serves the whole range.
    """
    high = math.sqrt(4 + bits * math.log(2))
    x = jnp.sqrt(4 - log(product)) * (2 / (high - 2)) - (high + 2) / (high - 2)
    return polynomial(_quantile_polynomial(high, degree), x)


def half_normal_quantile(u: Array) -> Array:
    """The z with P{|Z| > z} = u, for u >= 2^-32."""
    return (1 - u) * _quantile_ratio(u * (2 - u), 31, 13 if u.dtype == np.float32 else 25)


def erf_inv(x: Array) -> Array:
    """The inverse error function, for every float."""
    bits, degree = (31, 13) if x.dtype == np.float32 else (52, 35)
    inside = x * math.sqrt(0.5) * _quantile_ratio((1 - x) * (1 + x), bits, degree)
    return jnp.where(jnp.abs(x) < 1, inside, jnp.where(jnp.abs(x) == 1, x * np.inf, np.nan))
