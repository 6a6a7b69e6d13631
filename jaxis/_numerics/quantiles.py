"""Quantiles of gamma laws and of counts at a standard normal score z, for parameters that differ from lane to lane.

Each compares the log of the tail on z's side with log Φ(-|z|), so both tails keep their relative accuracy. Such a tail
is a density times ∫ exp(-fall(w)) dw over w ≥ 0, for a convex `fall` that starts at 0. One Gauss-Legendre rule
integrates that, so the cost does not grow with the parameters, as that of a series or a continued fraction does.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxis._numerics import loops
from jaxis._numerics.elementary import deviance, log, log1p_gap, stirling_error, stirling_series
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array
from jaxis._numerics.scores import log_smaller_tail

_RULES = {4: (12, 17.0), 8: (22, 30.0)}  # by bytes of a float: the nodes, and the fall beyond which nothing counts
_FARTHEST = 1e3  # of scores, so that an infinite one has a quantile
_MOST_STEPS = 30  # of a search, which takes two or three for ordinary parameters
_SERIES_BELOW, _SERIES_TERMS = 5.0, 32  # 5^32 / 32! is 1e-13
_COMPLEMENT_BELOW = 0.5  # from here on the rule gives the upper tail of a small shape, and 1 - P would cancel
_PANELS = (0.0, 4.0, 24.0, np.inf)  # for an integrand that bends as exp(-w) fades, long before it falls
_STIRLING_FROM = 10.0  # where five terms of Stirling's series reach 1e-14

Fall = Callable[[Array], Array]


def _floats(*values: Array) -> list[Array]:
    return jnp.broadcast_arrays(*(jnp.asarray(value, ambient()) for value in values))


def _reach(fall: Fall, slope: Array, curvature: Array, end: Array) -> Array:
    """A w ≤ `end` beyond which exp(-fall) is negligible: where its parabola at 0 is, or if need be its chord."""
    depth = _RULES[slope.dtype.itemsize][1]
    guess = jnp.minimum(2 * depth / (jnp.abs(slope) + jnp.sqrt(slope * slope + 2 * depth * curvature)), end)
    return jnp.minimum(guess * depth / jnp.clip(fall(guess), 1e-9, depth), end)


def _log_integral(fall: Fall, reach: Array) -> Array:
    """log ∫ exp(-fall(w)) dw from 0 to `reach`."""
    nodes, weights = np.polynomial.legendre.leggauss(_RULES[reach.dtype.itemsize][0])
    rule = np.stack([(nodes + 1) / 2, weights / 2], 1).astype(reach.dtype)
    add = lambda total, node: (total + node[1] * jnp.exp(-fall(node[0] * reach)), None)
    return jnp.log(reach * lax.scan(add, jnp.zeros_like(reach), rule)[0])


def _search(improve: Callable[[Array], Array], start: Array, tolerance: Array) -> Array:
    """Improves each lane until it moves by no more than `tolerance`, or is NaN."""

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, x, moving = carry
        better = jnp.where(moving, improve(x), x)
        return count + 1, better, (jnp.abs(better - x) > tolerance) & (count < _MOST_STEPS)

    return loops.while_any(lambda carry: carry[2], turn, (0, start, jnp.ones(start.shape, bool)), usual=3)[1]


def _log_leading_term(a: Array, v: Array) -> Array:
    """log(x^a e^-x / a!) at x = a e^v."""
    stirling = -jnp.log(2 * math.pi * a) / 2 - stirling_series(a)
    return jnp.where(a < _STIRLING_FROM, a * jnp.log(a) - a - lax.lgamma(a + 1), stirling) - a * (jnp.expm1(v) - v)


def _log_gamma_tail(a: Array, v: Array, upper: Array) -> Array:
    """log P{G > x} where `upper`, else log P{G ≤ x}, for shape a and x = a e^v.

    The tail that lies away from a is integrated in log x. Near 0 the power series gives the lower one instead.
    """
    x, excess, leading = a * jnp.exp(v), a * jnp.expm1(v), _log_leading_term(a, v)
    above = (v > 0) & (x >= _COMPLEMENT_BELOW)
    side, slope = jnp.where(above, 1, -1), jnp.abs(excess)
    fall = lambda w: slope * w + x * (jnp.expm1(side * w) - side * w)
    rightwards = jnp.log1p(_reach(lambda y: slope * y + a * log1p_gap(y), slope, a, np.inf))
    reach = lax.stop_gradient(jnp.where(above, rightwards, _reach(fall, slope, x, np.inf)))
    term = lambda k, rest: (1 + rest) * x / (a + (_SERIES_TERMS - k))
    series = jnp.log1p(lax.fori_loop(0, _SERIES_TERMS, term, jnp.zeros_like(x)))
    tail = leading + jnp.where(above | (x > _SERIES_BELOW), jnp.log(a) + _log_integral(fall, reach), series)
    return jnp.where(above == upper, tail, jnp.log(-jnp.expm1(tail)))


@jax.custom_jvp
def _log_gamma_ratio(a: Array, z: Array) -> Array:
    """v = log(x / a) at the quantile x, by Halley's method on the log of a tail, which is concave in v.

    It starts from Wilson and Hilferty's cube, and stays between P{G ≤ x} ≤ x^a / a! and Chernoff's bound.
    """
    upper, target = z > 0, log_smaller_tail(z)
    log_below = jnp.where(upper, jnp.log1p(-jnp.exp(target)), target)
    least = (log_below + lax.lgamma(a + 1)) / a - jnp.log(a)
    most = jnp.where(upper, jnp.log1p(z * lax.rsqrt(a) + z * z / (2 * a)), 0)
    cube = 3 * jnp.log1p(jnp.maximum(z * lax.rsqrt(9 * a) - 1 / (9 * a), -1))

    def improve(v: Array) -> Array:
        tail = _log_gamma_tail(a, v, upper)
        slope = jnp.where(upper, -a, a) * jnp.exp(_log_leading_term(a, v) - tail)
        newton = (target - tail) / slope
        step = newton / jnp.clip(1 - newton * (a * jnp.expm1(v) + slope) / 2, 0.5, 2)
        return jnp.clip(jnp.where(jnp.isfinite(step), v + step, v), least, most)

    start, eps = jnp.clip(cube, least, most), jnp.finfo(a.dtype).eps
    return _search(improve, start, eps**0.25 * lax.rsqrt(1 + a) + 16 * eps * jnp.abs(start))  # the error is its cube


@functools.partial(_log_gamma_ratio.defjvp, symbolic_zeros=True)
def _log_gamma_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """From F(v; a) = Φ(z), whose slope in v is a times the leading term."""
    (a, z), (da, dz) = primals, tangents
    v = _log_gamma_ratio(a, z)
    log_density, dv = jnp.log(a) + _log_leading_term(a, v), jnp.zeros_like(v)
    if not isinstance(dz, SymbolicZero):
        dv += jnp.exp(-z * z / 2 - math.log(2 * math.pi) / 2 - log_density) * dz
    if not isinstance(da, SymbolicZero):
        tail, change = jax.jvp(lambda a: _log_gamma_tail(a, v, z > 0), (a,), (jnp.ones_like(a),))
        dv += jnp.where(z > 0, change, -change) * jnp.exp(tail - log_density) * da
    return v, dv


def log_gamma_at_score(shape: Array, z: Array) -> Array:
    """The log of `gamma_at_score` for a positive shape, also where that underflows."""
    shape, z = _floats(shape, jnp.clip(z, -_FARTHEST, _FARTHEST))
    return jnp.log(shape) + _log_gamma_ratio(shape, z)


@jax.jit
def gamma_at_score(shape: Array, z: Array) -> Array:
    """F⁻¹(Φ(z)) for the gamma law of unit rate, differentiable in both arguments. Shape 0 gives 0."""
    shape, z = _floats(shape, z)
    a = jnp.where(shape == 0, 1, shape)
    return shape * jnp.exp(_log_gamma_ratio(a, jnp.clip(z, -_FARTHEST, _FARTHEST)))


def _log_poisson_mass(k: Array, mean: Array) -> Array:
    safe = jnp.maximum(k, 1)
    return jnp.where(k > 0, -stirling_error(safe) - deviance(safe, mean) - log(2 * math.pi * safe) / 2, -mean)


def _lesser_candidate(
    z: Array, mean: Array, variance: Array, most: Array, divergence: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The k such that the quantile of a count is k or k + 1. `divergence` gives its rate function I and I'.

    With r(x) = ±√(2 I(x)), Φ(r(k)) ≤ P{X ≤ k} ≤ Φ(r(k + 1)) (Zubkov and Serov, 2013). So k is the whole part of the
    root of r(x) = z, which Newton's method finds.
    """

    def improve(x: Array) -> Array:
        rate, slope = divergence(x)
        root = jnp.sign(x - mean) * jnp.sqrt(2 * jnp.maximum(rate, 0))
        run = jnp.where(jnp.abs(slope) < 1e-3, jnp.sqrt(variance), root / slope)  # 1 / r', which is 0 / 0 at the mean
        return jnp.clip(x + (z - root) * run, 0.5, most - 0.5)

    start = jnp.clip(mean + z * jnp.sqrt(variance) + z * z / 6, 0.5, most - 0.5)
    return jnp.floor(_search(improve, start, 0.01 + 4 * jnp.finfo(z.dtype).eps * start))


def _settle(k: Array, z: Array, mean: Array, log_tail: Array) -> Array:
    """k or k + 1, given the log of P{X > k} for z > 0 and of P{X ≤ k} otherwise."""
    target = log_smaller_tail(z)
    count = k + jnp.where(z > 0, log_tail > target, log_tail < target)
    return jnp.where((mean == 0) | ((z <= 0) & (mean <= 0.5)), 0, count)  # by Markov's inequality the median is 0


@jax.jit
def poisson_at_score(mean: Array, z: Array) -> Array:
    """The least k with P{X ≤ k} ≥ Φ(z), as a float.

    P{X > k} = mean P{X = k} ∫ (1 + y)^k exp(-mean y) dy from -1 to 0, and P{X ≤ k} is the same from 0 on.
    """
    mean, z = lax.stop_gradient(_floats(mean, jnp.clip(z, -_FARTHEST, _FARTHEST)))
    k = _lesser_candidate(z, mean, mean, np.inf, lambda x: (deviance(x, mean), log(x / mean)))
    side = jnp.where(z > 0, -1, 1)
    slope = side * (mean - k)
    fall = lambda w: slope * w + k * log1p_gap(side * w)
    integral = _log_integral(fall, _reach(fall, slope, k, jnp.where(z > 0, 1, np.inf)))
    count = _settle(k, z, mean, jnp.log(mean) + _log_poisson_mass(k, mean) + integral)
    return jnp.where((mean >= 0) & ~jnp.isnan(z), count, np.nan)


@jax.jit
def binomial_at_score(trials: Array, p: Array, z: Array) -> Array:
    """The least k with P{X ≤ k} ≥ Φ(z), as a float. The rarer of successes and failures is counted.

    With n trials at odds o, P{X > k} = (n - k) o P{X = k} ∫ (1 + y)^k (1 - o y)^(n - k - 1) dy from -1 to 0, and
    P{X ≤ k} is the same from 0 to 1 / o.
    """
    n, p, z = lax.stop_gradient(_floats(trials, p, jnp.clip(z, -_FARTHEST, _FARTHEST)))
    flipped = p > 0.5
    p, z = jnp.where(flipped, 1 - p, p), jnp.where(flipped, -z, z)
    mean, others, odds = n * p, n - n * p, p / (1 - p)
    divergence = lambda x: (deviance(x, mean) + deviance(n - x, others), log(x / mean) - log((n - x) / others))
    k = _lesser_candidate(z, mean, mean * (1 - p), n, divergence)
    side, rest = jnp.where(z > 0, -1, 1), n - k - 1
    slope = side * (mean - k - p) / (1 - p)
    fall = lambda w: slope * w + k * log1p_gap(side * w) + rest * log1p_gap(-side * odds * w)
    integral = _log_integral(fall, _reach(fall, slope, k + rest * odds * odds, jnp.where(z > 0, 1, 1 / odds)))
    mass = _log_poisson_mass(k, mean) + _log_poisson_mass(n - k, others) - _log_poisson_mass(n, n)
    count = _settle(k, z, mean, jnp.log((n - k) * odds) + mass + integral)
    return jnp.where((n >= 0) & (p >= 0) & ~jnp.isnan(z), jnp.where(flipped, n - count, count), np.nan)


def _negative_binomial_tails(n: Array, p: Array, k: Array) -> tuple[Array, Array]:
    """Whether k lies above the mean, and the log of P{X > k} if so, else of P{X ≤ k}.

    With o = p / (1 - p), P{X > k} = (n + k) P{X = k} ∫ (1 + o (1 - e^-w))^k e^(-n w) dw from log p to 0, and
    P{X ≤ k} is the same from 0 on.
    """
    odds, total, depth = p / (1 - p), n + k, _RULES[k.dtype.itemsize][1]
    above = k * odds > n
    side, slope = jnp.where(above, -1, 1), jnp.abs(k * odds - n)

    def fall(w: Array) -> Array:
        rise = jnp.expm1(-side * w)
        return slope * w + k * (odds * (rise + side * w) + log1p_gap(-odds * rise))

    reach = _reach(fall, slope, k * odds * (1 + odds), jnp.where(above, -jnp.log(p), np.inf))
    reach = jnp.where(above, jnp.minimum(reach, jnp.log1p((depth + n * reach) / (k * odds))), reach)
    cuts = jnp.minimum(jnp.asarray(_PANELS).reshape(-1, *[1] * k.ndim), reach)
    integral = jax.nn.logsumexp(_log_integral(lambda w: fall(cuts[:-1] + w), jnp.diff(cuts, axis=0)), axis=0)
    # (n + k) P{X = k} is n times the binomial mass of k failures in n + k trials.
    mass = _log_poisson_mass(k, total * (1 - p)) + _log_leading_term(n, jnp.log(total * p / n))
    return above, jnp.log(n) + mass - _log_leading_term(total, jnp.zeros_like(k)) + integral


@jax.jit
def negative_binomial_at_score(n: Array, p: Array, z: Array) -> Array:
    """The same for the failures before the n-th success, by bisection between Bernstein's bounds."""
    n, p, z = lax.stop_gradient(_floats(n, p, jnp.clip(z, -_FARTHEST, _FARTHEST)))
    target, mean = log_smaller_tail(z), n * (1 - p) / p
    spread = jnp.sqrt(-2 * target * mean / p)
    middle = lambda ends: jnp.floor(ends[0] / 2 + ends[1] / 2)
    undecided = lambda ends: (ends[0] < middle(ends)) & (middle(ends) < ends[1])

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        above, tail = _negative_binomial_tails(n, p, k := middle(ends))
        tail = jnp.where(above == (z > 0), tail, jnp.log(-jnp.expm1(jnp.minimum(tail, 0))))
        enough, open_ = jnp.where(z > 0, tail <= target, tail >= target), undecided(ends)
        return jnp.where(open_ & ~enough, k, ends[0]), jnp.where(open_ & enough, k, ends[1])

    ends = jnp.maximum(jnp.floor(mean - spread), 0) - 1, jnp.where(mean > 0, jnp.ceil(mean + spread - target / p), 0)
    count = loops.while_any(undecided, halve, ends, usual=8)[1]
    return jnp.where((n >= 0) & (p <= 1) & ((p > 0) | (p == 0) & (n == 0)) & ~jnp.isnan(z), count, np.nan)
