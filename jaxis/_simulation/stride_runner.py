"""Runs the kernel of strides on this process's devices, and keeps its queue of paths."""

import collections
import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jaxis._events import Passage
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.compiling import Flattened, compiled
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import as_words
from jaxis._proposals.base import StepDriver
from jaxis._simulation import layout, strides
from jaxis._simulation.clock import Clock
from jaxis._simulation.host_runner import HostRunner
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.layout import bytes_per_lane, fit_layout
from jaxis._simulation.rule import EXPIRED, RUNNING, Rule
from jaxis._simulation.running import join
from jaxis._simulation.summary import Summary, summarise_blocks

TAPE = 16  # turns in a watched stride: enough to hide the host's part, and few lanes idle for long
_SHORTEST_STRIDE = 4
_LONGEST_STRIDE = 256  # turns, by which the host's part has vanished; more would only delay an interrupt
_HOST_NANOSECONDS = 7e5  # the cost of a stride besides its turns
_CPU_LANES = 1016  # the network's layers then fit a core's cache; not a power of two, which would share cache lines
_FEW_LANES = 504  # for turns so dear that a first batch of more would keep the user waiting
_DEAR_TURN = 4e3  # nanoseconds
_ACCELERATOR_LANES = 2**15
_PARTICLES_ON_AN_ACCELERATOR = 2**14  # whose copies an ensemble can count in 32 bits
_WALKERS_PER_TURN = 4  # the size of a turn on the tape: the position, the policy's inputs and the draws
_BYTES_PER_NANOSECOND = 64  # a turn's temporaries grow as its work does, with the rungs and the slots
_WAVES = 4  # paths for each lane in a slice, since lanes idle while the longest paths end
_LARGEST_RANGE = 2**18  # paths whose ends one worker holds at a time
_begin = jax.jit(strides.begin)


class Watcher(Protocol):
    def see(self, paths: np.ndarray, fresh: np.ndarray, tape: strides.Turn) -> None:
        """One stride. `paths` is the path in each lane, counted from the first of the range.

        The next stride may write over the tape, so a watcher copies what it keeps.
        """


def most_lanes(accelerator: bool, work: float) -> int:
    """It does not depend on the horizon, so that putting that back compiles nothing."""
    if accelerator:
        return _ACCELERATOR_LANES
    return _CPU_LANES if work < _DEAR_TURN else _FEW_LANES


def stride_kernel(platform: str) -> Any:
    return compiled(strides.stride, platform, static_argnames="accelerator", donate_argnames="tape")


def _idle(driver: StepDriver, observed: Tree, lanes: int) -> strides.Walkers:
    numbers = np.zeros(lanes, np.uint32)
    shapes = _begin.eval_shape(driver, observed, numbers[:2], (numbers, numbers))
    walkers = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return walkers._replace(position=walkers.position._replace(status=np.full(lanes, EXPIRED, np.int32)))


class Lanes:
    """The paths of one worker, and their tape, on its device."""

    def __init__(self, runner: "StrideRunner", worker: int, key: Array, *, watched: bool, exact: bool = False) -> None:
        """Strides that must be `exact` have the length asked for on an accelerator too, though it then waits more."""
        self._settings = {"accelerator": False} if exact else runner.settings
        self.runner, self.device = runner, runner.devices[worker % len(runner.devices)]
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), runner.tape_form)
        self.fixed, self.walkers = runner.placed[worker % len(runner.devices)]
        flag = None if self._settings["accelerator"] and not watched else np.bool_(watched)
        self.key, self.watched, self._tape = self.place((key, flag, blank))

    def place(self, tree: Tree) -> Tree:
        with using(self.runner.dtype):
            return jax.device_put(tree, self.device)

    def stride(self, numbers: np.ndarray, fresh: np.ndarray, turns: int) -> Batch:
        """`numbers` name the random numbers of each lane."""
        words = as_words(numbers)
        arguments = self.fixed, self.key, self.walkers, self._tape, words, fresh, np.int32(turns), self.watched
        with using(self.runner.dtype):
            self.walkers, ends, self._tape = stride_kernel(self.device.platform)(*arguments, **self._settings)
        return ends

    def tape(self, turns: int) -> strides.Turn:
        """A view of the first `turns` of the last stride, if the lanes are watched."""
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:turns], self._tape)


class StrideRunner(HostRunner):
    def __init__(
        self, event: Passage, rule: Rule, clock: Clock, driver: StepDriver, observed: Tree, turns: float, work: float,
        *, lanes: int | None = None,
    ) -> None:  # fmt: skip
        """A path has up to about `turns` turns, of `work` nanoseconds each. `observed` is in the width of `rule`.

        `lanes` is the most on a CPU, for a driver that has no network to keep in a core's cache.
        """
        super().__init__(event, rule, clock)
        accelerator = layout.is_accelerator(self.devices[0])
        self._length = length = TAPE if turns > 2 else 2
        self._turns = length if accelerator else int(np.clip(turns, 1, TAPE))
        self.settings = {"accelerator": accelerator}
        self.driver = driver
        most = most_lanes(accelerator, work)
        most = most if lanes is None else _PARTICLES_ON_AN_ACCELERATOR if accelerator else lanes
        with using(self.dtype):
            idle = _idle(driver, observed, most)
            lane_bytes = _WALKERS_PER_TURN * length * bytes_per_lane(idle, most) + int(_BYTES_PER_NANOSECOND * work)
            self.lanes = fit_layout(self.devices, most, lane_bytes).lanes
            self.idle = jax.tree.map(lambda leaf: leaf[..., : self.lanes], idle)
        self._place(rule)
        self.longest, self._overhead = math.ceil(turns), _HOST_NANOSECONDS / (self.lanes * work)

    def _place(self, rule: Rule) -> None:
        with using(self.dtype):
            arguments = Flattened.of((self.driver, rule)), self.idle
            self.placed = [jax.device_put(arguments, device) for device in self.devices]

    @functools.cached_property
    def tape_form(self) -> strides.Turn:
        with using(self.dtype):
            turn = strides.turn_form(self.placed[0][0], self.placed[0][1], **self.settings)
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((self._length, *leaf.shape), leaf.dtype), turn)

    @property
    def grain(self) -> int:
        return _WAVES * self.lanes * self.workers

    def compile(self) -> None:
        """Takes no turn. Threads that met the kernel together would each compile it."""
        lanes = Lanes(self, 0, np.zeros(2, np.uint32), watched=False)
        lanes.stride(np.zeros(self.lanes, np.uint64), np.zeros(self.lanes, bool), 0)

    def _best_turns(self, length: float, *, watched: bool = False) -> int:
        """For paths of that mean length. The paths themselves do not depend on it.

        With strides of s turns that each cost h turns more, a path costs (length + s / 2)(1 + h / s), since its lane
        idles for half a stride. That is least at s = √(2 h length).
        Many paths may run to the horizon, so it is cut into equal strides.
        """
        if self.settings["accelerator"]:
            return self._turns
        best = min(max(math.sqrt(2 * self._overhead * length), _SHORTEST_STRIDE), _LONGEST_STRIDE)
        turns = math.ceil(self.longest / max(round(self.longest / best), 1))
        return min(turns, self._turns) if watched else turns

    def _run(self, key: Array, part: tuple[int, int, int, Watcher | None], check: Callable[[], None]) -> Batch:
        device, first, count, watcher = part
        lanes, paths = Lanes(self, device, key, watched=watcher is not None), np.arange(self.lanes)
        busy, queued = paths < count, self.lanes
        fresh, finished, order = busy, [], []
        turns, spent = self._best_turns(0, watched=watcher is not None), 0
        while busy.any():
            ends = lanes.stride(self.numbers(first + paths), fresh, turns)
            ended = np.flatnonzero(busy & (np.asarray(ends.position.status) != RUNNING))
            if watcher is not None:
                watcher.see(paths, fresh, lanes.tape(turns))
            spent += turns * int(busy.sum())
            turns = self._best_turns(spent / min(queued, count), watched=watcher is not None)
            fresh = np.zeros(self.lanes, bool)
            if len(ended):
                finished.append([np.asarray(leaf).take(ended, -1) for leaf in jax.tree.leaves(ends)])
                order.append(paths[ended])
                paths[ended] = queued + np.arange(len(ended))
                queued += len(ended)
                busy = paths < count
                fresh[ended] = busy[ended]
            check()
        back = np.argsort(np.concatenate(order))
        leaves = [np.concatenate(pieces, axis=-1).take(back, -1) for pieces in zip(*finished, strict=True)]
        return self.checked(jax.tree.unflatten(jax.tree.structure(ends), leaves))

    def _parts(self, first: int, count: int, watchers: Sequence[Watcher | None] = ()) -> list[Any]:
        parts = len(watchers) or max(
            min(self.workers, math.ceil(count / self.lanes)), math.ceil(count / _LARGEST_RANGE)
        )
        edges = [first + count * k // parts for k in range(parts + 1)]
        return [(k, edges[k], edges[k + 1] - edges[k], watchers[k] if watchers else None) for k in range(parts)]

    def batch(self, key: Array, first: int, count: int, watchers: Sequence[Watcher] = ()) -> Batch:
        """With `watchers`, each sees an equal part of the paths, whatever the number of workers."""
        self.compile()
        return join(self.each(functools.partial(self._run, key), self._parts(first, count, watchers)))

    def summaries(self, key: Array, first: int, count: int) -> list[Summary]:
        def summarise(part: Any, check: Callable[[], None]) -> list[Summary]:
            ends = self._run(key, part, check)
            return summarise_blocks(ends.log_weight, ends.position.status, ends.position.time, self.lanes)

        self.compile()
        return [block for blocks in self.each(summarise, self._parts(first, count)) for block in blocks]

    def _tapes(self, key: Array, turns: int, start: Position | None) -> Iterator[strides.Turn]:
        paths, check = np.arange(self.lanes, dtype=np.uint64), self.clock.watch("a batch of long paths")
        lanes, fresh = Lanes(self, 0, key, watched=True), np.ones(self.lanes, bool)
        if start is not None:
            lanes.stride(paths, fresh, 0)
            start, fresh = jax.tree.map(lambda leaf: np.take(leaf, range(self.lanes), -1, mode="wrap"), start), ~fresh
            lanes.walkers = lanes.place(lanes.walkers._replace(position=start, turn=np.zeros(self.lanes, np.int32)))
        for done in range(0, turns, self._turns):
            lanes.stride(paths, fresh, self._turns)
            yield jax.tree.map(np.copy, lanes.tape(min(self._turns, turns - done)))
            fresh = np.zeros(self.lanes, bool)
            check()

    def walk(self, key: Array, turns: int, start: Position | None = None) -> strides.Turn:
        """The tape of one path in each lane over `turns` turns: from their beginning, or from the positions `start`."""
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *self._tapes(key, turns, start))

    def advance(self, key: Array, turns: int, start: Position | None = None) -> Position:
        """Where those paths then stand."""
        (tape,) = collections.deque(self._tapes(key, turns, start), 1)
        return jax.tree.map(lambda leaf: leaf[-1], tape.position)

    def endless(self) -> "StrideRunner":
        """A copy that stops no path for its age."""
        other = copy.copy(self)
        other._place(self.rule._replace(last=np.int32(LARGEST_TIME)))
        return other
