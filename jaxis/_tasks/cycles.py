"""Rare events per visit home, as in recurrent multilevel splitting (Bisewski, Crommelin and Rojas-Nandayapa, 2019).

By Kac's formula, the long-run rate of anything is the rate of the visits home times its mean over a cycle, which starts
from the stationary law at home and ends at the next visit. A plain run gives the first factor and a sample of that law.
Tilts or splitting lead a cycle to the event, and from there it goes home under the model itself.

Every start belongs to one of the independent plain chains. The error is the scatter among those, and so counts the
noise of the rate, of the sample of starts and of the cycles together.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxis._checks.witnesses import Witnesses
from jaxis._long_run.plain import HOME, LANES, OUTSIDE, Chains
from jaxis._long_run.restarts import STARTS, cycle_problem, own_position, start_rows
from jaxis._long_run.survey import SLOW, UNSTIRRED, Survey
from jaxis._numerics.pytree import Array
from jaxis._sampling.limits import Limits
from jaxis._simulation.clock import Overdue
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.problem import Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.summary import Summary
from jaxis._tasks.averaging import Averager
from jaxis._tasks.estimate import make_plan

_STALE = 1.3  # the variance over that of the cycles alone, at which the plain run is carried on for fresh starts
_MOST_WINDOWS = 16  # that are added at once


class Rate(NamedTuple):
    """Per unit of time outside the event: of the cycles that reach it, or of the time that they spend in it."""

    log_value: float
    rel_error: float
    steps: float  # of a cycle, until it reaches the event
    paths: int
    stop_reason: str
    warnings: tuple[str, ...]
    checks: tuple[str, ...]


class _Cycles(Averager):
    def __init__(self, survey: Survey, key: Array, limits: Limits, progress: bool | None) -> None:
        self.survey, self.windows, self.stayed = survey, 0, 0.0
        self.entered: Chains | None = None  # the latest cycles, where they reached the event
        self.sums, self.counts, self.steps = np.zeros(LANES), np.zeros(LANES), 0.0
        witnesses = Witnesses(self._restart(), key)
        plan = make_plan(witnesses, None, limits, progress, for_means=True)
        super().__init__(witnesses, plan, self._stay, 1, limits)

    def _restart(self) -> Problem:
        plain, (visits, chains) = self.survey.plain, self.survey.measure()
        outside = np.arange(len(chains)) if plain.stops else np.flatnonzero(~plain.is_inside(visits))
        rows = plain.rng.permutation(outside)[:STARTS]
        self.chains, self.windows = chains[rows], self.windows + 1
        return cycle_problem(plain.problem, plain.home, visits.take(rows).at)

    def _stay(self, at: Position) -> np.ndarray:
        """The time in the event from each of its states until home; 1 where the event ends the process."""
        survey = self.survey
        if survey.plain.stops or survey.doubt or not len(at.time):
            return np.ones((1, len(at.time)))
        self.entered = Chains.starting(own_position(at))
        ends = survey.plain.run(self.entered, survey.patience, homing=OUTSIDE)
        if np.any(ends.at.status != HOME):
            survey.doubt = SLOW
        survey.longest = np.maximum(survey.longest, ends.account.longest_steps)
        self.stayed += ends.account.inside.sum()
        return ends.account.inside[None]

    def note(self, batch: Batch, weights: np.ndarray, values: np.ndarray) -> None:
        chains = self.chains[start_rows(batch)]
        self.sums += np.bincount(chains, values[0], LANES)
        self.counts += np.bincount(chains, minlength=LANES)
        self.steps += weights @ np.where(batch.position.status == HIT, batch.position.time, 0)

    def _variances(self) -> tuple[float, float]:
        """Relative: of the rate, and of the mean over the cycles were their starts independent."""
        account, means = self.survey.account, self.means()
        shares = [part / part.sum() for part in (self.sums, self.counts, account.visits, account.time - account.inside)]
        own = float(means.total_error[0] / means.value[0]) ** 2
        return max(float(np.sum((shares[0] - shares[1] + shares[2] - shares[3]) ** 2)), own), own

    def excess(self) -> float:
        return self._variances()[0] / self.precision**2

    def wanted(self, summary: Summary) -> float:
        if self.survey.doubt:
            return 0.0
        wanted = super().wanted(summary)
        if summary.hits and wanted > summary.paths and (both := self._variances())[0] > _STALE * both[1]:
            for _ in range(min(self.windows, _MOST_WINDOWS) - 1):
                self.survey.measure()
            self.runner, self.windows = self._restart().runner(self.plan), 2 * self.windows
            return min(wanted, 2.0 * summary.paths)
        return wanted

    def rate(self, progress: bool | None) -> Rate:
        found, account = self.run(progress), self.survey.account
        if not found.hits:
            return Rate(-math.inf, math.inf, 0.0, found.paths, found.stop_reason, found.warnings, found.checks)
        variance, (means, objections) = self._variances()[0], self.conclude("the times spent in the event")
        if self.entered is not None and not self.survey.doubt:
            try:
                self.survey.stir((math.inf, self.stayed), self.precision, self.entered)
            except Overdue:
                objections += (UNSTIRRED,)
        error = max(math.sqrt(variance), float(means.total_error[0] / means.value[0]))
        visits = self.survey.account.visits.sum() / np.sum(account.time - account.inside)
        steps = self.steps / self.moments.count / self.moments.mean[0]
        log_value = self.summary.log_mean + math.log(means.value[0] * visits)
        return Rate(log_value, error, steps, found.paths, found.stop_reason, found.warnings or objections, found.checks)


def rate_by_cycles(survey: Survey, key: Array, limits: Limits, progress: bool | None) -> Rate:
    """The `survey` must have settled. It may come to a `doubt` on the way, and the rate is then worthless."""
    return _Cycles(survey, key, limits, progress).rate(progress)
