"""Small runs whose paths can be reweighted to judge and to fit any other proposal."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxis._design.geometry import Geometry
from jaxis._design.terrain import Points
from jaxis._numerics.blocks import in_blocks, log_sum_exp
from jaxis._numerics.precision import cast, on_host
from jaxis._numerics.pytree import Array, Tree
from jaxis._proposals.base import Driver, Proposal
from jaxis._proposals.finite import TABLE_BLOCK, FiniteMixture, eigen_terms, tabulate_block
from jaxis._simulation.demand import Forecast
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import HIT

PILOT = 8160  # two blocks of lanes on a CPU
_MATRIX = 2**22  # the most entries of an atoms-by-paths matrix
_eigen_terms = jax.jit(lambda tilts, states: eigen_terms(tilts, *states))


@jax.jit
def _log_ratio(driver: Driver, s: Array, n: Array, start: Tree, state: Tree) -> Array:
    return driver.log_ratio(s, n, start, state)


class Ends(NamedTuple):
    """What a likelihood ratio needs of some paths."""

    sum: np.ndarray  # paths by d
    time: np.ndarray
    states: Tree = None  # the distinct pairs (X_0, X_n) along the last axis, or None to leave r out
    pair: np.ndarray | None = None  # each path's pair

    @classmethod
    def of(cls, points: Points) -> "Ends":
        return cls(points.mean * points.time[:, None], points.time)

    def at(self, index: np.ndarray | slice) -> "Ends":
        if self.pair is None:
            return Ends(self.sum[index], self.time[index])
        used, pair = np.unique(self.pair[index], return_inverse=True)
        return Ends(self.sum[index], self.time[index], jax.tree.map(lambda leaf: leaf[..., used], self.states), pair)


class Pilot(NamedTuple):
    ends: Ends
    log_weight: np.ndarray  # log dP/dQ under the proposal that was run
    hit: np.ndarray

    @property
    def hits(self) -> "Pilot":
        return Pilot(self.ends.at(self.hit), self.log_weight[self.hit], self.hit[self.hit])

    @property
    def log_mean(self) -> float:
        return float(log_sum_exp(self.log_weight[self.hit])) - math.log(len(self.hit))


def ends_of(batch: Batch) -> Ends:
    at, paths = batch.position, len(batch.log_weight)
    ends = Ends(at.sum.reshape(-1, paths).T.astype(float), at.time.astype(np.int64))
    if leaves := jax.tree.leaves(states := cast((batch.start, at.state), np.float64)):
        first = pair = np.arange(paths)
        if all(leaf.dtype.kind == "i" and leaf.ndim == 1 for leaf in leaves) and len(leaves) == 2:
            _, first, pair = np.unique(leaves[0] * np.int64(2**32) + leaves[1], return_index=True, return_inverse=True)
        ends = ends._replace(states=jax.tree.map(lambda leaf: leaf[..., first], states), pair=pair)
    return ends


def run_pilot(geometry: Geometry, proposal: Proposal, key: Array, paths: int = PILOT) -> Pilot:
    batch = geometry.runner(proposal).batch(key, 0, paths)
    return Pilot(ends_of(batch), batch.log_weight.astype(float), batch.position.status == HIT)


def flat(mixture: FiniteMixture) -> np.ndarray:
    return np.asarray(mixture.thetas, float).reshape(len(mixture), -1)


def mixture_of(geometry: Geometry, thetas: np.ndarray, log_weights: np.ndarray) -> FiniteMixture:
    return FiniteMixture(thetas.reshape(-1, *geometry.model.shape), log_weights - log_sum_exp(log_weights))


def blend(*parts: tuple[float, FiniteMixture]) -> FiniteMixture:
    """A mixture of mixtures, with equal atoms joined."""
    thetas, index = np.unique(np.concatenate([part.thetas for _, part in parts]), axis=0, return_inverse=True)
    log_weights = np.full(len(thetas), -np.inf)
    np.logaddexp.at(log_weights, index, np.concatenate([math.log(share) + part._normalised() for share, part in parts]))
    return FiniteMixture(thetas, log_weights)


def state_terms(geometry: Geometry, thetas: np.ndarray, ends: Ends) -> np.ndarray:
    """log r(X_n; θ) - log r(X_0; θ), tilts by distinct pairs of states."""

    def for_block(model: Tree, block: np.ndarray) -> np.ndarray:
        tilts = tabulate_block(model, block.reshape(-1, *geometry.model.shape))[1]
        return in_blocks(_eigen_terms, 512, tilts, ends.states, axis=-1)

    with on_host():
        return in_blocks(for_block, geometry.model._tilts_per_call(TABLE_BLOCK), cast(geometry.model), thetas)


def atom_terms(geometry: Geometry, thetas: np.ndarray, psis: np.ndarray, ends: Ends) -> np.ndarray:
    """log dP_θ/dP, tilts by paths."""
    terms = np.column_stack([thetas, -psis]) @ np.column_stack([ends.sum, ends.time]).T
    if ends.pair is not None and len(ends.pair):
        terms += state_terms(geometry, thetas, ends)[:, ends.pair]
    return terms


def log_ratio(geometry: Geometry, proposal: Proposal, ends: Ends) -> np.ndarray:
    """log dQ/dP of `proposal` on any paths."""
    if not len(ends.time):
        return np.zeros(0)
    proposal = proposal._stand_in()
    if not isinstance(proposal, FiniteMixture):
        with on_host():
            columns = ends.sum.T.reshape(*geometry.model.shape, -1), ends.time, None, None
            return in_blocks(_log_ratio, 1024, proposal._driver(geometry.model), *columns, axis=-1)
    thetas, log_weights, size = flat(proposal), proposal._normalised(), max(_MATRIX // len(ends.time), TABLE_BLOCK)
    total = np.full(len(ends.time), -np.inf)
    for at in range(0, len(thetas), size):
        part = thetas[at : at + size]
        terms = atom_terms(geometry, part, geometry.landscape.moments(part)[0], ends)
        total = np.logaddexp(total, shares(terms + log_weights[at : at + size, None])[0])
    return total


def shares(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the sum of exp(terms) down each column, and each term's share of it in float32."""
    top = np.maximum(terms.max(axis=0), -1e300)
    scaled = np.subtract(terms, top, out=np.empty(terms.shape, np.float32), casting="unsafe")
    np.exp(np.maximum(scaled, -60, out=scaled), out=scaled)
    total = scaled.sum(axis=0)
    scaled /= total
    return top + np.log(total), scaled


@np.errstate(over="ignore")
def forecast(geometry: Geometry, proposal: Proposal, pilot: Pilot, atoms: float) -> Forecast:
    """`atoms` is the cost of the proposal's ratio, in atoms of a finite mixture."""
    ratio, log_mean, hit = log_ratio(geometry, proposal, pilot.ends), pilot.log_mean, pilot.hit
    density = np.exp(np.minimum(ratio + pilot.log_weight, 30))  # of the proposal against the pilot's
    mass = np.exp(pilot.log_weight[hit] - log_mean)
    second = pilot.log_weight[hit] - ratio[hit] - 2 * log_mean
    scaled = np.exp(second - second.max())
    # The mean density is 1 but for noise, and a small variance shares that noise.
    plain = np.exp(second).sum() / len(hit) - 1
    variance = plain + (density.mean() - 1) * (plain < 0.5)
    steps = (density * pilot.ends.time).sum() / max(density.sum(), 1e-300)
    typical = float(-(mass * ratio[hit]).sum() / mass.sum())
    return Forecast(
        max(variance, 0.0), geometry.path_cost(steps, atoms), typical, scaled.sum() ** 2 / (scaled**2).sum(), log_mean
    )
