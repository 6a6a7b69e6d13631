"""Splitting as teacher and witness: the ancestors of an ensemble's hits, as a sample of the paths given the event.

The particles owe nothing to the policy, so they cannot forget a way in that it neglects. They run on a light kernel of
their own. Only the strides that led to hits are then taken again, with the same random numbers, on the policy's
kernel, which records what a fit needs and adds up the policy's ratio.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxis._cross_entropy.fitting import Sample
from jaxis._cross_entropy.recording import RECORDERS, TurnStore, rows_of, stacked
from jaxis._draws.draw import PUSHES
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.in_time import Tries
from jaxis._proposals.learned import EVEN_RUNG, Ladder, LearnedTilts
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.stride_runner import Lanes, StrideRunner
from jaxis._splitting.ensemble import HARDLY_ANY, TIME_SHARE, Ensemble
from jaxis._splitting.genealogy import Strides
from jaxis._splitting.hits import effective_clans
from jaxis._splitting.in_time import plain_tries

_UNPUSHED = 0.5  # of the tries go to the rungs that only lift or widen, which are few and suit any event


def _ladder_tries(tilts: LearnedTilts, chance: float) -> Tries:
    rungs, prior, _ = tilts.ladder
    plain = ~rungs[:, np.isin(tilts.kinds, PUSHES)].any(1) & rungs.any(1)
    chances = (1 - _UNPUSHED) * prior * rungs.any(1) + _UNPUSHED * plain / max(plain.sum(), 1)
    chances = chance * chances / max(chances.sum(), 1e-30)
    chances[0] += 1 - chances.sum()
    return Tries(rungs, chances, tilts.log_floor, tilts.leap)


def ensemble_for(
    problem: Problem, tilts: LearnedTilts, last: int | None, key: Array,
    *, log_probability: float = -math.inf, time_share: float = TIME_SHARE,
) -> Ensemble:  # fmt: skip
    """Its particles try only lifts and wide steps, unless those hardly reach the event: then they try the ladder."""
    plain = lambda chance: plain_tries(tilts.kinds, chance)._replace(log_floor=tilts.log_floor, leap=tilts.leap)
    first = Ensemble(problem, last, derive(key, last), plain, log_probability).grow(HARDLY_ANY, time_share)
    if first.hits.effective >= HARDLY_ANY or problem.clock.spent(time_share):
        return first
    pushed = Ensemble(problem, last, derive(key, last, 1), functools.partial(_ladder_tries, tilts), log_probability)
    return max(first, pushed.grow(HARDLY_ANY, time_share), key=lambda one: one.hits.effective)


def _trying(tilts: LearnedTilts, tries: Tries) -> LearnedTilts:
    """With a ladder that draws as the `tries` do. A few stand from the even rung on, which a slip must still find."""
    rungs, prior = tilts.ladder.tilts.copy(), np.zeros_like(tilts.ladder.prior)
    rows = np.arange(len(tries.tilts))
    rows[1:] += EVEN_RUNG - 1 if len(rows) < len(rungs) else 0
    rungs[rows], prior[rows] = tries.tilts, tries.chances
    return tilts._replace(ladder=Ladder(rungs, prior, np.ones_like(prior))).exploring(1.0)


def _retake(
    runner: StrideRunner, key: Array, strides: Strides, part: tuple[int, np.ndarray, TurnStore | None],
    check: Callable[[], None],
) -> np.ndarray:  # fmt: skip
    """The policy's log ratio over each stride of the part, which are in order of falling length."""
    (worker, rows, store), width, ratios = part, runner.lanes, [np.zeros(0)]
    lanes = Lanes(runner, worker, key, watched=True, exact=True)
    lanes.stride(np.zeros(width, np.uint64), np.ones(width, bool), 0)
    fresh = lanes.walkers
    for first in range(0, len(rows), width):
        count = min(width, len(rows) - first)
        block = strides.at(own := rows.take(np.arange(first, first + width), mode="clip"))
        lanes.walkers = fresh._replace(position=lanes.place(block.start))
        lanes.stride(block.numbers, np.zeros(width, bool), turns := int(block.turns[0]))
        tape = lanes.tape(turns)
        moved = tape.moved & (np.arange(turns)[:, None] < block.turns) & (np.arange(width) < count)
        ratios.append(tape.log_ratios[moved.sum(0)[:count] - 1, 0, np.arange(count)])
        if store is not None:
            store.see(own, tape._replace(moved=moved))
        check()
    return np.concatenate(ratios)


def _replay(ensemble: Ensemble, tilts: LearnedTilts, stores: Sequence[TurnStore | None]) -> np.ndarray:
    """The policy's log ratio over each stride of the genealogy. The `stores` see their turns."""
    strides, first = ensemble.genealogy.strides, 0
    log_ratios = np.zeros(len(strides.turns))
    for tries, islands in ensemble.rounds:
        count = sum(len(island.genealogy.strides.turns) for island in islands)
        rows, first = first + np.argsort(-strides.turns[first : first + count], kind="stable"), first + count
        runner = ensemble.problem.stride_runner(Plan(_trying(tilts, tries), ensemble.last))
        runner.compile()
        parts = [(k, rows[k :: len(stores)], store) for k, store in enumerate(stores)]
        for k, found in enumerate(runner.each(functools.partial(_retake, runner, ensemble.key, strides), parts)):
            log_ratios[parts[k][1]] = found
    return log_ratios


def policy_log_ratios(ensemble: Ensemble, tilts: LearnedTilts) -> np.ndarray:
    """Of the paths of the traced hits."""
    return ensemble.genealogy.along_lines(_replay(ensemble, tilts, [None] * RECORDERS))


def lesson_of(ensemble: Ensemble, tilts: LearnedTilts, after: int) -> Sample | None:
    """Each turn counts for the mass of the hits that descend from it, if they are later than the step `after`."""
    hits = ensemble.traced
    logs = np.where(hits.ends.position.time > after, hits.log_masses, -np.inf)
    if not np.isfinite(logs).any():
        return None
    stores = [TurnStore([*ensemble.key, k]) for k in range(RECORDERS)]
    _replay(ensemble, tilts, stores)
    stores = [store for store in stores if store.size]
    turns, kept = stacked([store.turns for store in stores]), np.concatenate([store.kept for store in stores])
    visits = ensemble.genealogy.credits(np.exp(logs - log_sum_exp(logs)))[turns.path] / kept
    if not len(rows := np.flatnonzero(visits > 1e-9)):
        return None
    chances = visits[rows] * turns.importance[rows]
    return Sample(rows_of(turns, rows), chances, float(visits.sum()), effective_clans(logs, hits.clans))
