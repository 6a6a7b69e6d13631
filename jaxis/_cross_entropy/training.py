"""Training learned tilts by the cross-entropy method, from no tilt at all to a policy that hits at will.

The first fit is to the particles of splitting. Each round then runs a pilot of the policy, and fits it to the turns of
the pilot's hits together with those of the particles, so that no way in is forgotten. The rounds end once another would
cost more than it saves the run.

On a horizon of thousands of steps the climb to the event is too small a part of a path for a fit to find it. So where
the event can arrive at any time, the policy is first rehearsed on shorter ones, which ask for nearly the same.

No clock is read unless the call has a time limit, so a key fixes the result.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxis._cross_entropy.capacity import free_weights, paths_after_misses
from jaxis._cross_entropy.exploring import Explorer, batch_size
from jaxis._cross_entropy.fitting import (
    UPDATES,
    Sample,
    fit,
    fit_scaling,
    fresh_network,
    prepared,
    rate_scale,
    restart_idle,
)
from jaxis._cross_entropy.pilots import RUN_SHARE, Target, choose_target, forecast_run, pooled, sample_of, tempered
from jaxis._cross_entropy.recording import Recording, record
from jaxis._cross_entropy.teaching import ensemble_for, lesson_of
from jaxis._io.progress import progress_bar
from jaxis._numerics.memory import release_freed
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.budget import USUAL_ERROR, Budget, Forecast
from jaxis._simulation.problem import Plan
from jaxis._simulation.rule import EXPIRED, HIT
from jaxis._splitting.ensemble import FEW_TURNS, Ensemble
from jaxis._splitting.horizon import is_too_early, may_put_back, past_returns, put_back, rehearsal_last

_PILOT_SHARE = 0.3
_WIDE_SHARE = 0.1  # of a component's weight that goes to its twin
# Slips in a path of the greatest length: a few hundred in a pilot, so that a short path is tried at each of its steps.
# A path has none with a chance of at least 0.9, so they add at most a ninth to the second moment.
_SLIPS = 0.1
_ROUNDS = (4, 24)  # the fewest and the most that learn from hits
_MOST_CLIMBS = 60  # rounds that learn from a level short of the event
_PATIENCE = 3  # rounds without progress
_PROGRESS = 0.9  # the factor on the variance that counts as progress
_WORSE, _SAME_MEAN = 10.0, 0.02  # a factor on the variance, and nats on the probability
_POOLED = 3  # pilots whose turns are fitted together, which quiets the fit and keeps seldom seen ways in mind
_FEWEST_TEACHERS = 4  # clans of particles
_TEACHERS = (40, 200)  # and the range of those that are wanted, which are 1 / the relative error
_ROUGHLY = 2.0  # the error to which the teacher's horizon is right, since a pilot has far more hits to refine it by
_TAUGHT_SHARE = 0.15  # the least that the particles have in a fit
_REHEARSALS = 3  # rounds on each shorter horizon, at most
_MOST_THRIFT = 2.0  # times the usual error, beyond which pilots get no smaller
_LATE = 0.75  # of a horizon: a mean time of arrival that shows the event to need all the time there is
_STILL_NEARING = 0.6  # of the last step: the mean time at which the nearest paths peak, if more time would help them
_RATES = (0.01, 0.003)  # of Adam: while the weights are tempered, and afterwards
_TIMED_ERROR = 0.003  # assumed of a run that is limited only by paths or by time
_FIT_COST = 2e8  # nanoseconds
_TEACHING_TIME = 0.35  # of a time limit, after which the teacher makes do with the particles that it has
_DESIGN_TIME = (0.6, 0.75)  # the share of a time limit that training may use; and while no forecast is reliable
_PILOTS_TO_FINISH = 5  # the time of one more round, of the checks and of a first round of paths
_LEAST_SECONDS = 2.5  # that the first rounds get once all is compiled, however late it is


class Trained(NamedTuple):
    tilts: LearnedTilts
    expected: Forecast | None  # None if no pilot reached the event
    history: list[float]  # the relative variance of a path in each round that did

    @property
    def plan(self) -> Plan:
        return Plan(self.tilts, int(self.tilts.last) or None)


class _Trainer:
    def __init__(
        self, explorer: Explorer, key: Array, budget: Budget, start: LearnedTilts | None, optimizer: Any, after: int
    ) -> None:
        self.explorer, self.problem, self.key, self.budget, self.after = explorer, explorer.problem, key, budget, after
        self.rng, self.given_optimizer, self.state = np.random.default_rng(key), optimizer, None
        self.is_new, self.last = start is None, past_returns(self.problem, explorer.first_last())
        if start is not None and may_put_back(self.problem, self.last):
            self.last = max(int(start.last), self.last or 0)
        self.error = min(budget.rel_error or _TIMED_ERROR, USUAL_ERROR)
        self.taught: Sample | None = None
        self.rehearses, self.rehearsals = False, 0
        blank = explorer.blank
        self.tilts = start or blank._replace(network=fresh_network(blank.network, blank.components, self.rng))
        self.steps: float | None = None  # of a path in the last pilot
        self.pilot_seconds = 0.0
        self.compiled_at: float | None = None
        self.samples: list[Sample] = []
        self.history: list[Forecast] = []
        self.levels: list[float] = []
        self.fits_since_scaling = 0 if start is None else math.inf

    def _ready(self, number: object) -> None:
        """A fresh ladder, for paths that stop at the last step."""
        self.tilts = self.explorer.refitted(self.tilts, self.last, derive(self.key, "ladder", number))
        self.tilts = self.tilts._replace(slip=np.float64(_SLIPS / self.problem.turns(self.tilts.leap, self.last)))
        if self.rehearses:  # one clock throughout, so that the policy carries over
            self.tilts = self.tilts._replace(horizon=np.int32(self.problem.event.n1 or 0))

    def teach(self) -> None:
        """Fits the policy to the particles of splitting, if they reach the event."""
        if self.is_new and (short := rehearsal_last(self.problem, self.tilts.leap)) is not None:
            self.last, self.rehearses = short, True
        while self.problem.turns(self.tilts.leap, self.last) > FEW_TURNS:
            self._ready("teach")
            key = derive(self.key, "teach")
            ensemble = ensemble_for(self.problem, self.tilts, self.last, key, time_share=_TEACHING_TIME)
            has_hits = bool(len(ensemble.hits.clans))
            if self.rehearses and not (has_hits and ensemble.guess.turns < _LATE * (self.last or 0)):
                self.last, self.rehearses = self.explorer.first_last(), False
            elif not has_hits:
                return
            elif self._outlasts(ensemble, _ROUGHLY) and not self.is_out_of_time(0):
                self.last = put_back(self.problem.event, self.last)
            else:
                self._learn_from(ensemble)
                return

    def _outlasts(self, ensemble: Ensemble, error: float) -> bool:
        """Whether its arrivals go on after the last step, to that error."""
        return not self.rehearses and is_too_early(self.problem, self.last, ensemble.paths, error)

    def _learn_from(self, ensemble: Ensemble) -> None:
        """A first lesson is dropped if its horizon is put back, so the fewest teachers then do."""
        is_passing = self.is_new and self._outlasts(ensemble, self.error)
        wanted = 0 if is_passing else 1 / (self.budget.rel_error or self.error)
        ensemble.grow(np.clip(wanted, *_TEACHERS), _TEACHING_TIME)
        lesson = lesson_of(ensemble, self.tilts, self.after)
        if lesson is not None and lesson.paths >= _FEWEST_TEACHERS:
            self.taught = lesson
            self._fit(lesson, at_event=True, power=1.0, updates=None)

    def rehearsal_goes_on(self, expected: Forecast | None) -> bool:
        """Counts a round on a short horizon, and lengthens it once the policy is good there, or after a few."""
        if not self.rehearses or self.last is None:
            return False
        self.rehearsals += 1
        if self.rehearsals == _REHEARSALS or (expected and expected.reliable and expected.relative_variance < 1):
            self.last, self.steps = put_back(self.problem.event, self.last), 2 * (self.steps or 0)
            self.samples, self.taught, self.rehearsals = [], None, 0
        return True

    def pilot(self, number: int) -> tuple[Recording, np.ndarray]:
        last = self.last
        self._ready(number)
        self.tilts = self.tilts.exploring(1.0 if self.is_new and self.state is None else _PILOT_SHARE)
        runner = self.problem.stride_runner(Plan(self.tilts, last))
        # A rough run repays only small pilots, at least until a few of them have not sufficed.
        roughness = min((self.budget.rel_error or 0) / USUAL_ERROR, _MOST_THRIFT)
        thrift = max(roughness**2, 1) if len(self.samples) < _POOLED else 1
        count = batch_size(self.problem, self.tilts, last, self.steps, thrift)
        began = self.problem.clock.elapsed
        pilot = record(runner, derive(self.key, "pilot", number), count)
        self.pilot_seconds = self.problem.clock.elapsed - began
        release_freed()
        self.steps = float(pilot.ends.position.time.mean())
        return pilot, (pilot.ends.position.status == HIT) & (pilot.ends.position.time > self.after)

    def needs_longer_paths(self, pilot: Recording, target: Target, weights: np.ndarray) -> bool:
        """For the late arrivals, or for the paths that are still nearing the event. If so, puts the last step back."""
        if target.level == 0:
            is_early = is_too_early(self.problem, self.last, pilot.ends, self.error)
        else:
            is_nearing = weights @ target.times > _STILL_NEARING * (self.last or math.inf)
            is_early = is_nearing or (self.is_stuck() and (pilot.ends.position.status == EXPIRED).any())
        if not (is_early and may_put_back(self.problem, self.last)):
            return False
        self.last, self.steps = put_back(self.problem.event, self.last), 2 * (self.steps or 0)
        self.samples, self.taught, self.fits_since_scaling = [], None, 0
        return True

    def is_out_of_time(self, rounds: int, expected: Forecast | None = None) -> bool:
        clock = self.problem.clock
        has_room = clock.elapsed + _PILOTS_TO_FINISH * self.pilot_seconds < clock.seconds
        if has_room and not clock.spent(_DESIGN_TIME[expected is not None and not expected.reliable]):
            return False
        if self.compiled_at is None:
            return clock.elapsed > 2 * clock.seconds
        return rounds >= _ROUNDS[0] or clock.elapsed > self.compiled_at + _LEAST_SECONDS

    def is_stuck(self) -> bool:
        return len(self.levels) > _PATIENCE and max(self.levels[-_PATIENCE:]) <= max(self.levels[:-_PATIENCE])

    def is_done(self, expected: Forecast, rounds: int, pilot_cost: float) -> bool:
        """Once a round would cost more than it saves, or rounds no longer help."""
        if rounds < (_ROUNDS[0] if self.is_new and self.taught is None else 1):
            return False
        is_cheap = expected.reliable and self.budget.nanoseconds(expected) < 2 * (pilot_cost + _FIT_COST)
        return rounds >= _ROUNDS[1] or is_cheap or has_stalled(self.history[-rounds:])

    def learn(self, pilot: Recording, target: Target, weights: np.ndarray, power: float, updates: int | None) -> None:
        sample, settled = sample_of(pilot, target, weights), target.level == 0 and power > 0.5
        if not len(sample.chances):
            return
        self.samples = [*self.samples[1 - _POOLED :], sample] if settled and self.fits_since_scaling > 1 else [sample]
        samples, shares = self.samples, np.full(len(self.samples), 1 / len(self.samples))
        if self.taught is not None:
            own = sum(sample.paths for sample in samples) * power * (target.level == 0)
            share = float(np.clip(self.taught.paths / (self.taught.paths + own), _TAUGHT_SHARE, 0.5))
            samples, shares = [*samples, self.taught], np.append((1 - share) * shares, share)
        sample = pooled(samples, shares)
        if self.taught is not None and target.level < 0:
            sample = sample._replace(paths=paths_after_misses(sample.paths, len(self.levels)))
        self._fit(sample, target.level == 0, power, updates)

    def _fit(self, sample: Sample, at_event: bool, power: float, updates: int | None) -> None:
        check = self.problem.clock.watch("training")
        # Narrowing while the level still moves would stall the climb.
        narrows, settled = at_event and power > 0.1, at_event and power > 0.5
        tilts = self.tilts._replace(wide_share=np.float64(_WIDE_SHARE if narrows else 1))
        if self.fits_since_scaling < 2 or not at_event:
            tilts = tilts._replace(scaling=fit_scaling(sample, self.rng))
        self.fits_since_scaling += at_event
        if self.is_new and self.state is None:  # random weights that stay fixed would only add noise
            first = tilts.network.first * free_weights(tilts, sample.turns, sample.paths, sample.length).first
            tilts = tilts._replace(network=tilts.network._replace(first=first))
        tilts = restart_idle(tilts, sample, self.rng)
        # The errors of a long path's tilts add up, so its fit takes more and smaller steps.
        updates = updates or UPDATES * int(np.clip(math.sqrt(sample.length) / 3, 3, 16))
        rate = _RATES[settled and len(self.samples) > 1] * np.clip((100 / sample.length) ** 0.25, 0.3, 3)
        rates = rate * rate_scale(tilts) * np.cos(np.linspace(0, math.pi / 2, updates, endpoint=False)) ** 2
        optimizer = prepared(self.given_optimizer)
        self.state = optimizer.init(tilts.network) if self.state is None else self.state
        rates = rates if self.given_optimizer is None else np.ones(updates)
        self.tilts, self.state = fit(tilts, optimizer, self.state, sample, rates, self.rng, check)
        self.compiled_at = self.compiled_at or self.problem.clock.elapsed


def has_stalled(pilots: list[Forecast]) -> bool:
    """Whether the last few rounds have gained nothing on those before them.

    Pilots that are too small to measure the variance still measure the divergence, which is what a fit lowers.
    """
    if len(pilots) <= 2 * _PATIENCE:
        return False
    if pilots[-1].reliable:
        losses = [one.relative_variance for one in pilots]
    elif any(one.reliable for one in pilots[-_PATIENCE:]):
        return False
    else:
        losses = [math.exp(one.divergence) for one in pilots]
    least = min(losses[-_PATIENCE:])
    return least > _PROGRESS * min(losses[:-_PATIENCE]) and losses[-1] < 2 * least


def _has_worsened(best: tuple[LearnedTilts, Forecast], last: tuple[LearnedTilts, Forecast]) -> bool:
    """Whether the last fit made things far worse, without its pilot finding probability that the best had missed."""
    (tilts, good), (final, bad) = best, last
    return (
        bool(tilts.last == final.last) and bad.work > _WORSE * good.work and bad.log_mean < good.log_mean + _SAME_MEAN
    )


def train(
    explorer: Explorer, key: Array, budget: Budget, *, start: LearnedTilts | None = None, optimizer: Any = None,
    schedule: Sequence[int] = (), after: int = 0, progress: bool | None = None, taught: bool = False,
) -> Trained:  # fmt: skip
    """Trains from `start`, or from nothing, for as long as a run of `budget` repays it, or by a `schedule`
    of the optimiser's updates in each round.

    Only hits later than the step `after` count. The tilts that are returned are ones that a pilot judged. A new
    policy is taught by splitting, and one from `start` only if it is to be `taught` again.
    """
    trainer, expected, learned = _Trainer(explorer, key, budget, start, optimizer, after), None, 0
    best: tuple[LearnedTilts, Forecast] | None = None
    with progress_bar(progress, desc="training", unit=" rounds") as bar:
        if start is None or taught:
            trainer.teach()
        for number in range(_MOST_CLIMBS + len(schedule) + 2 * _ROUNDS[1]):
            pilot, hit = trainer.pilot(number)
            judged = trainer.tilts
            expected = forecast_run(explorer, judged, pilot, hit) if hit.any() else None
            target = choose_target(pilot, hit, float(judged.share), after)
            weights, power = tempered(target.log_weights) if np.isfinite(target.log_weights).any() else (hit * 0.0, 0.0)
            if target.level < 0:
                trainer.levels.append(target.level if weights.any() else -math.inf)
            elif expected is not None:
                learned += 1
                trainer.history.append(expected)
                bar.set_postfix_str(f"relative variance {expected.relative_variance:.3g}", refresh=False)
                if expected.reliable and (best is None or best[0].last != judged.last or expected.work < best[1].work):
                    best = judged, expected
            bar.update()
            if trainer.is_out_of_time(learned, expected):
                break
            if trainer.rehearsal_goes_on(expected) or trainer.needs_longer_paths(pilot, target, weights):
                learned, trainer.levels = min(learned, _ROUNDS[0] - 2), []
            elif target.level < 0 or expected is None:
                if trainer.is_stuck() and not hit.any() or len(trainer.levels) >= _MOST_CLIMBS:
                    break
            elif learned > len(schedule) if schedule else trainer.is_done(expected, learned, expected.cost * len(hit)):
                break
            trainer.learn(pilot, target, weights, power, schedule[max(learned, 1) - 1] if schedule else None)
    if best is not None and expected is not None and _has_worsened(best, (judged, expected)):
        judged, expected = best
    if trainer.rehearses and judged.last:  # the time ran out
        judged, expected = explorer.refitted(judged, None, key), None
    history = [one.relative_variance for one in trainer.history]
    return Trained(judged.exploring(RUN_SHARE if trainer.state is not None or start else 1.0), expected, history)
