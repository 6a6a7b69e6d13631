"""A model's ψ, ∇ψ and φ for batches of tilts, on the host and in coordinates that have no units.

The design works in NumPy around a few small compiled functions, because compiling is most of what it costs.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxis._duality import flat_cgf
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._laws.discrete import without_repeats
from jaxis._numerics.blocks import by_blocks
from jaxis._numerics.compiling import held
from jaxis._numerics.precision import cast, on_host
from jaxis._numerics.pytree import Array, identity
from jaxis._numerics.sizes import DIMENSIONS
from jaxis._processes.interface import tilts_per_call

_EPS = np.finfo(float).eps
_STEP_SIZES = 10.0 ** np.arange(-30, 31)  # tried along each axis, since nothing is known of the model's units
_QUADRATIC = 0.03  # a bound on h (∇ψ(h) - ∇ψ(-h)) = 2h²σ², within which ψ is close to its parabola
_KEPT_MIXTURES = 4  # the most candidates that one pilot judges
_DEAR_BLOCK = 64  # a model that takes fewer tilts a call is dear enough to repay looking for repeats


def _moments(model: Model, thetas: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(flat_cgf(model)))(thetas)


class RateFunction:
    """Tilts and means are rows of length d, for scalar models too.

    Attributes:
        mean: the model's own mean.
        basis: θ = basis @ u, where ∇²ψ(0) is about the identity in u. Directions with no variance are left out.
        axes: the dual basis, so that u = θ @ axes; each column is a move of the mean by one standard deviation.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.dimension = model, math.prod(model.shape)
        DIMENSIONS.check("The model", self.dimension)
        self.check_time: Callable[[], None] = lambda: None  # raises to abandon a search
        model = without_repeats(model)
        self._block = tilts_per_call(model, 256)
        self._moments = held(_moments, cast(model, np.float64), quick=True)
        self.mean, self.basis, self.axes = self._whiten()
        self.rank: int = self.basis.shape[1]
        self._of_atoms: dict[bytes, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def is_of(self, model: Model) -> bool:
        return identity(model) == identity(self.model)

    def _raw(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(thetas):
            return np.zeros(0), thetas
        index: slice | np.ndarray = slice(None)
        if self._block < _DEAR_BLOCK:
            thetas, index = np.unique(thetas, axis=0, return_inverse=True)
        with on_host():
            psi, mean = by_blocks(self._moments, self._block, thetas)
        self.check_time()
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
        # The rate is a difference of terms of these sizes, and must keep about five digits.
        valid = np.isfinite(psi + gross) & (size <= 1e6 * rate + 1e3) & (_EPS * gross <= 1e-5 * rate + 1e-9)
        # On the edge of Λ many tilts have one rate; the small charge prefers the least of them.
        return psi, np.where(valid[:, None], mean, self.mean), np.where(valid, rate + 1e-9 * size, np.inf)

    def moments_of_atoms(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`moments`, kept for the last few mixtures, since one is weighed on several sets of paths in turn."""
        if (name := thetas.tobytes()) not in self._of_atoms:
            recent = list(self._of_atoms.items())[1 - _KEPT_MIXTURES :]
            self._of_atoms = dict([*recent, (name, self.moments(thetas))])
        return self._of_atoms[name]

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

    def _probe_axis(self, k: int) -> tuple[float, np.ndarray, np.ndarray]:
        """The longest step h along axis k over which ψ is finite and nearly quadratic, and ψ and ∇ψ at h and -h."""
        psi, mean = self._raw(np.concatenate([_STEP_SIZES, -_STEP_SIZES])[:, None] * np.eye(self.dimension)[k])
        psi, mean = psi.reshape(2, -1), mean.reshape(2, -1, self.dimension)
        finite = np.isfinite(psi).all(0) & np.isfinite(mean).all((0, 2)) & (np.abs(psi[0]) < 1e12)
        usable = finite & (np.abs(_STEP_SIZES * (mean[0, :, k] - mean[1, :, k])) <= _QUADRATIC)
        if not usable.any():
            raise JaxisError(
                "The model has no usable moment generating function: its cgf or the cgf's gradient is not finite "
                "on both sides of θ = 0. Exponential tilts need light tails; truncate a heavy-tailed law."
            )
        best = np.flatnonzero(usable)[-1]
        return _STEP_SIZES[best], psi[:, best], mean[:, best]

    def _own_mean(self, slopes: np.ndarray) -> np.ndarray:
        """∇ψ(0), or the middle of the slopes around it: a formula such as log((e^θ - 1) / θ) has none at 0 itself."""
        mean = self._raw(np.zeros((1, self.dimension)))[1][0]
        above, below = np.diagonal(slopes, axis1=0, axis2=2)
        return np.where((below <= mean) & (mean <= above), mean, (above + below) / 2)

    @np.errstate(all="ignore")
    def _whiten(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean ∇ψ(0), and matrices with basis' Σ basis = I and axes axes' = Σ, for the covariance Σ = ∇²ψ(0).

        Row k of Σ is the central difference (∇ψ(h e_k) - ∇ψ(-h e_k)) / 2h, with a step h that suits that axis.
        """
        steps, values, slopes = map(np.array, zip(*map(self._probe_axis, range(self.dimension)), strict=True))
        change = slopes[:, 0] - slopes[:, 1]
        _check_convex(values, np.diag(change) * steps)
        mean = self._own_mean(slopes)
        return mean, *_square_roots(change, steps, mean)


def _check_convex(values: np.ndarray, rise: np.ndarray) -> None:
    """If ψ is convex and ψ(0) = 0, then 0 ≤ ψ(h) + ψ(-h) ≤ h (ψ'(h) - ψ'(-h)), which is `rise`."""
    noise = 1e-6 + 1e-9 * np.abs(values[:, 0])
    if np.any(values.sum(1) < -noise) or np.any(values.sum(1) > rise + noise):
        raise JaxisError("The model's cgf must be convex and 0 at θ = 0, as log E exp(θ'ξ) is; check its formula.")


def _square_roots(change: np.ndarray, steps: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ^(-1/2) and Σ^(1/2) on the directions that vary, where Σ = change / 2 steps; by way of the correlations."""
    varies = np.diag(change) > 1e-11 * np.abs(mean)
    std = np.sqrt(np.where(varies, np.diag(change) / (2 * steps), 1))
    correlation = np.where(np.outer(varies, varies), change / (2 * steps * std)[:, None] / std, 0)
    # Differences of ∇ψ have no component at all in a direction without variance, whatever the steps.
    _, spread, turn = np.linalg.svd(correlation)
    rounding = 1e-10 + 1e3 * _EPS * np.max(np.abs(mean) / std, where=varies, initial=0)
    kept = spread > rounding
    root, scale = turn[kept].T, np.sqrt(spread[kept])
    back = turn if kept.all() else np.eye(len(scale))  # a symmetric root keeps the user's own coordinates
    return (root / scale) @ back / std[:, None], (root * scale) @ back * std[:, None]
