"""The step at which pilots stop their paths, which training puts back as it goes.

- Where the event has no horizon, or a very far one, it is put back for as long as arrivals after it would matter.
- Over thousands of steps small errors in a policy add up, until one path is all of a pilot. So where the event can
  arrive at any time of a long horizon, the policy is first rehearsed on shorter ones, which ask for nearly the same.
"""

import math

import numpy as np

from jaxis._cross_entropy.exploring import FIRST_HORIZON, Explorer, batch_size
from jaxis._cross_entropy.lateness import log_late, log_stopped
from jaxis._cross_entropy.pilots import FEWEST_HITS, Target, tempered
from jaxis._cross_entropy.recording import Recording
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.problem import Plan
from jaxis._simulation.rule import HIT

_LATEST = 2**16  # the last step goes no further by itself
_LONG = 4  # times the first horizon, from which a policy is rehearsed on shorter ones
_REHEARSALS = 3  # rounds on each
_LATE = 0.75  # of a horizon: a mean time of arrival that shows the event to need all the time there is
_NEGLIGIBLE = 0.05  # of the wanted error: what may arrive after the last step
_STILL_NEARING = 0.6  # of the last step: the mean time at which the nearest paths peak, if more time would help them
_LONGER = 4  # the factor by which it is put back


def _rehearsal_pays(explorer: Explorer, last: int, key: Array) -> bool:
    """Whether the horizon is far beyond `last`, and a pilot shows the event arriving all along, as an alarm does."""
    problem, event = explorer.problem, explorer.problem.event
    if event.looks is not None or (event.n1 or 0) <= _LONG * last or problem.max_steps is not None or explorer.leap > 1:
        return False
    tilts = explorer.untrained(last, key)
    ends = problem.stride_runner(Plan(tilts, last)).batch(key, 0, batch_size(problem, tilts, last))
    hit = ends.position.status == HIT
    return hit.sum() >= FEWEST_HITS and tempered(ends.log_weight[hit])[0] @ ends.position.time[hit] < _LATE * last


class LastStep:
    """`step` is None once paths run to the event's own horizon."""

    def __init__(self, explorer: Explorer, key: Array, start: LearnedTilts | None) -> None:
        self._event, self.step = explorer.problem.event, explorer.first_last()
        self._may_move = self.step is not None and explorer.problem.max_steps is None
        if start is not None and self._may_move:
            self.step = max(int(start.last), self.step or 0)
        first = self._event.n0 - 1 + FIRST_HORIZON
        self.rehearses = start is None and self.step is None and _rehearsal_pays(explorer, first, derive(key, "short"))
        self._rounds = 0  # of rehearsal
        if self.rehearses:
            self.step = first

    def is_too_early(self, pilot: Recording, target: Target, weights: np.ndarray, error: float, is_stuck: bool) -> bool:
        """For the arrivals of a run to that relative `error`, or for the paths that are still nearing the event."""
        if self.step is None or not self._may_move:
            return self.step is not None and self.rehearses
        if target.level < 0:
            is_nearing = bool(weights @ target.times > _STILL_NEARING * self.step)
            return is_nearing or (is_stuck and log_stopped(pilot.ends) > -np.inf)
        log_mean = log_sum_exp(target.log_weights) - math.log(len(weights))
        return bool(log_late(pilot.ends, self._event.n0, self.step) > log_mean + math.log(_NEGLIGIBLE * error))

    def put_back(self) -> bool:
        """False if it is as late as it may be. A rehearsal stays for a few rounds."""
        before, step = self._event.n0 - 1, self.step or 0
        self._rounds += 1
        if self.rehearses and self._rounds % _REHEARSALS:
            return True
        if step >= before + _LATEST:
            return False
        self.step = before + _LONGER * (step - before)
        if self._event.n1 is not None and 2 * self.step >= self._event.n1:
            self.step = None
        return True
