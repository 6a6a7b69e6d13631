"""Evidence from exploring paths, which switch at random among a ladder of tilts and are judged at every look."""

import functools
from typing import Any

import jax
import numpy as np

from jaxis._checks.evidence import Evidence
from jaxis._checks.weighing import log_weights
from jaxis._cross_entropy.exploring import batch_size
from jaxis._deviations.geometry import Geometry
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._proposals.dynamic import DynamicTilting
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._simulation.running import join, show
from jaxis._simulation.stride_runner import StrideRunner
from jaxis._simulation.strides import Turn
from jaxis._splitting.hits import Hits
from jaxis._splitting.lateness import log_late_in, log_stopped

_NOTABLE = 4.0  # nats: a turn that is this much less likely under the model than it was made is worth naming
_ENOUGH_HITS = 400  # effective ones, which resolve under half of a standard error of 2%
_QUICK = 2e8  # nanoseconds, which are hardly felt beside compiling the kernel
_step_log_ratio = jax.jit(lambda driver, *step: driver.step_log_ratio(*step))


class _Tracer:
    """Keeps the turns of the one path that it sees."""

    def __init__(self) -> None:
        self.turns: list[tuple[int, float, Any]] = []

    def see(self, paths: np.ndarray, fresh: np.ndarray, tape: Turn) -> None:
        for k in np.flatnonzero(tape.moved[:, 0]):
            at = jax.tree.map(lambda leaf, k=k: leaf[k, ..., 0].copy(), tape.position)
            self.turns.append((int(at.time), float(tape.record.surprise[k, 0]), at))


def _story(runner: StrideRunner, key: Array, end: Position, number: int) -> str:
    def where(at: Any) -> str:
        in_chain = isinstance(at.state, np.ndarray) and at.state.dtype.kind == "i" and at.state.ndim == 0
        return show(at.sum, 3, runner.model) + (f" in state {at.state}" if in_chain else "")

    runner.batch(key, number, 1, [tracer := _Tracer()])
    turns = tracer.turns
    stops = [turns[k] for k in sorted({len(turns) * share // 3 - 1 for share in (1, 2, 3)} - {-1})]
    story = "Such a path is at " + ", then at ".join(f"{where(at)} at n = {time}" for time, _, at in stops)
    rarest = max(range(len(turns)), key=lambda k: turns[k][1])
    if len(turns) > 1 and rarest and turns[rarest][1] > _NOTABLE:
        (_, _, before), (time, _, after) = turns[rarest - 1 : rarest + 1]
        story += f"; its rarest move, at n = {time}, is from {where(before)} to {where(after)}"
    return story + "."


class _Passenger:
    """Adds up the ratio of a proposal that has no end-point formula, along paths that it does not drive."""

    def __init__(self, driver: Any, count: int) -> None:
        self.driver, self.log_ratio = driver, np.zeros(count)
        self.before: tuple[Array, Array] | None = None

    def see(self, paths: np.ndarray, fresh: np.ndarray, tape: Turn) -> None:
        for k in range(len(tape.moved)):
            state, s = jax.tree.map(lambda leaf, k=k: leaf[k].copy(), (tape.position.state, tape.position.sum))
            old_state, old = self.before or (state, 0 * s)
            old = np.where(tape.time[k] > 0, old, 0)
            with using(WIDE):
                terms = np.asarray(_step_log_ratio(self.driver, old, tape.time[k], old_state, state, s - old))
            stepped = tape.moved[k] & (tape.time[k] >= 0)
            self.log_ratio[paths[stepped]] += terms[stepped]
            self.before = state, s


def _more_paths(ends: Batch, cost: float) -> int:
    """For enough effective hits, in whole batches like `ends`, where a path costs so little that they are quick."""
    count, effective = len(ends.log_weight), Hits.among(ends).effective
    return count * int(min(_ENOUGH_HITS / effective, _QUICK / (count * cost))) if effective else 0


def from_exploring(
    problem: Problem, geometry: Geometry | None, plan: Plan, ladder: LearnedTilts, key: Array
) -> Evidence:
    """On `plan`, from paths that all follow the `ladder`, and carry the ratio of its policy along."""
    runner = problem.stride_runner(Plan(ladder.exploring(1.0), plan.last))
    runner.refuses_undefined = False  # that is for the run's own paths to say
    count = batch_size(problem, ladder, plan.last)
    if isinstance(plan.proposal, DynamicTilting):
        passengers = [_Passenger(problem.stride_runner(Plan(plan.proposal, None)).driver, count // 2) for _ in range(2)]
        hits = Hits.among(ends := runner.batch(key, 0, count, passengers))
        weights: np.ndarray | None = -np.concatenate([one.log_ratio for one in passengers])[hits.clans]
    else:
        ends = runner.batch(key, 0, count)
        if more := _more_paths(ends, problem.path_cost(ladder, float(ends.position.time.mean()))):
            ends = join([ends, runner.batch(key, count, more)])
        weights = log_weights(geometry, plan.proposal, hits := Hits.among(ends), carried=True)
    late = -np.inf if plan.last is None else log_late_in(problem, ends, plan.last)
    return Evidence("exploring paths", hits, weights, functools.partial(_story, runner, key), late, log_stopped(ends))
