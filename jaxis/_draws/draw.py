"""An elementary draw: an exponential family whose tilts have no units.

A draw holds the parameters of its law and, once sampled, its sufficient statistics. It has a few slots, and a tilt
is a number for each. `sample` draws under one tilt in each lane, and `log_ratio` gives log dQ/dP of what was drawn
under any number of tilts. Both read the natural parameter from one method, so they cannot disagree.

A tilt of 0 leaves the law as it is. The kinds of slot are:

- SHIFT moves a statistic by about that many standard deviations, or a log chance by that much.
- LOGIT is the same for one outcome of a choice.
- SPREAD is the log of the factor on a normal draw's standard deviation.
- LIFT raises rare outcomes: at 1 each has the chance exp(log_floor), and at 2 all outcomes are about as likely.

A count is a boolean where a lane makes one draw or none, and a float where it sums any number of them.
Arrays are coordinates by lanes, and tilts are tilts by slots by lanes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._numerics import elementary
from jaxis._numerics.compiling import unfused
from jaxis._numerics.pytree import Array, Pytree, Tree

SHIFT, LOGIT, SPREAD, LIFT = range(4)
PUSHES = (SHIFT, LOGIT)
RUNG_LIFTS = (1.0, 1.5, 2.0)  # from once a path to as often as any other outcome
NEVER = -1e4  # the log chance of an impossible outcome, below that of any float and out of reach of any tilt
_UNROLLED = 10  # coordinates that are written out rather than looped over


@jax.custom_jvp
def log(x: Array) -> Array:
    """The quick logarithm of a positive number, with its derivative."""
    return jnp.where(jnp.isnan(x), x, elementary.log(x))


log.defjvp(lambda primals, tangents: (log(*primals), tangents[0] / primals[0]))


def log_chance(chance: Array) -> Array:
    """NEVER for 0, and NaN for a negative number, which is then reported as an impossible parameter."""
    return jnp.where(chance > 0, log(jnp.asarray(chance)), jnp.where(chance == 0, NEVER, jnp.nan))


def log_sum(terms: Array, weights: Array | None = None) -> Array:
    """log Σ weights exp(terms) over a short first axis. Some terms must be finite, and no weight near underflow."""
    rows = list(unfused(terms))
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, rows))
    parts = [jnp.exp(row - top) for row in rows]
    return top + log(functools.reduce(jnp.add, parts if weights is None else map(jnp.multiply, weights, parts)))


class Gaps(NamedTuple):
    """How far the log of each outcome's expected count lies below the floor, and from there below an even share."""

    to_floor: Array
    to_even: Array

    @classmethod
    def of(cls, log_mean: Array, log_floor: Array, log_even: Array) -> "Gaps":
        log_floor = jnp.minimum(log_floor.astype(log_mean.dtype), log_even - math.log(2))
        possible = log_mean > NEVER / 2
        to_floor = jnp.where(possible, jnp.maximum(log_floor - log_mean, 0), 0)
        return cls(to_floor, jnp.where(possible, jnp.maximum(log_even - log_mean - to_floor, 0), 0))

    def lifted(self, tilts: Array) -> Array:
        """The change in that log under tilts whose last slot is a LIFT."""
        lift = tilts[:, -1:].astype(self.to_floor.dtype)
        return jnp.minimum(lift, 1) * self.to_floor + jnp.clip(lift - 1, 0, 1.5) * self.to_even


class Draw(Pytree):
    """A vector of independent draws. With a `basis`, slots by coordinates, they share a few shifts."""

    basis: Array | None

    @property
    def size(self) -> int:
        """Its coordinates or outcomes."""
        raise NotImplementedError

    def kinds(self) -> list[int]:
        """Of its slots."""
        raise NotImplementedError

    def log_ratio(self, tilts: Array, log_floor: Array) -> Array:
        """Tilts by lanes."""
        raise NotImplementedError

    def rung_log_ratio(self, rungs: Array, log_floor: Array) -> Array:
        """The same under the many rungs of a ladder, which the lanes share. Each lift is 0 or in `RUNG_LIFTS`."""
        return self.log_ratio(rungs, log_floor)

    def scores(self) -> np.ndarray:
        """On the host: the derivative of the log ratio at no tilt, for each SHIFT or LOGIT slot and lane."""
        raise NotImplementedError

    @property
    def _shifts(self) -> int:
        return self.size if self.basis is None else self.basis.shape[0]

    def _units(self, variance: Array) -> Array:
        """For each shift, the natural parameter that it stands for: a vector, or with a basis a matrix."""
        xp = np if isinstance(variance, np.ndarray) else jnp
        if self.basis is None:
            return 1 / xp.sqrt(xp.maximum(variance, 1))
        squares = self.basis * self.basis
        norm = xp.maximum((squares * variance).sum(1), squares.max(1))
        return self.basis / xp.sqrt(norm + 1e-30)[:, None]

    def _natural(self, tilts: Array, variance: Array) -> Array:
        """The natural parameter of each coordinate, from the leading slots."""
        units = self._units(variance).astype(variance.dtype)
        shifts = tilts.astype(variance.dtype)
        if self.basis is None:
            return shifts[:, : len(variance)] * units
        return sum(shifts[:, slot, None] * unit for slot, unit in enumerate(unfused(units)))

    def _fold(
        self, term: Callable[..., Array], tilts: Array, variance: Array, *columns: Tree, join: Any = jnp.add
    ) -> Array:
        """Joins term(natural parameter, *columns) over the coordinates, as tilts by lanes.

        XLA does not vectorise a reduction over an inner axis on a CPU, so the coordinates are taken one at a time.
        That also keeps tilts × coordinates × lanes out of memory.
        """
        size, shifts = len(variance), tilts.astype(variance.dtype)
        units = self._units(variance).astype(variance.dtype)
        shifts, units, columns = unfused((shifts, units if self.basis is None else list(units), columns))

        def one(k: Array) -> Array:
            at = lambda array, axis=-2: (
                jax.lax.dynamic_slice_in_dim(array, k, 1, axis) if array.shape[axis] > 1 else array
            )
            if self.basis is None:
                natural = at(shifts[:, :size]) * at(units)
            else:
                natural = sum(shifts[:, slot, None] * at(unit) for slot, unit in enumerate(units))
            return term(natural, *jax.tree.map(at, columns))[:, 0]

        if size <= _UNROLLED:
            return functools.reduce(join, map(one, range(size)))
        return jax.lax.fori_loop(1, size, lambda k, total: join(total, one(k)), one(0))

    def _projected(self, deviation: np.ndarray, variance: np.ndarray) -> np.ndarray:
        scaled = self._units(variance) * deviation
        return scaled if self.basis is None else scaled.sum(1)
