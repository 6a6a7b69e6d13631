"""Proposals for a path that is a function of d normal scores z.

Shifts are Chan and Lai's mixture (2.3) with the whole path as one normal step: the tilt μ moves z to N(μ, I), and has
the log ratio μ'z - |μ|² / 2. Beside them stand a few normal laws N(m, diag s²), for an event that is thin or curved.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jaxis._draws.lanes import inverse_cdf
from jaxis._draws.recipes import Recipe
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.precision import dot
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Stream
from jaxis._proposals.base import ForDraws

MOVES_A_CHILD = 2  # the states of a chain are alike, and a second move costs less than the copies that it replaces
_NEVER = -1e4  # the log weight of a row that only fills a table


class InScores(ForDraws):
    """What the proposals for paths of `size` normal scores share."""

    static_fields: ClassVar[tuple[str, ...]] = ("increment_shape", "size")

    def __init__(self, increment_shape: Any, size: int, last: int) -> None:
        super().__init__(increment_shape, last)
        self.size = int(size)

    def path_cost(self) -> float:
        raise NotImplementedError

    def _check_suits(self, model: Model, recipe: Callable[[], Recipe]) -> None:
        """The count of scores depends on the event too, so it is checked where the two meet."""


class ScoreMixture(InScores):
    """`log_weights` are those of the `shifts`, and then of the laws with these `means` and `scales`."""

    def __init__(
        self, increment_shape: Any, size: int, last: int, shifts: Any, means: Any, scales: Any, log_weights: Any
    ) -> None:
        super().__init__(increment_shape, size, last)
        self.shifts = np.asarray(shifts, np.float32).reshape(-1, self.size)
        self.means, self.scales = (np.asarray(part, float).reshape(-1, self.size) for part in (means, scales))
        self.log_weights = np.asarray(log_weights, float)
        rows = len(self.shifts) + len(self.means)
        if self.log_weights.shape != (rows,) or self.scales.shape != self.means.shape or np.any(self.scales <= 0):
            raise JaxisError("its laws and their weights are inconsistent")

    def padded(self) -> "ScoreMixture":
        """The same law, in tables whose few sizes let mixtures share compiled code."""
        counts, xp = (len(self.shifts), len(self.means)), jnp if is_traced(self) else np
        sizes = [max(16, 1 << max(count - 1, 0).bit_length()) for count in counts]
        grow = lambda rows, k, fill: xp.pad(rows, ((0, sizes[k] - counts[k]), (0, 0)), constant_values=fill)
        weights = [grow(part[:, None], k, _NEVER) for k, part in enumerate(xp.split(self.log_weights, counts[:1]))]
        return self._replace(
            shifts=grow(self.shifts, 0, 0), means=grow(self.means, 1, 0), scales=grow(self.scales, 1, 1),
            log_weights=xp.concatenate(weights)[:, 0],
        )  # fmt: skip

    def draw(self, stream: Stream) -> Array:
        """Scores by lanes."""
        chosen = inverse_cdf(jnp.exp(self.log_weights)[:, None], stream.uniform())
        noise, scaled = stream.normal((self.size,)), chosen >= len(self.shifts)
        rows = lambda table, first: jnp.take(table, chosen - first, axis=0, mode="clip").T.astype(noise.dtype)
        mean, scale = (rows(table, len(self.shifts)) for table in (self.means, self.scales))
        return jnp.where(scaled, mean + scale * noise, rows(self.shifts, 0) + noise)

    def log_ratio(self, z: Array) -> Array:
        """log dQ/dP of scores by lanes, in NumPy or in JAX. Shifts are multiplied in float32, which errs by 1e-5."""
        xp, product, total = (np, np.matmul, log_sum_exp) if isinstance(z, np.ndarray) else (jnp, dot, logsumexp)
        first, second = xp.split(self.log_weights[:, None] - total(self.log_weights), [len(self.shifts)])
        shifts, precisions = self.shifts.astype(np.float32), self.scales**-2
        first = first.astype(np.float32) - xp.sum(shifts * shifts, axis=1, keepdims=True) / 2
        second = second - xp.sum(xp.log(self.scales) + precisions * self.means**2 / 2, axis=1, keepdims=True)
        by_law = product(precisions * self.means, z) + product((1 - precisions) / 2, z * z) + second
        return xp.logaddexp(total(product(shifts, z.astype(np.float32)) + first, axis=0), total(by_law, axis=0))

    def path_cost(self) -> float:
        """Roughly, in nanoseconds on two cores."""
        return 150 + self.size * (12 + 0.05 * len(self.shifts) + 0.2 * len(self.means)) + 2 * len(self.log_weights)

    def _describe(self) -> str:
        return f"a mixture of {len(self.log_weights):,} normal laws of {self.size:,} scores"


class SplittingInScores(InScores):
    """Generalised splitting (Botev and Kroese, 2012), with levels that a pilot has fixed.

    A path whose height passes level k starts a chain of `children[k]` states, by moves of about the size `steps[k]`.
    Where `widens`, the height is that for a margin with no slope; `_simulation/score_walker.py` defines both.
    """

    static_fields = (*InScores.static_fields, "widens")

    def __init__(
        self, increment_shape: Any, size: int, last: int, widens: Any, levels: Any, steps: Any, children: Any
    ) -> None:
        super().__init__(increment_shape, size, last)
        self.widens, self.children = int(widens), np.asarray(children, int)
        self.levels, self.steps = np.asarray(levels, float), np.asarray(steps, float)
        if not self.levels.shape == self.steps.shape == self.children.shape or np.any(self.children < 1):
            raise JaxisError("its levels, steps and children are inconsistent")

    def path_cost(self) -> float:
        """Roughly the nanoseconds of a family, which has about one state to move on from each state of its root."""
        return (1 + MOVES_A_CHILD * len(self.levels)) * (150 + 20 * self.size)

    def _method(self) -> str:
        return "splitting"

    def _describe(self) -> str:
        return f"splitting in the noise, at {len(self.levels)} levels"
