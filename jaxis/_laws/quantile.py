"""Laws given as an increasing function of a standard normal score: X = F⁻¹(Φ(Z)).

Whatever the tails of X, the score can be tilted, and the likelihood ratio is then that of a normal draw.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from jaxis._draws.quantiles import QuantileRecipe
from jaxis._draws.recipes import LawRecipe
from jaxis._draws.source import basis_for
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.tilt import LawTilt
from jaxis._numerics.pytree import Array
from jaxis._numerics.scores import log_normal_tail
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Shared

_NODES = 513  # of each grid of scores in the quadrature of ψ
_WIDEST_SCORE = 1e9  # beyond it, z² / 2 has no digits left for the integrand
_ZOOMS = 4  # each narrows the grid up to 256 times, which takes the widest one down to a peak of unit width
_NEGLIGIBLE = 45.0  # the integrand is left out where it is below exp(-45) of its peak
_EDGE = 1e-4  # how near to a law's depth counts as there, and how much of ψ's integrand may be left there


class QuantileTilt(LawTilt):
    """The law itself where θ is 0. No other tilt can be drawn, so elsewhere it gives NaN."""

    law: "QuantileLaw"
    theta: Array

    def draw(self, stream: Stream) -> Array:
        return jnp.where(self.theta == 0, self.law._at_score(stream.normal(self.theta.shape[:-1])), jnp.nan)


class QuantileLaw(BuiltinLaw):
    """A law that defines `_at_score`. Vectors of parameters give independent coordinates."""

    _broadcasts = True

    def _at_score(self, z: Array) -> Array:
        """F⁻¹(Φ(z)), finite and exact far into both tails.

        It is elementwise: every leaf outside a `Shared` may carry a trailing axis that broadcasts against z.
        """
        raise NotImplementedError

    def _depth(self) -> tuple[float, float]:
        """The scores between which `_at_score` is trusted. Beyond them it is only increasing."""
        return -math.inf, math.inf

    def _has_cgf_at(self, theta: Array) -> Array:
        """Whether E exp(θX) is finite, for each coordinate whose θ is not 0."""
        raise NotImplementedError

    def _without_tilts(self) -> str | None:
        return f"{type(self).__name__} has a heavy tail"

    def _log_untrusted(self) -> float:
        log_tails = [log_normal_tail(abs(score)) for score in self._depth()]
        return float(np.logaddexp.reduce(log_tails)) + math.log(math.prod(self.shape))

    def _tilt(self, theta: Array) -> LawTilt:
        return QuantileTilt(self, theta)

    def cgf(self, theta: Array) -> Array:
        finite = (theta == 0) | self._has_cgf_at(theta)
        value = _log_mean_exp(_with_trailing_axis(self), jnp.where(finite, theta, 0.0)[..., None])
        return jnp.sum(jnp.where(finite, value, jnp.inf))

    def _cgf_work(self) -> int:
        return _NODES * _ZOOMS * math.prod(self.shape)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        like = jnp.ones(self.shape)
        law = _with_trailing_axis(self)
        spread = (law._at_score(like[..., None]) - law._at_score(-like[..., None]))[..., 0]
        return QuantileRecipe(
            jax.tree_util.Partial(_at_score, self), like, basis_for(loadings, spread), self._without_tilts() is not None
        )


def _at_score(law: QuantileLaw, z: Array) -> Array:
    return law._at_score(z)


def _with_trailing_axis(law: QuantileLaw) -> QuantileLaw:
    is_shared = lambda node: isinstance(node, Shared)
    return jax.tree.map(lambda leaf: leaf if is_shared(leaf) else jnp.asarray(leaf)[..., None], law, is_leaf=is_shared)


def _log_mean_exp(law: QuantileLaw, theta: Array) -> Array:
    """log ∫ exp(θ x(z)) φ(z) dz along the last axis.

    Successive grids close in on the scores where the integrand matters. It is smooth there and vanishes at both
    ends, so the trapezoid rule converges geometrically. The result is NaN if scores beyond the law's depth matter.
    """
    least, most = law._depth()
    fractions = jnp.linspace(0, 1, _NODES)

    def zoom(_: Array, z: Array) -> Array:
        height = lax.stop_gradient(theta * law._at_score(z)) - z * z / 2
        matters = height >= jnp.max(height, -1, keepdims=True) - _NEGLIGIBLE
        first = jnp.argmax(matters, -1, keepdims=True)
        last = _NODES - 1 - jnp.argmax(matters[..., ::-1], -1, keepdims=True)
        low = jnp.take_along_axis(z, jnp.maximum(first - 1, 0), -1)
        high = jnp.take_along_axis(z, jnp.minimum(last + 1, _NODES - 1), -1)
        return low + (high - low) * fractions

    widest = jnp.sinh((2 * fractions - 1) * math.asinh(_WIDEST_SCORE)) + jnp.zeros(theta.shape)
    z = lax.stop_gradient(lax.fori_loop(0, _ZOOMS, zoom, jnp.clip(widest, least, most)))
    log_weights = jnp.log((z[..., -1:] - z[..., :1]) / (_NODES - 1) / math.sqrt(2 * math.pi)) - z * z / 2
    exponents = theta * law._at_score(z)
    value = logsumexp(exponents + log_weights, -1)
    # Near θ = 0 the form log(1 + E(exp(θX) - 1)) keeps the relative accuracy, and is exactly 0 at 0.
    near = (jnp.abs(value) < 0.1) & (jnp.max(exponents, -1) < _NEGLIGIBLE)
    excess = jnp.sum(jnp.exp(log_weights) * jnp.expm1(jnp.where(near[..., None], exponents, 0)), -1)
    at_edge = jnp.where(theta > 0, z >= most - _EDGE, (theta < 0) & (z <= least + _EDGE))
    unknown = jnp.any(at_edge & (exponents - z * z / 2 - value[..., None] > math.log(_EDGE)), -1)
    return jnp.where(unknown, jnp.nan, jnp.where(near, jnp.log1p(excess), value))
