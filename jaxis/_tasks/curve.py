"""`curve`: the probabilities of many nested events, from one set of paths where that is possible."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxis._checks.findings import Findings, examine
from jaxis._checks.neighbours import Neighbour
from jaxis._checks.witnesses import Witnesses
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage, check_event
from jaxis._io.progress import progress_bar, read_progress
from jaxis._laws.base import Model
from jaxis._mixtures.auto import first_cover
from jaxis._mixtures.mixtures import blend
from jaxis._mixtures.pilot import PILOT
from jaxis._numerics.arguments import real
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._proposals.finite import direct
from jaxis._proposals.interface import atoms_of, weighs_ends
from jaxis._sampling.choice import choose
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally, sample, stop_reason_of
from jaxis._sampling.methods import starts_with_straight_paths
from jaxis._sampling.result import Estimate, evidence_of
from jaxis._simulation.budget import FIRST_ROUND, Budget
from jaxis._simulation.clock import Clock, Overdue
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.runner import QueueRunner
from jaxis._simulation.summary import Summary, summarise
from jaxis._tasks.calibrate import check_family
from jaxis._tasks.estimate import budget_of, complete, read_ledger
from jaxis._tracing.external import OutOfCalls

_ANCHOR_GAP = 1.5  # standard deviations between two events whose tilts cover those in between
_PATIENCE = 2**18  # paths without a hit
_CUT_SHORT = ("max_seconds", "interrupted")


def _anchors(points: list[Witnesses], low: int, high: int) -> list[int]:
    """Enough of the events from `low` to `high` that the tilts of those cover the ones between."""
    a, b = (math.sqrt(2 * min(points[k].geometry.survey.floor, 1e12)) for k in (low, high))
    if high - low < 2 or abs(a - b) < _ANCHOR_GAP:
        return [low, high]
    middle = (low + high) // 2
    return _anchors(points, low, middle) + _anchors(points, middle, high)[1:]


def _ends_in_order(easy: QueueRunner, hard: QueueRunner, key: Array) -> bool:
    """Whether no path is decided for the harder event before it is for the easier."""
    at, earlier = (runner.batch(key, 0, PILOT // 2).position for runner in (hard, easy))
    if np.any((at.status == HIT) & (earlier.status != HIT)):
        raise JaxisError(
            "The events are not nested: a path reaches a rarer one without having reached a likelier one. "
            "The threshold must move only the boundary to reach; otherwise call estimate for each threshold."
        )
    return bool(np.all(earlier.time <= at.time))


class _SharedPaths(Sampler):
    """Carries each path through all the `runners`, from the likeliest event on, and reports on the one in `focus`."""

    def __init__(self, runners: dict[int, QueueRunner], key: Array) -> None:
        self.runners, self.focus = runners, next(iter(runners))
        super().__init__(runners[self.focus], key)
        self.tallies = dict.fromkeys(runners, Tally())

    def draw(self, first: int, count: int) -> list[Summary]:
        blocks: dict[int, list[Summary]] = {k: [] for k in self.runners}
        most = self.runners[self.focus].capacity // 4
        for start in range(first, first + count, most):
            batch = self.runner.batch(self.key, start, min(most, first + count - start))
            for k, runner in self.runners.items():
                batch = runner.carry_on(self.key, batch)
                blocks[k].append(summarise(batch.log_weight, batch.position.status, batch.position.time))
        self.tallies = {k: tally.add(blocks[k]) for k, tally in self.tallies.items()}
        return blocks[self.focus]

    def run(self, limits: Limits, progress: bool | None) -> dict[int, str]:
        """Until each event meets a limit, with the same paths for all. Returns why each stopped."""
        met = lambda k: limits.met(self.tallies[k].summary, 0, _PATIENCE)
        stop = ""
        while stop not in _CUT_SHORT and (unmet := [k for k in self.runners if not met(k)]):
            self.focus = unmet[-1]
            stop = sample(self, limits, self.tallies[self.focus], _PATIENCE, lambda _: 0.0, progress)[1]
        return {k: met(k) or stop for k in self.runners}


class _Curve:
    """Fills in `results`, so that whatever stops it leaves those that it has."""

    def __init__(self, points: list[Witnesses], limits: Limits, bar: Any) -> None:
        self.points, self.limits, self.bar = points, limits, bar
        self.clock, self.key = points[0].problem.clock, derive(points[0].key, "paths")
        self.progress = False if bar.disable else None  # a run has a bar of its own only if it is long
        self.plans: dict[int, Plan] = {}
        self.results: dict[int, Estimate] = {}

    def _plan(self, k: int, budget: Budget) -> Plan:
        if k not in self.plans:
            self.plans[k] = choose(self.points[k], budget, progress=self.progress).plan
        return self.plans[k]

    def _keep(self, k: int, result: Estimate) -> None:
        self.bar.update(k not in self.results)
        self.results[k] = result

    def _shared_plan(self, anchors: list[int]) -> Plan | None:
        """The mixture of the anchors' fixed tilts; None if one of them needs another method."""
        mixtures, lasts = [], []
        budget = budget_of(Limits(rel_error=self.limits.rel_error or 0.01), self.clock)
        for k in anchors:
            proposal, last, _ = self._plan(k, budget)
            if not weighs_ends(proposal):
                return None
            mixtures.append(atoms_of(proposal) or first_cover(self.points[k].geometry)[0])
            lasts.append(last)
        return Plan(blend(*((1.0, mixture) for mixture in mixtures)), max(lasts, key=lambda last: last or math.inf))

    def share_paths(self) -> None:
        """For the points that one set of paths under fixed tilts can serve."""
        points, problems = self.points, [witnesses.problem for witnesses in self.points]
        times = {(problem.event.n0, problem.event.n1, problem.event.looks) for problem in problems}
        if not starts_with_straight_paths(problems[0]) or len(times) > 1:
            return
        anchors = sorted(set(_anchors(points, 0, len(points) - 1)))
        if (plan := self._shared_plan(anchors)) is None:
            return
        runners = [runner for problem in problems if isinstance(runner := problem.runner(plan), QueueRunner)]
        first, last = (Tally().add(runners[k].summaries(self.key, 0, PILOT)).summary for k in (0, -1))
        order = list(range(len(points)))[:: 1 if first.log_mean >= last.log_mean else -1]
        pairs = [pair for pair in zip(order, order[1:], strict=False) if set(pair) & set(anchors)]
        if not all(_ends_in_order(runners[easy], runners[hard], self.key) for easy, hard in pairs):
            return
        paths = _SharedPaths({k: runners[k] for k in order}, self.key)
        paths.draw(0, min(FIRST_ROUND, self.limits.paths or FIRST_ROUND))
        try:
            for k in order:  # before the run, so that the checks share its time limit
                points[k].verdict(plan, paths.tallies[k].summary)
            stops = paths.run(self.limits, self.progress)
        except (KeyboardInterrupt, Overdue) as error:
            stops = dict.fromkeys(order, stop_reason_of(error))
        for k, tally in paths.tallies.items():
            summary, is_last_chance = tally.summary, not set(stops.values()).isdisjoint(_CUT_SHORT)
            if is_last_chance or points[k].verdict(plan, summary).paths_needed(summary) <= summary.paths:
                findings = examine(points[k], plan, summary, stops[k])
                self._keep(k, Estimate(tally, findings, plan.proposal, stops[k], plan.dtype.name, self.clock.elapsed))
        if "interrupted" in stops.values():
            raise KeyboardInterrupt

    def _run(self, k: int, among: int) -> None:
        """Goes on with the point's own run, for its share of the time that is left."""
        witnesses = self.points[k]
        tally = evidence_of(self.results[k])[0] if k in self.results else Tally()
        runner = witnesses.problem.runner(self.plans[k])
        runner.clock = Clock((self.clock.seconds - self.clock.elapsed) / among)
        self._keep(k, complete(witnesses, self.plans[k], Sampler(runner, self.key), self.limits, tally, self.progress))
        if self.results[k].stop_reason == "interrupted":
            raise KeyboardInterrupt

    def run_the_rest(self) -> None:
        """Each by itself. Time that the later ones leave goes to those that were cut short."""
        rest, neighbour = [k for k in range(len(self.points)) if k not in self.results], Neighbour()
        for done, k in enumerate(rest):
            if self.results and self.clock.spent():
                return
            self.points[k].problem.ledger.share_among(len(rest) - done)
            if k not in self.plans:
                self.points[k] = Witnesses(self.points[k].problem, self.points[k].key, neighbour)
            plan = self._plan(k, budget_of(self.limits, self.clock, is_narrow=True))
            self._run(k, len(rest) - done)
            neighbour = self.points[k].as_neighbour(plan.proposal)
        short = [k for k in rest if self.results[k].stop_reason == "max_seconds"]
        for done, k in enumerate(short):
            if not self.clock.spent():
                self._run(k, len(short) - done)


def _not_run(problem: Problem, stop: str) -> Estimate:
    more = "calls" if stop == "max_calls" else "time"
    hint = f"The curve was stopped before it came to this threshold; allow more {more}."
    findings = Findings(hint=hint, calls=problem.ledger.count)
    return Estimate(Tally(), findings, direct(problem.model), stop, WIDE.name, 0.0)


def curve(
    model: Model, event_at: Callable[[float], Passage], thresholds: ArrayLike, key: Key,
    *, paths: int | None = None, rel_error: float | None = None, max_seconds: float | None = None,
    progress: bool | None = None, max_calls: int | None = None,
) -> list[Estimate]:  # fmt: skip
    """An `Estimate` of `event_at(threshold)` for each threshold, each with checks of its own.

    Where fixed tilts serve and the threshold moves a boundary, each path runs to the easiest boundary and then on to
    the next, so the events must be nested. Otherwise, as when it moves the horizon, each point has a run of its own,
    and learned tilts start from those of its neighbour. A point stops after `paths`, or at `rel_error`; with no limit,
    at 1%. The errors are correlated.

    `max_seconds` and `max_calls` are for the whole curve, and a point's `calls` count those of the points before it.
    A point that they or an interrupt leave unrun has no paths, and a warning.

    >>> ruin = jx.curve(jx.Exponential(5.0) - jx.Exponential(3.0), jx.Ruin, [1, 5, 10], key=0)
    >>> [f"{point.probability:.0e}" for point in ruin]
    ['8e-02', '3e-05', '1e-09']
    """
    words, limits, progress = key_words(key), Limits.read(paths, rel_error, max_seconds), read_progress(progress)
    check_family(event_at)
    values, position = np.unique(real("thresholds", thresholds, (1,)), return_inverse=True)
    first = Problem(model, event_at(float(values[0])), clock=Clock(limits.max_seconds), ledger=read_ledger(max_calls))
    stop = "max_seconds"
    points = [Witnesses(first.with_event(check_event(event_at(float(value)))), words) for value in values]
    with progress_bar(progress, total=len(points), unit=" points") as bar:
        found = _Curve(points, limits, bar)
        try:
            found.share_paths()
            found.run_the_rest()
        except (KeyboardInterrupt, Overdue, OutOfCalls) as error:
            if not found.results:
                raise
            stop = stop_reason_of(error)
    results = [found.results.get(k) or _not_run(first, stop) for k in range(len(points))]
    warn(tuple(dict.fromkeys(sentence for result in results for sentence in result.warnings)))
    return [results[k] for k in position]
