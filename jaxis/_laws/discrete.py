"""Laws with finitely many values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.choices import table_recipe
from jaxis._draws.recipes import ConstantRecipe, LawRecipe
from jaxis._draws.source import log_distribution, valid
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.labels import columns, label_by, labelled, matched, rows
from jaxis._laws.tilt import LawTilt
from jaxis._numerics import variates
from jaxis._numerics.arguments import distribution, real
from jaxis._numerics.pytree import Array, Numbers, Pytree
from jaxis._numerics.scores import score_between
from jaxis._numerics.sizes import TABLE
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Categorical, Table

_LONG = 1000  # values, from which their number decides the cost of ψ
_DRAWS_PER_BINOMIAL = 8  # about how many single draws cost as much as one binomial


def reweigh(probs: Array, exponents: Array) -> tuple[Array, Array]:
    """log Σ probs exp(exponents), and the terms of that sum over its total. Zero probabilities keep their gradient."""
    top = lax.stop_gradient(jnp.max(jnp.where(probs > 0, exponents, -jnp.inf)))
    terms = probs * jnp.exp(jnp.where((probs > 0) | (exponents < top + 80), exponents - top, 0))
    return jnp.where(top < jnp.inf, top + jnp.log(jnp.sum(terms)), jnp.inf), terms / jnp.sum(terms)


def odds_against_rest(probs: Array) -> Array:
    """The odds of each outcome against all later ones, which split a multinomial into binomials."""
    later = jnp.append(lax.cumsum(probs[1:], reverse=True), 0)
    return jnp.where(later > 0, probs / later, jnp.inf)


class ConstantTilt(LawTilt):
    value: Array

    def draw(self, stream: Stream) -> Array:
        return self.value

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return count * self.value


class Constant(BuiltinLaw):
    """Always `value`, a number or a vector."""

    _broadcasts = True

    def __init__(self, value: Numbers) -> None:
        label_by(self, value=value)
        self.value = real("value", value, (0, 1))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def cgf(self, theta: Array) -> Array:
        return jnp.sum(theta * self.value)

    def _tilt(self, theta: Array) -> LawTilt:
        return ConstantTilt(self.value)

    def _tie_scale(self) -> Array | None:
        return abs(self.value)

    def _is_gaussian(self) -> bool:
        return True

    def _at_score(self, z: Array) -> Array:
        return self.value + jnp.zeros_like(z)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return ConstantRecipe(self.value)


class DiscreteTilt(LawTilt):
    outcome: Categorical
    values: Table
    odds: Table

    def draw(self, stream: Stream) -> Array:
        return self.values.row(self.outcome.draw(stream.word()))

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        turns = stream.branch()
        first = jnp.zeros(stream.lanes, np.int32)

        def share(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left, total = carry
            taken = variates.binomial(turns(k), left, self.odds.row(first + k))
            return left - taken, total + taken * self.values.row(first + k)

        # Each lane picks its method by its own count, so a path does not depend on its neighbours.
        many = count > _DRAWS_PER_BINOMIAL * self.values.size
        singly = LawTilt.draw_sum(self, stream, jnp.where(many, 0, count))
        outcomes = jnp.where(jnp.any(many), self.values.size, 0).astype(np.int32)
        return lax.fori_loop(np.int32(0), outcomes, share, (jnp.where(many, count, 0), singly))[1]


class Discrete(BuiltinLaw):
    """One of `values`, which are numbers or the rows of a matrix. Without `probs`, an empirical sample.

    >>> float(jx.cgf(jx.Discrete([-1, 1], [0.5, 0.5]), 0.0))
    0.0
    """

    def __init__(self, values: Numbers, probs: Numbers | None = None) -> None:
        matched({"values": rows(values), "probs": rows(probs)})
        labelled(self, columns(values))
        self.values = real("values", values, (1, 2))
        TABLE.check("values", self.values.size)
        size = len(self.values)
        self.probs = np.full(size, 1 / size) if probs is None else distribution("probs", probs, (size,))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    def _reweigh(self, theta: Array) -> tuple[Array, Array]:
        return reweigh(self.probs, jax.vmap(lambda value: jnp.sum(value * theta))(self.values))

    def cgf(self, theta: Array) -> Array:
        return self._reweigh(theta)[0]

    def _tilt(self, theta: Array) -> LawTilt:
        probs = self._reweigh(theta)[1]
        return DiscreteTilt(Categorical(probs), Table(self.values), Table(odds_against_rest(probs)))

    def _tie_scale(self) -> Array | None:
        return abs(self.values).max(axis=self.probs.ndim - 1)  # in a Stack, the outcomes are the second axis

    def _at_score(self, z: Array) -> Array:
        return Steps(self)._at_score(z)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return table_recipe(jnp.asarray(self.values), jnp.asarray(self.probs), loadings)


class Steps(Pytree):
    """The quantiles of a scalar `Discrete`: its values in order, and the scores at which each gives way to the next."""

    def __init__(self, table: Discrete) -> None:
        self.values, probs = lax.sort_key_val(jnp.asarray(table.values), lax.stop_gradient(jnp.asarray(table.probs)))
        last = probs.ndim - 1  # in a Stack, the outcomes are the second axis
        below, above = lax.cumsum(probs, last), lax.cumsum(probs, last, reverse=True)
        self.edges = score_between(below[..., :-1], above[..., 1:])
        self.values = valid(jnp.isfinite(log_distribution(probs).sum(-1, keepdims=True)), self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def _at_score(self, z: Array) -> Array:
        return self.values[jnp.searchsorted(self.edges, z)]


def with_steps(law: Any) -> Any:
    """`law` for `_at_score` alone, with its tables sorted once and for all."""
    is_table = lambda node: isinstance(node, Discrete)
    return jax.tree.map(lambda node: Steps(node) if is_table(node) else node, law, is_leaf=is_table)


def without_repeats(model: Any) -> Any:
    """`model` with the equal values of each long sample merged. It has the same ψ, which then costs far less."""
    is_long = lambda node: isinstance(node, Discrete) and node.values.ndim == 1 and len(node.values) > _LONG

    def merged(node: Any) -> Any:
        if not is_long(node):
            return node
        values, index = np.unique(node.values, return_inverse=True)
        return node._replace(values=values, probs=np.bincount(index, node.probs))

    has_any = any(map(is_long, jax.tree.leaves(model, is_leaf=is_long)))
    return jax.tree.map(merged, model, is_leaf=is_long) if has_any else model
