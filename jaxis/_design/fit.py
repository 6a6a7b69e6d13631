"""Fitting a finite mixture to a pilot: a few Newton-like steps on the second moment, with no compilation."""

from typing import NamedTuple

import numpy as np

from jaxis._design.geometry import Geometry
from jaxis._design.pilot import Pilot, atom_terms, flat, mixture_of, shares, state_terms
from jaxis._numerics.blocks import log_sum_exp
from jaxis._proposals.finite import FiniteMixture


class _Trial(NamedTuple):
    thetas: np.ndarray
    log_weights: np.ndarray
    means: np.ndarray
    shares: np.ndarray  # of each atom in the ratio of each path
    importance: np.ndarray  # of each path in the second moment
    objective: float


def _try(geometry: Geometry, thetas: np.ndarray, log_weights: np.ndarray, hits: Pilot, power: float) -> _Trial:
    psis, means, _ = geometry.landscape.moments(thetas)
    log_weights = log_weights - log_sum_exp(log_weights)
    terms = atom_terms(geometry, thetas, psis, hits.ends)
    terms += log_weights[:, None]
    ratio, share = shares(terms)
    parts = power * (hits.log_weight - ratio)
    objective = float(log_sum_exp(parts))
    return _Trial(thetas, log_weights, means, share, np.exp(parts - objective).astype(np.float32), objective)


def _power(trial: _Trial, least: float) -> float:
    """The power of the weights at which `least` paths still count: far from the optimum, one path would decide."""
    logs = np.log(np.maximum(trial.importance, 1e-37), dtype=float)
    for power in (1, 0.7, 0.5, 0.35, 0.25):
        if 2 * log_sum_exp(power * logs) - log_sum_exp(2 * power * logs) >= np.log(least):
            break
    return power


def _steps(geometry: Geometry, trial: _Trial, hits: Pilot) -> tuple[np.ndarray, np.ndarray]:
    """For the tilts and for the log weights."""
    landscape, ends = geometry.landscape, hits.ends
    count, rank = len(trial.thetas), landscape.rank
    credit = trial.shares * trial.importance
    centred = (ends.sum - ends.time[:, None] * landscape.mean) @ landscape.basis
    sums = credit.astype(float) @ np.column_stack([centred, ends.time, np.ones(len(centred))]) + 1e-300
    times, mass = sums[:, -2], sums[:, -1]
    gradient = sums[:, :-2] - times[:, None] * ((trial.means - landscape.mean) @ landscape.basis)
    if ends.pair is not None:
        nudge = 100 * landscape.nudges(trial.thetas)[:, None, None]
        around = trial.thetas[:, None] + nudge * np.vstack([np.zeros(landscape.dimension), landscape.basis.T])
        terms = state_terms(geometry, around.reshape(-1, landscape.dimension), ends).reshape(count, rank + 1, -1)
        by_pair = np.array([np.bincount(ends.pair, row, terms.shape[-1]) for row in credit])
        gradient += np.nan_to_num(np.einsum("krp,kp->kr", (terms[:, 1:] - terms[:, :1]) / nudge, by_pair))
    gradient /= mass[:, None]
    newton = np.linalg.solve(landscape.curvature(trial.thetas), gradient[..., None])[..., 0] * (mass / times)[:, None]
    # James and Stein's shrinkage: an atom moves only by as much as its own paths can tell from noise.
    evidence = mass**2 / (np.einsum("kn,kn->k", credit, credit).astype(float) + 1e-30) * (newton * gradient).sum(1)
    trust = np.maximum(1 - 0.7 * rank / (evidence + 1e-300), 0) * (mass > 1e-9)
    alone = np.einsum("kn,kn->k", credit, trial.shares) / mass
    reweigh = np.clip(np.log(mass) - trial.log_weights, -3, 10) / (1 + alone)
    return (newton * (trust / (1 + alone))[:, None]) @ landscape.basis.T, reweigh


def _inside(geometry: Geometry, thetas: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """thetas + moves, with each move halved until half as much again would stay within Θ."""
    for _ in range(12):
        outside = geometry.landscape.moments(thetas + 1.5 * moves)[2] == np.inf
        if not outside.any():
            break
        moves = np.where(outside[:, None], moves / 2, moves)
    return thetas + np.where(outside[:, None], 0, moves)


@np.errstate(all="ignore")
def fit(
    geometry: Geometry, mixture: FiniteMixture, hits: Pilot, turns: int, *, locations: bool = True
) -> FiniteMixture:
    """Lowers the second moment on `hits`, and drops the atoms that end with no part in it."""
    trial = _try(geometry, flat(mixture), np.maximum(mixture._normalised(), -700), hits, 1)
    if (power := _power(trial, min(30, len(hits.hit) / 8))) < 1:
        trial = _try(geometry, trial.thetas, trial.log_weights, hits, power)
    length, steps = 1.0, None
    for _ in range(turns if geometry.landscape.rank else 0):
        moves, reweigh = steps = steps or _steps(geometry, trial, hits)
        thetas = _inside(geometry, trial.thetas, np.nan_to_num(length * moves)) if locations else trial.thetas
        new = _try(geometry, thetas, trial.log_weights + min(length, 1.5) * reweigh, hits, power)
        gain = trial.objective - new.objective
        if gain > 0:
            trial, length, steps = new, min(1.4 * length, 3), None
        else:
            length /= 3
        if abs(gain) < 2e-4:
            break
    kept = trial.shares @ trial.importance > 1e-3 / len(trial.thetas)
    return mixture_of(geometry, trial.thetas[kept], trial.log_weights[kept])


def _systematic(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct indices of a systematic sample, and how often each is drawn."""
    total = np.cumsum(weights, dtype=float)
    return np.unique(np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1]), return_counts=True)


@np.errstate(all="ignore")
def grow(geometry: Geometry, mixture: FiniteMixture, hits: Pilot, count: int) -> FiniteMixture:
    """Adds up to `count` atoms, each most of the way from an atom to a path that weighs much."""
    landscape = geometry.landscape
    trial = _try(geometry, flat(mixture), np.maximum(mixture._normalised(), -700), hits, 1)
    paths = _systematic(trial.importance, count)[0]
    parents = trial.shares[:, paths].argmax(axis=0)
    gaps = (hits.ends.sum[paths] / hits.ends.time[paths, None] - trial.means[parents]) @ landscape.basis
    moves = np.linalg.solve(landscape.curvature(trial.thetas)[parents], gaps[..., None])[..., 0] @ landscape.basis.T
    children = _inside(geometry, trial.thetas[parents], np.nan_to_num(0.8 * moves))
    log_weights = np.append(trial.log_weights, np.full(len(paths), -np.log(len(paths))))
    return mixture_of(geometry, np.vstack([trial.thetas, children]), log_weights)


def thin(geometry: Geometry, mixture: FiniteMixture, count: int, rng: np.random.Generator) -> FiniteMixture:
    """At most `count` of the atoms, far apart and heavy, each with the weight of those nearest to it."""
    if len(mixture) <= count:
        return mixture
    rows, weights = np.arange(len(mixture)), mixture.weights
    if len(mixture) > 16 * count:
        rows = rng.permutation(rows)
        drawn, weights = _systematic(weights[rows], 16 * count)
        rows = rows[drawn]
    thetas = flat(mixture)[rows]
    u = thetas @ geometry.landscape.axes
    distance, nearest, chosen = np.full(len(u), np.inf), np.zeros(len(u), int), [int(np.argmax(weights))]
    while True:
        gap = ((u - u[chosen[-1]]) ** 2).sum(1)
        nearest, distance = np.where(gap < distance, len(chosen) - 1, nearest), np.minimum(gap, distance)
        if len(chosen) == count or not (weights * distance).any():
            break
        chosen.append(int(np.argmax(np.log(weights * distance + 1e-300) + 0.5 * rng.gumbel(size=len(u)))))
    return mixture_of(geometry, thetas[chosen], np.log(np.bincount(nearest, weights, len(chosen)) + 1e-300))
