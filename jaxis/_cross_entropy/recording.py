"""Pilots that keep a sample of their turns, in bounded memory however long the paths are."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._proposals.learned import Lesson
from jaxis._simulation.kernel import Batch
from jaxis._simulation.stride_runner import TAPE, StrideRunner
from jaxis._simulation.strides import Turn

_MOST_TURNS = 2**18  # kept by one recorder
_MOST_BYTES = 2**28  # of them; a turn of a thousand draws takes 12 kB
_MOST_IMPORTANCE = 1e3
RECORDERS = 2  # a fixed number, so that training depends on the key and not on the machine


class Constant(Pytree):
    """A leaf that is the same in every turn."""

    value: Array


def _is_constant(node: Tree) -> bool:
    return isinstance(node, Constant)


def _columns(tree: Tree) -> list[np.ndarray]:
    return [leaf for leaf in jax.tree.leaves(tree, _is_constant) if not _is_constant(leaf)]


def rows_of(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf if _is_constant(leaf) else leaf[index], tree, is_leaf=_is_constant)


def stacked(trees: Sequence[Tree]) -> Tree:
    join = lambda *leaves: leaves[0] if _is_constant(leaves[0]) else np.concatenate(leaves)
    return jax.tree.map(join, *trees, is_leaf=_is_constant)


def as_lanes(tree: Tree) -> Tree:
    """From a row for each turn to a lane for each."""
    turn = lambda leaf: leaf.value if _is_constant(leaf) else jax.numpy.moveaxis(leaf, 0, -1)
    return jax.tree.map(turn, tree, is_leaf=_is_constant)


class Turns(NamedTuple):
    """A row for each turn that was kept."""

    path: np.ndarray
    time: np.ndarray
    importance: np.ndarray  # how much oftener than a dull turn it is looked at
    ticket: np.ndarray  # uniform / importance: a turn is kept while this is below the recorder's threshold
    lesson: Lesson


class Recording(NamedTuple):
    ends: Batch
    turns: Turns
    kept: np.ndarray  # the chance that each of those turns had of being kept
    peak: np.ndarray  # the largest margin of each path
    peak_time: np.ndarray
    peak_log_ratios: np.ndarray


class TurnStore:
    """A policy most needs the one rare outcome among many dull turns, so surprise raises a turn's chance."""

    def __init__(self, seed: Array) -> None:
        self.rng, self.threshold = np.random.default_rng(seed), 1.0
        self.store: Tree = None
        self.size = self.most = 0  # turns in the store, and the count at which they are thinned

    def see(self, paths: np.ndarray, tape: Turn) -> None:
        importance = np.fmin(1 + tape.record.surprise**2 / 2, _MOST_IMPORTANCE)
        ticket = self.rng.random(importance.shape, np.float32) / importance
        turn, lane = np.nonzero(tape.moved & (ticket < self.threshold))
        pick = lambda leaf: (
            leaf[turn, ..., lane] if leaf.shape[-1] == len(paths) and leaf.ndim > 1 else Constant(leaf[0].copy())
        )
        columns = jax.tree.map(pick, (tape.time, importance, ticket, tape.record))
        self._append(Turns(paths[lane], *columns), TAPE * len(paths))
        if self.size > self.most:
            self._thin(self.most * 2 // 3)

    @property
    def kept(self) -> np.ndarray:
        """The chance that each of the `turns` had of being kept."""
        return np.minimum(self.turns.importance * self.threshold, 1)

    @property
    def turns(self) -> Turns:
        return rows_of(self.store, slice(self.size))

    def _append(self, new: Turns, stride: int) -> None:
        """Into one store, since the allocator would keep the memory of many pieces. A `stride` adds at most so many."""
        if self.store is None:
            row = sum(column.itemsize * math.prod(column.shape[1:]) for column in _columns(new))
            self.most = min(_MOST_TURNS, _MOST_BYTES // row)
            room = lambda leaf: np.empty((self.most + stride, *leaf.shape[1:]), leaf.dtype)
            self.store = jax.tree.map(
                lambda leaf: leaf if _is_constant(leaf) else room(leaf), new, is_leaf=_is_constant
            )
        for column, values in zip(_columns(self.store), _columns(new), strict=True):
            column[self.size : self.size + len(values)] = values
        self.size += len(new.path)

    def _thin(self, most: int) -> None:
        tickets = self.turns.ticket
        self.threshold = float(np.partition(tickets, most)[most])
        rows = np.flatnonzero(tickets < self.threshold)
        for column in _columns(self.store):
            column[: len(rows)] = column[rows]
        self.size = len(rows)


class _Recorder:
    """Of the turns of some paths, and of the nearest that each came to the event."""

    def __init__(self, first: int, count: int, key: Array) -> None:
        self.first, self.store = first, TurnStore([*key, first])
        self.peak, self.peak_time, self.peak_log_ratios = np.full(count, -np.inf), np.zeros(count), np.zeros((2, count))

    def see(self, paths: np.ndarray, fresh: np.ndarray, tape: Turn) -> None:
        self.store.see(self.first + paths, tape)
        margins = np.where(tape.moved, tape.margin, -np.inf)
        lane = np.flatnonzero(tape.moved[0])
        lane = lane[margins.max(0)[lane] > self.peak[paths[lane]]]
        turn, path = margins[:, lane].argmax(0), paths[lane]
        self.peak[path], self.peak_time[path] = margins[turn, lane], tape.position.time[turn, lane]
        self.peak_log_ratios[:, path] = tape.log_ratios[turn, :, lane].T


def record(runner: StrideRunner, key: Array, count: int) -> Recording:
    recorders = [_Recorder(k * count // RECORDERS, count // RECORDERS, key) for k in range(RECORDERS)]
    ends = runner.batch(key, 0, count, recorders)
    kept = [one.store.kept for one in recorders]
    peaks = zip(*((one.peak, one.peak_time, one.peak_log_ratios) for one in recorders), strict=True)
    turns = stacked([one.store.turns for one in recorders])
    return Recording(ends, turns, np.concatenate(kept), *(np.concatenate(parts, axis=-1) for parts in peaks))
