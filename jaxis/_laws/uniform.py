"""The uniform law on an interval."""

import jax.numpy as jnp

from jaxis._laws.labels import label_by
from jaxis._laws.quantile import QuantileLaw
from jaxis._laws.tilt import LawTilt
from jaxis._numerics.arguments import broadcast, real, require
from jaxis._numerics.elementary import polynomial
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.scores import smaller_tail
from jaxis._numerics.stream import Stream

# log(sinh(h) / h) in powers of h², to rounding for |h| below _SERIES_BELOW
_LOG_SINHC = [0, 1 / 6, -1 / 180, 1 / 2835, -1 / 37800, 1 / 467775, -691 / 3831077250, 2 / 127702575]
_SERIES_BELOW = 0.25


class UniformTilt(LawTilt):
    """An exponential law cut to the interval: the fraction y of the way from `end` has density ∝ exp(-decay y)."""

    end: Array
    span: Array  # to the other end, with its sign
    decay: Array

    def draw(self, stream: Stream) -> Array:
        u = stream.uniform(self.decay.shape[:-1])
        mass = -jnp.expm1(-self.decay)
        # The two forms are equal. The first does not cancel for a slow decay, nor the second for a fast one.
        log_density = jnp.where(self.decay < 1, jnp.log1p((u - 1) * mass), jnp.log(jnp.exp(-self.decay) + u * mass))
        flat = self.decay < jnp.finfo(u.dtype).eps
        return self.end + self.span * jnp.where(flat, 1 - u, jnp.clip(-log_density / self.decay, 0, 1))


class Uniform(QuantileLaw):
    """The uniform law from `low` to `high`. Vectors give independent coordinates.

    >>> round(float(jx.tilt_for(jx.Uniform(0.0, 1.0), 0.99)), 6)
    100.0
    """

    def __init__(self, low: Numbers = 0.0, high: Numbers = 1.0) -> None:
        label_by(self, low=low, high=high)
        self.low, self.high = broadcast(low=real("low", low, (0, 1)), high=real("high", high, (0, 1)))
        require("high - low", self.high - self.low, lambda width: width > 0, "positive")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def _at_score(self, z: Array) -> Array:
        inset = (self.high - self.low) * smaller_tail(z)
        return jnp.where(z < 0, self.low + inset, self.high - inset)

    def cgf(self, theta: Array) -> Array:
        half = theta * (self.high - self.low) / 2
        near = jnp.abs(half) < _SERIES_BELOW
        series = theta * (self.low + self.high) / 2 + polynomial(_LOG_SINHC, jnp.where(near, half, 0) ** 2)
        decay = jnp.where(near, 1, 2 * jnp.abs(half))
        closed = theta * jnp.where(theta > 0, self.high, self.low) + jnp.log(-jnp.expm1(-decay)) - jnp.log(decay)
        return jnp.sum(jnp.where(near, series, closed))

    def _cgf_work(self) -> int:
        return 2 * self.low.size

    def _without_tilts(self) -> str | None:
        return None

    def _tilt(self, theta: Array) -> LawTilt:
        width, up = self.high - self.low, theta > 0
        return UniformTilt(jnp.where(up, self.high, self.low), jnp.where(up, -width, width), jnp.abs(theta) * width)
