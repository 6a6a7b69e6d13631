"""The ratio dQ/dP of any proposal on any paths, on the host: Σ_k w_k exp(θ_k'S - nψ(θ_k)) r_k(X_n) / r_k(X_0)."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.mixtures import flat
from jaxis._mixtures.pilot import Ends
from jaxis._numerics.blocks import by_blocks, in_blocks
from jaxis._numerics.precision import cast, on_host
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.interface import tilts_per_call
from jaxis._proposals.base import Driver, Proposal
from jaxis._proposals.finite import TABLE_BLOCK, eigen_terms, log_chances, tabulate_block
from jaxis._proposals.interface import atoms_of, end_driver, stand_in

_MATRIX = 2**22  # the most entries of `state_terms`, were each path to have its own pair of states
# Multiplications in one product of atoms by paths. It fits a core's cache, and OpenBLAS keeps it in one thread; its
# other threads would spin for a tenth of a second afterwards, on the cores that the kernels need.
_PRODUCT = 2**18
_FEWEST_PATHS = 64  # in such a product, however many dimensions there are
_eigen_terms = jax.jit(lambda tilts, states: eigen_terms(tilts, *states))


@jax.jit
def _log_ratio(driver: Driver, s: Array, n: Array, start: Tree, state: Tree) -> Array:
    return driver.log_ratio(s, n, start, state)


def state_terms(geometry: Geometry, thetas: np.ndarray, ends: Ends) -> np.ndarray:
    """log r(X_n; θ) - log r(X_0; θ), tilts by distinct pairs of states."""
    size = tilts_per_call(geometry.model, TABLE_BLOCK)
    terms = lambda tilts: in_blocks(_eigen_terms, 512, tilts, ends.states, axis=-1)

    def for_block(model: Tree, block: np.ndarray) -> np.ndarray:
        return terms(tabulate_block(model, block.reshape(-1, *geometry.model.shape))[1])

    with on_host():
        if (known := geometry.problem.known_samplers(thetas)) is not None:
            return by_blocks(terms, size, known)
        return in_blocks(for_block, size, cast(geometry.model), thetas)


def _blocks_of_terms(geometry: Geometry, thetas: np.ndarray, psis: np.ndarray, ends: Ends) -> Iterator[np.ndarray]:
    """log dP_θ/dP, tilts by paths, for some of the paths at a time."""
    atoms, paths = np.column_stack([thetas, -psis]), np.column_stack([ends.sum, ends.time])
    by_pair = state_terms(geometry, thetas, ends) if ends.pair is not None and len(ends.pair) else None
    size = max(_PRODUCT // atoms.size, _FEWEST_PATHS)
    for at in range(0, max(len(paths), 1), size):
        terms = atoms @ paths[at : at + size].T
        if by_pair is not None and ends.pair is not None:
            terms += by_pair.take(ends.pair[at : at + size], axis=1)
        yield terms


def atom_terms(geometry: Geometry, thetas: np.ndarray, psis: np.ndarray, ends: Ends) -> np.ndarray:
    """log dP_θ/dP, tilts by paths."""
    return np.hstack(list(_blocks_of_terms(geometry, thetas, psis, ends)))


def log_ratio(geometry: Geometry, proposal: Proposal, ends: Ends) -> np.ndarray:
    """log dQ/dP of `proposal` on any paths."""
    if not len(ends.time):
        return np.zeros(0)
    proposal = stand_in(proposal)
    if (mixture := atoms_of(proposal)) is None:
        with on_host():
            columns = ends.sum.T.reshape(*geometry.model.shape, -1), ends.time, None, None
            return in_blocks(_log_ratio, 1024, end_driver(proposal, geometry.model), *columns, axis=-1)
    thetas, log_weights, size = flat(mixture), log_chances(mixture), max(_MATRIX // len(ends.time), TABLE_BLOCK)
    total = np.full(len(ends.time), -np.inf)
    for at in range(0, len(thetas), size):
        part = thetas[at : at + size]
        blocks = _blocks_of_terms(geometry, part, geometry.rate_function.moments_of_atoms(part)[0], ends)
        sums = [shares(terms + log_weights[at : at + size, None])[0] for terms in blocks]
        total = np.logaddexp(total, np.concatenate(sums))
    return total


@np.errstate(over="ignore")  # a term too small for float32 is raised to the floor below
def shares(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the sum of exp(terms) down each column, and each term's share of it in float32."""
    top = np.maximum(terms.max(axis=0), -1e300)
    scaled = np.subtract(terms, top, out=np.empty(terms.shape, np.float32), casting="unsafe")
    np.exp(np.maximum(scaled, -60, out=scaled), out=scaled)
    total = scaled.sum(axis=0)
    scaled /= total
    return top + np.log(total), scaled
