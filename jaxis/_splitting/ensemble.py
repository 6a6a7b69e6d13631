"""Independent islands of a weighted ensemble, as many as it takes to find an event in enough clans."""

import functools
import math
from collections.abc import Callable

import numpy as np

from jaxis._numerics.pytree import Array
from jaxis._proposals.in_time import Tries
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.running import join
from jaxis._splitting.genealogy import Genealogy
from jaxis._splitting.hits import Hits
from jaxis._splitting.island import Guess, Island, Visits, roots, run_island, stepper

FEW_TURNS = 3  # of a path, within which there is nothing to copy between
HARDLY_ANY = 12  # clans
_ROUND, _MOST_ISLANDS = 2, 32  # islands at a time, whatever the number of cores, so that a key fixes the result
_BUDGET = 2e9  # nanoseconds, after which no island is begun
_NEEDY = 3  # times as many, while there are hardly any clans
TIME_SHARE = 0.7  # of a time limit, after which none is either


class Ensemble:
    """Of paths that stop at `last`. `tries(chance)` gives the tilts that particles try, with that chance in a turn."""

    def __init__(
        self, problem: Problem, last: int | None, key: Array, tries: Callable[[float], Tries],
        log_probability: float = -math.inf,
    ) -> None:  # fmt: skip
        self.problem, self.last, self.key, self._tries = problem, last, key, tries
        self.rounds: list[tuple[Tries, list[Island]]] = []
        self._spent = 0.0
        self._add(Guess(problem.turns(tries(0.5).leap, last), log_probability))

    @property
    def islands(self) -> list[Island]:
        return [island for _, islands in self.rounds for island in islands]

    def _add(self, guess: Guess) -> None:
        tries, numbers = self._tries(guess.trial_chance), len(self.islands) + np.arange(_ROUND)
        runner = self.problem.particle_runner(tries, self.last)
        if not self.islands:  # threads that met the kernel together would each compile it
            stepper(runner, self.key, 0)(roots(runner), 0, 0, [0.0, 0.0])
        islands = runner.each(functools.partial(run_island, runner, self.key, guess), numbers.tolist())
        self._spent += sum(sum(island.strides) for island in islands) * runner.lanes * tries.turn_cost
        self.rounds.append((tries, islands))
        self.ends, self.clans = self._pooled([(island.ends, island.clans) for island in self.islands])
        self.hits = Hits(self.ends, self.clans).at(np.flatnonzero(self.ends.position.status == HIT))

    def _pooled(self, parts: list[tuple[Batch, np.ndarray]]) -> tuple[Batch, np.ndarray]:
        ends, clans = join(parts)
        return ends._replace(log_weight=ends.log_weight - math.log(len(parts))), clans

    def grow(self, clans: float, time_share: float = TIME_SHARE) -> "Ensemble":
        """Adds islands, which know what has been found, until it has that many clans; none if nothing was found."""
        while 0 < (effective := self.hits.effective) < clans and len(self.islands) < _MOST_ISLANDS:
            if self._spent > _BUDGET * (_NEEDY if effective < HARDLY_ANY else 1):
                break
            if self.problem.clock.spent(time_share):
                break
            self._add(self.guess)
        return self

    @property
    def guess(self) -> Guess:
        """It must have hits."""
        turns = np.exp(self.hits.log_masses - self.hits.log_total) @ self.hits.ends.position.time
        return Guess(float(np.clip(turns, 1, max(sum(island.strides) for island in self.islands))), self.hits.log_total)

    @property
    def paths(self) -> Batch:
        """The ends, with weights whose mean is what the sum of the masses is."""
        return self.ends._replace(log_weight=self.ends.log_weight + math.log(max(len(self.clans), 1)))

    @property
    def traced(self) -> Hits:
        """The sample of hits that has a `genealogy`."""
        return Hits(*self._pooled([(island.traced.ends, island.traced.clans) for island in self.islands]))

    @property
    def genealogy(self) -> Genealogy:
        return Genealogy.of([island.genealogy for island in self.islands])

    @property
    def visits(self) -> Visits:
        visits = join([island.visits for island in self.islands])
        return visits._replace(weights=visits.weights / len(self.islands))
