"""Points in normal scores: their paths, their heights, and the move that keeps them above a level.

The height of a point is the margin of its path. A flat margin gives nothing to climb, so a point has one more score u
and may be widened: its path then runs on the scores σz, with log σ = a max(u + b, 0). A wide law hits even a rare
event. The height is then -log σ for a hit and -inf for a miss, so the points of height 0 are hits under the model's own
law, and their probability is that of the event times Φ(-b).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._events import Passage
from jaxis._numerics.blocks import pad
from jaxis._numerics.compiling import compiled, unfused
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.scores import log_normal_tail
from jaxis._numerics.stream import Stream, as_words, uniform_of
from jaxis._simulation.clock import Clock
from jaxis._simulation.host_runner import HostRunner
from jaxis._simulation.kernel import Batch
from jaxis._simulation.layout import fit_layout
from jaxis._simulation.score_path import ScorePath, Walked
from jaxis._tracing.external import Ledger

# A usual point is widened twice, and one in forty four times. The points that are not widened lie in a tail of u that
# is about as narrow as the band that a level leaves, so moves of one size pass between the two.
_WIDENING, _UNWIDENED = 0.27, 2.8
LOG_UNWIDENED = log_normal_tail(_UNWIDENED)
_SPREAD_OF_STEPS = 3.0  # a move's size is within this factor of its level's, since no one size suits all points
_CACHED_SCORES, _LANES = 2**16, (120, 4088)  # a block's scores fit a core's cache, in a number of lanes within these
_BYTES_A_SCORE = 64  # with its copies and its share of a gradient


def _try(path: ScorePath, key: Array, widening: Array, words: Array, rows: Array, steps: Array) -> tuple[Array, Walked]:
    """The preconditioned Crank-Nicolson move z ← √(1 - s²) z + s ε, which keeps the normal law."""
    z = unfused(jnp.sqrt(1 - steps**2) * rows.T + steps * Stream(key, words.T, 0).normal(rows.shape[1:]))
    log_scale = widening * jnp.maximum(z[-1] + _UNWIDENED, 0)
    walked = path.walk(unfused(z[:-1] * jnp.exp(log_scale)))
    heights = jnp.where(widening > 0, jnp.where(walked.margin >= 0, -log_scale, -np.inf), walked.margin)
    return z.T, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), walked._replace(margin=heights))


def _slope(path: ScorePath, rows: Array) -> tuple[Array, Array] | None:
    """JAX takes seconds to find that there is no derivative. It remembers a result, but would not remember an error."""
    try:
        margin, gradient = path.slope(rows.T)
    except (ValueError, TypeError, NotImplementedError):
        return None
    return margin, gradient.T


class Points(NamedTuple):
    """A row for each."""

    scores: np.ndarray  # z, and then u
    walked: Walked

    @property
    def heights(self) -> np.ndarray:
        return self.walked.margin

    def at(self, rows: np.ndarray) -> "Points":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def batch(self, log_weight: np.ndarray) -> Batch:
        walked = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), self.walked)
        return Batch((), (), walked.start, walked.position, log_weight)


def concatenated(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


class ScoreWalker(HostRunner):
    """A path's functions for any number of points on the host, a block of lanes at a time.

    `walked` counts those points. Unlike the ledger's count, it is the same in a run that resumes.
    """

    def __init__(self, event: Passage, clock: Clock, ledger: Ledger, path: ScorePath) -> None:
        super().__init__(event, path.rule, clock)
        self.size, self._ledger, self.walked = path.size, ledger, 0
        lanes = int(np.clip((1 << (_CACHED_SCORES // path.size).bit_length()) - 8, *_LANES))
        self.lanes = self.fewest_lanes = fit_layout(self.devices, lanes, _BYTES_A_SCORE * path.size).lanes
        with using(self.dtype):
            self._paths = [jax.device_put(path, device) for device in self.devices]

    def narrow(self) -> None:
        """From now on, points too few to fill a block run in narrow ones, which compile apart.

        An external function has no need of them, since it is not called for the lanes that pad a block.
        """
        if not self._ledger.is_used:
            self.fewest_lanes = min(self.lanes, _LANES[0])

    def in_blocks(self, function: Callable[..., Tree], fixed: tuple[Tree, ...], *rows: np.ndarray) -> Tree:
        """function(path, *fixed, *block) for blocks of the `rows`, whose results have rows too."""
        kernel, count = compiled(function, self.devices[0].platform), len(rows[0])
        lanes = self.fewest_lanes if count < self.lanes else self.lanes

        def blocks(part: tuple[int, np.ndarray], check: Callable[[], None]) -> list[Tree]:
            path, results = self._paths[part[0] % len(self._paths)], []
            for first in part[1]:
                with using(self.dtype):
                    block = pad([column[first : first + lanes] for column in rows], lanes)
                    results.append(jax.tree.map(np.asarray, kernel(path, *fixed, *block)))
                self._ledger.check()
                check()
            return results

        *others, last = np.arange(0, count, lanes)
        parts = [*enumerate(np.array_split(others, min(self.workers, len(others))))] if others else []
        with self._ledger.padded(count - int(last), lanes):  # by itself, or threads would each compile the kernel
            ending = self.each(blocks, [(0, [last])])
        results = [*(self.each(blocks, parts) if parts else ()), *ending]
        return jax.tree.map(lambda leaf: leaf[:count], concatenated([block for part in results for block in part]))

    def _tried(self, key: Array, numbers: np.ndarray, scores: np.ndarray, steps: np.ndarray, widens: int) -> Points:
        fixed, floats = (key, self.dtype.type(_WIDENING * widens)), [np.asarray(x, self.dtype) for x in (scores, steps)]
        self.walked += len(numbers)
        return Points(*self.in_blocks(_try, fixed, as_words(numbers).T, *floats))

    def fresh(self, key: Array, numbers: np.ndarray, widens: int) -> Points:
        """Independent points, each a function of the key and its number."""
        return self._tried(key, numbers, np.zeros((len(numbers), self.size + 1)), np.ones(len(numbers)), widens)

    def walk(self, z: np.ndarray) -> Points:
        zeros = np.zeros(len(z), np.uint64)
        return self._tried(np.zeros(2, np.uint32), zeros, np.column_stack([z, zeros]), zeros, False)

    def moved(
        self, key: Array, numbers: np.ndarray, points: Points, level: float, step: float, widens: int
    ) -> tuple[Points, np.ndarray]:
        """One step of a chain that keeps the normal law given a height of `level` or more, and which points moved."""
        steps = np.minimum(step * _SPREAD_OF_STEPS ** (2 * uniform_of(numbers, key, 0) - 1), 1)
        tried = self._tried(key, numbers, points.scores, steps, widens)
        stays = np.flatnonzero(~(accepted := tried.heights >= level))
        for new, old in zip(jax.tree.leaves(tried), jax.tree.leaves(points), strict=True):
            new[stays] = old[stays]
        return tried, accepted

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The margins and their gradients; None if the path has no derivative, as in a loop of unknown length."""
        return self.in_blocks(_slope, (), z.astype(self.dtype))
