"""Tukey's contaminated normal as a law of normal scores, for an event that needs a few outliers, no matter which.

A system that fails with any k of its d members has (d choose k) design points, too many to list. But the sum over all
sets of members factorises. Let each score by itself come from one of a few normal laws, the law j with the chance c_j:

    dQ/dP = Π_i Σ_j c_ji N(z_i; m_ji, s_j²) / N(z_i; 0, 1).

That is a mixture over every set of outliers, at a cost linear in d.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics import elementary
from jaxis._numerics.pytree import Array


class Contaminated(NamedTuple):
    """Laws by scores. With no laws it stands for none."""

    chances: Array
    means: Array
    scales: Array  # of each law

    @classmethod
    def read(cls, size: int, chances: Any = (), means: Any = (), scales: Any = ()) -> "Contaminated":
        """For a stored proposal: the ratio is right only for chances that are chances."""
        chances, means = (np.asarray(part, float).reshape(-1, size) for part in (chances, means))
        law = cls(chances, means, np.asarray(scales, float))
        fits = len(law.chances) == len(law.means) == len(law.scales) and np.all(law.scales > 0)
        if not (fits and np.all(law.chances > 0) and (not len(law.scales) or np.allclose(law.chances.sum(0), 1))):
            raise JaxisError("its contaminated law is inconsistent")
        return law

    def scores(self, uniforms: Array, noise: Array) -> Array:
        """From uniform and standard normal numbers, scores by lanes; in NumPy or in JAX."""
        xp = np if isinstance(noise, np.ndarray) else jnp
        bounds, z = xp.cumsum(self.chances, axis=0), self.means[-1, :, None] + self.scales[-1] * noise
        for j in reversed(range(len(self.scales) - 1)):
            z = xp.where(uniforms < bounds[j, :, None], self.means[j, :, None] + self.scales[j] * noise, z)
        return z.astype(noise.dtype)

    def log_terms(self, z: Array) -> list[Array]:
        """For each law, the log of its term in each factor of dQ/dP."""
        xp = np if isinstance(z, np.ndarray) else jnp
        return [
            xp.log(chances / scale)[:, None] + (z * z - ((z - means[:, None]) * (1 / scale)) ** 2) / 2
            for chances, means, scale in zip(*self, strict=True)
        ]

    def log_ratio(self, z: Array) -> Array:
        xp, log = (np, np.log) if isinstance(z, np.ndarray) else (jnp, elementary.log)
        top = functools.reduce(xp.maximum, terms := self.log_terms(z))
        return xp.sum(top + log(sum(xp.exp(term - top) for term in terms)), axis=0)
