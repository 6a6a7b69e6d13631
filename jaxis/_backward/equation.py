"""The backward equation of a chain, for the chance h of ending in `REACHED` and, beside it, that of ending `BEYOND`.

Where the time is part of the state, h = P h is one sweep back from the last step. Otherwise it is a sparse linear
solve, if there is no horizon. With one, h is carried back from it: by P in discrete time, and in continuous time by
exp(tQ) = Σ_j Poisson(j; Λt) (I + Q / Λ)^j, which is uniformisation. A small chain is instead squared, at a cost that
does not grow with its stiffness. Those add only positive terms, so a tiny h keeps its digits.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxis._backward.states import Chain
from jaxis._proposals.doob import BEYOND, REACHED, ROOT, Grid

_AFFORDABLE = 2e9  # nanoseconds
_CALL, _ENTRY, _FLOP = 6e3, 2.0, 0.05  # nanoseconds: of a sparse product, of each entry in it, and of a dense term
_ELIMINATION = 0.2  # nanoseconds for each cube of a layer's width, which is about what eliminating it takes
_NATS = (30, 650)  # of the Poisson tail that is left out: beyond the digits wanted, and the least chance in a float
_FEWEST_TERMS = 25  # of a Poisson series


def _moves(chain: Chain) -> sparse.csr_array:
    """The rates between different states. The root is left out, since its step takes no time."""
    origins = np.broadcast_to(np.arange(size := chain.rates.shape[1]), chain.rates.shape)
    kept = (chain.rates > 0) & (origins != ROOT) & (origins != chain.following)
    return sparse.csr_array((chain.rates[kept], (origins[kept], chain.following[kept])), (size, size))


def _at_the_end(chain: Chain) -> np.ndarray:
    return (np.arange(chain.rates.shape[1])[:, None] == [REACHED, BEYOND]).astype(float)


def by_layers(chain: Chain) -> np.ndarray:
    """States by the two chances, where every step leads from one layer to the next."""
    h, ends = _at_the_end(chain), np.cumsum(chain.widths)
    for rows in map(slice, ends[-2::-1], ends[:0:-1]):
        h[rows] = np.einsum("ks,ksc->sc", chain.rates[:, rows], h[chain.following[:, rows]])
    return h


@np.errstate(all="ignore")
def without_horizon(chain: Chain) -> tuple[np.ndarray, np.ndarray] | None:
    """States by the two chances; and the mean steps from each state to the event, given it. None if too dear."""
    if _ELIMINATION * np.sum(chain.widths**3.0) > _AFFORDABLE:
        return None
    moves, h = _moves(chain), _at_the_end(chain)
    distances = csgraph.dijkstra(moves.T, indices=[REACHED, BEYOND], unweighted=True, min_only=True)
    if not len(live := np.flatnonzero((distances > 0) & (distances < np.inf))):
        return None
    system = sparse.csc_array(sparse.diags_array(moves.sum(1)[live]) - moves[live][:, live])
    try:  # pivots on the diagonal keep the signs of an M-matrix
        factors = linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # paths are so long that it is singular to rounding
        return None
    h[live], steps = factors.solve((moves @ h)[live]), np.zeros(len(h))
    steps[live] = factors.solve((chain.rates.sum(0) * h[:, 0])[live]) / h[live, 0]
    return h, np.nan_to_num(steps)


def _repeated(step: sparse.csr_array, h: np.ndarray, count: float) -> np.ndarray:
    return functools.reduce(lambda h, _: step @ h, range(int(count)), h)


def _uniformised(step: sparse.csr_array, h: np.ndarray, mean: float, nats: float) -> np.ndarray:
    """After a Poisson number of steps."""
    counts = np.arange(1, mean + math.sqrt(2 * mean * nats) + nats)
    logs = np.append(0, np.cumsum(np.log(mean / counts))) - mean
    total = 0 * h
    for chance in np.exp(logs[: np.flatnonzero(logs > -nats)[-1] + 1]):
        total, h = total + chance * h, step @ h
    return total


def _by_squaring(unit: np.ndarray, halvings: int) -> Callable[[np.ndarray, int], np.ndarray]:
    """`unit` is the transition matrix over a unit of time that has been halved so often."""
    powers = [unit]

    def advance(h: np.ndarray, units: int) -> np.ndarray:
        while len(powers) < halvings + units.bit_length():
            square = powers[-1] @ powers[-1]
            powers.append(square / square.sum(1, keepdims=True))  # rounding would else double with each square
        return functools.reduce(lambda h, k: powers[halvings + k] @ h if units >> k & 1 else h, range(32), h)

    return advance


def with_horizon(chain: Chain, grid: Grid, *, in_real_time: bool) -> np.ndarray | None:
    """The points of the `grid` by the states by the two chances. None if too dear."""
    moves, points = _moves(chain), grid.points()
    leaving, size, units = moves.sum(1), moves.shape[0], int(points[-1])
    rate = (leaving.max() or 1.0) if in_real_time else 1.0
    step = sparse.csr_array(moves / rate + sparse.diags_array(np.maximum(1 - leaving / rate, 0)))
    mean = rate * float(grid.unit)  # steps in a unit
    halvings = max(math.ceil(math.log2(mean)), 0)
    products = mean * units + in_real_time * _FEWEST_TERMS * len(points)
    costs = products * (_CALL + _ENTRY * step.nnz), (halvings + units.bit_length()) * _FLOP * size**3
    if min(costs) > _AFFORDABLE:
        return None

    def carried(h: np.ndarray, span: float) -> np.ndarray:
        if not in_real_time:
            return _repeated(step, h, span)
        return _uniformised(step, h, mean * span, _NATS[0] + _NATS[1] * span / units)

    advance = carried if costs[0] < costs[1] else _by_squaring(carried(np.eye(size), 2.0**-halvings), halvings)
    found = [_at_the_end(chain)]
    for span in np.diff(points).tolist():
        found.append(advance(found[-1], span))
    return np.array(found)
