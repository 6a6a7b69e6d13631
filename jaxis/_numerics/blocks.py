"""Host-side helpers for calling compiled functions at one fixed size, and sums in log space."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxis._numerics.pytree import Tree


def pad(tree: Tree, size: int, axis: int = 0) -> Tree:
    """Lengthens every leaf to `size` along `axis`, by repeating its last entry."""

    def one(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf if leaf.shape[axis] == size else leaf.take(np.arange(size), axis, mode="clip")

    return jax.tree.map(one, tree)


def in_blocks(function: Callable[..., Tree], size: int, fixed: Tree, *batched: Tree, axis: int = 0) -> Tree:
    """`function(fixed, *batched)` for any number of points along `axis`, compiled for `size` points only."""
    return by_blocks(functools.partial(function, fixed), size, *batched, axis=axis)


def by_blocks(function: Callable[..., Tree], size: int, *batched: Tree, axis: int = 0) -> Tree:
    """The same for `function(*batched)`."""
    leaves, structure = jax.tree.flatten(batched)
    count = leaves[0].shape[axis]

    def block(first: int) -> Tree:
        rows = np.arange(first, first + size)
        return function(*jax.tree.unflatten(structure, [leaf.take(rows, axis, mode="clip") for leaf in leaves]))

    def joined(*parts: Any) -> np.ndarray:
        whole = np.concatenate([np.asarray(part) for part in parts], axis)
        return whole[:count] if axis == 0 else whole[..., :count]

    leaves = [np.ascontiguousarray(leaf) for leaf in leaves]
    return jax.tree.map(joined, *map(block, range(0, count, size)))


def log_sum_exp(values: np.ndarray, axis: int | None = None) -> Any:
    """-inf for an empty sum."""
    if axis is None:  # mostly of a few numbers, where each call into NumPy costs more than the sum
        top = np.maximum.reduce(values, None, initial=-np.inf)
        return np.log(np.add.reduce(np.exp(values - top), None)) + top if math.isfinite(top) else top
    top = np.max(values, axis=axis, keepdims=True, initial=-np.inf)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.sum(np.exp(values - top), axis=axis)) + np.squeeze(top, axis)


def normalised(rows: np.ndarray) -> np.ndarray:
    """Rows of unit length, scaled twice so that huge rows do not overflow. A row of zeros stays."""
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True, initial=0), 1e-300)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
