"""A weighted ensemble (Huber and Kim, 1996): splitting in time that finds its own levels.

Particles run a stride of turns together. Then each is replaced by a random number of copies, whose weights add up to
its own on average. So the weights of the particles that hit add up to an unbiased estimate, however the copies are
shared out, and the hits with their ancestors are a sample of the paths given the event.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._simulation.clock import Clock
from jaxis._simulation.families import offspring
from jaxis._simulation.kernel import Batch
from jaxis._simulation.particles import Mover
from jaxis._simulation.rule import EXPIRED, HIT, RUNNING
from jaxis._simulation.running import join
from jaxis._simulation.stride_runner import TAPE, StrideRunner
from jaxis._simulation.strides import Turn
from jaxis._splitting.allocation import allocate
from jaxis._splitting.hits import Hits

FEW_TURNS = 3  # of a path, within which there is nothing to copy between
HOST_COST = 250.0  # nanoseconds to read, share out and copy a particle after a stride
_CALL_COST = 8e5  # and those of a call of the kernel, whatever its lanes
_BUDGET = 4e8  # nanoseconds of an ensemble of the least effort
_EFFORTS = (3, 8)  # of the ensembles that follow one with too few clans
_HARDLY_ANY = 12  # clans, below which the last of those is run however dear it is
_DEAR = 1e6  # turns of the one before
_TIME_SHARE = 0.7  # of a time limit, after which no larger one is begun
_LEAST_PARTICLES, _MOST_PARTICLES = 2000, 8200  # at the least effort
_FILLED = 0.85  # of the lanes, since the count of particles wanders, and one too many costs a whole call
_FADED = math.log(0.98)  # of the hits that came in the first half of the time, for arrivals to be over
_CHURN = 0.5  # the share of the particles that a stride should leave to be copied or dropped
_FEWEST_STRIDES = 24  # in a path that hits, so that a rare state is seen before it is left again
_MOST_STRIDES = 2048  # in a path, so that the record of ancestors stays small
_NEGLIGIBLE = math.log(1e-4)  # of the probability
_LEAST_WEIGHT = -600.0  # against the heaviest particle, as a log: any lighter would underflow


class Guess(NamedTuple):
    """What is known of an event before an ensemble is run, and how hard that is to try."""

    turns: float  # of a typical path that hits
    duration: float  # the turns until no particle that matters is left
    log_probability: float = -math.inf
    effort: float = 1.0

    @property
    def trial_chance(self) -> float:
        """That a particle tries a tilt in a turn. Tries then cost a path about as many copies as its wandering does."""
        return min(self.turns**-0.5, 0.75)

    def population(self, lanes: int, turn_cost: float) -> int:
        host = HOST_COST + _CALL_COST / lanes
        affordable = self.effort * min(_BUDGET / (self.duration * (turn_cost + host / 2)), _MOST_PARTICLES)
        blocks = max(round(affordable / lanes), math.ceil(_LEAST_PARTICLES * self.effort**0.6 / lanes))
        return int(_FILLED * lanes * blocks)


class Generation(NamedTuple):
    """The particles of one stride, after it."""

    parents: np.ndarray  # in the generation before
    log_weights: np.ndarray
    status: np.ndarray
    turns: int
    features: np.ndarray | None  # if they were asked for


class Ensemble(NamedTuple):
    ends: Batch  # of the particles that hit or were stopped undecided, with weights that are masses
    clans: np.ndarray
    generations: list[Generation]

    @property
    def hits(self) -> Hits:
        return Hits(self.ends, self.clans).at(np.flatnonzero(self.ends.position.status == HIT))

    @property
    def paths(self) -> Batch:
        """The ends, with weights whose mean is what the sum of the masses is."""
        return self.ends._replace(log_weight=self.ends.log_weight + math.log(max(len(self.clans), 1)))

    @property
    def work(self) -> int:
        """The turns that its particles took."""
        return sum(generation.turns * len(generation.status) for generation in self.generations)

    def guess(self, effort: float) -> Guess:
        """It must have hits."""
        hits, duration = self.hits, sum(generation.turns for generation in self.generations)
        turns = np.exp(hits.log_masses - hits.log_total) @ hits.ends.position.time
        return Guess(float(np.clip(turns, 1, duration)), duration, hits.log_total, effort)

    def credits(self, of_hits: np.ndarray) -> np.ndarray:
        """For the particles of all generations in turn, the sum of `of_hits` over the hits that descend from each."""
        inherited: np.ndarray = np.zeros(1)
        credits, end = [], len(of_hits)
        for generation, older in zip(self.generations[::-1], [*self.generations[-2::-1], None], strict=True):
            own, hit = np.zeros(len(generation.status)), generation.status == HIT
            own[hit], end = of_hits[end - hit.sum() : end], end - hit.sum()
            credits.append(own := own + inherited)
            inherited = own if older is None else np.bincount(generation.parents, own, len(older.status))
        return np.concatenate(credits[::-1])


def run_ensemble(
    runner: StrideRunner, key: Array, turn_cost: float, guess: Guess, *, keeps_features: bool = False,
    watcher: Callable[[np.ndarray, Turn], None] | None = None,
) -> Ensemble:  # fmt: skip
    """Until no particle that matters is left.

    The `watcher` sees each stride's turns, and which particle took them, counted through all generations.

    A particle that weighs as much as an unsplit one would is usual, and founds a new clan: excursions from usual states
    are independent, even if their founders had one ancestor long before.
    """
    size, taken = guess.population(runner.lanes, turn_cost), 0
    rng, check = np.random.default_rng(key), runner.clock.watch("splitting")
    mover, parents = Mover(runner, key, watched=watcher is not None), np.arange(size)
    particles = mover.roots(parents.astype(np.uint64), parents)._replace(log_share=np.full(size, -math.log(size)))
    shortest = min(math.ceil(runner.longest / _MOST_STRIDES), TAPE)
    generations, ended, counted, stride, log_found, found = [], [], 0, float(shortest), -math.inf, []
    while True:
        turns = round(stride)
        particles, ends, features = mover.move(particles, turns)
        for lanes, tape in mover.tapes(particles.size, turns) if watcher else ():
            watcher(counted + lanes, tape)  # type: ignore[misc]
        status, logs = ends.position.status, ends.log_weight
        generations.append(Generation(parents, logs, status, turns, features if keeps_features else None))
        log_found = np.logaddexp(log_found, log_sum_exp(logs[status == HIT]))
        rows = np.flatnonzero((status == HIT) | (status == EXPIRED))
        ended.append(jax.tree.map(lambda leaf, rows=rows: leaf.take(rows, -1), (ends, particles.family)))
        running = np.flatnonzero(status == RUNNING)
        if not (log_alive := log_sum_exp(logs[running])) > log_found + _NEGLIGIBLE:
            break
        weights = np.exp(np.maximum(logs[running] - log_alive, _LEAST_WEIGHT))
        log_floor = max(guess.log_probability, log_found) + _NEGLIGIBLE - math.log(len(generations)) - log_alive
        found.append(log_found)
        # Without a horizon, a few particles in long strides are enough to see whether arrivals begin again.
        has_faded = runner.event.n1 is None and found[len(found) // 2] > log_found + _FADED and taken > _FEWEST_STRIDES
        wanted, count = np.zeros(particles.size), min(size, _FILLED * runner.lanes) if has_faded else size
        wanted[running] = count * allocate(weights, features[:, running], math.exp(min(log_floor, 0)))
        clans = np.where(logs - log_alive > -math.log(size), size + counted + np.arange(len(logs)), particles.family)
        copies, log_factors = offspring(wanted, rng.random(particles.size))
        counted += particles.size
        particles, parents = particles._replace(family=clans).copied(copies, log_factors)
        if not particles.size:
            break
        churn = np.mean(log_factors[running] != 0)
        longest = min(1 + min(taken := taken + turns, guess.turns) / _FEWEST_STRIDES, TAPE)
        stride = TAPE if has_faded else max(min(stride * math.exp(2 * (_CHURN - churn)), longest), shortest)
        check()
    ends, clans = join(ended)
    return Ensemble(ends, clans, generations)


def with_enough_clans(ensemble: Ensemble, run: Callable[[Guess], Ensemble], clans: float, clock: Clock) -> Ensemble:
    """`ensemble`, or a larger one that knows what it found. There is no more effort where it found nothing."""
    for effort in _EFFORTS:
        if not 0 < ensemble.hits.effective < clans or clock.spent(_TIME_SHARE):
            break
        if effort == _EFFORTS[-1] and ensemble.hits.effective > _HARDLY_ANY and ensemble.work > _DEAR:
            break
        if len((larger := run(ensemble.guess(effort))).hits.clans):
            ensemble = larger
    return ensemble
