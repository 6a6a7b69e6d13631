"""Markov additive processes on a finite state space."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jaxis._draws.choices import ChainRecipe
from jaxis._draws.recipes import Recipe
from jaxis._draws.source import log_distribution
from jaxis._errors import JaxisError
from jaxis._laws.base import Law, LawLike
from jaxis._laws.builtin import BuiltinModel, largest_tie_scale
from jaxis._laws.family import FamilyTilt, common_cgfs, family_recipe, read_laws
from jaxis._laws.labels import columns, matched, rows
from jaxis._laws.names import Names, common_names
from jaxis._laws.tilt import Tilt
from jaxis._numerics.arguments import distribution, is_traced, real, whole
from jaxis._numerics.graphs import reachable
from jaxis._numerics.perron import perron, stationary
from jaxis._numerics.pytree import Array, Numbers
from jaxis._numerics.sizes import STATES
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Categorical, Table, pick


class MarkovTilt(Tilt):
    first: Categorical
    moves: Table
    increments: FamilyTilt
    log_vector: Array
    log_start: Array

    def start(self, stream: Stream) -> Array:
        return self.first.draw(stream.word())

    def step(self, stream: Stream, state: Array) -> tuple[Array, Array]:
        entered = self.moves.row(state).draw(stream.word())
        by_pair = sum(map(len, self.increments.members)) > self.moves.size
        return entered, self.increments.draw(stream, state * self.moves.size + entered if by_pair else entered)

    def log_r(self, state: Array) -> Array:
        return pick(self.log_vector, state)

    def log_r_start(self, state: Array) -> Array:
        return pick(self.log_start, state)

    def log_r_range(self) -> np.ndarray:
        return np.maximum(self.log_vector, self.log_start).max(axis=-1) - self.log_vector.min(axis=-1)


class MarkovAdditive(BuiltinModel):
    """A walk whose increments depend on a Markov chain with states 0, 1, ....

    Args:
        transition: the chain's matrix, with rows that sum to 1. It may be periodic, and have absorbing states.
        increments: `increments[y]` is the law of the step on entering y; or `increments[x][y]` on moving from x to y.
        initial: X_0, as a state or a distribution; stationary by default, if every state leads to every other.

    >>> model = jx.MarkovAdditive([[0.9, 0.1], [0.5, 0.5]], [jx.Constant(0), jx.Poisson(3.0)])
    >>> round(float(jax.grad(jx.cgf, argnums=1)(model, 0.0)), 4)
    0.5
    """

    def __init__(
        self,
        transition: Numbers,
        increments: Sequence[LawLike] | Sequence[Sequence[LawLike]],
        initial: Numbers | None = None,
    ) -> None:
        matched(
            {
                "the rows of transition": rows(transition),
                "its columns": columns(transition),
                "increments": rows(increments),
                "initial": rows(initial),
            }
        )
        transition = real("transition", transition, (2,))
        size = len(transition)
        STATES.check("transition", size)
        if transition.shape != (size, size):
            raise JaxisError(f"transition must be a square matrix, but has shape {transition.shape}.")
        self.transition = distribution("transition", transition, (size, size))
        self._reducible = ""
        if not is_traced(transition) and not (leads := reachable(transition > 0)).all():
            self._reducible = "its transition is reducible"
            if initial is None:
                x, y = np.argwhere(~leads)[0]
                raise JaxisError(
                    f"transition is reducible: state {y} cannot be reached from state {x}, so where the chain starts "
                    "matters for good. Give `initial`, such as initial=0."
                )
        self.increments = _read_increments(increments, size)
        if (
            initial is not None
            and jnp.ndim(np.asarray(initial) if not is_traced(initial) else jnp.asarray(initial)) == 0
        ):
            state = initial if is_traced(initial) else whole("initial", initial, 0, size - 1)
            initial = (state == np.arange(size)) * 1.0
        self.initial = None if initial is None else distribution("initial", initial, (size,))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.increments[0].shape

    def _names(self) -> Names | None:
        return common_names(law._names() for law in self.increments)

    def _eigen(self, theta: Array) -> tuple[Array, Array, Array]:
        """ψ(θ), log r(·; θ) with r scaled to mean 1, and the cgf of each move's increment."""
        size = len(self.transition)
        exponents = jnp.broadcast_to(common_cgfs(self.increments, theta).reshape(-1, size), (size, size))
        inside = jnp.all(jnp.isfinite(exponents) | (self.transition == 0))
        exponents = jnp.where(jnp.isfinite(exponents), exponents, 0)
        root, vector = perron(self.transition, exponents)
        return jnp.where(inside, root, jnp.inf), vector - logsumexp(vector) + jnp.log(size), exponents

    def cgf(self, theta: Array) -> Array:
        return self._eigen(theta)[0]

    def _cgf_work(self) -> int:
        return super()._cgf_work() + 10 * len(self.transition) ** 3

    def _initial_law(self) -> Array:
        return stationary(self.transition) if self.initial is None else self.initial

    def _tilt(self, theta: Array) -> Tilt:
        return self._cgf_and_tilt(theta)[1]

    def _cgf_and_tilt(self, theta: Array) -> tuple[Array, Tilt]:
        psi, vector, exponents = self._eigen(theta)
        moves = jax.vmap(Categorical)(jax.nn.softmax(jnp.log(self.transition) + exponents + vector, axis=1))
        # X_0 keeps its own law unless r is over ten times its average at some state. Such a start is rare, yet may
        # carry much of the event, so it is drawn more often and the likelihood ratio pays that back.
        initial = self._initial_law()
        boost = jnp.maximum(vector - logsumexp(vector, b=initial) - jnp.log(10), 0)
        boost = jnp.where(initial > 0, boost, 0)
        boost -= logsumexp(boost, b=initial)
        first = Categorical(initial * jnp.exp(boost))
        return psi, MarkovTilt(first, Table(moves), FamilyTilt(self.increments, theta), vector, vector - boost)

    def _tie_scale(self) -> Array | None:
        return largest_tie_scale(self.increments)

    def _without_tilts(self) -> str | None:
        return self._reducible or super()._without_tilts()

    def _recipe(self, loadings: Array | None) -> Recipe:
        rows = jnp.vstack([self.transition, self._initial_law()])
        return ChainRecipe(log_distribution(rows), family_recipe(self.increments, None))


def _read_increments(increments: Any, size: int) -> tuple[Law, ...]:
    """One law for each state, or one for each pair of states, row by row."""
    nested = isinstance(increments, list | tuple) and all(isinstance(row, list | tuple) for row in increments)
    laws = read_laws("increments", [law for row in increments for law in row] if nested else increments)
    if len(increments) != size or (nested and any(len(row) != size for row in increments)):
        raise JaxisError(f"increments must hold {size} laws, one for each state, or {size} rows of {size} laws.")
    return laws
