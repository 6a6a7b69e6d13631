"""Pytrees whose leaves end in an axis of lanes, or in an axis of length 1 where all lanes share the value."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxis._numerics.compiling import unfused
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.tables import Shared, count_at_most, pick, take

_UNROLLED = 16
FEW_ROWS = 24  # that are written out, since XLA does not vectorise a reduction over them on a CPU
_SELECTED = 4  # rows of a shared table, up to which selects are quicker than a gather
_SUMMED = 64  # entries of a shared matrix, up to which multiplying and summing is quicker than a product
_COMPARED = 64  # outcomes shared by the lanes, up to which one pass over all of them is quicker than bisection


def is_shared(node: Tree) -> bool:
    return isinstance(node, Shared)


def for_all_lanes(tree: Tree) -> Tree:
    """The numbers of one path, as those of every lane."""
    return jax.tree.map(lambda leaf: leaf if is_shared(leaf) else leaf[..., None], tree, is_leaf=is_shared)


def by_lane(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Applies a function of one path in every lane; only once, if the lanes share all of its arguments."""
    leaves, structure = jax.tree.flatten(args, is_leaf=is_shared)
    axes = [None if is_shared(leaf) or leaf.shape[-1] == 1 else -1 for leaf in leaves]
    leaves = [leaf if axis or is_shared(leaf) else leaf[..., 0] for leaf, axis in zip(leaves, axes, strict=True)]
    on_leaves = lambda *given: jax.tree.map(jnp.asarray, function(*jax.tree.unflatten(structure, given)))
    with jax.default_matmul_precision("highest"):
        return jax.vmap(on_leaves, tuple(axes), -1)(*leaves) if any(axes) else for_all_lanes(on_leaves(*leaves))


def row(table: Array, index: Array) -> Array:
    """In each lane, entry `index[lane]` of the table's first axis."""
    if table.shape[-1] == 1 and len(table) <= _SELECTED:
        return pick(table, index)
    if table.shape[-1] == 1:
        return take(jnp.moveaxis(table[..., 0], 0, -1), index)
    return jnp.take_along_axis(table, index.reshape((1,) * (table.ndim - 1) + (-1,)), 0, mode="clip")[0]


def flat(array: Array) -> Array:
    """Coordinates by lanes."""
    return array.reshape(-1, array.shape[-1])


def apply_matrix(matrix: Array, vector: Array) -> Array:
    """A matrix product in each lane, in full precision."""
    if matrix.shape[-1] == 1 and matrix.size > _SUMMED:
        return jnp.dot(matrix[..., 0], vector, precision="highest")
    return jnp.sum(matrix * vector, axis=-2)


def over_rows(join: Any, rows: Array) -> Array:
    """`join` is `jnp.add`, `jnp.maximum` or `jnp.minimum`."""
    if len(rows) <= FEW_ROWS:
        return functools.reduce(join, rows)
    return join.reduce(rows, axis=0)


def has_nan(tree: Tree) -> Array:
    """For each lane."""
    leaves = [flat(leaf) for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    rows = [row for leaf in leaves for row in (leaf if len(leaf) <= _UNROLLED else [jnp.sum(jnp.abs(leaf), axis=0)])]
    return functools.reduce(jnp.logical_or, map(jnp.isnan, rows), jnp.zeros((), bool))


def inverse_cdf(chances: Array, u: Array) -> Array:
    """The outcome at which the running sum of `chances` passes the share u. One of chance 0 is never drawn."""
    u = unfused(u)
    if 1 < len(chances) <= _UNROLLED and chances.shape[-1] > 1:
        sums = list(itertools.accumulate(unfused(chances).astype(u.dtype)))
        return sum((total <= u * sums[-1]).astype(jnp.int32) for total in sums[:-1])
    total = jnp.cumsum(chances.astype(u.dtype), axis=0)
    if chances.shape[-1] == 1 and len(chances) > 1:
        total, u = unfused((total[:, 0], u * total[-1]))
        if len(total) <= _COMPARED:
            return sum((bound <= u).astype(jnp.int32) for bound in total[:-1])
        return count_at_most(u, lambda index: take(total, index), len(total))
    return jnp.sum(total[:-1] <= u * total[-1], axis=0, dtype=jnp.int32)
