"""A list of laws of which each path uses one: the components of a mixture, the increments of a chain.

Laws of the same structure are stacked, so that the cost of a step grows with the number of kinds, not of laws.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.choices import Family, has_shared_tables
from jaxis._draws.recipes import LawRecipe
from jaxis._errors import JaxisError
from jaxis._laws.base import Law
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.checks import check_law, stands_for_law
from jaxis._laws.names import common_names
from jaxis._laws.stack import has_shared
from jaxis._numerics.pytree import Array, Pytree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Table, pick


def read_laws(name: str, laws: Any, *, same_shape: bool = True) -> tuple[Law, ...]:
    if hasattr(laws, "iloc") and not stands_for_law(laws):  # a Series of laws
        laws = list(laws)
    if not isinstance(laws, list | tuple | np.ndarray) or len(laws) == 0:
        raise JaxisError(f"{name} must be a non-empty list of laws; got {laws!r:.80}.")
    checked = tuple(check_law(f"each of {name}", law) for law in laws)
    shapes = sorted({law.shape for law in checked})
    if same_shape and len(shapes) > 1:
        raise JaxisError(f"{name} has laws of shapes {shapes[0]} and {shapes[1]}; give them all one shape.")
    if same_shape:
        common_names(law._names() for law in checked)
    return checked


def _kinds(laws: Sequence[Law]) -> list[tuple[list[int], Law | None]]:
    """The positions of each kind of law, and those laws stacked; a user's own law stays apart, with None."""
    positions: dict[Any, list[int]] = {}
    for k, law in enumerate(laws):
        leaves, structure = jax.tree.flatten(law)
        builtin = all(isinstance(part, BuiltinLaw) for part in law._parts()) and not has_shared(law)
        positions.setdefault((structure, *map(jnp.shape, leaves)) if builtin else k, []).append(k)
    stack = lambda members: jax.tree.map(lambda *leaves: jnp.stack(leaves), *(laws[k] for k in members))
    return [(members, stack(members) if len(members) > 1 else None) for members in positions.values()]


def cgfs(laws: Sequence[Law], thetas: Array) -> Array:
    """The cgf of each law at its row of `thetas`, with `inf` for NaN."""
    kinds = _kinds(laws)
    values = [
        jnp.reshape(laws[members[0]].cgf(thetas[members[0]]), 1)
        if stacked is None
        else jax.vmap(lambda law, theta: law.cgf(theta))(stacked, thetas[np.array(members)])
        for members, stacked in kinds
    ]
    order = np.argsort([k for members, _ in kinds for k in members])
    joined = values[0] if len(values) == 1 else jnp.concatenate(values)[order]
    return jnp.where(jnp.isnan(joined), jnp.inf, joined)


def common_cgfs(laws: Sequence[Law], theta: Array) -> Array:
    return cgfs(laws, jnp.broadcast_to(theta, (len(laws), *jnp.shape(theta))))


def family_recipe(laws: Sequence[Law], loadings: Array | None) -> Family:
    groups: list[tuple[list[int], LawRecipe]] = []
    for members, stacked in _kinds(laws):
        if stacked is not None and Family.stacks(len(laws)) and not has_shared_tables(stacked):
            groups.append((members, jax.vmap(lambda law: law._recipe(loadings))(stacked)))
        else:
            groups += [([k], laws[k]._recipe(loadings)) for k in members]
    return Family(groups)


class FamilyTilt(Pytree):
    """Every law of a list, tilted by the same θ."""

    static_fields = ("members",)

    def __init__(self, laws: Sequence[Law], theta: Array) -> None:
        kinds = _kinds(laws)
        self.members = tuple(tuple(members) for members, _ in kinds)
        self.tilts = [
            laws[members[0]]._tilt(theta) if stacked is None else Table(jax.vmap(lambda law: law._tilt(theta))(stacked))
            for members, stacked in kinds
        ]

    def draw(self, stream: Stream, index: Array, count: Array = None) -> Array:
        """In each lane a draw from law number `index`, or the sum of `count` draws."""
        size = sum(map(len, self.members))
        value = None
        for members, tilt in zip(self.members, self.tilts, strict=True):
            slots = np.full(size, -1, np.int32)
            slots[list(members)] = range(len(members))
            slot = index if len(members) == size else pick(slots, index)
            chosen = tilt.row(jnp.maximum(slot, 0)) if isinstance(tilt, Table) else tilt
            drawn = chosen.draw(stream) if count is None else chosen.draw_sum(stream, jnp.where(slot < 0, 0, count))
            value = drawn if value is None else jnp.where(slot < 0, value, drawn)
        return value
