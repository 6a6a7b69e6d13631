"""One weighted ensemble (Huber and Kim, 1996): splitting in time that finds its own levels.

Particles run a stride of turns together. Then each is replaced by a random number of copies, whose weights add up to
its own on average. So the weights of the particles that hit estimate the probability, however the copies are
shared out, and the hits with their ancestors are a sample of the paths given the event.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import EXPIRED, HIT, RUNNING
from jaxis._simulation.running import join
from jaxis._simulation.stride_runner import TAPE, StrideRunner
from jaxis._splitting.genealogy import Genealogy, Record, Strides
from jaxis._splitting.generation import Outcome, Population, generation
from jaxis._splitting.hits import Hits, priority_sample

_FADED = math.log(0.98)  # of the hits that came in the first half of the time, for arrivals to be over
_CHURN = 0.5  # the share of the particles that a stride should leave to be copied or dropped
_FEWEST_STRIDES = 24  # in a path that hits, so that a rare state is seen before it is left again
_MOST_STRIDES = 2048  # in a path, so that the record of ancestors stays small
_NEGLIGIBLE = math.log(1e-4)  # of the probability
_TRACED = (2**21, 64, 1024)  # as many hits have their ancestors kept as take the first in turns, within the other two
_VISITS = (2**17, 64)  # that are sampled in as many strides as there are turns, and the fewest in one


class Guess(NamedTuple):
    """What is known of an event before an ensemble is run."""

    turns: float  # of a typical path that hits
    log_probability: float = -math.inf

    @property
    def trial_chance(self) -> float:
        """That a particle tries a tilt in a turn. Tries then cost a path about as many copies as its wandering does."""
        return min(self.turns**-0.5, 0.75)


class Visits(NamedTuple):
    """A sample of the particles that ran on after a stride."""

    features: np.ndarray
    weights: np.ndarray  # which stand for those left out too
    is_first: np.ndarray  # whether that was the first stride


class Island(NamedTuple):
    ends: Batch  # of the particles that hit or were stopped undecided, with weights that are masses
    clans: np.ndarray
    traced: Hits  # a sample of the hits
    genealogy: Genealogy  # of those
    visits: Visits
    strides: list[int]  # the turns of each


def roots(runner: StrideRunner) -> Population:
    at = runner.idle.position
    at = at._replace(time=at.time - int(runner.driver.draws_start), status=np.full_like(at.status, RUNNING))
    lanes = np.arange(runner.lanes, dtype=np.uint32)
    return Population(at, runner.idle.start, np.full(runner.lanes, -math.log(runner.lanes)), lanes)


def stepper(runner: StrideRunner, key: Array, number: int) -> Callable[[Population, int, int, list[float]], Outcome]:
    """The kernel, for the island of that number: from a population, its age, the turns and its `chance`."""
    device, (fixed, _) = runner.devices[k := number % len(runner.devices)], runner.placed[k]
    kernel = compiled(generation, device.platform, static_argnames="accelerator")

    def step(population: Population, age: int, turns: int, chance: list[float]) -> Outcome:
        name = np.array([number * runner.lanes, age], np.uint32)
        with using(runner.dtype):
            population = population if age else jax.device_put(population, device)
            return kernel(fixed, key, population, name, np.int32(turns), np.array(chance), **runner.settings)

    return step


def run_island(runner: StrideRunner, key: Array, guess: Guess, number: int, check: Callable[[], None]) -> Island:
    """Until no particle that matters is left. Islands of different numbers are independent."""
    step, rng, lanes = stepper(runner, key, number), np.random.default_rng([*key, number]), np.arange(runner.lanes)
    most_traced = int(np.clip(_TRACED[0] / guess.turns, *_TRACED[1:]))
    spacing = max(runner.lanes // max(int(_VISITS[0] / guess.turns), _VISITS[1]), 1)
    population, parents, record = roots(runner), np.full(runner.lanes, -1), Record()
    ended: list[Population] = []
    strides: list[int] = []
    visits, log_masses, found = [], [np.zeros(0)], [-math.inf]

    def traced() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same uniform numbers serve each time, so a hit that is once left out stays out."""
        logs = np.concatenate(log_masses)
        rows, log_factors = priority_sample(logs, most_traced, np.random.default_rng([*key, number, 1]))
        return np.bincount(rows, minlength=len(logs)) > 0, rows, log_factors

    stride = shortest = float(min(math.ceil(runner.longest / _MOST_STRIDES), TAPE))
    hits = taken = 0
    while True:
        age, turns = len(strides), round(stride)
        log_floor = max(guess.log_probability, found[-1]) + _NEGLIGIBLE - math.log(age + 1)
        outcome = step(population, age, turns, [rng.random(), log_floor])
        start, moved, features = jax.tree.map(np.asarray, (population.position, outcome.moved, outcome.features))
        is_hit, status = moved.position.status == HIT, moved.position.status
        numbers = (number * runner.lanes + lanes + (age << 32)).astype(np.uint64)
        hit_numbers = np.where(is_hit, hits + np.cumsum(is_hit) - 1, -1)
        record.add(Strides(numbers, np.full(runner.lanes, turns, np.int8), start, features, parents, hit_numbers))
        if len(rows := np.flatnonzero(is_hit | (status == EXPIRED))) or not ended:
            ended.append(jax.tree.map(lambda leaf, rows=rows: leaf.take(rows, -1), moved))
            log_masses.append(moved.log_weight[is_hit])
        rows = np.flatnonzero(status == RUNNING)[rng.integers(spacing) :: spacing]
        visits.append(Visits(features[:, rows], spacing * np.exp(moved.log_weight[rows]), np.full(len(rows), not age)))
        strides.append(turns)
        found.append(np.logaddexp(found[-1], float(outcome.log_hit)))
        if not float(outcome.log_alive) > found[-1] + _NEGLIGIBLE:
            break
        population, parents = outcome.children, np.asarray(outcome.parents)
        hits, taken = hits + int(is_hit.sum()), taken + turns
        if record.is_overgrown:
            record.prune(traced()[0])
        # Without a horizon, long strides are enough to see whether arrivals begin again.
        has_faded = runner.event.n1 is None and found[len(found) // 2] > found[-1] + _FADED and taken > _FEWEST_STRIDES
        longest = min(1 + min(taken, guess.turns) / _FEWEST_STRIDES, TAPE)
        stride *= math.exp(2 * (_CHURN - float(outcome.churn)))
        stride = TAPE if has_faded else max(min(stride, longest), shortest)
        check()
    every, (marked, rows, log_factors) = join(ended), traced()
    ends, clans = Batch((), (), every.start, every.position, every.log_weight), every.clan + np.int64(number << 32)
    sample = Hits(ends, clans).at(np.flatnonzero(ends.position.status == HIT)[rows], log_factors)
    return Island(ends, clans, sample, record.genealogy(marked), join(visits), strides)
