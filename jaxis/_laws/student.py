"""Student's t law, whose quantile has no closed form.

With ν degrees of freedom, s = asinh(t / √ν) has a density proportional to cosh(s)^-ν. That is log-concave, so
Newton's method on the log of its tail converges from any start. The deviate w = sqrt(ν log(1 + t² / ν)) is close
to the normal score z, and for a known ν one Chebyshev series for w / z replaces the solve.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxis._draws.source import valid
from jaxis._laws.labels import label_by
from jaxis._laws.quantile import QuantileLaw
from jaxis._numerics.arguments import is_traced, positive
from jaxis._numerics.pytree import Array, Numbers, Pytree
from jaxis._numerics.quantiles import log_gamma_at_score
from jaxis._numerics.scores import clipped_exp, log_normal_tail, log_smaller_tail

_NEWTON_STEPS = 5  # reach rounding from the start w = z
_TERMS = 48  # of the series, which then gives tail probabilities to 1e-5 of themselves as far as 1e-300
_LAST_SCORE = 200.0  # of the series. Beyond it w / z is held, being within 0.03% of its limit, 1
_TRACED_RANGE = (1e-9, 1e12)  # of df, which a state may take to 0 or infinity; the law is then at its limit
_NEAR_ZERO = 1e-12  # a score whose square is still far from underflow in float32

# A double exponential rule for a decaying function on (0, ∞) of unit scale.
_GRID = np.arange(-3.6, 4.0, 0.1)
_POINTS = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = 0.1 * _POINTS * (1 + np.exp(-_GRID))


class StudentT(QuantileLaw):
    """Student's t law with `df` degrees of freedom; 1 gives Cauchy's. A vector gives independent coordinates."""

    def __init__(self, df: Numbers) -> None:
        label_by(self, df=df)
        self.df = positive("df", df, (0, 1))
        self._series: tuple[Array, ...] | None = None
        if not is_traced(self.df):
            rows = np.array([_fit_series(df) for df in self.df.ravel().tolist()])
            self._series = tuple(column.reshape(self.df.shape) for column in rows.T)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.df.shape

    def _at_score(self, z: Array) -> Array:
        size = jnp.abs(z := _off_zero(z))
        if self._series is None:
            df = valid(self.df >= 0, jnp.clip(self.df, *_TRACED_RANGE))
            w = _solve(df, size, -log_smaller_tail(z) - math.log(2), jnp)
        else:
            w = size * _ratio(self._series, df := self.df, size)
        y = w * w / df
        return jnp.sign(z) * clipped_exp((y + jnp.log(df)) / 2) * jnp.sqrt(-jnp.expm1(-y))

    def _has_cgf_at(self, theta: Array) -> Array:
        return jnp.zeros(self.shape, bool)


class StudentScores(Pytree):
    """The way back from Student's variables to normal scores, by a series for z / w."""

    def __init__(self, df: np.ndarray) -> None:
        self.df, self._series = df, tuple(map(np.asarray, _fit_inverse_series(float(df))))

    def of(self, normal: Array, mixing: Array) -> Array:
        """Those of t = normal / √(W / ν), where the χ² variable W has the score -`mixing`. It works in logs."""
        normal, log_chi_square = _off_zero(normal), log_gamma_at_score(self.df / 2, -mixing) + math.log(2)
        w = jnp.sqrt(self.df * jax.nn.softplus(2 * jnp.log(jnp.abs(normal)) - log_chi_square))
        return jnp.sign(normal) * w * _ratio(self._series, self.df, w)


def _off_zero(z: Array) -> Array:
    """A function of the sign and the size has no derivative at 0 itself."""
    return z + jnp.where(jnp.abs(z) < _NEAR_ZERO, 2 * _NEAR_ZERO, 0)


def _knee(df: Array) -> Array:
    """The score at which the quantile starts to bend."""
    return df / (1 + df)


def _fit(df: float, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The series for function(size) / size, which `_ratio` sums."""

    def ratio(x: np.ndarray) -> np.ndarray:
        size = _knee(df) * np.expm1((x + 1) / 2 * math.log1p(_LAST_SCORE / _knee(df)))
        return function(size) / size

    return chebyshev.chebinterpolate(ratio, _TERMS - 1)


def _ratio(series: tuple[Array, ...], df: Array, size: Array) -> Array:
    position = jnp.log1p(jnp.minimum(size, _LAST_SCORE) / _knee(df)) / jnp.log1p(_LAST_SCORE / _knee(df))
    return _clenshaw(series, 2 * position - 1)


@functools.lru_cache(maxsize=1024)
def _fit_series(df: float) -> np.ndarray:
    return _fit(df, lambda z: _solve(np.asarray(df), z, np.array([_two_sided_surprise(score) for score in z]), np))


def _fit_inverse_series(df: float) -> np.ndarray:
    def score(w: np.ndarray) -> np.ndarray:
        nu, z = np.asarray(df), w
        target = _surprise(nu, _angle(nu, w, np), _mills_ratio(nu, np.zeros(()), np), np)[0]
        for _ in range(2 * _NEWTON_STEPS):
            reached = np.array([_two_sided_surprise(score) for score in z])
            z = z + (target - reached) * np.exp(z * z / 2 - reached) * math.sqrt(math.pi / 2)
        return z

    return _fit(df, score)


def _two_sided_surprise(z: float) -> float:
    """-log P(|Z| > z)."""
    return -math.log1p(-math.erf(z / math.sqrt(2))) if z < 1 else -log_normal_tail(z) - math.log(2)


def _clenshaw(series: tuple[Array, ...], x: Array) -> Array:
    current, previous = series[-1], 0.0
    for coefficient in series[-2:0:-1]:
        current, previous = coefficient + 2 * x * current - previous, current
    return series[0] + x * current - previous


def _log_cosh_ratio(r: Array, slope: Array, xp: ModuleType) -> Array:
    """log(cosh r + slope sinh r), which is log cosh(s + r) - log cosh(s) for slope = tanh s."""
    small = xp.minimum(r, 1)
    near = xp.log1p(2 * xp.sinh(small / 2) ** 2 + slope * xp.sinh(small))
    return xp.where(r < 1, near, r + xp.log((1 + slope + (1 - slope) * xp.exp(-2 * r)) / 2))


def _mills_ratio(df: Array, s: Array, xp: ModuleType) -> Array:
    """The tail of the law of s over its density."""
    slope = xp.tanh(s)
    scale = 1 / (df * slope + df / xp.sqrt(1 + df))
    heights = xp.exp(-df[..., None] * _log_cosh_ratio(scale[..., None] * _POINTS, slope[..., None], xp))
    return scale * xp.sum(heights * _WEIGHTS, axis=-1)


def _angle(df: Array, w: Array, xp: ModuleType) -> Array:
    """s, from the deviate."""
    half = w * w / (2 * df)
    return half + xp.log1p(xp.sqrt(-xp.expm1(-2 * half)))


def _surprise(df: Array, s: Array, mills_at_zero: Array, xp: ModuleType) -> tuple[Array, Array]:
    """-log P(|S| > s), and the inverse of its slope."""
    mills = _mills_ratio(df, s, xp)
    return df * _log_cosh_ratio(s, 0, xp) - xp.log(mills / mills_at_zero), mills


def _solve(df: Array, z: Array, surprise: Array, xp: ModuleType) -> Array:
    """The deviate w at the score z ≥ 0, given surprise = -log P(|Z| > z)."""
    at_zero = _mills_ratio(df, xp.zeros_like(df), xp)

    def newton(_: Array, s: Array) -> Array:
        reached, mills = _surprise(df, s, at_zero, xp)
        return xp.abs(s + mills * (surprise - reached))

    s = _angle(df, z, xp)
    if xp is np:
        for step in range(_NEWTON_STEPS):
            s = newton(step, s)
    else:
        s = lax.fori_loop(0, _NEWTON_STEPS, newton, s)
    return xp.sqrt(2 * df * _log_cosh_ratio(s, 0, xp))
