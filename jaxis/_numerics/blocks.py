"""Host-side helpers for calling compiled functions at one fixed size, and sums in log space."""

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
    count = jax.tree.leaves(batched)[0].shape[axis]
    window = lambda leaf, start, stop: leaf[start:stop] if axis == 0 else leaf[..., start:stop]
    results = [
        function(fixed, *pad(jax.tree.map(lambda leaf, at=at: window(leaf, at, at + size), batched), size, axis))
        for at in range(0, count, size)
    ]
    return jax.tree.map(lambda *parts: window(np.concatenate([np.asarray(p) for p in parts], axis), 0, count), *results)


def log_sum_exp(values: np.ndarray, axis: int | None = None) -> Any:
    """-inf for an empty sum."""
    top = np.max(values, axis=axis, keepdims=True, initial=-np.inf)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.sum(np.exp(values - top), axis=axis)) + np.squeeze(top, axis)


def normalised(rows: np.ndarray) -> np.ndarray:
    """Rows of unit length, scaled twice so that huge rows do not overflow. A row of zeros stays."""
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True, initial=0), 1e-300)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
