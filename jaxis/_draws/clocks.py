"""The draws of one step of a model in continuous time.

Jumps come at the rates r_k, with the sum R, and the step must end within the time Δ. It ends in jump k with the chance
(r_k / R)(1 - exp(-RΔ)), and with no jump otherwise. Given a jump, the wait is exponential of rate R, cut off at Δ.
So a jump that is unlikely to come in time is a rare outcome of a choice, which a lift finds. Tilting the choice and the
wait is tilting the rates, and the ratio of the two draws is that of the jump process.

Many jumps are first sorted by their side: whether they lower the margin, leave it, or raise it. The side is chosen, and
then a jump within it. One tilt then raises the margin from any state, whichever jumps do so there.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import NEVER, log, log_chance
from jaxis._draws.lanes import flat, over_rows
from jaxis._draws.processes import ProcessRecipe
from jaxis._draws.recipes import LawRecipe
from jaxis._draws.source import Source
from jaxis._numerics.compiling import unfused
from jaxis._numerics.elementary import polynomial
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree

SIDES = LOWERS, LEAVES, RAISES = range(3)
ROUNDING = 1e-12  # of the total rate: a rate that is negative by less, as 0.3 - 0.1 * 3 is, was meant to be 0
_LEAST_LEFT = 1e-4  # of the horizon, so that the pace needed at its very end is finite
# Below this, series stand in for expm1 and log1p, which XLA does not vectorise on a CPU. They err by under 1e-13.
_SMALL = 0.01
_EXP_SERIES, _LOG_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(7)], [1 / (k + 1) for k in range(7)]


def chance_within(x: Array) -> Array:
    """1 - exp(-x)."""
    return jnp.where(x < _SMALL, x * polynomial(_EXP_SERIES, jnp.minimum(x, _SMALL)), 1 - jnp.exp(-x))


def without_rounding(rates: Array) -> Array:
    return jnp.where((rates < 0) & (rates > -ROUNDING * unfused(over_rows(jnp.add, rates))), 0, rates)


class NextJumpRecipe(LawRecipe):
    """Draws the kind of jump, which is their count if none comes, then the wait, then any size."""

    rates: list[Array]  # one by one if they are few, since XLA would else lay them out with the lanes first
    room: Array
    size: LawRecipe | None
    sides: Array | None

    def _rates(self, count: Array) -> tuple[Array, Array]:
        """Jumps by lanes, and their sum R, which is NaN if one of them has no meaning."""
        parts = [jnp.where(count, flat(part), 1) for part in self.rates]
        rates = unfused(without_rounding(unfused(jnp.concatenate(unfused(parts)))))
        total, least = unfused((over_rows(jnp.add, rates), over_rows(jnp.minimum, rates)))
        return rates, jnp.where((least >= 0) & (total < np.inf), total, np.nan)

    def total(self, source: Source, count: Array) -> Array:
        each, total = self._rates(count)
        rates = each
        if self.sides is not None:
            rates = jnp.stack(unfused([over_rows(jnp.add, jnp.where(self.sides == side, each, 0)) for side in SIDES]))
        rate, expected = jnp.where(total == 0, 1, total), jnp.where(total == 0, 0, total * self.room)
        in_time, scale = unfused((chance_within(expected), 1 / rate))
        logs = unfused([log_chance(unfused(rates * (in_time * scale))), jnp.maximum(-expected, NEVER)[None]])
        kind = source.choice(jnp.concatenate(logs), count)[0]
        jumps = count & (kind < len(rates))
        if self.sides is not None:
            chances = jnp.where(self.sides == kind, each, 0)
            chances = chances * unfused(1 / jnp.where(jumps, over_rows(jnp.add, chances), 1))
            kind = jnp.where(jumps, source.choice(unfused(log_chance(unfused(chances))), jumps)[0], len(each))
        unit = source.wait(jumps, rate)
        # The quantile of the cut law at that of `unit`, in forms that keep their digits at both ends.
        below = unfused(chance_within(unit) * in_time)
        above = unfused(jnp.maximum(1 - in_time + in_time * jnp.exp(-unit), jnp.finfo(unit.dtype).tiny))
        wait = jnp.where(below < _SMALL, below * polynomial(_LOG_SERIES, below), -log(above)) * scale
        drawn = jnp.stack(unfused([kind.astype(ambient()), wait]))
        return drawn if self.size is None else jnp.concatenate([drawn, flat(self.size.total(source, jumps))])

    def over_the_mean(self, drawn: Array) -> Array:
        """The time that the step took, over its mean, where there is one kind of jump."""
        (rate,) = self.rates
        ratio = jnp.where(drawn[:1] == 0, drawn[1:2], self.room) * rate / chance_within(rate * self.room)
        return jnp.where(ratio < np.inf, ratio, 1)


class BrownianRecipe(LawRecipe):
    """Draws standard normals that are tilted, then uniforms for the bridge between the ends of the step, then any jump.

    The jump is drawn first, since it may end the step early, and a shift must then be less.
    Given the ends, the bridge needs no tilt: a path that is led to a boundary crosses it with a fair chance.
    """

    static_fields = ("normals", "uniforms")

    normals: int
    uniforms: int
    basis: Array | None
    jump: NextJumpRecipe | None

    def total(self, source: Source, count: Array) -> Array:
        jumps = [] if self.jump is None else [unfused(self.jump.total(source, count))]
        root = None if self.jump is None else unfused(jnp.sqrt(self.jump.over_the_mean(*jumps)).astype(np.float32))
        parts = [source.normal((self.normals,), count, self.basis, root)]
        parts += [source.stream.uniform((self.uniforms,))] if self.uniforms else []
        return jnp.concatenate(unfused(parts + jumps))


class ClockedRecipe(ProcessRecipe):
    until: Array | None

    def foresee(self, observed: Tree, time: Array, margin: Callable[[Tree], Array]) -> list[Array]:
        """The real time left, and the pace needed to close the margin in it."""
        if self.until is None:
            return []
        left = jnp.maximum(1 - observed["t"] / self.until, _LEAST_LEFT)
        return [jnp.stack([left, margin(observed) / left, margin(observed) / jnp.sqrt(left)])]
