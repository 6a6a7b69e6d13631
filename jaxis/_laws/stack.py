"""Joining like laws into one vector law of independent coordinates, whose sampler compiles once."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.recipes import LawRecipe
from jaxis._draws.stacks import StackRecipe
from jaxis._laws.base import Law
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.discrete import Discrete
from jaxis._laws.tilt import LawTilt
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Shared, Table

JOIN_FROM = 5  # fewer like laws compile quickly enough apart, and stay as the user wrote them
_PADDING_BITS = 7  # tables are joined if padding makes none over 2^7 times as long


class StackTilt(LawTilt):
    rows: Table

    def draw(self, stream: Stream) -> Array:
        return self.draw_sum(stream, None)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        turns = stream.branch()

        def coordinate(k: Array) -> Array:
            row = self.rows.row(jnp.full(stream.lanes, k, np.int32))
            return row.draw(turns(k)) if count is None else row.draw_sum(turns(k), count)

        return lax.map(coordinate, np.arange(self.rows.size, dtype=np.int32))


class Stack(BuiltinLaw):
    """Independent scalar laws of one structure, such as tables or mixtures.

    `rows` has that structure, and each of its leaves has a first axis that runs over the coordinates.
    """

    def __init__(self, rows: Law) -> None:
        self.rows = rows

    @property
    def shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self.rows)[0].shape[:1]

    def cgf(self, theta: Array) -> Array:
        return jnp.sum(jax.vmap(lambda law, part: law.cgf(part))(self.rows, theta))

    def _tilt(self, theta: Array) -> LawTilt:
        return StackTilt(Table(jax.vmap(lambda law, part: law._tilt(part))(self.rows, theta)))

    def _tie_scale(self) -> Array | None:
        return self.rows._tie_scale()

    def _is_separable(self) -> bool:
        return True

    def _at_score(self, z: Array) -> Array:
        return jax.vmap(lambda law, score: law._at_score(score))(self.rows, z)

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        rows = jax.vmap(lambda law: law._recipe(None))(self.rows)
        return StackRecipe(rows, jnp.ones((1, *self.shape)) if loadings is None else loadings)


def _is_shared(node: Tree) -> bool:
    return isinstance(node, Shared)


def _is_table(node: Tree) -> bool:
    return isinstance(node, Discrete)


def has_shared(law: Law) -> bool:
    """Whether the law holds a table that cannot be stacked with another's."""
    return any(map(_is_shared, jax.tree.leaves(law, is_leaf=_is_shared)))


def _broadcasts(law: Law) -> bool:
    """Whether the law is a scalar one whose every number may be a vector, or the vector law that then results."""
    shape = law.shape
    return all(isinstance(part, Law) and part._broadcasts and part.shape == shape for part in law._parts()) and all(
        _is_shared(leaf) or np.shape(leaf) == shape for leaf in jax.tree.leaves(law, is_leaf=_is_shared)
    )


def kind(law: Law) -> Hashable | None:
    """Equal for laws that `join` accepts together; None for a law that stays apart, such as a user's own."""
    if _broadcasts(law):
        shared = [id(leaf.value) for leaf in jax.tree.leaves(law, is_leaf=_is_shared) if _is_shared(leaf)]
        return jax.tree.structure(law), *shared
    if isinstance(law, Stack):
        return _row_kind(law.rows, leading=1)
    scalar = all(isinstance(part, BuiltinLaw) and part.shape == () for part in law._parts())
    return _row_kind(law, leading=0) if scalar and not has_shared(law) else None


def _row_kind(law: Law, leading: int) -> Hashable:
    sizes = [
        node.probs.shape[-1].bit_length() // (_PADDING_BITS + 1) if _is_table(node) else np.shape(node)[leading:]
        for node in jax.tree.leaves(law, is_leaf=_is_table)
    ]
    return Stack, jax.tree.structure(law), *sizes


def join(laws: Sequence[Law]) -> Law:
    """The vector of all the coordinates of `laws`, which are of one `kind`."""
    xp = jnp if is_traced(laws) else np
    if _broadcasts(laws[0]):

        def coordinates(*leaves: Tree) -> Tree:
            return leaves[0] if _is_shared(leaves[0]) else xp.concatenate([xp.atleast_1d(leaf) for leaf in leaves])

        return jax.tree.map(coordinates, *laws, is_leaf=_is_shared)

    def rows(*nodes: Tree) -> Tree:
        if not _is_table(nodes[0]):
            return xp.concatenate(nodes)
        size = max(node.probs.shape[-1] for node in nodes)

        def padded(array: Array, mode: str) -> Array:
            missing = size - array.shape[-1]
            return xp.pad(array, [(0, 0), (0, missing)], mode) if missing else array  # type: ignore[call-overload]

        return nodes[0]._replace(
            values=xp.concatenate([padded(node.values, "edge") for node in nodes]),
            probs=xp.concatenate([padded(node.probs, "constant") for node in nodes]),
        )

    stacks = [law.rows if isinstance(law, Stack) else jax.tree.map(lambda x: xp.asarray(x)[None], law) for law in laws]
    return Stack(jax.tree.map(rows, *stacks, is_leaf=_is_table))
