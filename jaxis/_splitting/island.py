"""One weighted ensemble (Huber and Kim, 1996): splitting in time that finds its own levels.

Particles run a stride of turns together. Then each is replaced by a random number of copies, whose weights add up to
its own on average. So the weights of the particles that hit estimate the probability, however the copies are shared
out, and the hits with their ancestors are a sample of the paths given the event.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._simulation.kernel import Batch, Position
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
_TRACED_TURNS, _TRACED = 2**21, (64, 1024)  # of the hits whose ancestors are kept, and the range of their count
_VISITS, _FEWEST_VISITS = 2**17, 64  # in the sample over a typical path, and in that of one stride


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


class _Log:
    """What the host keeps of an island's generations."""

    def __init__(self, lanes: int, key: Array, number: int, guess: Guess) -> None:
        self.strides: list[int] = []
        self.rng, self._seed = np.random.default_rng([*key, number]), [*key, number, 1]
        self._number, self._lanes = number, np.arange(lanes)
        self._most_traced = int(np.clip(_TRACED_TURNS / guess.turns, *_TRACED))
        self._spacing = max(lanes // max(int(_VISITS / guess.turns), _FEWEST_VISITS), 1)
        self._record, self._parents, self._hits = Record(), np.full(lanes, -1), 0
        self._ended: list[Population] = []
        self._visits: list[Visits] = []
        self._log_masses = [np.zeros(0)]

    def add(self, start: Position, turns: int, outcome: Outcome) -> None:
        start, moved, features = jax.tree.map(np.asarray, (start, outcome.moved, outcome.features))
        age, status, lanes = len(self.strides), moved.position.status, self._lanes
        numbers = (self._number * len(lanes) + lanes + (age << 32)).astype(np.uint64)
        hits = np.where(is_hit := status == HIT, self._hits + np.cumsum(is_hit) - 1, -1)
        self._record.add(Strides(numbers, np.full(len(lanes), turns, np.int8), start, features, self._parents, hits))
        if len(rows := np.flatnonzero(is_hit | (status == EXPIRED))) or not age:
            self._ended.append(jax.tree.map(lambda leaf: leaf.take(rows, -1), moved))
            self._log_masses.append(moved.log_weight[is_hit])
        seen = np.flatnonzero(status == RUNNING)[self.rng.integers(self._spacing) :: self._spacing]
        weights = self._spacing * np.exp(moved.log_weight[seen])
        self._visits.append(Visits(features[:, seen], weights, np.full(len(seen), not age)))
        self._parents, self._hits = np.asarray(outcome.parents), self._hits + int(is_hit.sum())
        self.strides.append(turns)
        if self._record.is_overgrown:
            self._record.prune(self._traced()[0])

    def _traced(self) -> tuple[np.ndarray, np.ndarray]:
        """Which hits are, and the log factors on their masses.

        The same uniform numbers serve each time, so a hit that is once left out stays out.
        """
        logs = np.concatenate(self._log_masses)
        rows, log_factors = priority_sample(logs, self._most_traced, np.random.default_rng(self._seed))
        return np.bincount(rows, minlength=len(logs)) > 0, log_factors

    def island(self) -> Island:
        ended, (is_traced, log_factors) = join(self._ended), self._traced()
        ends = Batch((), (), ended.start, ended.position, ended.log_weight)
        clans = ended.clan + np.int64(self._number << 32)
        traced = Hits(ends, clans).at(np.flatnonzero(ends.position.status == HIT)[is_traced], log_factors)
        return Island(ends, clans, traced, self._record.genealogy(is_traced), join(self._visits), self.strides)


def run_island(runner: StrideRunner, key: Array, guess: Guess, number: int, check: Callable[[], None]) -> Island:
    """Until no particle that matters is left. Islands of different numbers are independent."""
    step, log = stepper(runner, key, number), _Log(runner.lanes, key, number, guess)
    population, found, taken = roots(runner), [-math.inf], 0
    stride = shortest = float(min(math.ceil(runner.longest / _MOST_STRIDES), TAPE))
    while True:
        age, turns = len(log.strides), round(stride)
        log_floor = max(guess.log_probability, found[-1]) + _NEGLIGIBLE - math.log(age + 1)
        outcome = step(population, age, turns, [log.rng.random(), log_floor])
        log.add(population.position, turns, outcome)
        found.append(np.logaddexp(found[-1], float(outcome.log_hit)))
        if not float(outcome.log_alive) > found[-1] + _NEGLIGIBLE:
            return log.island()
        population, taken = outcome.children, taken + turns
        # Without a horizon, long strides are enough to see whether arrivals begin again.
        has_faded = runner.event.n1 is None and found[len(found) // 2] > found[-1] + _FADED and taken > _FEWEST_STRIDES
        longest = min(1 + min(taken, guess.turns) / _FEWEST_STRIDES, TAPE)
        stride *= math.exp(2 * (_CHURN - float(outcome.churn)))
        stride = TAPE if has_faded else max(min(stride, longest), shortest)
        check()
