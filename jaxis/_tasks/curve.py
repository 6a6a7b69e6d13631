"""`curve`: the probabilities of many nested events, from one set of paths."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxis._checks.findings import examine
from jaxis._checks.neighbours import Neighbour
from jaxis._checks.witnesses import Witnesses
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage, check_event
from jaxis._laws.base import Model
from jaxis._mixtures.auto import first_cover
from jaxis._mixtures.mixtures import blend
from jaxis._mixtures.pilot import PILOT
from jaxis._numerics.arguments import real
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._proposals.interface import atoms_of, weighs_ends
from jaxis._sampling.choice import choose
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally
from jaxis._sampling.result import Estimate
from jaxis._simulation.budget import Budget
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.runner import QueueRunner
from jaxis._simulation.summary import Summary, summarise
from jaxis._tasks.calibrate import check_family
from jaxis._tasks.estimate import complete

_ANCHOR_GAP = 1.5  # standard deviations between two events whose tilts cover those in between
_PATIENCE = 2**18  # paths without a hit


def _anchors(points: list[Witnesses], low: int, high: int) -> list[int]:
    """Enough of the events from `low` to `high` that the tilts of those cover the ones between."""
    a, b = (math.sqrt(2 * min(points[k].geometry.survey.floor, 1e12)) for k in (low, high))
    if high - low < 2 or abs(a - b) < _ANCHOR_GAP:
        return [low, high]
    middle = (low + high) // 2
    return _anchors(points, low, middle) + _anchors(points, middle, high)[1:]


def _shared_plan(anchors: list[Witnesses], budget: Budget) -> Plan | None:
    """The mixture of the anchors' fixed tilts; None if one of them needs learned ones."""
    mixtures, lasts = [], []
    for witnesses in anchors:
        proposal, last, _ = choose(witnesses, budget).plan
        if not weighs_ends(proposal):
            return None
        mixtures.append(atoms_of(proposal) or first_cover(witnesses.geometry)[0])
        lasts.append(last)
    return Plan(blend(*((1.0, mixture) for mixture in mixtures)), max(lasts, key=lambda last: last or math.inf))


def _ends_in_order(easy: QueueRunner, hard: QueueRunner, key: Array) -> bool:
    """Whether no path is decided for the harder event before it is for the easier."""
    at, earlier = (runner.batch(key, 0, PILOT // 2).position for runner in (hard, easy))
    if np.any((at.status == HIT) & (earlier.status != HIT)):
        raise JaxisError(
            "The events are not nested: a path reaches a rarer one without having reached a likelier one. "
            "The threshold must move only the boundary to reach; otherwise call estimate for each threshold."
        )
    return bool(np.all(earlier.time <= at.time))


def _from_shared_paths(points: list[Witnesses], limits: Limits) -> dict[int, Estimate]:
    """The points that one set of paths under fixed tilts can serve."""
    events, key = [witnesses.problem.event for witnesses in points], derive(points[0].key, "paths")
    if not points[0].problem.has_tilts or len({(event.n0, event.n1, event.looks) for event in events}) > 1:
        return {}
    anchors = sorted(set(_anchors(points, 0, len(points) - 1)))
    if (plan := _shared_plan([points[k] for k in anchors], Budget(limits.rel_error or 0.01))) is None:
        return {}
    runners = [runner for witnesses in points if isinstance(runner := witnesses.problem.runner(plan), QueueRunner)]
    first, last = (Tally().add(runners[k].summaries(key, 0, PILOT)).summary for k in (0, -1))
    order = list(range(len(points)))[:: 1 if first.log_mean >= last.log_mean else -1]
    pairs = [(easy, hard) for easy, hard in zip(order, order[1:], strict=False) if easy in anchors or hard in anchors]
    if not all(_ends_in_order(runners[easy], runners[hard], key) for easy, hard in pairs):
        return {}
    summaries = [Summary()] * len(points)
    while not all(stops := [limits.met(summary, 0, _PATIENCE) for summary in summaries]):
        done = summaries[0].paths
        batch = runners[order[0]].batch(
            key, done, int(min(runners[0].capacity // 4, (limits.paths or math.inf) - done))
        )
        for k in order:
            batch = runners[k].carry_on(key, batch)
            summaries[k] = summaries[k].merge(summarise(batch.log_weight, batch.position.status, batch.position.time))
    findings = {k: examine(points[k], plan, summaries[k]) for k in anchors}
    nearest = lambda k: findings[min(anchors, key=lambda anchor: abs(anchor - k))]
    seconds = points[0].problem.clock.elapsed
    return {
        k: Estimate(Tally(summary), nearest(k), plan.proposal, str(stops[k]), plan.dtype.name, seconds)
        for k, summary in enumerate(summaries)
        if points[k].verdict(plan, summary).paths_needed(summary) <= summary.paths
    }


def curve(
    model: Model, event_at: Callable[[float], Passage], thresholds: ArrayLike, key: Key,
    *, paths: int | None = None, rel_error: float | None = None,
) -> list[Estimate]:  # fmt: skip
    """An `Estimate` of `event_at(threshold)` for each threshold.

    Where fixed tilts serve and the threshold moves a boundary, each path runs to the easiest boundary and then on to
    the next, so the events must be nested. Otherwise, as when it moves the horizon, each point has a run of its own,
    and learned tilts start from those of its neighbour. A point stops after `paths`, or at `rel_error`; with neither,
    at 1%. The errors are correlated.

    >>> ruin = jx.curve(jx.Exponential(5.0) - jx.Exponential(3.0), jx.Ruin, [1, 5, 10], key=0)
    >>> [f"{point.probability:.0e}" for point in ruin]
    ['8e-02', '3e-05', '1e-09']
    """
    words, limits = key_words(key), Limits.read(paths, rel_error, None)
    check_family(event_at)
    values, position = np.unique(real("thresholds", thresholds, (1,)), return_inverse=True)
    first = Problem(model, event_at(float(values[0])))
    points = [Witnesses(first.with_event(check_event(event_at(float(value)))), words) for value in values]
    results = _from_shared_paths(points, limits)
    neighbour = Neighbour()
    for k, witnesses in enumerate(points):
        if k not in results:
            witnesses = Witnesses(witnesses.problem, words, neighbour)
            plan = choose(witnesses, Budget(limits.rel_error, limits.paths)).plan
            sampler = Sampler(witnesses.problem.runner(plan), derive(words, "paths"))
            results[k] = complete(witnesses, plan, sampler, limits, Tally())
            neighbour = witnesses.as_neighbour(plan.proposal)
    warn(tuple(dict.fromkeys(sentence for result in results.values() for sentence in result.warnings)))
    return [results[k] for k in position]
