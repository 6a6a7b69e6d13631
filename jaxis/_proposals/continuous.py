"""A mixing density for θ in a few dimensions: a cubic spline, which is sampled exactly and integrated numerically."""

import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._laws.tilt import Tilt
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.blocks import log_sum_exp, pad
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import count_at_most, take
from jaxis._proposals.base import Driver, Proposal, tilt_each
from jaxis._proposals.finite import AtomDriver, FiniteMixture, draw_bounds


class ContinuousDriver(Driver):
    model: Model
    count: Array
    bounds: Array
    centres: Array  # d by cells
    spacing: Array
    nodes: AtomDriver

    def choose(self, stream: Stream) -> Array:
        cell = count_at_most(stream.word() >> 1, lambda k: take(self.bounds, k), self.count)
        offset = jnp.sum(stream.uniform((4, len(self.centres))), axis=0) - 2  # a cubic B-spline is this density
        return take(self.centres, cell) + self.spacing[:, None] * offset

    def tilt(self, choice: Array) -> Tilt:
        return tilt_each(self.model, choice.reshape(*self.model.shape, -1))

    def log_ratio(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        return self.nodes.log_ratio(s, n, start, state)


class ContinuousMixture(Proposal):
    """A B-spline around θ = cells * spacing for each cell, with the trapezoidal rule for ∫ dP_θ/dP w(θ) dθ.

    Attributes:
        refinement: the quadrature's nodes to one spacing.
        error: the mean relative change in the weights on halving the quadrature's step.
        constants: the paper's r, δ and a, as far as the event has them.
    """

    static_fields = ("refinement",)

    cells: Array
    log_weights: Array
    spacing: Array
    refinement: int
    error: float
    constants: dict[str, float]

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.spacing)

    def _driver(self, model: Model) -> ContinuousDriver:
        if is_traced(self):
            raise JaxisError("A continuous proposal cannot be an argument of a jitted function; close over it instead.")
        capacity = 4 ** ((len(self.cells).bit_length() + 1) // 2)
        centres, bounds = pad(((self.cells * self.spacing).T, draw_bounds(self.log_weights)), capacity, axis=-1)
        return ContinuousDriver(
            model, np.int32(len(self.cells)), bounds, centres, np.ravel(self.spacing), quadrature(self)._driver(model)
        )

    def _stand_in(self) -> FiniteMixture:
        return quadrature(self._replace(refinement=1))

    def _ratio_error(self) -> float:
        return float(self.error)

    def _describe(self) -> str:
        return f"continuous mixture on {len(self.cells):,} cells, integrated to {self.error:.0e}"


def quadrature(mixture: ContinuousMixture) -> FiniteMixture:
    """The nodes of the trapezoidal rule, each with its weight times the density of the splines there."""
    nodes, log_weights = mixture.cells * mixture.refinement, mixture.log_weights
    offsets = np.arange(1 - 2 * mixture.refinement, 2 * mixture.refinement)
    x = np.abs(offsets) / mixture.refinement
    log_spline = np.log((2 - x) ** 3 - 4 * np.maximum(1 - x, 0) ** 3)
    for axis in np.eye(nodes.shape[1], dtype=np.int64):
        spread = (nodes[:, None] + offsets[:, None] * axis).reshape(-1, len(axis))
        low = spread.min(0)
        flat = np.ravel_multi_index(tuple((spread - low).T), spread.max(0) - low + 1)
        _, first, index = np.unique(flat, return_index=True, return_inverse=True)
        terms = (log_weights[:, None] + log_spline).ravel()
        nodes, log_weights = spread[first], np.full(len(first), -np.inf)
        np.logaddexp.at(log_weights, index, terms)
    thetas = nodes * (mixture.spacing / mixture.refinement)
    return FiniteMixture(thetas.reshape(-1, *mixture.shape), log_weights - log_sum_exp(log_weights))
