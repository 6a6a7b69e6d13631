"""Giving each lane its own row of a stacked pytree, and drawing from finite distributions.

After `gather`, every array has lanes on its last axis. A short `Table` is copied into the lanes, so that a lookup
inside the path loop is a few selects; a long one stays shared, and each lane keeps an offset into it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._numerics import loops
from jaxis._numerics.pytree import Array, Pytree, Tree

_SHORT = 8
_MOST_FLAT = 2**31 - 1  # entries that an int32 offset can reach


class Shared(Pytree):
    """A value that is the same in every row, and so is never copied into lanes."""

    value: Tree


class Table(Pytree):
    """A pytree stacked along its first axis, to be indexed lane by lane after `gather`."""

    static_fields = ("size", "short")

    def __init__(self, rows: Tree) -> None:
        self.rows = rows
        self.offset: Array = None
        self.size: int = jax.tree.leaves(rows)[0].shape[0]
        inner = jax.tree.leaves(rows, is_leaf=_is_special)
        self.short: bool = self.size <= _SHORT and all(node.short for node in inner if isinstance(node, Table))

    def row(self, index: Array) -> Tree:
        if self.short:
            return jax.tree.map(lambda leaf: pick(leaf, index), self.rows)
        return gather(self.rows, self.offset + index)


def _is_special(node: Any) -> bool:
    return isinstance(node, Table | Shared)


def take(array: Array, index: Array) -> Array:
    """Entries of the last axis. Indexing the flat array spares XLA a transposition."""
    if array.size > _MOST_FLAT:
        return array.at[..., index].get(mode="clip", wrap_negative_indices=False)
    return jnp.ravel(array).at[_flat(array, index)].get(mode="clip", wrap_negative_indices=False)


def put(array: Array, index: Array, values: Array) -> Array:
    """The inverse of `take`, for indices within range."""
    if array.size > _MOST_FLAT:
        return array.at[..., index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
    flat = jnp.ravel(array).at[_flat(array, index)]
    return flat.set(values, mode="promise_in_bounds", wrap_negative_indices=False).reshape(array.shape)


def _flat(array: Array, index: Array) -> Array:
    rows = np.arange(0, array.size, array.shape[-1], dtype=np.int32).reshape(*array.shape[:-1], 1)
    return index + rows if array.ndim > 1 else index


def pick(rows: Array, index: Array) -> Array:
    """Entries of the first axis, whose other axes broadcast against `index`. Long `rows` must be a vector."""
    if len(rows) > _SHORT:
        return take(rows, index)
    chosen = jnp.broadcast_to(rows[0], jnp.broadcast_shapes(rows[0].shape, index.shape))
    for k in range(1, len(rows)):
        chosen = jnp.where(index == k, rows[k], chosen)
    return chosen


def _rows(array: Array, index: Array) -> Array:
    """Entries of the first axis, along the last."""
    if not loops.for_accelerator() or array.size > _MOST_FLAT:
        return take(jnp.moveaxis(array, 0, -1), index)
    # Transposing the table would be a launch of its own, at every refill.
    width = array.size // len(array)
    within = np.arange(width, dtype=np.int32).reshape(*array.shape[1:], 1)
    return take(jnp.ravel(array), jnp.clip(index, 0, len(array) - 1) * width + within)


def gather(stack: Tree, index: Array) -> Tree:
    """Row `index[lane]` of `stack` for each lane."""

    def one(node: Any) -> Any:
        if isinstance(node, Shared):
            return jax.tree.map(lambda leaf: leaf[0], node)
        if isinstance(node, Table) and not node.short:
            rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), node.rows)
            return node._replace(rows=rows, offset=index * node.size)
        return jax.tree.map(lambda leaf: _rows(leaf, index), node)

    return jax.tree.map(one, stack, is_leaf=_is_special)


def one_lane(tree: Tree) -> Tree:
    """`tree` as the only lane."""
    return gather(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree), jnp.zeros(1, np.int32))


class Categorical(Pytree):
    """A finite distribution, as integer thresholds on 31 random bits. An outcome of weight 0 is never drawn."""

    def __init__(self, weights: Array) -> None:
        total = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
        bounds = jnp.where(total < total[-1], jnp.round(total / total[-1] * 2.0**31), 2.0**31)
        self.bounds = Table(bounds.astype(np.uint32))

    def draw(self, word: Array) -> Array:
        """After `gather`: an outcome for each lane."""
        bits, bounds = word >> 1, self.bounds
        if bounds.short:
            return sum((bits >= bound for bound in bounds.rows[:-1]), jnp.zeros(word.shape, np.int32))
        return count_at_most(bits, bounds.row, bounds.size)


def alias_table(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For Walker's method: the chance of keeping each cell, as a threshold on 31 random bits, and its alias.

    Lay the deficits of the light cells end to end, and beside them the surpluses of the heavy ones. A light cell is
    filled by the heavy one beside which its deficit starts. What a heavy one gives beyond its surplus, the next repays.
    """
    heights = masses * (len(masses) / masses.sum())
    is_heavy = heights >= min(1.0, heights.max())
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    deficits, surpluses = np.append(0, np.cumsum(1 - heights[light])), np.cumsum(heights[heavy] - 1)
    keep, alias = heights.copy(), np.arange(len(masses), dtype=np.int32)
    alias[light] = heavy[np.minimum(np.searchsorted(surpluses, deficits[:-1], side="right"), len(heavy) - 1)]
    alias[heavy[:-1]] = heavy[1:]
    keep[heavy] = 1 + surpluses - deficits[np.minimum(np.searchsorted(deficits, surpluses), len(light))]
    return np.round(np.clip(keep, 0, 1) * 2.0**31).astype(np.uint32), alias


def draw_index(word: Array, bounds: Array, count: Array) -> Array:
    """For each lane an index below `count`, by thresholds on 31 random bits. Those from `count - 1` on are 2^31."""
    return count_at_most(word >> 1, lambda k: take(bounds, k), len(bounds) if loops.for_accelerator() else count)


def count_at_most(value: Array, entry: Any, size: Array) -> Array:
    """How many of the increasing entry(0), ..., entry(size - 2) are at most `value`, by bisection."""
    is_fixed = isinstance(size, int)  # then XLA knows the trip count
    depth = np.int32((size - 1).bit_length()) if is_fixed else 32 - lax.clz(jnp.asarray(size - 1, np.int32))

    def narrow(level: Array, count: Array) -> Array:
        trial = jnp.minimum(count + (1 << (depth - 1 - level)), size - 1).astype(np.int32)
        return jnp.where(entry(trial - 1) <= value, trial, count)

    return lax.fori_loop(np.int32(0), depth, narrow, jnp.zeros(value.shape, np.int32))
