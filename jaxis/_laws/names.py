"""Names for the coordinates of a vector law. Inside jaxis the law stays a flat vector, and only users see them."""

import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import numpy as np
from jax import lax

from jaxis._errors import JaxisError
from jaxis._numerics.pytree import Array

_MOST_LISTED = 20  # names in a message


class Entry(NamedTuple):
    name: Hashable
    shape: tuple[int, ...]
    inner: "Names | None"  # if the entry is itself a law with names


Names: TypeAlias = tuple[Entry, ...]


def listed(names: Iterable[Hashable]) -> str:
    shown = [repr(name) for name in names]
    rest = len(shown) - _MOST_LISTED
    return ", ".join(shown[:_MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


class Inputs(dict):
    """A dictionary that keeps its order as a pytree, where JAX would sort it."""

    def __missing__(self, name: Hashable) -> NoReturn:
        raise JaxisError(f"The model has no input named {name!r:.40}; use one of its names, which are {listed(self)}.")


jax.tree_util.register_pytree_with_keys(
    Inputs,
    lambda inputs: ([(jax.tree_util.DictKey(name), value) for name, value in inputs.items()], tuple(inputs)),
    lambda names, values: Inputs(zip(names, values, strict=True)),
)


def by_name(names: Names | None, x: Array) -> Any:
    """`x`, whose first axis runs over the coordinates, as the user sees it."""
    if names is None:
        return x
    sizes = [math.prod(entry.shape) for entry in names]
    # The gradient of one split is linear in the number of names, where that of as many slices is quadratic.
    parts: Any = lax.split(x, sizes) if isinstance(x, jax.Array) else np.split(x, np.cumsum(sizes)[:-1])
    pairs = zip(names, parts, strict=True)
    return Inputs((name, by_name(inner, part.reshape(shape + part.shape[1:]))) for (name, shape, inner), part in pairs)


def flat_names(names: Names) -> list[str]:
    """One for each coordinate, such as "load", "parts[2]" or "deck.width"."""

    def endings(entry: Entry) -> list[str]:
        if entry.inner is not None:
            return [f".{name}" for name in flat_names(entry.inner)]
        return [f"[{k}]" for k in range(entry.shape[0])] if entry.shape else [""]

    return [f"{entry.name}{ending}" for entry in names for ending in endings(entry)]


def common_names(candidates: Iterable[Names | None]) -> Names | None:
    """Those of laws that are added or mixed coordinate by coordinate. A law without names takes the others'."""
    distinct = list(dict.fromkeys(filter(None, candidates)))
    if len(distinct) > 1:
        raise JaxisError(
            f"A law with the inputs {listed(flat_names(distinct[0]))} cannot be combined with one of "
            f"{listed(flat_names(distinct[1]))}; give both the same names in the same order."
        )
    return distinct[0] if distinct else None
