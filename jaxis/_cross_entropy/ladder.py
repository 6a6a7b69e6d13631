"""The ladder of tilts among which exploring paths switch.

A way into a rare event is made of stretches in which some draws are pushed one way, and of outcomes that are rare in
themselves. So the rungs push in several directions at all sizes, and lift every rare outcome to about once a path.
A push of size s costs about s² / 2 nats a turn, so a strong one is left sooner.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxis._draws.draw import LIFT, LOGIT, RUNG_LIFTS, SHIFT, SPREAD
from jaxis._numerics.blocks import normalised
from jaxis._proposals.learned import Ladder

_SIZES = 9  # of the pushes along a main direction, from one that adds up over a whole path to one that is felt at once
_CORE = 24  # rungs: no tilt, three lifts, two wider spreads, and a main direction both ways
_CORNERS = 40  # more rungs where a path has too few turns to push one slot after another
_MOST_TAUGHT = 32  # more rungs, at most, where splitting teaches
_HINT_SIZES = 2  # tries of each hint, whose size is only roughly right
_MOST_RUNGS = 256  # every turn is weighed under every rung
_NATS_ON_A_RUNG = 30.0  # the mean cost of a stay, about that of a probability of 1e-13
_UNTILTED_SHARE = 0.25  # of the prior
_SPREADS = (0.6, 1.3)  # logs of the factor on a standard deviation: about 2 and 4 times
_STRONGEST_LOGIT = 9.0  # a stronger push could not make an outcome any more certain
_ALIKE = 0.9  # the cosine above which two directions count as one


class Directions(NamedTuple):
    """Rows over the slots, each a tilt that costs about half a nat a turn."""

    main: np.ndarray  # those that get a push of every size
    others: np.ndarray  # those that move one coordinate of the state
    slopes: np.ndarray  # of each coordinate's change, in its own units, so that the tilt θ is about θ'slopes


def rung_count(kinds: tuple[int, ...], few_turns: bool, is_taught: bool = False) -> int:
    """Enough to push each slot by itself at two sizes, and some more for several at once.

    A policy that `is_taught` by splitting needs far fewer, since particles find by themselves what small pushes would.
    """
    shifts, logits = kinds.count(SHIFT), kinds.count(LOGIT)
    extra = 0 if shifts + logits <= 1 else 4 * shifts + 2 * logits + 8
    if is_taught and not few_turns:
        extra = min(4 * shifts, _MOST_TAUGHT) if shifts > 1 else 0
    if few_turns and 3 <= shifts + logits <= 8:
        extra += _CORNERS
    return min(8 * math.ceil((_CORE + extra) / 8), _MOST_RUNGS)


def distinct(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The rows that point neither along one of `known` nor along an earlier row."""
    seen, kept = list(normalised(known)), []
    for row, unit in zip(rows, normalised(rows), strict=True):
        if row.any() and max((abs(unit @ other) for other in seen), default=0) < _ALIKE:
            seen.append(unit)
            kept.append(row)
    return np.reshape(kept, (-1, rows.shape[1]))


def _corners(coordinates: np.ndarray, slots: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Unit pushes of two coordinates, or failing those two slots, for an event that needs two things at once.

    Every pair comes with all four signs before any comes again.
    """
    rows = normalised(coordinates if len(coordinates) > 1 else slots)
    choices = [*itertools.product(itertools.combinations(range(len(rows)), 2), itertools.product((1, -1), repeat=2))]
    while choices:
        for k in rng.permutation(len(choices)):
            pair, signs = choices[k]
            angle = rng.uniform(0.45, math.pi / 2 - 0.45)  # neither part is much less than half the other
            yield np.multiply(signs, [math.cos(angle), math.sin(angle)]) @ rows[list(pair)]


def _side_pushes(
    kinds: np.ndarray, directions: Directions, hints: np.ndarray, ends: tuple[float, float], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float]]:
    """Pushes and their sizes, without end: each direction and slot at two random sizes, the hints, then blends."""
    edges = np.geomspace(1.5 * ends[0], 0.7 * ends[1], 3)
    size_in = lambda low, high: float(np.exp(rng.uniform(np.log(low), np.log(high))))
    axes, every = np.eye(len(kinds)), np.vstack([directions.main, directions.others])
    singles = distinct(axes[kinds == SHIFT], every)
    for band in rng.permutation(2):
        for direction in rng.permutation(np.vstack([directions.others, singles])):
            size = size_in(*edges[band : band + 2])
            yield from ((size * direction, size), (-size * direction, size))
        for axis in rng.permutation(axes[kinds == LOGIT]):
            size = size_in(*((0.7, 2.0), (2.0, 7.0))[band]) * max(ends[0], 1)
            yield size * axis, min(size, 2) / 2
    pushed = axes[(kinds == SHIFT) | (kinds == LOGIT)]
    for hint in np.tile(distinct(hints, every), (_HINT_SIZES, 1)):
        push = hint * size_in(0.7, 1.15)  # a hint is right to first order only
        yield from ((sign * push, float(np.linalg.norm(push))) for sign in (1, -1))
    corners = _corners(distinct(directions.slopes, pushed[:0]), pushed, rng)
    while True:
        for corner in itertools.islice(corners, 4):
            size = size_in(1.15 * edges[1], 0.8 * ends[1])
            yield size * corner, size
        rows = every if len(every) > 1 and rng.random() < 0.7 else pushed
        blend, size = rng.normal(size=len(rows)), size_in(edges[0], edges[-1])
        yield size * blend @ rows / max(np.linalg.norm(blend), 1e-9), size


def build_ladder(
    kinds: tuple[int, ...], count: int, directions: Directions, thetas: np.ndarray, turns: int, rng: np.random.Generator
) -> Ladder:
    """`count` rungs for paths of up to `turns` turns. The core is the same every time, and `rng` draws the rest.

    Some follow `thetas`, fixed tilts of the walk that are known to lead into the event.
    """
    slots = np.array(kinds, int)
    fits = thetas.shape[1] == len(directions.slopes)
    hints = thetas @ directions.slopes if fits else np.zeros((0, len(kinds)))
    lifted, spreads = (slots == LIFT).astype(float), (slots == SPREAD).astype(float)
    ends = min(2 / math.sqrt(turns), 1.5), 5 + 7 / turns
    seldom = min(3 / turns, 0.5)
    leaving = lambda size: float(np.clip(size**2 / 2 / _NATS_ON_A_RUNG, seldom / 6, 0.9))
    rungs = [(0 * lifted, 0.0, seldom)]  # each is a tilt, its weight in the prior, and the chance of leaving it
    if lifted.any():
        rungs += [(lift * lifted, 2.0, seldom if lift == 1 else max(seldom, 0.1)) for lift in RUNG_LIFTS]
    if spreads.any():
        rungs += [(spread * spreads / spreads.sum() ** 0.5 + lifted, 1.0, 0.3) for spread in _SPREADS]
    for direction in directions.main[: 2 if count >= 3 * _CORE else 1]:
        for size in np.geomspace(*ends, _SIZES):
            rungs += [(sign * size * direction + lifted, 1.0, leaving(size)) for sign in (1, -1)]
    others = directions._replace(main=directions.main[:1], others=np.vstack([directions.main[1:], directions.others]))
    pushes = _side_pushes(slots, others, hints, ends, rng)
    while len(rungs) < count:
        push, push_size = next(pushes)
        rungs.append((push + lifted * rng.choice(RUNG_LIFTS[:2], p=[0.75, 0.25]), 0.7, leaving(push_size)))
    tilts, weights, leave = map(np.array, zip(*rungs, strict=True))
    tilts = np.where(
        slots == LOGIT, np.clip(tilts, -_STRONGEST_LOGIT * max(ends[0], 1), _STRONGEST_LOGIT * max(ends[0], 1)), tilts
    )
    prior = np.append(_UNTILTED_SHARE, (1 - _UNTILTED_SHARE) * weights[1:] / weights.sum())
    return Ladder(*(part.astype(np.float32) for part in (tilts, prior, leave)))
