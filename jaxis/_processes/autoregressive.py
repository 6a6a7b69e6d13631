"""Sums of a first-order autoregression, whose eigenfunction is unbounded."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.lanes import apply_matrix
from jaxis._draws.recipes import AutoregressiveRecipe, Recipe
from jaxis._errors import JaxisError
from jaxis._laws.base import LawLike
from jaxis._laws.builtin import BuiltinModel
from jaxis._laws.checks import check_law
from jaxis._laws.labels import columns, matched, rows
from jaxis._laws.names import Names
from jaxis._laws.tilt import LawTilt, Tilt
from jaxis._numerics import linear
from jaxis._numerics.arguments import is_traced, real
from jaxis._numerics.precision import dot, precisely
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.stream import Stream

_noise_cgfs = jax.jit(jax.vmap(lambda law, theta: law.cgf(theta), in_axes=(None, 0)))


class AutoregressiveTilt(Tilt):
    coefficient: Array
    noise: LawTilt
    initial: Array
    slope: Array  # log r(x) = slope'x

    def start(self, stream: Stream) -> Array:
        return self.initial

    def step(self, stream: Stream, state: Array) -> tuple[Array, Array]:
        carried = apply_matrix(self.coefficient, state) if self.coefficient.ndim == 3 else self.coefficient * state
        state = carried + self.noise.draw(stream)
        return state, state

    def log_r(self, state: Array) -> Array:
        return jnp.sum(self.slope.reshape(-1, 1) * state.reshape(-1, state.shape[-1]), axis=0)


class Autoregressive(BuiltinModel):
    """ξ_n = X_n = A X_(n-1) + noise, from X_0 = `initial`, for a number or a stable matrix A.

    With η = (I - A')⁻¹ θ, ψ(θ) is the cgf of the noise at η, r(x; θ) = exp(η'A x), and the noise has the tilt η.

    >>> round(float(jx.cgf(jx.Autoregressive(0.5, jx.Normal(0.0, 1.0)), 1.0)), 6)
    2.0
    """

    def __init__(self, coefficient: Numbers, noise: LawLike, initial: Numbers = 0) -> None:
        matched(
            {
                "the rows of coefficient": rows(coefficient),
                "its columns": columns(coefficient),
                "noise": rows(noise),
                "initial": rows(initial),
            }
        )
        self.coefficient, self.noise = real("coefficient", coefficient, (0, 2)), check_law("noise", noise)
        noise = self.noise
        if self.coefficient.shape not in ((), noise.shape * 2):
            raise JaxisError(
                f"coefficient has shape {self.coefficient.shape} and noise {noise.shape}; "
                "give a number, or a square matrix with a row for each coordinate of the noise."
            )
        initial = real("initial", initial, (0, 1))
        if initial.shape not in ((), noise.shape):
            raise JaxisError(
                f"initial must be a number or have the shape {noise.shape} of the noise, not {initial.shape}."
            )
        self.initial = initial + np.zeros(noise.shape)
        if not is_traced(self.coefficient) and (radius := np.abs(np.linalg.eigvals(self._matrix())).max()) >= 1 - 1e-12:
            raise JaxisError(
                f"coefficient has spectral radius {radius:.6g}, so the process is not stationary and has no "
                "exponential tilt; it must be below 1. For a unit root, model the differences."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    def _names(self) -> Names | None:
        return self.noise._names()

    def _matrix(self) -> Array:
        return self.coefficient if self.coefficient.ndim else self.coefficient * np.eye(self.initial.size)

    def _noise_tilt(self, theta: Array) -> Array:
        if self.coefficient.ndim == 0:
            return theta / (1 - self.coefficient)
        return linear.solve(jnp.eye(len(theta)) - self.coefficient.T, theta)

    def cgf(self, theta: Array) -> Array:
        return self.noise.cgf(self._noise_tilt(theta))

    def _tilt(self, theta: Array) -> Tilt:
        eta = self._noise_tilt(theta)
        return AutoregressiveTilt(self.coefficient, self.noise._tilt(eta), self.initial, dot(eta, self.coefficient))

    def caveat(self, theta: np.ndarray) -> str | None:
        matrix = self._matrix()
        eta = np.linalg.solve(np.eye(len(matrix)) - matrix.T, np.ravel(theta))
        needed = np.array([eta - 2 * eta @ np.linalg.matrix_power(matrix, lag) for lag in range(1, 17)])
        if np.isfinite(precisely(_noise_cgfs, self.noise, needed.reshape(-1, *self.shape))).all():
            return None
        return "the noise's tail is too long for 1 / r(X_n; θ) to have a second moment"

    def _tie_scale(self) -> Array | None:
        return self.noise._tie_scale()

    def _transient(self, mean: np.ndarray, n: np.ndarray) -> np.ndarray | float:
        # (A + ... + A^n)(x_0 - μ), with A^n by repeated squaring
        matrix, gap = self._matrix(), np.ravel(self.initial) - mean
        decayed, power = gap, matrix
        for bit in range(int(n.max(initial=1)).bit_length()):
            decayed, power = np.where((n[:, None] >> bit) & 1, decayed @ power.T, decayed), power @ power
        return (gap - decayed) @ np.linalg.solve(np.eye(len(matrix)) - matrix, matrix).T

    def _recipe(self, loadings: Array | None) -> Recipe:
        return AutoregressiveRecipe(self.coefficient, self.noise._recipe(None), self.initial)
