"""Laws of losses and lifetimes whose quantiles have a closed form."""

import jax.numpy as jnp
import numpy as np

from jaxis._draws.source import scale_of
from jaxis._laws.labels import label_by
from jaxis._laws.quantile import QuantileLaw
from jaxis._numerics.arguments import broadcast, is_traced, positive, real
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.scores import clipped_exp, exponential_at, log_exponential_at


class LogNormal(QuantileLaw):
    """The law of exp(mu + sigma Z) for standard normal Z. Vectors give independent coordinates.

    >>> float(jx.cgf(jx.LogNormal(0.0, 1.0), 0.1))
    inf
    """

    def __init__(self, mu: Numbers = 0.0, sigma: Numbers = 1.0) -> None:
        label_by(self, mu=mu, sigma=sigma)
        self.mu, self.sigma = broadcast(mu=real("mu", mu, (0, 1)), sigma=positive("sigma", sigma, (0, 1)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mu.shape

    def _at_score(self, z: Array) -> Array:
        return clipped_exp(self.mu + self.sigma * z)

    def _has_cgf_at(self, theta: Array) -> Array:
        return theta < 0


class Pareto(QuantileLaw):
    """P(X > x) = (scale / x)^shape from `scale` on. Vectors give independent coordinates.

    The argument `shape` is kept as `index`, since a model's `shape` is that of its increments.
    """

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        label_by(self, shape=shape, scale=scale)
        self.index, self.scale = broadcast(
            shape=positive("shape", shape, (0, 1)), scale=positive("scale", scale, (0, 1))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scale.shape

    def _at_score(self, z: Array) -> Array:
        value = clipped_exp(jnp.log(self.scale) + exponential_at(z) * scale_of(self.index))
        return jnp.maximum(value, self.scale)  # exp(log(scale)) may round below the support

    def _has_cgf_at(self, theta: Array) -> Array:
        return theta < 0


class Weibull(QuantileLaw):
    """P(X > x) = exp(-(x / scale)^shape), a heavy tail for a shape below 1. Vectors give independent coordinates.

    The argument `shape` is kept as `power`, since a model's `shape` is that of its increments.
    """

    def __init__(self, shape: Numbers, scale: Numbers = 1.0) -> None:
        label_by(self, shape=shape, scale=scale)
        self.power, self.scale = broadcast(
            shape=positive("shape", shape, (0, 1)), scale=positive("scale", scale, (0, 1))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scale.shape

    def _at_score(self, z: Array) -> Array:
        return clipped_exp(jnp.log(self.scale) + log_exponential_at(z) / self.power)

    def _has_cgf_at(self, theta: Array) -> Array:
        return (theta < 0) | (self.power > 1) | ((self.power == 1) & (theta * self.scale < 1))

    def _without_tilts(self) -> str | None:
        if not is_traced(self.power) and np.any(self.power < 1):
            return super()._without_tilts()
        return "Weibull has no tilts in closed form"
