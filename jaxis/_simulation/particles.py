"""Particles: paths that are held on the host between strides, so that they can be copied and dropped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.recipes import columns
from jaxis._numerics.blocks import pad
from jaxis._numerics.compiling import Flattened, compiled
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import scrambled
from jaxis._proposals.in_time import SplittingInTime
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.running import join
from jaxis._simulation.stride_runner import Lanes, StrideRunner
from jaxis._simulation.strides import Walkers

MARGIN, TIME = range(2)  # the first features of a particle; its coordinates follow
MOST_COORDINATES = 24  # that are features. Among more, no single one says much.


def features_of(fixed: Flattened, at: Position) -> Array:
    """The margin at the next look, the time, any margin to give up, and the coordinates of the state."""
    rule = fixed.tree[1]
    reach, *give_up = rule.evaluate(at.sum, rule.next_look(jnp.maximum(at.time - 1, 0)))
    state = columns((at.sum, at.state), len(at.time))
    rows = [reach, at.time.astype(reach.dtype), *give_up, *(state if len(state) <= MOST_COORDINATES else ())]
    return jnp.nan_to_num(jnp.stack(rows), nan=-np.inf, posinf=np.inf, neginf=-np.inf)


def _importance(fixed: Flattened, at: Position, plan: Flattened) -> Array:
    return plan.tree.log_importance_at(features_of(fixed, at))


class Particles(NamedTuple):
    """Along the last axis."""

    walkers: Walkers
    numbers: np.ndarray  # which name their random numbers
    log_share: np.ndarray  # the part of their weight that copying and dropping have made
    family: np.ndarray

    @property
    def size(self) -> int:
        return len(self.numbers)

    def at(self, rows: np.ndarray) -> "Particles":
        return jax.tree.map(lambda leaf: leaf.take(rows, -1), self)

    def copied(self, copies: np.ndarray, log_factors: np.ndarray) -> tuple["Particles", np.ndarray]:
        """The next generation, each with numbers of its own, and their parents."""
        parents = np.arange(self.size).repeat(copies)
        children, birth = self.at(parents), np.arange(len(parents)) - (np.cumsum(copies) - copies)[parents]
        numbers, log_share = scrambled(children.numbers, birth), children.log_share + log_factors[parents]
        return children._replace(numbers=numbers, log_share=log_share), parents


class Stride(NamedTuple):
    particles: Particles
    ends: Batch  # as they stand, with their whole weights
    log_importance: np.ndarray


class Mover:
    """Takes any number of particles a stride further, a block of lanes at a time."""

    def __init__(self, runner: StrideRunner, key: Array, plan: SplittingInTime, worker: int = 0) -> None:
        """It runs on the device of that `worker`, in the calling thread."""
        self._runner, self._lanes = runner, Lanes(runner, worker, key, watched=False, exact=True)
        self._read, self._plan = compiled(_importance, runner.devices[0].platform), Flattened.of(plan)

    def roots(self, numbers: np.ndarray, family: np.ndarray) -> Particles:
        blank = jax.tree.map(lambda leaf: leaf.take(np.zeros(len(numbers), int), -1), self._runner.idle)
        return self._stride(Particles(blank, numbers, np.zeros(len(numbers)), family), 0, fresh=True).particles

    def move(self, particles: Particles, turns: int) -> Stride:
        return self._stride(particles, turns, fresh=False)

    def _stride(self, particles: Particles, turns: int, *, fresh: bool) -> Stride:
        lanes, width, results = self._lanes, self._runner.lanes, []
        for first in range(0, particles.size, width):
            rows = slice(first, first + width)
            own = jax.tree.map(lambda leaf, rows=rows: leaf[..., rows], (particles.walkers, particles.numbers))
            walkers, numbers = pad(own, width, -1)
            lanes.walkers = lanes.place(walkers)  # as in a run, or the kernel would be compiled again
            ends = lanes.stride(numbers, np.full(width, fresh), turns)
            with using(self._runner.dtype):
                reading = self._read(lanes.fixed, ends.position, self._plan)
            results.append(jax.tree.map(np.asarray, (lanes.walkers, ends.choice, ends.log_weight, reading)))
        walkers, ratios, log_weight, reading = jax.tree.map(lambda leaf: leaf[..., : particles.size], join(results))
        ends = Batch((), ratios, walkers.start, walkers.position, log_weight + particles.log_share)
        return Stride(particles._replace(walkers=walkers), ends, reading)
