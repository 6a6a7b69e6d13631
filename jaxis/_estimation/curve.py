"""`curve`: the probabilities of many nested events, from one set of paths."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxis._design.auto import Demand, design, first_cover
from jaxis._design.geometry import Geometry
from jaxis._design.pilot import PILOT, blend
from jaxis._errors import JaxisError, warn
from jaxis._estimation.calibrate import check_family
from jaxis._estimation.diagnostics import examine
from jaxis._estimation.limits import Limits
from jaxis._estimation.result import Estimate
from jaxis._estimation.sampling import Tally
from jaxis._events import Passage, check_event
from jaxis._models.base import Model
from jaxis._numerics.arguments import real
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive, key_words
from jaxis._proposals.finite import FiniteMixture
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import HIT, RUNNING
from jaxis._simulation.runner import Runner
from jaxis._simulation.summary import Summary, summarise


def _anchors(problem_at: Callable[[int], Geometry], low: int, high: int) -> list[int]:
    """Enough of the events from `low` to `high` that the tilts of those cover the ones between."""
    a, b = (math.sqrt(2 * min(problem_at(k).survey.floor, 1e12)) for k in (low, high))
    if high - low < 2 or abs(a - b) < 1.5:
        return [low, high]
    middle = (low + high) // 2
    return _anchors(problem_at, low, middle) + _anchors(problem_at, middle, high)[1:]


def _finite_design(problem: Geometry, key: Array, rel_error: float | None) -> FiniteMixture:
    proposal = design(problem, key, Demand(rel_error or 0.01))
    return proposal if isinstance(proposal, FiniteMixture) else first_cover(problem)[0]


def _carry_on(runner: Runner, key: Array, batch: Batch) -> Batch:
    """Paths that the last event stopped, taken to where this one stops them."""
    status = runner.judge(batch.position)
    batch = batch._replace(position=batch.position._replace(status=status))
    if len(rows := np.flatnonzero(status == RUNNING)):
        moved = runner.resume(key, jax.tree.map(lambda leaf: leaf[..., rows], batch))
        jax.tree.map(lambda whole, part: whole.__setitem__((..., rows), part), batch, moved)
    return batch


def _check_nested(easy: Runner, hard: Runner, key: Array) -> None:
    at = hard.batch(key, 0, PILOT // 2).position
    earlier = easy.batch(key, 0, PILOT // 2).position
    hit = at.status == HIT
    if np.any(hit & (earlier.status != HIT)) or np.any(earlier.time > at.time):
        raise JaxisError(
            "The events are not nested: a path reaches a rarer one without having reached a likelier one. "
            "The threshold must move only the boundary to reach; otherwise call estimate for each threshold."
        )


def curve(
    model: Model, event_at: Callable[[float], Passage], thresholds: Any, key: Any,
    *, paths: int | None = None, rel_error: float | None = None,
) -> list[Estimate]:  # fmt: skip
    """An `Estimate` of `event_at(threshold)` for each threshold, all from the same paths.

    Each path runs to the easiest boundary and then on to the next, so the events must be nested. The run stops
    after `paths`, or when every estimate has met `rel_error`; with neither, at 1%. The errors are correlated.

    >>> ruin = jx.curve(jx.Exponential(5.0) - jx.Exponential(3.0), jx.Ruin, [1, 5, 10], key=0)
    >>> [f"{point.probability:.0e}" for point in ruin]
    ['8e-02', '3e-05', '1e-09']
    """
    began, key, limits = time.monotonic(), key_words(key), Limits.read(paths, rel_error, None)
    check_family(event_at)
    values, position = np.unique(real("thresholds", thresholds, (1,)), return_inverse=True)
    events = [check_event(event_at(float(value))) for value in values]
    problems: dict[int, Geometry] = {}
    problem_at = lambda k: problems.get(k) or problems.setdefault(k, Geometry(model, events[k], dtype="float64"))
    anchors = sorted(set(_anchors(problem_at, 0, len(values) - 1)))
    proposal = blend(*((1.0, _finite_design(problem_at(k), derive(key, k), limits.rel_error)) for k in anchors))
    widest = max(problems.values(), key=lambda problem: problem.horizon.last or 0)
    runners, key = [widest.runner(proposal, event) for event in events], derive(key, "paths")
    ends = [Tally().add(runners[k].summaries(key, 0, PILOT)).summary for k in (0, -1)]
    order = list(range(len(values)))[:: 1 if ends[0].log_mean >= ends[1].log_mean else -1]
    for easy, hard in zip(order, order[1:], strict=False):
        if easy in anchors or hard in anchors:
            _check_nested(runners[easy], runners[hard], key)
    summaries = [Summary()] * len(values)
    while not all(stops := [limits.met(summary, 0, 2**18) for summary in summaries]):
        done = summaries[0].paths
        count = min(runners[0].capacity // 4, (limits.paths or math.inf) - done)
        batch = runners[order[0]].batch(key, done, int(count))
        for k in order:
            batch = _carry_on(runners[k], key, batch)
            summaries[k] = summaries[k].merge(summarise(batch.log_weight, batch.position.status, batch.position.time))
    findings = {
        k: examine(problem_at(k), proposal, summaries[k], key)._replace(last=widest.horizon.last) for k in anchors
    }
    nearest = lambda k: findings[min(anchors, key=lambda anchor: abs(anchor - k))]
    seconds = time.monotonic() - began
    results = [
        Estimate(Tally(s), nearest(k), proposal, str(stops[k]), "float64", seconds) for k, s in enumerate(summaries)
    ]
    warn(tuple(dict.fromkeys(sentence for result in results for sentence in result.warnings)))
    return [results[k] for k in position]
