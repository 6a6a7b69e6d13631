"""The ladder of tilts among which exploring paths switch.

A way into a rare event is made of stretches in which some draws are pushed one way, and of outcomes that are rare in
themselves. So the rungs push in several directions at all sizes, and lift every rare outcome to about once a path.
A push of size s costs about s² / 2 nats a turn, so a strong one is left sooner.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxis._draws.families import LIFT, LOGIT, SHIFT, SPREAD
from jaxis._proposals.learned import Ladder

_SIZES = 9  # of the pushes along a main direction, from one that adds up over a whole path to one that is felt at once
_CORE = 24  # rungs: no tilt, three lifts, two wider spreads, and a main direction both ways
_MOST_RUNGS = 256
_NATS_ON_A_RUNG = 30.0  # the mean cost of a stay, about that of a probability of 1e-13
_UNTILTED_SHARE = 0.25  # of the prior
_LIFTS = (1.0, 1.5, 2.0)
_SPREADS = (0.6, 1.3)
_STRONGEST_LOGIT = 9.0  # a stronger push could not make an outcome any more certain
_ALIKE = 0.9  # the cosine above which two directions count as one


class Directions(NamedTuple):
    """Rows over the slots, each a tilt that costs about half a nat a turn."""

    main: np.ndarray  # those that get a push of every size
    others: np.ndarray  # those that move one coordinate of the state


def rung_count(kinds: tuple[int, ...]) -> int:
    """Enough to push each slot by itself at two sizes, and a few more."""
    shifts, logits = kinds.count(SHIFT), kinds.count(LOGIT)
    extra = 0 if shifts + logits <= 1 else 4 * shifts + 2 * logits + 8
    return min(8 * math.ceil((_CORE + extra) / 8), _MOST_RUNGS)


def distinct(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The rows that point neither along one of `known` nor along an earlier row."""
    kept = list(known)
    for row in rows:
        cosines = [abs(row @ other) / np.linalg.norm(row) / np.linalg.norm(other) for other in kept if row.any()]
        if row.any() and max(cosines, default=0) < _ALIKE:
            kept.append(row)
    return np.reshape(kept[len(known) :], (-1, rows.shape[1]))


def _side_pushes(
    kinds: np.ndarray, directions: Directions, ends: tuple[float, float], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float]]:
    """Pushes and their sizes, without end: each direction and slot at two random sizes, then random blends."""
    edges = np.geomspace(1.5 * ends[0], 0.7 * ends[1], 3)
    size_in = lambda low, high: float(np.exp(rng.uniform(np.log(low), np.log(high))))
    axes, every = np.eye(len(kinds)), np.vstack(directions)
    singles = distinct(axes[kinds == SHIFT], every)
    for band in rng.permutation(2):
        for direction in rng.permutation(np.vstack([directions.others, singles])):
            size = size_in(*edges[band : band + 2])
            yield from ((size * direction, size), (-size * direction, size))
        for axis in rng.permutation(axes[kinds == LOGIT]):
            size = size_in(*((0.7, 2.0), (2.0, 7.0))[band]) * max(ends[0], 1)
            yield size * axis, min(size, 2) / 2
    pushed = axes[(kinds == SHIFT) | (kinds == LOGIT)]
    while True:
        rows = every if len(every) > 1 and rng.random() < 0.7 else pushed
        blend, size = rng.normal(size=len(rows)), size_in(edges[0], edges[-1])
        yield size * blend @ rows / max(np.linalg.norm(blend), 1e-9), size


def build_ladder(kinds: tuple[int, ...], directions: Directions, turns: int, rng: np.random.Generator) -> Ladder:
    """For paths of up to `turns` turns. Its core is the same every time, and `rng` draws the rest."""
    slots, count = np.array(kinds, int), rung_count(kinds)
    lifted, spreads = (slots == LIFT).astype(float), (slots == SPREAD).astype(float)
    ends = min(2 / math.sqrt(turns), 1.5), 5 + 7 / turns
    seldom = min(3 / turns, 0.5)
    leaving = lambda size: float(np.clip(size**2 / 2 / _NATS_ON_A_RUNG, seldom / 6, 0.9))
    rungs = [(0 * lifted, 0.0, seldom)]  # each is a tilt, its weight in the prior, and the chance of leaving it
    if lifted.any():
        rungs += [(lift * lifted, 2.0, seldom if lift == 1 else max(seldom, 0.1)) for lift in _LIFTS]
    if spreads.any():
        rungs += [(spread * spreads / spreads.sum() ** 0.5 + lifted, 1.0, 0.3) for spread in _SPREADS]
    for direction in directions.main[: 1 + (count >= 3 * _CORE)]:
        for size in np.geomspace(*ends, _SIZES):
            rungs += [(sign * size * direction + lifted, 1.0, leaving(size)) for sign in (1, -1)]
    others = Directions(directions.main[:1], np.vstack([directions.main[1:], directions.others]))
    pushes = _side_pushes(slots, others, ends, rng)
    while len(rungs) < count:
        push, size = next(pushes)
        rungs.append((push + lifted * rng.choice(_LIFTS[:2], p=[0.75, 0.25]), 0.7, leaving(size)))
    tilts, weights, leave = map(np.array, zip(*rungs, strict=True))
    tilts = np.where(
        slots == LOGIT, np.clip(tilts, -_STRONGEST_LOGIT * max(ends[0], 1), _STRONGEST_LOGIT * max(ends[0], 1)), tilts
    )
    prior = np.append(_UNTILTED_SHARE, (1 - _UNTILTED_SHARE) * weights[1:] / weights.sum())
    return Ladder(*(part.astype(np.float32) for part in (tilts, prior, leave)))
