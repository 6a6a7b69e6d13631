"""The family tree of some hits of a weighted ensemble. Its nodes are strides of particles.

Lines of descent soon join when they are followed back, so the tree is a small part of all that the ensemble did.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxis._simulation.kernel import Position
from jaxis._simulation.running import join

_SLACK = 2**25  # bytes that a record may grow by before it is pruned
_WORTH_PRUNING = 0.5  # of a generation: while more is needed, it is left whole until the end


class Strides(NamedTuple):
    """Along the last axis."""

    numbers: np.ndarray  # which name their random numbers, from turn 0
    turns: np.ndarray
    start: Position
    features: np.ndarray  # at their end
    parents: np.ndarray  # -1 for a root
    hit: np.ndarray  # the number of the hit that each ends in, or -1

    def at(self, rows: np.ndarray) -> "Strides":
        return jax.tree.map(lambda leaf: leaf.take(rows, -1), self)

    @property
    def nbytes(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self))


def _renumbered(numbers: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.where(numbers < 0, -1, new[numbers])


class Genealogy(NamedTuple):
    """Its hits are numbered from 0 with no gap."""

    strides: Strides

    @classmethod
    def of(cls, trees: Sequence["Genealogy"]) -> "Genealogy":
        parts, nodes, hits = [], 0, 0
        for (part,) in trees:
            shifted = lambda numbers, by: np.where(numbers < 0, -1, numbers + by)
            parts.append(part._replace(parents=shifted(part.parents, nodes), hit=shifted(part.hit, hits)))
            nodes, hits = nodes + len(part.hit), hits + int(np.sum(part.hit >= 0))
        return cls(join(parts))

    @property
    def leaves(self) -> np.ndarray:
        """The stride of each hit."""
        return np.flatnonzero(self.strides.hit >= 0)

    def _ancestors(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The strides that have an ancestor 1, 2, 4, ... generations back, and those ancestors."""
        ancestors = self.strides.parents
        while len(rows := np.flatnonzero(ancestors >= 0)):
            yield rows, ancestors[rows]
            ancestors = _renumbered(ancestors, ancestors)

    def along_lines(self, of_strides: np.ndarray) -> np.ndarray:
        """For each hit, the sum over the strides that led to it."""
        sums = of_strides.astype(float)
        for rows, ancestors in self._ancestors():
            sums[rows] += sums[ancestors]
        return sums[self.leaves]

    def credits(self, of_hits: np.ndarray) -> np.ndarray:
        """For each stride, the sum over the hits that descend from it."""
        sums = np.bincount(self.leaves, of_hits, len(self.strides.hit)).astype(float)
        for rows, ancestors in self._ancestors():
            sums += np.bincount(ancestors, sums[rows], len(sums))
        return sums


class Record:
    """The generations so far, each with its parents among the one before."""

    def __init__(self) -> None:
        self._generations: list[Strides] = []
        self._added = self._kept = 0  # bytes: since the last pruning, and after it

    def add(self, strides: Strides) -> None:
        self._generations.append(strides)
        self._added += strides.nbytes

    @property
    def is_overgrown(self) -> bool:
        return self._added > _SLACK + self._kept

    def prune(self, hits: np.ndarray, *, goes_on: bool = True) -> None:
        """Keeps the ancestors of the `hits` that are marked, and of the latest generation if the ensemble `goes_on`."""
        generations, marked = self._generations, np.append(hits, False)
        needed = np.full(len(generations[-1].hit), goes_on)
        for age in reversed(range(len(generations))):
            needed = needed | marked[generations[age].hit]
            parents = generations[age].parents[needed]
            if len(parents) < len(needed) * (_WORTH_PRUNING if goes_on else 1):
                generations[age] = generations[age].at(np.flatnonzero(needed))
                for later in generations[age + 1 : age + 2]:
                    generations[age + 1] = later._replace(parents=(np.cumsum(needed) - 1)[later.parents])
            if age:
                needed = np.bincount(parents, minlength=len(generations[age - 1].hit)) > 0
        self._added, self._kept = 0, sum(one.nbytes for one in generations)

    def genealogy(self, hits: np.ndarray) -> Genealogy:
        """Of the `hits` that are marked, which must have been at every pruning."""
        self.prune(hits, goes_on=False)
        sizes = [len(one.hit) for one in self._generations]
        before = np.repeat(np.cumsum([0, 0, *sizes])[:-2], sizes)
        strides = join(self._generations)
        numbers = np.append(np.where(hits, np.cumsum(hits) - 1, -1), -1)
        return Genealogy(strides._replace(parents=strides.parents + before, hit=numbers[strides.hit]))
