"""Splitting as the teacher: the turns of a weighted ensemble, as a sample of the turns of paths given the event.

The particles owe nothing to the policy, so they cannot forget a way in that it neglects. They run on the policy's own
kernel, which records what a fit needs and carries the policy's ratio along.
"""

import numpy as np

from jaxis._cross_entropy.fitting import Sample
from jaxis._cross_entropy.recording import TurnStore, rows_of
from jaxis._draws.draw import PUSHES
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.interface import turn_cost
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.problem import Plan, Problem
from jaxis._splitting.ensemble import Ensemble, Guess, run_ensemble
from jaxis._splitting.hits import effective_size

_UNPUSHED = 0.5  # of the tries go to the rungs that only lift or widen, which are few and suit any event


def _trying(tilts: LearnedTilts, chance: float) -> LearnedTilts:
    """All paths follow the model, except that each turn has that chance of one rung of the ladder."""
    rungs, prior, _ = tilts.ladder
    plain = ~rungs[:, np.isin(tilts.kinds, PUSHES)].any(1) & rungs.any(1)
    tries = (1 - _UNPUSHED) * prior * rungs.any(1) + _UNPUSHED * plain / max(plain.sum(), 1)
    tries = chance * tries / max(tries.sum(), 1e-30)
    tries[0] += 1 - tries.sum()
    ladder = tilts.ladder._replace(prior=tries.astype(np.float32), leave=np.ones_like(prior))
    return tilts._replace(ladder=ladder).exploring(1.0)


def shadowed_ensemble(
    problem: Problem, tilts: LearnedTilts, last: int | None, key: Array, guess: Guess, store: TurnStore | None = None
) -> Ensemble:
    """Its hits carry the policy's log ratio first in their `choice`. A `store` keeps a sample of all turns."""
    runner = problem.stride_runner(Plan(_trying(tilts, guess.trial_chance), last))
    return run_ensemble(
        runner, derive(key, last, guess.effort), turn_cost(tilts), guess, watcher=None if store is None else store.see
    )


def lesson_of(ensemble: Ensemble, store: TurnStore, after: int) -> Sample | None:
    """Each turn counts for the mass of the hits that descend from it, if they are later than the step `after`."""
    hits = ensemble.hits
    logs = np.where(hits.ends.position.time > after, hits.log_masses, -np.inf)
    if not np.isfinite(logs).any():
        return None
    turns = store.turns
    visits = ensemble.credits(np.exp(logs - log_sum_exp(logs)))[turns.path] / store.kept
    rows = np.flatnonzero(visits > 1e-9)
    chances = visits[rows] * turns.importance[rows]
    return (
        Sample(rows_of(turns, rows), chances, float(visits.sum()), effective_size(logs, hits.clans))
        if len(rows)
        else None
    )
