"""Normal mixing densities for Gaussian steps, whose likelihood ratio ∫ dP_θ/dP w(θ) dθ has a closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._duality import flat_cgf
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._laws.tilt import Tilt
from jaxis._numerics.blocks import pad
from jaxis._numerics.precision import dot, precisely
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Categorical, draw_index
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.base import Driver, Proposal, tilt_each

COMPONENTS = 32  # the most that one mixture holds


class GaussianDriver(Driver):
    model: Model
    count: Array
    bounds: Array
    log_weights: Array
    centres: Array
    factors: Array
    psis: Array
    means: Array
    axes: Array  # the factors, turned so that they diagonalise the covariance of a step
    variances: Array  # of a step, along those axes

    def choose(self, stream: Stream) -> Array:
        component = draw_index(stream.word(), self.bounds, self.count)
        z = stream.normal(self.factors.shape[-1:])
        place = lambda k, theta: jnp.where(component == k, self.centres[k][:, None] + dot(self.factors[k], z), theta)
        return lax.fori_loop(np.int32(0), self.count, place, jnp.zeros((self.centres.shape[1], stream.lanes), z.dtype))

    def tilt(self, choice: Array) -> Tilt:
        return tilt_each(self.model, choice.reshape(*self.model.shape, -1))

    def log_ratio(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        s, n = s.reshape(-1, len(n)), n.astype(s.dtype)

        def add(k: Array, total: Array) -> Array:
            y, spread = dot(self.axes[k].T, s - n * self.means[k][:, None]), n * self.variances[k][:, None]
            widening = jnp.sum(y * y / (1 + spread) - jnp.log1p(spread), axis=0) / 2
            return jnp.logaddexp(total, self.log_weights[k] + dot(self.centres[k], s) - n * self.psis[k] + widening)

        return lax.fori_loop(np.int32(0), self.count, add, jnp.full(n.shape, -jnp.inf, s.dtype))


@jax.jit
def _prepare(model: Model, count: Array, log_weights: Array, centres: Array, factors: Array) -> GaussianDriver:
    log_weights = jax.nn.log_softmax(jnp.where(jnp.arange(len(centres)) < count, log_weights, -jnp.inf))
    psis, means = jax.vmap(jax.value_and_grad(flat_cgf(model)))(centres)
    cov = jax.hessian(flat_cgf(model))(centres[0])
    variances, turns = jnp.linalg.eigh(jax.vmap(lambda factor: dot(factor.T, dot(cov, factor)))(factors))
    bounds, axes = Categorical(jnp.exp(log_weights)).bounds.rows, jax.vmap(dot)(factors, turns)
    return GaussianDriver(
        model, count, bounds, log_weights, centres, factors, psis, means, axes, jnp.maximum(variances, 0)
    )


class GaussianMixture(Proposal):
    """θ = centres[k] + factors[k] @ z, with z standard normal and k drawn by `log_weights`."""

    centres: Array
    factors: Array
    log_weights: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centres.shape[1:]

    def __len__(self) -> int:
        return len(self.centres)

    def _driver(self, model: Model) -> GaussianDriver:
        if not is_gaussian(model):
            raise JaxisError("A conjugate proposal needs i.i.d. Gaussian steps; use proposals.auto for this model.")
        rows = pad(np.arange(len(self)), max(len(self), COMPONENTS))
        centres = self.centres.reshape(len(self), math.prod(self.shape))
        return precisely(
            _prepare, model, np.int32(len(self)), self.log_weights[rows], centres[rows], self.factors[rows]
        )

    def _ratio_cost(self) -> int:
        return 2 * len(self) * self.factors.shape[-1]

    def _describe(self) -> str:
        return f"conjugate mixture of {len(self)} normal laws of θ"
