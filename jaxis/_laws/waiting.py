"""Laws of waiting times and claim sizes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.choices import PhaseTypeRecipe
from jaxis._draws.recipes import GammaRecipe, LawRecipe
from jaxis._draws.source import basis_for, scale_of, valid
from jaxis._errors import JaxisError
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.labels import columns, label_by, matched, rows
from jaxis._laws.tilt import LawTilt
from jaxis._numerics import linear, loops, variates
from jaxis._numerics.arguments import broadcast, distribution, is_traced, positive, real
from jaxis._numerics.graphs import reachable
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.quantiles import gamma_at_score
from jaxis._numerics.scores import exponential_at
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Categorical, Table


def _gamma_cgf(shape: Array, rate: Array, theta: Array) -> Array:
    inside = theta < rate
    return jnp.sum(jnp.where(inside, -shape * jnp.log1p(-jnp.where(inside, theta, 0) / rate), jnp.inf))


class ExponentialTilt(LawTilt):
    scale: Array

    def draw(self, stream: Stream) -> Array:
        return self.scale * stream.exponential(self.scale.shape[:-1])

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return self.scale * variates.gamma(stream, jnp.broadcast_to(count, self.scale.shape))


class Exponential(BuiltinLaw):
    """The exponential law with mean 1 / rate. A vector gives independent coordinates."""

    _broadcasts = True

    def __init__(self, rate: Numbers) -> None:
        label_by(self, rate=rate)
        self.rate = positive("rate", rate, (0, 1))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rate.shape

    def cgf(self, theta: Array) -> Array:
        return _gamma_cgf(1, self.rate, theta)

    def _tilt(self, theta: Array) -> LawTilt:
        return ExponentialTilt(1 / (self.rate - theta))

    def _at_score(self, z: Array) -> Array:
        return exponential_at(z) * scale_of(self.rate)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        scale = scale_of(self.rate)
        return GammaRecipe(None, scale, basis_for(loadings, scale))


class GammaTilt(LawTilt):
    concentration: Array
    scale: Array

    def draw(self, stream: Stream) -> Array:
        return self.draw_sum(stream, 1)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return self.scale * variates.gamma(stream, count * self.concentration)


class Gamma(BuiltinLaw):
    """The gamma law with mean shape / rate. Vectors give independent coordinates.

    The argument `shape` is kept as `concentration`, since a model's `shape` is that of its increments.
    """

    _broadcasts = True

    def __init__(self, shape: Numbers, rate: Numbers) -> None:
        label_by(self, shape=shape, rate=rate)
        self.concentration, self.rate = broadcast(
            shape=positive("shape", shape, (0, 1)), rate=positive("rate", rate, (0, 1))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rate.shape

    def cgf(self, theta: Array) -> Array:
        return _gamma_cgf(self.concentration, self.rate, theta)

    def _tilt(self, theta: Array) -> LawTilt:
        return GammaTilt(self.concentration, 1 / (self.rate - theta))

    def _tie_scale(self) -> Array | None:
        # A small shape puts real mass below the smallest float32.
        return None if is_traced(self.concentration) or np.all(self.concentration >= 0.25) else 0.0

    def _at_score(self, z: Array) -> Array:
        return gamma_at_score(self.concentration, z) * scale_of(self.rate)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        scale = valid(self.concentration >= 0, scale_of(self.rate))
        return GammaRecipe(self.concentration, scale, basis_for(loadings, scale))


class PhaseTypeTilt(LawTilt):
    first: Categorical
    phases: Table  # of (mean holding time, law of the next phase), where the last outcome is the exit

    def draw(self, stream: Stream) -> Array:
        phase, turns, leave = self.first.draw(stream.word()), stream.branch(), self.phases.size

        def hold(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            turn, phase, total = carry
            fresh, inside = turns(turn), phase < leave
            scale, jump = self.phases.row(jnp.minimum(phase, leave - 1))
            total += jnp.where(inside, scale * fresh.exponential(), 0)
            return turn + 1, jnp.where(inside, jump.draw(fresh.word()), phase), total

        start = 0, phase, jnp.zeros(stream.lanes)
        return loops.while_any(lambda carry: carry[1] < leave, hold, start, usual=loops.TURNS_PER_WAIT)[2]


class PhaseType(BuiltinLaw):
    """The time until a Markov jump process leaves its phases.

    `initial` is the law of the first phase, and `generator` the matrix of rates among the phases; what a row lacks
    to sum to 0 is its rate of exit.
    """

    def __init__(self, initial: Numbers, generator: Numbers) -> None:
        matched({"initial": rows(initial), "the rows of generator": rows(generator), "its columns": columns(generator)})
        generator = real("generator", generator, (2,))
        if generator.shape[0] != generator.shape[1]:
            raise JaxisError(f"generator must be a square matrix, but has shape {generator.shape}.")
        initial = distribution("initial", initial, generator.shape[:1])
        if not is_traced(generator):
            jumps, scale = generator - np.diag(np.diag(generator)), np.abs(np.diag(generator))
            if np.any(jumps < 0) or np.any(generator.sum(1) > 1e-9 * scale):
                raise JaxisError(
                    "generator must have rates of zero or more off its diagonal and rows that sum to 0 or less."
                )
            leads_to = reachable(jumps > 0)
            if not leads_to[:, generator.sum(1) < -1e-9 * scale].any(1).all():
                raise JaxisError("generator has a phase from which no exit is reached; leave out the absorbing state.")
            if not is_traced(initial):  # a phase that is never entered must not narrow the domain of the cgf
                used = leads_to[initial > 0].any(0)
                initial, generator = initial[used], generator[np.ix_(used, used)]
        self.initial, self.generator = initial, generator

    def _transforms(self, theta: Array) -> tuple[Array, Array]:
        """E[exp(θX) | first phase], and whether it is finite: whether the shifted generator is an M-matrix."""
        shifted = -self.generator - theta * jnp.eye(len(self.initial))
        times = linear.solve(lax.stop_gradient(shifted), jnp.ones(len(self.initial)))
        finite = jnp.all((times > 0) & jnp.isfinite(times))
        return linear.solve(jnp.where(finite, shifted, -self.generator), self._exits()), finite

    def _exits(self) -> Array:
        return -jnp.sum(self.generator, axis=1)

    def cgf(self, theta: Array) -> Array:
        transforms, finite = self._transforms(theta)
        return jnp.where(finite, jnp.log(jnp.sum(self.initial * transforms)), jnp.inf)

    def _tilt(self, theta: Array) -> LawTilt:
        transforms = self._transforms(theta)[0]
        jumps = self.generator * (1 - jnp.eye(len(transforms))) * transforms
        moves = jax.vmap(Categorical)(jnp.column_stack([jumps, jnp.maximum(self._exits(), 0)]))
        return PhaseTypeTilt(
            Categorical(self.initial * transforms), Table((-1 / (jnp.diag(self.generator) + theta), moves))
        )

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return PhaseTypeRecipe.of(jnp.asarray(self.initial), jnp.asarray(self.generator))
