"""Runs splitting in time: families of particles, under the importance that a pilot has fixed."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxis._numerics.precision import cast, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import scrambled, uniform_of
from jaxis._proposals.in_time import SplittingInTime
from jaxis._simulation.families import MOST_MEMBERS, as_paths, offspring
from jaxis._simulation.host_runner import HostRunner
from jaxis._simulation.kernel import Batch
from jaxis._simulation.particles import Mover
from jaxis._simulation.rule import GAVE_UP, RUNNING
from jaxis._simulation.running import join
from jaxis._simulation.stride_runner import StrideRunner

MOST_COPIES = 16  # of a particle at once. The rest are made in later strides, by when its copies have parted.
_BLOCKS = 3.8  # of lanes that a worker keeps filled with new families; the rest of the last is room for copies
_WAVES = 8  # families for each lane in a slice, since lanes idle while the largest families end


class FamilyRunner(HostRunner):
    def __init__(self, strides: StrideRunner, plan: SplittingInTime) -> None:
        super().__init__(strides.event, strides.rule, strides.clock)
        self.model = strides.model
        self._strides, self._turns, self.lanes = strides, int(plan.stride), strides.lanes
        with using(self.dtype):
            self._plan = jax.tree.map(jax.numpy.asarray, cast(plan, self.dtype))
        self.moved = [0] * self.workers  # the strides that each worker's particles have taken

    @property
    def grain(self) -> int:
        return _WAVES * self.lanes * self.workers

    def _families(self, key: Array, part: tuple[int, np.ndarray], check: Callable[[], None]) -> Tree:
        """The members that ended, with their numbers and their families."""
        (worker, paths), ended, begun = part, [], 0
        mover, roots = Mover(self._strides, key, self._plan, worker), self.numbers(paths)
        waiting = mover.roots(scrambled(roots, np.uint64(0)), paths)
        alive, shown = waiting.at(paths[:0]), np.zeros(len(paths), bool)
        while alive.size or begun < len(paths):
            if (room := min(int(_BLOCKS * self.lanes) - alive.size, len(paths) - begun)) > 0:
                alive, begun = join([alive, waiting.at(np.arange(begun, begun + room))]), begun + room
            self.moved[worker] += alive.size
            moved, ends, log_importance = mover.move(alive, self._turns)
            running, family = ends.position.status == RUNNING, moved.family - paths[0]
            wanted = np.exp(np.minimum(ends.log_weight + log_importance, np.log(MOST_COPIES)))
            wanted = np.where(np.bincount(family)[family] > MOST_MEMBERS, np.minimum(wanted, 1), wanted)
            copies, log_factors = offspring(wanted, uniform_of(moved.numbers, key, 0))
            # A family that ends by giving up or being dropped is still shown, by the first members that do.
            lost = np.where(running, copies == 0, ends.position.status == GAVE_UP)
            rows = np.flatnonzero(np.where(lost, ~shown[family], ~running))
            shown[family[lost]] = True
            ended.append(jax.tree.map(lambda leaf, rows=rows: leaf.take(rows, -1), (ends, moved.numbers, moved.family)))
            alive = moved.copied(copies * running, log_factors)[0]
            check()
        return join(ended)

    def batch(self, key: Array, first: int, count: int) -> Batch:
        Mover(self._strides, key, self._plan).roots(np.zeros(1, np.uint64), np.zeros(1))  # compiles in one thread
        parts = np.array_split(np.arange(first, first + count), min(self.workers, count))
        members, numbers, families = join(self.each(functools.partial(self._families, key), [*enumerate(parts)]))
        status = np.where(members.position.status == RUNNING, np.int32(GAVE_UP), members.position.status)
        members = self.checked(members._replace(position=members.position._replace(status=status)))
        return as_paths(members, numbers, families, key)
