"""Laws of counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxis._draws.recipes import BinomialRecipe, GammaRecipe, LawRecipe, NegativeBinomialRecipe, PoissonRecipe
from jaxis._draws.source import basis_for, scale_of, valid
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.labels import label_by
from jaxis._laws.tilt import CountTilt, LawTilt
from jaxis._numerics import variates
from jaxis._numerics.arguments import broadcast, non_negative, positive, real, require
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.quantiles import binomial_at_score, negative_binomial_at_score, poisson_at_score
from jaxis._numerics.scores import score_between
from jaxis._numerics.stream import Stream


def _probability(p: Any) -> Array:
    return require("p", real("p", p, (0, 1)), lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def _within_range(p: Array) -> Array:
    """A chance that was computed from a state may leave [0, 1] by rounding."""
    slack = 16 * jnp.finfo(jnp.asarray(p).dtype).eps
    return valid((p >= -slack) & (p <= 1 + slack), jnp.clip(p, 0, 1))


def _trial_cgf(p: Array, theta: Array) -> Array:
    """log(1 - p + p exp(θ)), without overflow, and without cancelling near θ = 0 or near the ends."""
    flipped = (theta > 0) & (p > 0.5) | (theta > 30)
    q, t = jnp.where(flipped, 1 - p, p), jnp.where(flipped, -theta, theta)
    change = q * jnp.expm1(t)
    near = change > -0.5
    far = jnp.where(flipped, p, 1 - p) + q * jnp.exp(t)
    value = jnp.where(near, jnp.log1p(jnp.where(near, change, 0)), jnp.log(jnp.where(near | (far == 0), 1, far)))
    return jnp.where(flipped, theta, 0) + jnp.where(far == 0, t, value)


def _odds(p: Array, theta: Array) -> Array:
    return jnp.exp(jnp.log(p) - jnp.log1p(-p) + theta)


class BernoulliTilt(CountTilt):
    odds: Array

    def draw(self, stream: Stream) -> Array:
        u = stream.uniform(self.odds.shape[:-1])
        return (u < self.odds * (1 - u)).astype(u.dtype)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return variates.binomial(stream, count, self.odds)

    def mean_of_sum(self, count: int) -> np.ndarray:
        return count / (1 + 1 / self.odds)

    def mass_ratio(self, count: int, k: np.ndarray) -> np.ndarray:
        return np.maximum(count - k, 0) / (k + 1) * self.odds


class Bernoulli(BuiltinLaw):
    """1 with probability p, else 0. A vector gives independent coordinates."""

    _broadcasts = True

    def __init__(self, p: Numbers) -> None:
        label_by(self, p=p)
        self.p = _probability(p)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.p.shape

    def cgf(self, theta: Array) -> Array:
        return jnp.sum(_trial_cgf(self.p, theta))

    def _tilt(self, theta: Array) -> LawTilt:
        return BernoulliTilt(_odds(self.p, theta))

    def _tie_scale(self) -> Array | None:
        return 1.0

    def _at_score(self, z: Array) -> Array:
        p = _within_range(self.p)
        return valid(p >= 0, (z > score_between(1 - p, p)).astype(p.dtype))

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return BinomialRecipe(None, _within_range(self.p), basis_for(loadings, jnp.ones(self.shape)))


class BinomialTilt(CountTilt):
    trials: Array
    odds: Array

    def draw(self, stream: Stream) -> Array:
        return self.draw_sum(stream, 1)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return variates.binomial(stream, count * self.trials, self.odds)

    def mean_of_sum(self, count: int) -> np.ndarray:
        return BernoulliTilt(self.odds).mean_of_sum(count * self.trials)

    def mass_ratio(self, count: int, k: np.ndarray) -> np.ndarray:
        return BernoulliTilt(self.odds).mass_ratio(count * self.trials, k)


class Binomial(Bernoulli):
    """The number of successes in n trials. Vectors give independent coordinates."""

    def __init__(self, n: Numbers, p: Numbers) -> None:
        label_by(self, n=n, p=p)
        trials = require("n", non_negative("n", n, (0, 1)), lambda x: x == np.floor(x), "a whole number")
        self.n, self.p = broadcast(n=trials, p=_probability(p))

    def cgf(self, theta: Array) -> Array:
        return jnp.sum(self.n * _trial_cgf(self.p, theta))

    def _tilt(self, theta: Array) -> LawTilt:
        return BinomialTilt(self.n, _odds(self.p, theta))

    def _trials(self) -> Array:
        return valid((self.n >= 0) & (self.n == jnp.floor(self.n)), self.n)

    def _at_score(self, z: Array) -> Array:
        return binomial_at_score(self._trials(), _within_range(self.p), z)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return BinomialRecipe(self._trials(), _within_range(self.p), basis_for(loadings, jnp.ones(self.shape)))


class PoissonTilt(CountTilt):
    rate: Array

    def draw(self, stream: Stream) -> Array:
        return self.draw_sum(stream, 1)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return variates.poisson(stream, count * self.rate)

    def mean_of_sum(self, count: int) -> np.ndarray:
        return count * self.rate

    def mass_ratio(self, count: int, k: np.ndarray) -> np.ndarray:
        return count * self.rate / (k + 1)


class Poisson(BuiltinLaw):
    """The Poisson law with mean `rate`. A vector gives independent coordinates."""

    _broadcasts = True

    def __init__(self, rate: Numbers) -> None:
        label_by(self, rate=rate)
        self.rate = non_negative("rate", rate, (0, 1))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rate.shape

    def cgf(self, theta: Array) -> Array:
        return jnp.sum(self.rate * jnp.expm1(theta))

    def _tilt(self, theta: Array) -> LawTilt:
        return PoissonTilt(self.rate * jnp.exp(theta))

    def _tie_scale(self) -> Array | None:
        return 1.0

    def _at_score(self, z: Array) -> Array:
        return poisson_at_score(self.rate, z)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return PoissonRecipe(valid(self.rate >= 0, self.rate), basis_for(loadings, jnp.ones(self.shape)))


class NegativeBinomialTilt(CountTilt):
    successes: Array
    odds: Array  # of a failure

    def draw(self, stream: Stream) -> Array:
        return self.draw_sum(stream, 1)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return variates.poisson(stream, self.odds * variates.gamma(stream, count * self.successes))

    def mean_of_sum(self, count: int) -> np.ndarray:
        return count * self.successes * self.odds

    def mass_ratio(self, count: int, k: np.ndarray) -> np.ndarray:
        return (k + count * self.successes) / (k + 1) / (1 + 1 / self.odds)


class NegativeBinomial(BuiltinLaw):
    """The number of failures before the n-th success, as in SciPy. Vectors give independent coordinates.

    It is a Poisson count whose rate is gamma with shape n and mean n (1 - p) / p, so n need not be whole.
    """

    _broadcasts = True

    def __init__(self, n: Numbers, p: Numbers) -> None:
        label_by(self, n=n, p=p)
        chance = require("p", real("p", p, (0, 1)), lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
        self.n, self.p = broadcast(n=positive("n", n, (0, 1)), p=chance)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.p.shape

    def cgf(self, theta: Array) -> Array:
        growth = (1 - self.p) / self.p * jnp.expm1(theta)
        inside = growth < 1
        return jnp.sum(jnp.where(inside, -self.n * jnp.log1p(-jnp.where(inside, growth, 0)), jnp.inf))

    def _tilt(self, theta: Array) -> LawTilt:
        failure = 1 - self.p
        return NegativeBinomialTilt(self.n, failure * jnp.exp(theta) / (self.p - failure * jnp.expm1(theta)))

    def _tie_scale(self) -> Array | None:
        return 1.0

    def _at_score(self, z: Array) -> Array:
        return negative_binomial_at_score(self.n, _within_range(self.p), z)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        p = _within_range(self.p)  # at 0 no success ever comes, which matters only if one is awaited
        odds = valid((self.n >= 0) & ((p > 0) | (self.n == 0)), (1 - p) * scale_of(p))
        return NegativeBinomialRecipe(GammaRecipe(self.n, odds, basis_for(loadings, jnp.ones(self.shape))))
