"""A step that has finitely many outcomes, each with a number: its choices are the digits, in a mixed radix."""

from typing import NoReturn

import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import NEVER, log, log_chance
from jaxis._draws.lanes import flat, inverse_cdf, row
from jaxis._draws.source import Source
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Stream

MOST_OUTCOMES = 1024  # that a table has numbers for
_LARGEST_NUMBER = 2**30


class NotFinite(Exception):
    """The step makes a draw whose outcomes cannot be listed, or has too many."""


class OutcomeSource(Source):
    """Gives the step the outcome `wanted` in the lanes that are `forced`, and one from its own law in the others.

    A choice that a lane does not make has no digit. An impossible outcome gets its chance of 0, but the step takes a
    possible one, so that a user's function never sees a state that cannot be. The wait for a jump is no part of the
    outcome, and a forced lane draws it at `pace` times its rate.

    Attributes:
        form: the product of the sizes of all the choices, whether made or not.
        outcomes: that of the choices which each lane made. Its outcome has a smaller number.
        log_wait_ratio: log dQ/dP of the wait, between that pace and none.
        rate: the sum of the rates, in the lanes that jumped; else 0.
    """

    def __init__(self, stream: Stream, wanted: Array, forced: Array, pace: Array) -> None:
        self.lanes, self.spoilt, self.form = stream.lanes, np.False_, 1
        self._stream, self._wanted, self._forced, self._pace = stream, wanted, forced, pace
        self._digits, self._number, self.outcomes = wanted, jnp.zeros_like(wanted), jnp.ones_like(wanted)
        self._log_chance = self.log_wait_ratio = self.rate = jnp.zeros(self.lanes, ambient())

    @property
    def outcome(self) -> Array:
        return jnp.where(self._forced, self._wanted, self._number)

    @property
    def log_chance(self) -> Array:
        """Of the `outcome`, under the model. A number with digits to spare names none."""
        return jnp.where(self._forced & (self._digits > 0), NEVER, self._log_chance)

    def _refuse(self, *_: object) -> NoReturn:
        raise NotFinite

    stream = draws = property(_refuse)  # type: ignore[assignment]

    def choice(self, log_chances: Array, active: Array, basis: Array | None = None) -> tuple[Array, Array]:
        if (size := len(log_chances)) * self.form > _LARGEST_NUMBER:
            raise NotFinite
        drawn = inverse_cdf(jnp.exp(log_chances), self._stream.uniform())
        digit = unfused(jnp.where(active, jnp.where(self._forced, self._digits % size, drawn), 0))
        term = unfused(jnp.where(active, row(log_chances, digit), 0))
        self._log_chance, self._number = self._log_chance + term, self._number + self.outcomes * digit
        self._digits = jnp.where(active, self._digits // size, self._digits)
        self.form, self.outcomes = self.form * size, jnp.where(active, self.outcomes * size, self.outcomes)
        digit = jnp.where(term < NEVER / 2, drawn, digit)
        return digit, (jnp.arange(size, dtype=np.int32)[:, None] == digit) & active

    def binomial(self, trials: Array, p: Array, basis: Array | None = None) -> Array:
        if trials.dtype != bool:
            raise NotFinite
        digits = [self.choice(log_chance(jnp.stack([1 - one, one])), trials)[0] for one in flat(p)]
        return jnp.stack(digits).astype(ambient()).reshape(*p.shape[:-1], self.lanes)

    def wait(self, jumps: Array, rate: Array) -> Array:
        unit = jnp.where(jumps, unfused(self._stream.exponential()) / jnp.where(self._forced, self._pace, 1), 0)
        self.log_wait_ratio = jnp.where(jumps, log(self._pace) - (self._pace - 1) * unit, 0)
        self.rate = jnp.where(jumps, rate, 0)
        return unit
