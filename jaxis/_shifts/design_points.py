"""Dominating points in normal scores, which engineers call design points, from the gradient of the margin.

Each start follows the iteration of Hasofer, Lind, Rackwitz and Fiessler: it moves to the point of the margin's tangent
plane that is nearest to the origin. A point at the distance β stands for a probability of about Φ(-β), which is its
weight, shared with the points that crowd it. The cost of a start is linear in the number of scores.

An event may have thousands of such points. Random starts are added until few of them land where no other did, which by
Good and Turing's estimate is the share that is still unfound.
"""

import numpy as np

from jaxis._numerics.blocks import log_sum_exp, normalised
from jaxis._numerics.scores import log_normal_tail
from jaxis._simulation.score_walker import ScoreWalker

MOST_POINTS = 4096
_FIRST_STARTS, _MOST_STARTS, _MOST_SCORES = 512, 2**14, 2**24  # the last bounds starts × scores
_DAMPING = (1.0, 1.0, 0.7, 0.7, 0.5, 0.5, 0.5, 0.5, 0.3, 0.3, 0.3, 0.3)  # full steps would swing on a curved boundary
_TRUST = 4.0  # the longest move along the gradient, at first, since an exponential makes the tangent overshoot by far
_ARRIVED, _NEAR = 0.02, 0.5  # distances from the boundary: at which a start stops, and within which it counts
_TURNED = 0.5  # the cosine below which two gradients are those of different ways in
_SAME, _CROWD = 0.3, 1.0  # distances within which two points are one, and over which they share their weight
_NEGLIGIBLE = np.log(1e-6)  # of the weight
_WIDE = 3.0  # the scale of every fourth start, which may then lie in a way in that no slope leads to
_UNFOUND = 1e-3
_FEW_SCORES = 24  # whose whole covariance a few hundred clans of hits can show
_PROBES, _NUDGE = 60, 0.01  # random points, and how far each score is moved to see whether the gradient turns
_STRAIGHT = 1e-4  # the angle by which it may: far above rounding, and far below the nudge


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _slide(walker: ScoreWalker, z: np.ndarray) -> np.ndarray | None:
    """The points at which the starts `z` arrive; None if the margin has no gradient.

    Just outside one way in, the margin may be that of another, in smaller units. A point that leaves the event and
    finds the gradient turned goes half of the way back, and ends where it last was inside.
    """
    z, gaps, moving = z.astype(float), np.full(len(z), np.inf), np.arange(len(z))
    inside, inside_unit, turned = z.copy(), np.zeros_like(z), np.zeros(len(z), bool)
    for turn, damping in enumerate(_DAMPING):
        if (found := walker.slopes(z[moving])) is None:
            return None
        with np.errstate(all="ignore"):
            length = np.sqrt(_dots(found[1], found[1]))
            gap, unit = found[0] / length, found[1] / length[:, None]
        turned[moving] = back = (gap < 0) & (_dots(unit, inside_unit[moving]) < _TURNED) & inside_unit[moving].any(1)
        gaps[moving[~back]], along = np.abs(gap[~back]), _dots(unit, z[moving])
        inside[moving[gap >= 0]], inside_unit[moving[gap >= 0]] = z[moving[gap >= 0]], unit[gap >= 0]
        is_off = (np.abs(gap) > _ARRIVED) | (_dots(z[moving], z[moving]) - along**2 > _SAME**2 / 4)
        goes_on, reach = np.isfinite(gap + along) & is_off & ~back, _TRUST * (1 + turn / 2)
        target = np.maximum(along - np.clip(gap - _ARRIVED / 2, -reach, reach), 0)[goes_on, None] * unit[goes_on]
        z[moving[goes_on]] += damping * (target - z[moving[goes_on]])
        z[moving[back]] = (z[moving[back]] + inside[moving[back]]) / 2
        if not len(moving := moving[goes_on | back]):
            break
    return np.where(turned[:, None], inside, z)[gaps < _NEAR].astype(np.float32)


def active_subspace(walker: ScoreWalker, hits: np.ndarray) -> np.ndarray | None:
    """Rows that span the gradients at the `hits`, if few do: the event then hardly depends on any other direction.

    Few scores are kept whole.
    """
    if 1 < walker.size <= _FEW_SCORES:
        return np.eye(walker.size)
    if (found := walker.slopes(hits)) is None or not len(units := found[1][np.isfinite(found[1]).all(1)]):
        return None
    _, sizes, rows = np.linalg.svd(normalised(units.astype(float)), full_matrices=False)
    rank = int(np.sum(np.cumsum(sizes**2) < (1 - _UNFOUND) * np.sum(sizes**2))) + 1
    return rows[:rank] if sizes[0] > 0 and 2 * rank < min(units.shape) else None


def is_polyhedral(walker: ScoreWalker) -> bool:
    """Whether the margin's level sets are made of planes, each of which one shift serves as well as any law could.

    A nudge then leaves the direction of the gradient as it is, at all points but the few that cross to another plane.
    """
    z, nudges = np.random.default_rng(0).standard_normal((2, _PROBES, walker.size))
    if (found := walker.slopes(np.vstack([z, z + _NUDGE * nudges]))) is None:
        return False
    with np.errstate(all="ignore"):  # where there is no slope there is no direction
        here, near = np.split(found[1] / np.linalg.norm(found[1], axis=1, keepdims=True), 2)
    return bool(np.mean(np.linalg.norm(here - near, axis=1) < _STRAIGHT) > 0.5)


def _squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(np.sum(a * a, axis=1)[:, None] + np.sum(b * b, axis=1) - 2 * a @ b.T, 0)


def _merged(points: np.ndarray, counts: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct points, and how many starts arrived at each."""
    for block in np.split(new, range(1024, len(new), 1024)):
        every = np.vstack([points, block])
        first = np.argmax(_squared_distances(block, every) < _SAME**2 + 1e-5 * np.sum(block**2, 1)[:, None], axis=1)
        counts = np.append(counts, np.zeros(len(block))) + np.bincount(first, minlength=len(every))
        points, counts = every[counts > 0], counts[counts > 0]
    return points, counts


def _log_weights(points: np.ndarray) -> np.ndarray:
    crowds = [
        np.exp(-_squared_distances(block, points) / (2 * _CROWD**2)).sum(1) for block in np.array_split(points, 8)
    ]
    logs = np.array([log_normal_tail(beta) for beta in np.linalg.norm(points, axis=1)]) - np.log(np.concatenate(crowds))
    return logs - log_sum_exp(logs)


def design_points(walker: ScoreWalker, hits: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The points and their log weights, from some `hits` and from random starts. There are none without a gradient."""
    points, counts, tried = np.zeros((0, walker.size), np.float32), np.zeros(0), 0
    most, log_weights = min(_MOST_STARTS, max(_MOST_SCORES // walker.size, _FIRST_STARTS)), np.zeros(0)
    while tried < most and len(points) < MOST_POINTS:
        count = min(max(3 * tried, _FIRST_STARTS), most - tried)
        starts = rng.standard_normal((count, walker.size), np.float32)
        starts[::4] *= _WIDE
        arrived = _slide(walker, starts if tried else np.vstack([hits, starts]))
        if arrived is None or not len(arrived):
            break
        (points, counts), tried = _merged(points, counts, arrived), tried + count
        log_weights = _log_weights(points)
        kept = np.argsort(-log_weights)[: min(np.sum(log_weights > _NEGLIGIBLE), MOST_POINTS)]
        points, counts, log_weights = points[kept], counts[kept], log_weights[kept]
        alone = np.exp(log_weights) @ (counts == 1)
        if alone < _UNFOUND or (alone > 0.9 and tried > _FIRST_STARTS):  # else the points are a continuum
            break
    return points, log_weights
