"""Subset simulation (Au and Beck, 2001): splitting in the noise that finds its own levels.

The highest seventh of the points set a level. Each starts a chain that keeps the normal law given that level, and the
states of the chains are the next points. The probability is the product of the shares that passed. Levels that are
chosen by the points themselves bias it a little, so it is only evidence; a run follows the levels afresh.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.scores import FEWEST_MOVES
from jaxis._simulation.score_walker import LOG_UNWIDENED, ScoreWalker, concatenated
from jaxis._splitting.hits import Hits

CHILDREN = 7  # of a chain. The variance for the work is flat from about 4 to 10.
_ACCEPTED = 0.35  # the share of the moves that should stay above the level
_FIRST_STEP = 0.6
_MOST_LEVELS = 400  # a probability of 1e-340
_STALLED = 8  # levels in a row that close less than a hundredth of the way still to go: the margin has a ceiling
FEWEST_CHAINS = 10
_LEVEL_SHARE = 1 / 15  # of the calls that are left. After the twenty levels to 1e-17, a quarter still are.
_TIME_SHARE = 0.5  # of a time limit, which the levels share in the same way; the fit and the run need the rest
_COMPILE_SECONDS = 0.5  # about what the kernel of a narrower block takes
_NO_TIME = 1e-9  # seconds, in place of 0 as a divisor
_FLUKE = 30  # points. Fewer that leave a plateau may all have missed a way off it with a tenth of the probability.
_MOST_CHILDREN = 64  # in a run, after a level that few points passed
_MOST_MOVES = 16  # between two states of a run's chain; more seldom repay their cost
_MEMORY = 0.05  # the correlation of a chain's ends at which a run's variance for the work is about least


class Ascent(NamedTuple):
    hits: Hits  # each in the clan of its first ancestor
    is_steady: bool  # whether it reached the event, and never by the luck of a few points on a plateau
    levels: list[float]
    steps: list[float]
    children: list[int]  # with which a family would keep its size from each level to the next
    moves: int  # between two states, with which its chains would forget their starts


def _next_level(heights: np.ndarray) -> float | None:
    """None if all are alike. A plateau that holds most of the points is stepped over."""
    level = float(np.quantile(heights, 1 - 1 / CHILDREN, method="higher"))
    if level < 0 and np.mean(heights >= level) > 0.5:
        higher = heights[heights > level]
        return min(float(higher.min()), 0.0) if len(higher) else None
    return min(level, 0.0)


def _is_fluke(passed: np.ndarray, points: int) -> bool:
    """On a slope, a seventh of the points pass each level."""
    return len(passed) < min(_FLUKE, points // CHILDREN)


def _memory(heights: np.ndarray) -> float:
    """The correlation between the first and the last state of a chain, in whether they pass the next level."""
    passes = heights.reshape(CHILDREN, -1) >= (_next_level(heights) or 0.0)
    centred = passes - passes.mean()
    return float(np.mean(centred[0] * centred[-1]) / (passes.var() or 1.0))


def _moves_to_forget(memories: list[float], moves: int) -> int:
    """From the memory of chains with those `moves`, which falls about as 1 / moves.

    A narrow ridge or a widened law keeps the steps small beside the gap between levels. A state far above its level
    then stays there through several more, and those rare vast families give the run a heavy tail.
    """
    return int(np.clip(round(moves * np.mean(memories or 0.0) / _MEMORY), FEWEST_MOVES, _MOST_MOVES))


def _affordable(walker: ScoreWalker, calls: float, moves: int, seconds_a_chain: float) -> float:
    """The chains of a level that takes its share of the calls and of the time.

    Fewer than a block save no time, so blocks are narrowed where the margin is dear enough to repay that.
    """
    by_calls = _LEVEL_SHARE * (calls - walker.walked) / (CHILDREN * moves)
    by_time = _LEVEL_SHARE * (_TIME_SHARE * walker.clock.seconds - walker.clock.elapsed) / seconds_a_chain
    if by_time < walker.lanes and seconds_a_chain * walker.lanes > _COMPILE_SECONDS:
        walker.narrow()
    return max(min(by_calls, max(by_time, walker.fewest_lanes)), FEWEST_CHAINS)


def subset_simulation(
    walker: ScoreWalker, key: Array, chains: int, moves: int,
    *, widens: bool, calls: float = math.inf, log_least: float = -math.inf,
) -> Ascent:  # fmt: skip
    """The count of levels is not known ahead, so they have ever fewer chains once time or `calls` run short.

    Each level lowers the probability that can still be found, and the climb ends once that is below exp(`log_least`).
    """
    rng, numbers = np.random.default_rng(key), np.arange(chains * CHILDREN, dtype=np.uint64)
    points, clans, step = walker.fresh(key, numbers, widens), np.arange(len(numbers)), _FIRST_STEP
    levels: list[float] = []
    steps, shares, memories, seconds_a_chain, had_luck = [], list[float](), [], _NO_TIME, False
    while (level := _next_level(points.heights)) is not None and level < 0 and len(levels) < _MOST_LEVELS:
        has_stalled = len(levels) >= _STALLED and level < 0.99 * levels[-_STALLED]
        if has_stalled or np.log(shares).sum() - widens * LOG_UNWIDENED < log_least:
            break
        above = np.flatnonzero(points.heights >= level)
        had_luck |= _is_fluke(above, len(clans))
        chains, began = int(min(chains, _affordable(walker, calls, moves, seconds_a_chain))), walker.clock.elapsed
        seeds = above[((np.arange(chains) + rng.random()) * len(above) / chains).astype(int)]
        state, states = points.at(seeds), []
        for child in range(CHILDREN):
            for move in range(moves):
                own = derive(key, len(levels), child, move)
                state, moved = walker.moved(own, numbers[:chains], state, level, step, widens)
                step = min(step * math.exp(moved.mean() - _ACCEPTED), 2.0)
            states.append(state)
        seconds_a_chain = max((walker.clock.elapsed - began) / chains, _NO_TIME)
        levels.append(level)
        steps.append(step)
        shares.append(len(above) / len(clans))
        points, clans = concatenated(states), np.tile(clans[seeds], CHILDREN)
        memories.append(_memory(points.heights))
    hit = np.flatnonzero(points.heights >= 0)
    log_mass = np.log(shares).sum() - math.log(len(clans)) - widens * LOG_UNWIDENED
    found = points.at(hit)
    hits = Hits(found.batch(np.full(len(hit), log_mass)), clans[hit], found.scores[:, :-1])
    onward = np.append(shares[1:], max(len(hit), 1) / len(clans))[: len(levels)]
    totals = np.cumsum(-np.log(onward))  # rounding each alone would let a family drift in size
    children: list[int] = []
    for total in totals:
        children.append(int(np.clip(round(math.exp(min(total - np.log(children).sum(), 10))), 1, _MOST_CHILDREN)))
    is_steady = not (had_luck or _is_fluke(hit, len(clans)))
    return Ascent(hits, is_steady, levels, steps, children, _moves_to_forget(memories, moves))
