"""A table of the law of S_n under each atom, for counts with one look, in place of a rejection loop.

A loop over lanes runs until its unluckiest lane accepts, which takes about five turns. Walker's alias method takes
one: draw a cell at random, and keep it with the chance `keep`, or else take its `alias`.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._laws.tilt import CountTilt, LawTilt, Tilt
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import alias_table, take
from jaxis._proposals.base import Driver

MOST_ATOMS = 8  # enough for the two sides of a tail; more would take longer to tabulate than a short run takes
_CELL_BITS = 11
_CELLS = 2**_CELL_BITS  # seven standard deviations either way, for one of up to 140
_LOG_NEGLIGIBLE = -28.0  # a mass at the edge of the table, against the largest: far below what 31 random bits draw


class SumTable(Pytree):
    """A row of cells for each atom, flat. Cell j of row k stands for the sum first[k] + j."""

    count: Array  # of the steps in a sum; -1 if the table is empty
    first: Array
    keep: Array  # as thresholds on 31 random bits
    alias: Array

    @classmethod
    def of(cls, tilts: CountTilt, atoms: int, count: int) -> "SumTable":
        """For sums of `count` steps under a stack of `tilts`. It is left empty unless every law fits."""
        shape = (MOST_ATOMS, _CELLS)
        first, keep, alias = np.zeros(MOST_ATOMS), np.zeros(shape, np.uint32), np.zeros(shape, np.int32)
        is_filled = atoms <= MOST_ATOMS
        if is_filled:
            first[:atoms], logs = _log_masses(tilts, atoms, count)
            is_cut = (logs[:, -1] > _LOG_NEGLIGIBLE) | ((logs[:, 0] > _LOG_NEGLIGIBLE) & (first[:atoms] > 0))
            is_filled = not (is_cut.any() or np.isnan(logs).any())
        for k in range(atoms if is_filled else 0):
            keep[k], alias[k] = alias_table(np.exp(logs[k]))
        return cls(np.int32(count if is_filled else -1), first, keep.ravel(), alias.ravel())


@np.errstate(all="ignore")
def _log_masses(tilts: CountTilt, atoms: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first sum of a window around each mean, and the log masses in it against the largest; atoms by cells."""
    used = type(tilts)(**{name: leaf[:atoms, None] for name, leaf in vars(tilts).items()})
    first = np.maximum(np.round(used.mean_of_sum(count)) - _CELLS // 2, 0)
    logs = np.cumsum(np.log(used.mass_ratio(count, first + np.arange(_CELLS - 1))), axis=1)
    logs = np.pad(logs, ((0, 0), (1, 0)))
    return first[:, 0], logs - logs.max(axis=1, keepdims=True)


class _TabulatedTilt(LawTilt):
    plain: LawTilt
    table: SumTable
    atom: Array

    def draw(self, stream: Stream) -> Array:
        return self.plain.draw(stream)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        def from_table() -> Array:
            cell = (words[0] >> (32 - _CELL_BITS)).astype(np.int32)
            index = self.atom * _CELLS + cell
            kept = (words[1] >> 1) < take(self.table.keep, index)
            drawn = jnp.where(kept, cell, take(self.table.alias, index))
            return take(self.table.first, self.atom).astype(ambient()) + drawn.astype(ambient())

        words = stream.ahead(2)
        return lax.cond(jnp.all(count == self.table.count), from_table, lambda: self.plain.draw_sum(stream, count))


class TabulatedDriver(Driver):
    """`atoms`, with each path's sum drawn from the table if that is filled. One compiled kernel serves both ways."""

    atoms: Driver
    table: SumTable

    def choose(self, stream: Stream) -> Array:
        return self.atoms.choose(stream)

    def tilt(self, choice: Array) -> Tilt:
        return _TabulatedTilt(cast(LawTilt, self.atoms.tilt(choice)), self.table, choice)

    def log_ratio(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        return self.atoms.log_ratio(s, n, start, state)
