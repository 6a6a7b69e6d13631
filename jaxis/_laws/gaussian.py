"""Laws built on the normal distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.lanes import apply_matrix
from jaxis._draws.recipes import LawRecipe, NormalMomentsRecipe, NormalRecipe
from jaxis._draws.source import basis_for, valid
from jaxis._errors import JaxisError
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.labels import columns, label_by, labelled, matched, rows
from jaxis._laws.tilt import LawTilt
from jaxis._numerics import variates
from jaxis._numerics.arguments import broadcast, is_traced, non_negative, positive, real
from jaxis._numerics.precision import dot
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.stream import Stream


class NormalTilt(LawTilt):
    mean: Array
    scale: Array  # standard deviations, or a square root of the covariance matrix

    def _noise(self, stream: Stream) -> Array:
        z = stream.normal(self.mean.shape[:-1])
        return apply_matrix(self.scale, z) if self.scale.ndim > self.mean.ndim else self.scale * z

    def draw(self, stream: Stream) -> Array:
        return self.mean + self._noise(stream)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return count * self.mean + jnp.sqrt(count) * self._noise(stream)


class Normal(BuiltinLaw):
    """A normal law. Vectors broadcast to independent coordinates.

    >>> jx.Normal([0.0, 1.0], 2.0).shape
    (2,)
    """

    _broadcasts = True

    def __init__(self, mean: Numbers = 0.0, std: Numbers = 1.0) -> None:
        label_by(self, mean=mean, std=std)
        self.mean, self.std = broadcast(mean=real("mean", mean, (0, 1)), std=non_negative("std", std, (0, 1)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def cgf(self, theta: Array) -> Array:
        return jnp.sum(theta * self.mean + (theta * self.std) ** 2 / 2)

    def _tilt(self, theta: Array) -> LawTilt:
        return NormalTilt(self.mean + self.std**2 * theta, self.std)

    def _tie_scale(self) -> Array | None:
        return None if is_traced(self.std) or np.all(self.std > 0) else abs(self.mean)

    def _is_gaussian(self) -> bool:
        return True

    def _at_score(self, z: Array) -> Array:
        return self.mean + self.std * z

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return NormalRecipe(self.mean, valid(self.std >= 0, self.std), basis_for(loadings, self.std))


class MultivariateNormal(BuiltinLaw):
    """A normal law with covariance matrix `cov`, which may be singular."""

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        labelled(self, matched({"mean": rows(mean), "the rows of cov": rows(cov), "its columns": columns(cov)}))
        self.mean, self.cov = real("mean", mean, (1,)), real("cov", cov, (2,))
        if self.cov.shape != self.mean.shape * 2:
            raise JaxisError(f"cov must have shape {self.mean.shape * 2} to match mean, but has {self.cov.shape}.")
        if not is_traced(self.cov):
            unit = _correlation(self.cov, np)[0]
            if np.abs(unit - unit.T).max() > 1e-6:
                raise JaxisError("cov must be symmetric; give the covariance matrix, not a factor of it.")
            if np.linalg.eigvalsh(unit)[0] < -1e-6 or np.any(np.diag(self.cov) < 0):
                raise JaxisError("cov must be positive semidefinite, but has a negative eigenvalue; check its entries.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def cgf(self, theta: Array) -> Array:
        return jnp.sum(theta * (self.mean + dot(self.cov, theta) / 2))

    def _root(self) -> Array:
        """A square root of cov, or NaN if it has none."""
        unit, std = _correlation(lax.stop_gradient((self.cov + self.cov.T) / 2), jnp)
        values, vectors = jnp.linalg.eigh(unit)
        values = valid(values > -1e-4, jnp.where(values > 16 * len(values) * jnp.finfo(values.dtype).eps, values, 0))
        root = dot(vectors * jnp.sqrt(values), vectors.T)  # the symmetric root is continuous in cov
        return std[:, None] * root

    def _tilt(self, theta: Array) -> LawTilt:
        return NormalTilt(self.mean + dot((self.cov + self.cov.T) / 2, theta), self._root())

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        root = self._root()
        basis = basis_for(None if loadings is None else dot(loadings, root), jnp.ones(self.shape))
        return NormalRecipe(self.mean, root, basis)

    def _tie_scale(self) -> Array | None:
        regular = is_traced(self.cov) or np.linalg.eigvalsh(_correlation(self.cov, np)[0])[0] > 1e-9
        return None if regular else abs(self.mean) + self.cov.diagonal() ** 0.5

    def _is_gaussian(self) -> bool:
        return True


def _correlation(cov: Array, xp: Any) -> tuple[Array, Array]:
    std = xp.sqrt(xp.where(xp.diag(cov) > 0, xp.diag(cov), 1))
    return cov / std / std[:, None], std


class NormalMomentsTilt(LawTilt):
    mean: Array
    std: Array

    def draw(self, stream: Stream) -> Array:
        x = self.mean + self.std * stream.normal()
        return jnp.stack([x, x * x])

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        average = self.mean + self.std * stream.normal() * lax.rsqrt(jnp.maximum(count, 1))
        scatter = 2 * self.std**2 * variates.gamma(stream, jnp.maximum(count - 1, 0) / 2)
        return jnp.stack([count * average, count * average**2 + scatter])


class NormalMoments(BuiltinLaw):
    """The pair (X, X²) for normal X, for t statistics and other tests with unknown variance."""

    def __init__(self, mean: Numbers = 0.0, std: Numbers = 1.0) -> None:
        self.mean, self.std = real("mean", mean), positive("std", std)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    def cgf(self, theta: Array) -> Array:
        shrink = 2 * theta[1] * self.std**2
        safe = jnp.where(shrink < 1, shrink, 0)
        quadratic = theta[0] * self.mean + theta[1] * self.mean**2 + (theta[0] * self.std) ** 2 / 2
        return jnp.where(shrink < 1, quadratic / (1 - safe) - jnp.log1p(-safe) / 2, jnp.inf)

    def _tilt(self, theta: Array) -> LawTilt:
        precision = 1 - 2 * theta[1] * self.std**2
        return NormalMomentsTilt((self.mean + theta[0] * self.std**2) / precision, self.std * lax.rsqrt(precision))

    def _tie_scale(self) -> Array | None:
        return 0.0  # no ties, but a variance from two moments cancels, so it needs the same care

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return NormalMomentsRecipe(self.mean, valid(self.std >= 0, self.std))
