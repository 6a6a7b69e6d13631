"""Tail probabilities of a standard normal score, to full relative accuracy on both sides."""

import math
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxis._numerics.elementary import polynomial
from jaxis._numerics.pytree import Array

_MILLS_SERIES = [1, -1, 3, -15, 105, -945, 10395]  # z Φ(-z) / φ(z), in powers of 1 / z²


def huge(dtype: np.dtype) -> float:
    """Where draws are clipped, which leaves room to add and scale them without overflow."""
    return 1e30 if dtype == np.float32 else 1e290


def clipped_exp(x: Array) -> Array:
    return jnp.exp(jnp.minimum(x, math.log(huge(x.dtype))))


def smaller_tail(z: Array) -> Array:
    """Φ(-|z|)."""
    return lax.erfc(jnp.abs(z) * math.sqrt(0.5)) / 2


def log_smaller_tail(z: Array) -> Array:
    """log Φ(-|z|), by the asymptotic series where Φ would underflow."""
    switch = 10.0 if z.dtype == np.float32 else 30.0
    near = jnp.abs(z) < switch
    far = jnp.where(near, switch, jnp.abs(z))
    mills = polynomial(_MILLS_SERIES, 1 / (far * far)) / (far * math.sqrt(2 * math.pi))
    return jnp.log(jnp.where(near, smaller_tail(z), mills)) - jnp.where(near, 0, far * far / 2)


def log_normal_tail(z: float) -> float:
    """log Φ(-z) for one known z ≥ 0, without JAX."""
    if z < 30:
        return math.log(math.erfc(z * math.sqrt(0.5)) / 2)
    return math.log(polynomial(_MILLS_SERIES, 1 / (z * z)) / math.sqrt(2 * math.pi)) - math.log(z) - z * z / 2


def score_between(below: Array, above: Array) -> Array:
    """The score that parts these two chances, which sum to 1, from the smaller of them."""
    return jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above))


def score_of_tail(log_tail: float) -> float:
    """The z at which log Φ(-z) is `log_tail`. Where Φ underflows, log Φ(-z) has the slope -z to within 1 / z."""
    if not -math.inf < log_tail < 0:
        return -math.inf if log_tail == 0 else math.inf
    if log_tail > -700:
        return -NormalDist().inv_cdf(min(math.exp(log_tail), 1 - 2**-53))
    z = math.sqrt(-2 * log_tail)
    for _ in range(5):
        z += (log_normal_tail(z) - log_tail) / z
    return z


def exponential_at(z: Array) -> Array:
    """-log Φ(-z), the quantile of the unit exponential law at the score z."""
    return jnp.where(z >= 0, -log_smaller_tail(z), -jnp.log1p(-smaller_tail(z)))


def log_exponential_at(z: Array) -> Array:
    """The log of `exponential_at`, which in the far left tail is log Φ(z) to rounding."""
    switch = -9.0
    return jnp.where(z < switch, log_smaller_tail(z), jnp.log(exponential_at(jnp.where(z < switch, switch, z))))
