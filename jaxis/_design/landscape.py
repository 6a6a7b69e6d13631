"""A model's ψ, ∇ψ and φ for batches of tilts, on the host and in coordinates that have no units.

The design works in NumPy around a few small compiled functions, because compiling is most of what it costs.
"""

import math

import jax
import numpy as np

from jaxis._duality import flat_cgf
from jaxis._errors import JaxisError
from jaxis._models.base import Model
from jaxis._numerics.blocks import in_blocks
from jaxis._numerics.compiling import small_jit
from jaxis._numerics.precision import cast, on_host
from jaxis._numerics.pytree import Array
from jaxis._numerics.sizes import DIMENSIONS

_EPS = np.finfo(float).eps


@small_jit
def _moments(model: Model, thetas: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(flat_cgf(model)))(thetas)


class Landscape:
    """Tilts and means are rows of length d, for scalar models too.

    Attributes:
        mean: the model's own mean.
        basis: θ = basis @ u, where ∇²ψ(0) is about the identity in u. Directions with no variance are left out.
        axes: the dual basis, so that u = θ @ axes; each column is a move of the mean by one standard deviation.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.dimension = model, math.prod(model.shape)
        DIMENSIONS.check("The model", self.dimension)
        self._block = model._tilts_per_call(256)
        with on_host():
            self._placed = jax.device_put(cast(model))
        self.mean, self.basis, self.axes = self._whiten()
        self.rank: int = self.basis.shape[1]

    def _raw(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(thetas):
            return np.zeros(0), thetas
        index: slice | np.ndarray = slice(None)
        if self._block < 64:  # ψ is dear enough to repay looking for repeats
            thetas, index = np.unique(thetas, axis=0, return_inverse=True)
        with on_host():
            psi, mean = in_blocks(_moments, self._block, self._placed, thetas)
        return psi[index], mean[index]

    @np.errstate(all="ignore")
    def moments(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ψ, the mean and its rate φ. The rate is `inf` outside Θ, and where rounding would swamp it."""
        psi, mean = self._raw(thetas)
        untilted = np.count_nonzero(thetas, axis=1) == 0
        psi, mean = np.where(untilted, 0, psi), np.where(untilted[:, None], self.mean, mean)
        rate = np.maximum((thetas * mean).sum(1) - psi, 0)
        gross = np.abs(thetas * mean).sum(1)
        size = np.minimum(gross, np.abs(thetas * (mean - self.mean)).sum(1))
        valid = np.isfinite(psi + gross) & (size <= 1e6 * rate + 1e3) & (_EPS * gross <= 1e-5 * rate + 1e-9)
        # On the edge of Λ many tilts have one rate; the small charge prefers the least of them.
        return psi, np.where(valid[:, None], mean, self.mean), np.where(valid, rate + 1e-9 * size, np.inf)

    def nudges(self, thetas: np.ndarray) -> np.ndarray:
        """A step in u for each tilt, that suits a finite difference."""
        return 1e-6 * np.linalg.norm(thetas @ self.axes, axis=1) + 1e-7

    def curvature(self, thetas: np.ndarray) -> np.ndarray:
        """∇²ψ in the coordinates u, made positive definite."""
        step = self.nudges(thetas)[:, None, None]
        around = thetas[:, None] + step * np.vstack([np.zeros(self.dimension), self.basis.T])
        means = self._raw(around.reshape(-1, self.dimension))[1].reshape(around.shape)
        hessian = np.nan_to_num((means[:, 1:] - means[:, :1]) @ self.basis / step, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh((hessian + hessian.mT) / 2)
        values = np.maximum(values, 1e-9 * np.abs(values[:, -1:]) + 1e-30)
        return (vectors * values[:, None]) @ vectors.mT

    def reach(self, directions: np.ndarray, ceiling: float) -> np.ndarray:
        """How far u can go along each direction with a rate below `ceiling`."""
        low, high = np.full(len(directions), -40.0), np.full(len(directions), 70.0)
        for _ in range(30):
            middle = (low + high) / 2
            inside = self.moments(np.exp(middle)[:, None] * directions @ self.basis.T)[2] < ceiling
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return np.exp(low)

    @np.errstate(all="ignore")
    def _whiten(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        d, sizes = self.dimension, 10.0 ** np.arange(-30, 31)
        steps, values, slopes = np.empty(d), np.empty((d, 2)), np.empty((d, 2, d))
        for k, axis in enumerate(np.eye(d)):
            psi, mean = self._raw(np.concatenate([sizes, -sizes])[:, None] * axis)
            psi, mean = psi.reshape(2, -1), mean.reshape(2, -1, d)
            finite = np.isfinite(psi).all(0) & np.isfinite(mean).all((0, 2))
            usable = finite & (np.abs(sizes * (mean[0, :, k] - mean[1, :, k])) <= 0.03) & (np.abs(psi[0]) < 1e12)
            if not usable.any():
                raise JaxisError(
                    "The model has no usable moment generating function: its cgf or the cgf's gradient is not finite "
                    "on both sides of θ = 0. Exponential tilts need light tails; truncate a heavy-tailed law."
                )
            best = np.flatnonzero(usable)[-1]
            steps[k], values[k], slopes[k] = sizes[best], psi[:, best], mean[:, best]
        change = slopes[:, 0] - slopes[:, 1]
        noise = 1e-6 + 1e-9 * np.abs(values[:, 0])
        if np.any(values.sum(1) < -noise) or np.any(values.sum(1) > np.diag(change) * steps + noise):
            raise JaxisError("The model's cgf must be convex and 0 at θ = 0, as log E exp(θ'ξ) is; check its formula.")
        # A formula such as log((e^θ - 1) / θ) has no gradient at 0 itself.
        mean, (above, below) = self._raw(np.zeros((1, d)))[1][0], np.diagonal(slopes, axis1=0, axis2=2)
        mean = np.where((below <= mean) & (mean <= above), mean, (above + below) / 2)
        varies = np.diag(change) > 1e-11 * np.abs(mean)
        std = np.sqrt(np.where(varies, np.diag(change) / (2 * steps), 1))
        # Differences of ∇ψ have no component at all in a direction without variance, whatever the steps.
        _, spread, turn = np.linalg.svd(change / (2 * steps * std)[:, None] / std * np.outer(varies, varies))
        kept = spread > 1e-10 + 1e3 * _EPS * np.max(np.abs(mean) / std * varies)
        root, scale = turn[kept].T, np.sqrt(spread[kept])
        back = turn if kept.all() else np.eye(len(scale))  # a symmetric root keeps the user's own coordinates
        return mean, (root / scale) @ back / std[:, None], (root * scale) @ back * std[:, None]
