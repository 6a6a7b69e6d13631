"""The failing point nearest to the origin of the normal scores, from a failing point near it.

The iteration of `design_points.py` is quick and rough, and needs a smooth margin. Here a point is kept only if it fails
and is nearer, so the result holds at a kink or a step, and its distance is never too small. Each round turns the point
on its sphere for as long as it fails, so that it never crosses safe ground to another mode, and then draws it towards
the origin by bisection. The turns go towards:

- random points that failed, and their mean, which needs no gradient;
- the gradient, as in the iteration of Hasofer, Lind, Rackwitz and Fiessler;
- the nearest point beyond the tangent planes of several neighbours, as in a bundle method, for a kink.
"""

import numpy as np

from jaxis._simulation.score_walker import ScoreWalker
from jaxis._tracing.external import Ledger

_ANGLES = np.geomspace(2e-3, 0.3, 96)[:, None]  # of the random turns
_STRIDES = np.geomspace(2e-3, 1.0, 10)[:, None]  # shares of the way to a target
_BEST_TURNS, _BISECTIONS, _FINEST = 3, 8, 1e-7  # the last is the least share of its distance that a point gives up
_ROUNDS, _PATIENCE, _PROGRESS = 60, 4, 1e-5  # it ends after so many rounds that gain less than this share
_PARALLEL, _DUAL_STEPS = 0.999, 300  # the cosine beyond which two tangent planes are one
_CALLS_A_ROUND = len(_ANGLES) + (2 + _BEST_TURNS) * len(_STRIDES) * (1 + _BISECTIONS)  # at most, with no gradient


def fails(walker: ScoreWalker, z: np.ndarray) -> np.ndarray:
    return walker.walk(z).heights >= 0


def _unit(z: np.ndarray) -> np.ndarray:
    return z / np.maximum(np.linalg.norm(z, axis=-1, keepdims=True), 1e-300)


def _nearest(walker: ScoreWalker, z: np.ndarray) -> np.ndarray:
    """On the rays from the origin to these failing points. It bisects the log of the share that each gives up."""
    failing, safe = np.full((len(z), 1), np.log(_FINEST)), np.zeros((len(z), 1))
    found = z
    for _ in range(_BISECTIONS):
        tried = -np.expm1(middle := (failing + safe) / 2) * z
        hit = fails(walker, tried)[:, None]
        found, failing, safe = np.where(hit, tried, found), np.where(hit, middle, failing), np.where(hit, safe, middle)
    return found[np.argmin(np.sum(found**2, axis=1))]


def _beyond_all(normals: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The least z with normals @ z ≥ levels, by accelerated projected ascent on the dual."""
    distinct = ~np.tril(normals @ normals.T > _PARALLEL, -1).any(1)
    normals, levels = normals[distinct], levels[distinct]
    gram, ahead, multipliers = normals @ normals.T, np.zeros(len(levels)), np.zeros(len(levels))
    step = 1 / np.abs(gram).sum(1).max()
    for k in range(_DUAL_STEPS):
        following = np.maximum(ahead + step * (levels - gram @ ahead), 0)
        ahead, multipliers = following + k / (k + 3) * (following - multipliers), following
    return multipliers @ normals


def _by_gradient(walker: ScoreWalker, z: np.ndarray) -> list[np.ndarray]:
    """Directions from the tangent plane at the first of these points, and from those at all of them."""
    if (found := walker.slopes(z)) is None:
        return []
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(found[1], axis=1)
        normals = found[1] / lengths[:, None]
        levels = np.sum(normals * z, axis=1) - found[0] / lengths
    known = np.isfinite(levels)
    return [normals[known][0], _unit(_beyond_all(normals[known], levels[known]))] if known.any() else []


def descend(
    walker: ScoreWalker, z: np.ndarray, rng: np.random.Generator, ledger: Ledger, share: float
) -> tuple[np.ndarray, bool]:
    """From the failing point `z`, within that share of the calls that are left; and whether it came to rest."""
    idle, most = 0, ledger.count + share * ledger.left
    for _ in range(_ROUNDS):
        if ledger.count + _CALLS_A_ROUND > most:
            break
        beta, unit = float(np.linalg.norm(z)), _unit(z)
        turns = rng.standard_normal((len(_ANGLES), len(z)))
        turns = _unit(turns - np.outer(turns @ unit, unit)) * (len(z) > 1)
        hit = fails(walker, tried := beta * _unit(unit + _ANGLES * turns))
        targets = [unit + _ANGLES[-1] * _unit((hit - hit.mean()) @ turns), *_unit(tried[hit][-_BEST_TURNS:])]
        targets += _by_gradient(walker, np.vstack([z, tried])) if not ledger.is_used else []
        lines = beta * _unit(np.vstack([unit + _STRIDES * (target - unit) for target in targets]))
        joined = np.logical_and.accumulate(fails(walker, lines).reshape(len(targets), -1), axis=1)
        z = _nearest(walker, np.vstack([z, lines[joined.ravel()]]))
        if (idle := idle + 1 if np.linalg.norm(z) > (1 - _PROGRESS) * beta else 0) == _PATIENCE:
            return z, True
    return z, False
