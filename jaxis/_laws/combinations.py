"""Laws made of other laws: stacked, chosen at random, or summed a random number of times."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.choices import MixtureRecipe
from jaxis._draws.combining import CompoundOf
from jaxis._draws.recipes import LawRecipe
from jaxis._draws.source import log_distribution
from jaxis._errors import JaxisError
from jaxis._laws.base import LawLike
from jaxis._laws.builtin import BuiltinLaw, largest_tie_scale
from jaxis._laws.checks import check_law
from jaxis._laws.discrete import Constant, Discrete, odds_against_rest, reweigh
from jaxis._laws.family import FamilyTilt, common_cgfs, family_recipe, read_laws
from jaxis._laws.labels import label_by, matched, rows
from jaxis._laws.names import Names, common_names
from jaxis._laws.tilt import CombinedTilt, LawTilt
from jaxis._numerics import variates
from jaxis._numerics.arguments import distribution, is_traced, require
from jaxis._numerics.precision import cast
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Categorical, Table


class MixtureTilt(LawTilt):
    component: Categorical
    odds: Table
    family: FamilyTilt

    def draw(self, stream: Stream) -> Array:
        return self.family.draw(stream, self.component.draw(stream.word()))

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        turns = stream.branch()
        first = jnp.zeros(stream.lanes, np.int32)

        def share(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            fresh, (left, total) = turns(k), carry
            taken = variates.binomial(fresh, left, self.odds.row(first + k))
            return left - taken, total + self.family.draw(fresh, first + k, taken)

        empty = jnp.zeros_like(self.measure(turns(0), ())[0])
        return lax.fori_loop(np.int32(0), np.int32(self.odds.size), share, (count, empty))[1]


class Mixture(BuiltinLaw):
    """Each step is drawn from one of `laws`, chosen afresh with probabilities `weights`."""

    def __init__(self, laws: Sequence[LawLike], weights: Numbers) -> None:
        matched({"laws": rows(laws), "weights": rows(weights)})
        self.laws = read_laws("laws", laws)
        self.weights = distribution("weights", weights, (len(self.laws),))
        label_by(self, **{f"laws[{k}]": law for k, law in enumerate(self.laws)})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.laws[0].shape

    def _names(self) -> Names | None:
        return common_names(law._names() for law in self.laws)

    def cgf(self, theta: Array) -> Array:
        return reweigh(self.weights, common_cgfs(self.laws, theta))[0]

    def _tilt(self, theta: Array) -> LawTilt:
        weights = reweigh(self.weights, common_cgfs(self.laws, theta))[1]
        return MixtureTilt(Categorical(weights), Table(odds_against_rest(weights)), FamilyTilt(self.laws, theta))

    def _tie_scale(self) -> Array | None:
        return largest_tie_scale(self.laws)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return MixtureRecipe(log_distribution(self.weights), family_recipe(self.laws, loadings))


class Compound(BuiltinLaw):
    """The sum of a random `count` of independent draws from `severity`, such as a period's total claims."""

    def __init__(self, count: LawLike, severity: LawLike) -> None:
        self.count, self.severity = check_law("count", count), check_law("severity", severity)
        label_by(self, severity=self.severity)
        count = self.count
        if count.shape != () or count._tie_scale() is None:
            raise JaxisError(f"count must be a scalar law on 0, 1, 2, ..., such as Poisson(4); got {count!r:.80}.")
        if isinstance(count, Constant | Discrete):
            values = count.value if isinstance(count, Constant) else count.values
            require("count", values, lambda x: (x >= 0) & (x == np.floor(x)), "a law on 0, 1, 2, ...")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.severity.shape

    def _names(self) -> Names | None:
        return self.severity._names()

    def cgf(self, theta: Array) -> Array:
        inner = self.severity.cgf(theta)
        finite = jnp.isfinite(inner)
        return jnp.where(finite, self.count.cgf(jnp.where(finite, inner, 0)), jnp.inf)

    def _tilt(self, theta: Array) -> LawTilt:
        return CombinedTilt(CompoundOf(self.count._tilt(self.severity.cgf(theta)), self.severity._tilt(theta)))

    def _log_untrusted(self) -> float:
        each = self.severity._log_untrusted()
        if each > -math.inf:
            each += math.log(max(self._mean_count(), 1))
        return float(np.logaddexp(self.count._log_untrusted(), each))

    def _mean_count(self) -> float:
        """Where the count's parameters are not known, the most that a step can draw."""
        if is_traced(self.count):
            return 2.0**31
        with jax.ensure_compile_time_eval():
            return min(float(jax.grad(cast(self.count).cgf)(0.0)), 2.0**31)

    def _tie_scale(self) -> Array | None:
        return largest_tie_scale([self.severity, Constant(0)])

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return CompoundOf(self.count._recipe(None), self.severity._recipe(loadings))
