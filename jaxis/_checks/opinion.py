"""The second opinion: what exploring paths show of the probability that a proposal misses.

A sample cannot show a part of the event that it never visits. So other paths are drawn, which share no assumption
with the proposal, and weighed twice: v = dP/dE under the law E that drew them, and w = dP/dQ under the proposal. For
any set H of paths in the event, the mean of v over H estimates P(H), and the mean of v / w estimates Q(H).

Take the paths in order of falling w, until their probability is half of the run's standard error. The run has
measured the event only if it can expect a few paths in that set, which takes about 5 / Q(H) paths.

The mean of v over all of the event is a second estimate of its probability. Where that rests on a few paths, a policy
is trained to reach the event, and its paths are asked too.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxis._checks.audit import HEAVY, place
from jaxis._cross_entropy.lateness import log_late, log_stopped
from jaxis._cross_entropy.pilots import mixed
from jaxis._deviations.geometry import Geometry
from jaxis._io.text import from_log
from jaxis._mixtures.pilot import ends_of
from jaxis._mixtures.ratios import log_ratio
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import policy_of, weighs_ends
from jaxis._simulation.budget import ExpectedRun
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.running import show
from jaxis._simulation.stride_runner import StrideRunner
from jaxis._simulation.strides import Turn
from jaxis._simulation.summary import Summary

_FEW_PATHS = 5  # that a run must expect in a set to have measured it
_LEFT_OUT = 0.5  # standard errors, below which a part of the event may go unmeasured
_ENOUGH_PATHS = math.log(12)  # effective; then a part with a tenth of the probability is seldom without one
_SHORTFALL = math.log(2)  # below the proposal's estimate: more than the noise of that many paths
_NOTABLE = 4.0  # nats: a turn that is this much less likely under the model than it was made is worth naming
_step_log_ratio = jax.jit(lambda driver, *step: driver.step_log_ratio(*step))


class Opinion(NamedTuple):
    """The exploring paths that hit, by falling weight under the proposal."""

    log_masses: np.ndarray = np.zeros(0)  # log (v / count)
    log_weights: np.ndarray = np.zeros(0)  # log w
    numbers: np.ndarray = np.zeros(0, int)
    hits: Position = Position((), (), np.zeros(0), np.zeros(0))
    log_late: float = -math.inf  # the estimated chance of a hit after the last step
    log_stopped: float = -math.inf  # and of being undecided then
    story: Callable[[int], str] | None = None  # how the path of a number goes; None if no paths were drawn

    def times(self, log_factors: np.ndarray) -> "Opinion":
        """The opinion on the mean of a function, whose size on each of the `hits` is exp(log_factors)."""
        rows = np.flatnonzero(log_factors > -np.inf)
        rows = rows[np.argsort(-(self.log_weights + log_factors)[rows], kind="stable")]
        logs = (self.log_masses + log_factors)[rows], (self.log_weights + log_factors)[rows]
        return Opinion(*logs, self.numbers[rows], story=self.story)

    def joined(self, other: "Opinion") -> "Opinion":
        """The mean of two opinions on one proposal. The paths of this one get even numbers, and the other's odd."""
        stories = self.story, other.story
        order = np.argsort(-np.append(self.log_weights, other.log_weights), kind="stable")
        both = lambda mine, theirs: np.concatenate([mine, theirs], axis=-1)[..., order]
        return Opinion(
            both(self.log_masses, other.log_masses) - math.log(2),
            both(self.log_weights, other.log_weights),
            both(2 * self.numbers, 2 * other.numbers + 1),
            jax.tree.map(both, self.hits, other.hits),
            max(self.log_late, other.log_late),
            max(self.log_stopped, other.log_stopped),
            lambda number: (stories[number % 2] or str)(number // 2),
        )

    def is_blind(self, log_mean: float) -> bool:
        """Whether the paths hardly saw even what the proposal saw, so that their silence proves nothing."""
        total = log_sum_exp(self.log_masses)
        return bool(total < log_mean - _SHORTFALL or 2 * total - log_sum_exp(2 * self.log_masses) < _ENOUGH_PATHS)

    def _unmeasured(self, run: Summary | ExpectedRun, strictness: float) -> int:
        """How many of the heaviest paths make up the probability that `run` may leave out; 0 if they all do not."""
        heavy = self.log_weights > run.typical + HEAVY
        allowed = run.log_mean + math.log(run.rel_error * _LEFT_OUT / strictness)
        enough = np.flatnonzero(np.logaddexp.accumulate(self.log_masses[heavy]) > allowed)
        return int(enough[0]) + 1 if len(enough) else 0

    def paths_needed(self, run: Summary | ExpectedRun, strictness: float = 1.0) -> float:
        """For a run with the `log_mean`, `rel_error` and `typical` of `run` to have measured the event."""
        if not math.isfinite(run.log_mean) or not (count := self._unmeasured(run, strictness)):
            return 0.0
        log_visits = float(log_sum_exp(self.log_masses[:count] - self.log_weights[:count]))
        return _FEW_PATHS * math.exp(min(-log_visits, 600))

    def objection(self, run: Summary | ExpectedRun) -> str | None:
        """A warning that says how the event happens, if the run is too short to have seen it happen so."""
        if run.paths >= (needed := self.paths_needed(run)) or self.story is None:
            return None
        unseen = np.logaddexp.accumulate(self.log_masses - self.log_weights) < math.log(_FEW_PATHS / run.paths)
        count = max(self._unmeasured(run, 1.0), int(np.sum(unseen & (self.log_weights > run.typical + HEAVY))))
        mass = from_log(float(log_sum_exp(self.log_masses[:count])), 2)
        story = self.story(int(self.numbers[np.argmax(self.log_masses[:count])]))
        return (
            f"The proposal does not cover a way into the event that exploring paths found, with a probability of "
            f"roughly {mass}, so the estimate and its error bar may both be too small. {story} It would take about "
            f"{needed:.0e} paths to measure that. Leave proposal unset or use proposals.learned; if this is the "
            "automatic proposal, allow more time or more paths."
        )


class _Tracer:
    """Keeps the turns of the one path that it sees."""

    def __init__(self) -> None:
        self.turns: list[tuple[int, float, Any]] = []

    def see(self, paths: np.ndarray, fresh: np.ndarray, tape: Turn) -> None:
        for k in np.flatnonzero(tape.moved[:, 0]):
            at = jax.tree.map(lambda leaf, k=k: leaf[k, ..., 0].copy(), tape.position)
            self.turns.append((int(at.time), float(tape.record.surprise[k, 0]), at))


def _story(runner: StrideRunner, key: Array, number: int) -> str:
    def where(at: Any) -> str:
        in_chain = isinstance(at.state, np.ndarray) and at.state.dtype.kind == "i" and at.state.ndim == 0
        return show(at.sum, 3) + (f" in state {at.state}" if in_chain else "")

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


def _weigh(
    problem: Problem, geometry: Geometry | None, proposal: Proposal, runner: StrideRunner, key: Array, count: int
) -> tuple[Batch, np.ndarray]:
    """The paths, and the log weight that `proposal` gives to each that hit."""
    tilts = policy_of(proposal)
    if tilts is None and not weighs_ends(proposal):
        passengers = [_Passenger(problem.stride_runner(Plan(proposal, None)).driver, count // 2) for _ in range(2)]
        ends = runner.batch(key, 0, count, passengers)
        return ends, -np.concatenate([one.log_ratio for one in passengers])[ends.position.status == HIT]
    ends = runner.batch(key, 0, count)
    hits = jax.tree.map(lambda leaf: leaf[..., ends.position.status == HIT], ends)
    if tilts is not None:
        return ends, mixed(hits.choice, float(tilts.share))
    if geometry is None or not len(hits.log_weight):  # without tilts, only `direct` has an end-point formula
        return ends, np.zeros(len(hits.log_weight))
    return ends, -log_ratio(geometry, proposal, ends_of(hits._replace(start=hits.start[0])))


def _ranked(ends: Batch, log_weights: np.ndarray) -> Opinion:
    """`log_weights` are the proposal's, for the paths that hit."""
    order = np.argsort(-log_weights)
    numbers = np.flatnonzero(ends.position.status == HIT)[order]
    hits = jax.tree.map(lambda leaf: leaf[..., numbers], ends.position)
    return Opinion(ends.log_weight[numbers] - math.log(len(ends.log_weight)), log_weights[order], numbers, hits)


def second_opinion(
    problem: Problem, geometry: Geometry | None, plan: Plan, witness: Plan, key: Array, count: int
) -> Opinion:
    """On `plan`, from `count` paths of `witness`. Learned tilts are their own witness, with more paths exploring."""
    runner = problem.stride_runner(witness)
    runner.refuses_undefined = False  # that is for the run's own paths to say
    ends, log_weights = _weigh(problem, geometry, plan.proposal, runner, key, count)
    too_late = ends.position.time[ends.position.status == HIT] > (plan.last or np.inf)
    return _ranked(ends, np.where(too_late, np.inf, log_weights))._replace(
        log_late=-math.inf if witness.last is None else log_late(ends, problem.event.n0, witness.last),
        log_stopped=log_stopped(ends),
        story=functools.partial(_story, runner, key),
    )


def opinion_of_fan(geometry: Geometry, proposal: Proposal, ends: Batch) -> Opinion:
    """On fixed tilts that run to the event's own horizon, from the `ends` of paths under a fan."""
    at = ends.position

    def story(number: int) -> str:
        return f"Such a path ends at {place(geometry, at.sum[..., number] / at.time[number], at.time[number])}."

    return _ranked(ends, -log_ratio(geometry, proposal, ends_of(ends).at(at.status == HIT)))._replace(story=story)
