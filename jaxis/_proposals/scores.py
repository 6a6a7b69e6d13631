"""Proposals for a path that is a function of d normal scores z.

Shifts are Chan and Lai's mixture (2.3) with the whole path as one normal step: the tilt μ moves z to N(μ, I), and has
the log ratio μ'z - |μ|² / 2. Beside them stand a few normal laws N(m, diag s²), for an event that is thin or curved,
and a contaminated normal law, for one that needs any few of many scores.

An event may be thin in a direction that is no single score. The laws are then those of y = Az, for a few orthonormal
rows A, and what is orthogonal to those keeps the model's law. So the ratio of z is that of y.
"""

import math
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
from jaxis._proposals.contaminated import Contaminated

FEWEST_MOVES = 2  # the states of a chain are alike, and a second move costs less than the copies that it replaces
_NEVER = -1e4  # the log weight of a row that only fills a table
_OUTLYING = 0.8  # the share of a contaminated law; the rest keep the ways in that it does not describe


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
    """`log_weights` are those of the `shifts`, and then of the laws with these `means` and `scales`.

    The laws are along the `axes` if there are any, and else along the scores. All share out the paths that a
    `contaminated` law leaves, if there is one.
    """

    def __init__(
        self, increment_shape: Any, size: int, last: int, shifts: Any, means: Any, scales: Any, log_weights: Any,
        contaminated: dict[str, Any] | None = None, axes: Any = (),
    ) -> None:  # fmt: skip
        super().__init__(increment_shape, size, last)
        self.shifts = np.asarray(shifts, np.float32).reshape(-1, self.size)
        self.axes = np.asarray(axes, float).reshape(-1, self.size)
        if not np.allclose(self.axes @ self.axes.T, np.eye(len(self.axes))):
            raise JaxisError("its axes are not orthonormal")
        width = len(self.axes) or self.size
        self.means, self.scales = (np.asarray(part, float).reshape(-1, width) for part in (means, scales))
        self.log_weights = np.asarray(log_weights, float)
        rows = len(self.shifts) + len(self.means)
        if self.log_weights.shape != (rows,) or self.scales.shape != self.means.shape or np.any(self.scales <= 0):
            raise JaxisError("its laws and their weights are inconsistent")
        self.contaminated = Contaminated.read(self.size, **(contaminated or {}))

    @property
    def contaminated_share(self) -> float:
        return _OUTLYING * bool(len(self.contaminated.scales))

    @property
    def centres(self) -> np.ndarray:
        """Of the shifts and then the laws, in the scores."""
        return np.vstack([self.shifts, self.means @ self.axes if len(self.axes) else self.means])

    def padded(self) -> "ScoreMixture":
        """The same law, in tables whose few sizes let mixtures share compiled code."""
        xp = jnp if is_traced(self) else np
        lacking = lambda rows: max(16, 1 << max(len(rows) - 1, 0).bit_length()) - len(rows)
        grow = lambda rows, fill, wider=0: xp.pad(rows, ((0, lacking(rows)), (0, wider)), constant_values=fill)
        weights = [grow(part[:, None], _NEVER) for part in xp.split(self.log_weights, [len(self.shifts)])]
        axes = grow(self.axes, 0) if len(self.axes) else self.axes
        wider = len(axes) - len(self.axes)
        return self._replace(
            shifts=grow(self.shifts, 0), means=grow(self.means, 0, wider), scales=grow(self.scales, 1, wider),
            log_weights=xp.concatenate(weights)[:, 0], axes=axes,
        )  # fmt: skip

    def placed(self, chosen: Array, noise: Array) -> Array:
        """Standard normal scores by lanes, moved to the `chosen` rows; in NumPy or in JAX."""
        xp, product = (np, np.matmul) if isinstance(noise, np.ndarray) else (jnp, dot)
        rows = lambda table, first: xp.take(table.astype(noise.dtype), chosen - first, axis=0, mode="clip").T
        shifted, axes = rows(self.shifts, 0) + noise if len(self.shifts) else noise, self.axes.astype(noise.dtype)
        if not len(self.means):
            return shifted
        mean, scale = (rows(table, len(self.shifts)) for table in (self.means, self.scales))
        by_law = (
            noise + product(axes.T, mean + (scale - 1) * product(axes, noise)) if len(axes) else mean + scale * noise
        )
        return xp.where(chosen < len(self.shifts), shifted, by_law)

    def draw(self, stream: Stream) -> Array:
        """Scores by lanes."""
        chosen = inverse_cdf(jnp.exp(self.log_weights)[:, None], stream.uniform())
        z = self.placed(chosen, noise := stream.normal((self.size,)))
        if not (share := self.contaminated_share):
            return z
        return jnp.where(stream.uniform() < share, self.contaminated.scores(stream.uniform((self.size,)), noise), z)

    def log_ratio(self, z: Array) -> Array:
        """log dQ/dP of scores by lanes, in NumPy or in JAX. Shifts are multiplied in float32, which errs by 1e-5."""
        xp, product, total = (np, np.matmul, log_sum_exp) if isinstance(z, np.ndarray) else (jnp, dot, logsumexp)
        first, second = xp.split(self.log_weights[:, None] - total(self.log_weights), [len(self.shifts)])
        shifts, precisions = self.shifts.astype(np.float32), self.scales**-2
        first = first.astype(np.float32) - xp.sum(shifts * shifts, axis=1, keepdims=True) / 2
        second = second - xp.sum(xp.log(self.scales) + precisions * self.means**2 / 2, axis=1, keepdims=True)
        y = product(self.axes, z) if len(self.axes) else z
        by_law = product(precisions * self.means, y) + product((1 - precisions) / 2, y * y) + second
        ratio = xp.logaddexp(total(product(shifts, z.astype(np.float32)) + first, axis=0), total(by_law, axis=0))
        if not (share := self.contaminated_share):
            return ratio
        return xp.logaddexp(ratio + math.log1p(-share), self.contaminated.log_ratio(z) + math.log(share))

    def path_cost(self) -> float:
        """Roughly, in nanoseconds on two cores."""
        a_score = 12 + 0.05 * len(self.shifts) + 0.2 * len(self.axes) + 4 * len(self.contaminated.scales)
        return 150 + self.size * a_score + 0.2 * self.means.size + 2 * len(self.log_weights)

    def _describe(self) -> str:
        outliers = ", and a law with outliers" if self.contaminated_share else ""
        return f"a mixture of {len(self.log_weights):,} normal laws of {self.size:,} scores{outliers}"


class SplittingInScores(InScores):
    """Generalised splitting (Botev and Kroese, 2012), with levels that a pilot has fixed.

    A path whose height passes level k starts a chain of `children[k]` states, with `moves` of about the size
    `steps[k]` between them. Where `widens`, the height is that for a margin with no slope;
    `_simulation/score_walker.py` defines both.
    """

    static_fields = (*InScores.static_fields, "widens", "moves")

    def __init__(
        self, increment_shape: Any, size: int, last: int,
        widens: Any, levels: Any, steps: Any, children: Any, moves: int = FEWEST_MOVES,
    ) -> None:  # fmt: skip
        super().__init__(increment_shape, size, last)
        self.widens, self.moves, self.children = int(widens), int(moves), np.asarray(children, int)
        self.levels, self.steps = np.asarray(levels, float), np.asarray(steps, float)
        if not self.levels.shape == self.steps.shape == self.children.shape or np.any(self.children < 1) or moves < 1:
            raise JaxisError("its levels, steps, children and moves are inconsistent")

    def path_cost(self) -> float:
        """Roughly the nanoseconds of a family, which has about one state to move on from each state of its root."""
        return (1 + self.moves * len(self.levels)) * (150 + 20 * self.size)

    def _method(self) -> str:
        return "splitting"

    def _describe(self) -> str:
        return f"splitting in the noise, at {len(self.levels)} levels"
