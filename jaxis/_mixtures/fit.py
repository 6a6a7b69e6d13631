"""Fitting a finite mixture to a pilot: a few Newton-like steps on the second moment, with no compilation.

A mixture has the ratio dQ/dP = Σ_k w_k exp(θ_k'S - nψ(θ_k)) r_k. On the paths i of a pilot that hit, with weights L_i,
its second moment is proportional to M = Σ_i L_i / (dQ/dP)_i. Call path i's part of M its `importance`, atom k's part
of that path's ratio its `share`, and their product the `credit` c_ki. Then

    -∂ log M / ∂θ_k = Σ_i c_ki (S_i - n_i μ_k + ∇ log r_ki),        -∂ log M / ∂ log w_k = Σ_i c_ki - w_k,

so at the optimum each atom's mean is that of its own paths, and its weight is their total credit, its `mass`.
"""

from typing import NamedTuple

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.mixtures import flat, mixture_of
from jaxis._mixtures.pilot import Ends, Pilot
from jaxis._mixtures.ratios import atom_terms, shares, state_terms
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.weights import tempering_power
from jaxis._proposals.finite import FiniteMixture, log_chances

_LEAST_LOG_WEIGHT = -700  # so that its exponential is not 0
_LEAST_SUPPORT = 30  # effective paths in the objective; with fewer, one path would decide the fit
_POWERS = (1, 0.7, 0.5, 0.35, 0.25)  # to which the parts of M are raised until there are that many
_SHRINKAGE = 0.7  # of James and Stein's factor: less than all, since noise in one turn is undone in the next
_REWEIGHING = (-3, 10)  # bounds on a step in log weight; too light an atom does more harm than too heavy a one
_CONVERGED = 2e-4  # a gain in log M that no run would notice
_IDLE = 1e-3  # an atom with less than this of an equal share of the credit is dropped
_CHILD_DISTANCE = 0.8  # of the way to a heavy path: its neighbours on the near side need the new atom too
_THINNING_POOL = 16  # candidates for each atom that is kept


class _Trial(NamedTuple):
    thetas: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    shares: np.ndarray  # atoms by paths
    importance: np.ndarray
    objective: float  # log M


def _try(geometry: Geometry, thetas: np.ndarray, log_weights: np.ndarray, hits: Pilot, power: float) -> _Trial:
    psis, means, _ = geometry.rate_function.moments(thetas)
    log_weights = log_weights - log_sum_exp(log_weights)
    terms = atom_terms(geometry, thetas, psis, hits.ends)
    terms += log_weights[:, None]
    ratio, share = shares(terms)
    parts = power * (hits.log_weight - ratio)
    objective = float(log_sum_exp(parts))
    return _Trial(thetas, log_weights, means, share, np.exp(parts - objective).astype(np.float32), objective)


def _first_trial(geometry: Geometry, mixture: FiniteMixture, hits: Pilot) -> _Trial:
    return _try(geometry, flat(mixture), np.maximum(log_chances(mixture), _LEAST_LOG_WEIGHT), hits, 1)


def _eigenfunction_gradient(geometry: Geometry, thetas: np.ndarray, ends: Ends, credit: np.ndarray) -> np.ndarray:
    """Σ_i c_ki ∇ log r_ki in u, by finite differences."""
    rate_function = geometry.rate_function
    if ends.pair is None:
        return np.zeros((len(thetas), rate_function.rank))
    nudge = 100 * rate_function.nudges(thetas)[:, None, None]
    around = thetas[:, None] + nudge * np.vstack([np.zeros(rate_function.dimension), rate_function.basis.T])
    terms = state_terms(geometry, around.reshape(-1, rate_function.dimension), ends)
    terms = terms.reshape(len(thetas), rate_function.rank + 1, -1)
    by_pair = np.array([np.bincount(ends.pair, row, terms.shape[-1]) for row in credit])
    return np.nan_to_num(np.einsum("krp,kp->kr", (terms[:, 1:] - terms[:, :1]) / nudge, by_pair))


def _steps(geometry: Geometry, trial: _Trial, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
    """For the tilts and for the log weights."""
    rate_function = geometry.rate_function
    credit = trial.shares * trial.importance
    centred = (ends.sum - ends.time[:, None] * rate_function.mean) @ rate_function.basis
    totals = credit.astype(float) @ np.column_stack([centred, ends.time, np.ones(len(centred))]) + 1e-300
    sums, times, mass = totals[:, :-2], totals[:, -2], totals[:, -1]

    # Newton's step for each atom on its own, whose paths have the information n∇²ψ.
    gradient = sums - times[:, None] * ((trial.means - rate_function.mean) @ rate_function.basis)
    gradient += _eigenfunction_gradient(geometry, trial.thetas, ends, credit)
    gradient /= mass[:, None]
    newton = (
        np.linalg.solve(rate_function.curvature(trial.thetas), gradient[..., None])[..., 0] * (mass / times)[:, None]
    )

    # An atom moves only by as much as its own paths can tell from noise, under which `evidence` is about `rank`.
    support = mass**2 / (np.einsum("kn,kn->k", credit, credit).astype(float) + 1e-30)
    evidence = support * (newton * gradient).sum(1)
    trust = np.where(mass > 1e-9, np.maximum(1 - _SHRINKAGE * rate_function.rank / (evidence + 1e-300), 0), 0)

    # Moving an atom also changes the importance of the paths that it covers alone, which doubles the curvature.
    damping = 1 + np.einsum("kn,kn->k", credit, trial.shares) / mass
    moves = (newton * (trust / damping)[:, None]) @ rate_function.basis.T
    return moves, np.clip(np.log(mass) - trial.log_weights, *_REWEIGHING) / damping


def _inside(geometry: Geometry, thetas: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """thetas + moves, with each move halved until half as much again would stay within Θ."""
    for _ in range(12):
        outside = geometry.rate_function.moments(thetas + 1.5 * moves)[2] == np.inf
        if not outside.any():
            break
        moves = np.where(outside[:, None], moves / 2, moves)
    return thetas + np.where(outside[:, None], 0, moves)


@np.errstate(all="ignore")
def fit(
    geometry: Geometry, mixture: FiniteMixture, hits: Pilot, turns: int, *, locations: bool = True
) -> FiniteMixture:
    """Lowers the second moment on `hits`, and drops the atoms that end with no part in it."""
    trial = _first_trial(geometry, mixture, hits)
    log_importance = np.log(np.maximum(trial.importance, 1e-37), dtype=float)
    power = tempering_power(log_importance, min(_LEAST_SUPPORT, len(hits.hit) / 8), _POWERS)
    if power < 1:
        trial = _try(geometry, trial.thetas, trial.log_weights, hits, power)
    length = 1.0  # of the step: longer after a success, and shorter along the same direction after a failure
    steps = None
    for _ in range(turns if geometry.rate_function.rank else 0):
        if steps is None:
            steps = _steps(geometry, trial, hits.ends)
        moves, reweighing = steps
        thetas = _inside(geometry, trial.thetas, np.nan_to_num(length * moves)) if locations else trial.thetas
        new = _try(geometry, thetas, trial.log_weights + min(length, 1.5) * reweighing, hits, power)
        gain = trial.objective - new.objective
        if gain > 0:
            trial = new
            steps = None
            length = min(1.4 * length, 3)
        else:
            length /= 3
        if abs(gain) < _CONVERGED:
            break
    kept = trial.shares @ trial.importance > _IDLE / len(trial.thetas)
    return mixture_of(geometry, trial.thetas[kept], trial.log_weights[kept])


def _systematic(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct indices of a systematic sample, and how often each is drawn."""
    total = np.cumsum(weights, dtype=float)
    return np.unique(np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1]), return_counts=True)


@np.errstate(all="ignore")
def grow(geometry: Geometry, mixture: FiniteMixture, hits: Pilot, count: int) -> FiniteMixture:
    """Adds up to `count` atoms, with half of the weight.

    Paths are drawn by their importance. Each gets a child of the atom with the largest share in it, moved by Newton's
    step towards the tilt whose mean is the path's own S_n / n.
    """
    rate_function = geometry.rate_function
    trial = _first_trial(geometry, mixture, hits)
    paths = _systematic(trial.importance, count)[0]
    parents = trial.shares[:, paths].argmax(axis=0)
    gaps = (hits.ends.sum[paths] / hits.ends.time[paths, None] - trial.means[parents]) @ rate_function.basis
    moves = (
        np.linalg.solve(rate_function.curvature(trial.thetas)[parents], gaps[..., None])[..., 0] @ rate_function.basis.T
    )
    children = _inside(geometry, trial.thetas[parents], np.nan_to_num(_CHILD_DISTANCE * moves))
    log_weights = np.append(trial.log_weights, np.full(len(paths), -np.log(len(paths))))
    return mixture_of(geometry, np.vstack([trial.thetas, children]), log_weights)


def thin(geometry: Geometry, mixture: FiniteMixture, count: int, rng: np.random.Generator) -> FiniteMixture:
    """At most `count` of the atoms, each with the weight of those nearest to it.

    As in the seeding of k-means++, the next is drawn by its weight times its squared distance from those chosen; here
    by the square of that product.
    """
    if len(mixture) <= count:
        return mixture
    rows, weights = np.arange(len(mixture)), mixture.weights
    if len(mixture) > _THINNING_POOL * count:
        rows = rng.permutation(rows)
        drawn, weights = _systematic(weights[rows], _THINNING_POOL * count)
        rows = rows[drawn]
    thetas = flat(mixture)[rows]
    u = thetas @ geometry.rate_function.axes
    chosen = [int(np.argmax(weights))]
    nearest, distance = np.zeros(len(u), int), np.full(len(u), np.inf)
    while True:
        gap = ((u - u[chosen[-1]]) ** 2).sum(1)
        nearest, distance = np.where(gap < distance, len(chosen) - 1, nearest), np.minimum(gap, distance)
        if len(chosen) == count or not (weights * distance).any():
            break
        chosen.append(int(np.argmax(np.log(weights * distance + 1e-300) + 0.5 * rng.gumbel(size=len(u)))))
    return mixture_of(geometry, thetas[chosen], np.log(np.bincount(nearest, weights, len(chosen)) + 1e-300))
