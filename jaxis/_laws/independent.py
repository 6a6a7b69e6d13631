"""Independent laws side by side in one vector, with or without names."""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxis._draws.combining import ReorderingOf, StackOf
from jaxis._draws.recipes import LawRecipe
from jaxis._errors import JaxisError
from jaxis._laws.base import Law, LawLike
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.checks import check_law
from jaxis._laws.family import read_laws
from jaxis._laws.labels import label_by
from jaxis._laws.names import Entry, Names
from jaxis._laws.stack import JOIN_FROM, join, kind
from jaxis._laws.tilt import CombinedTilt, LawTilt
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.pytree import Array


class Independent(BuiltinLaw):
    """Independent laws, scalar or vector, stacked into one vector. Given a dictionary, events see a dictionary.

    >>> jx.Independent([jx.Poisson(2.0), jx.Normal([0.0, 0.0], 1.0)]).shape
    (3,)
    >>> inputs = jx.Independent({"strength": jx.LogNormal(5.7, 0.1), "load": jx.Normal(150, 20)})
    >>> event = jx.LimitState(lambda x: x["strength"] - x["load"])
    """

    static_fields = ("_entries",)
    _entries: Names | None = None

    def __init__(self, laws: Sequence[LawLike] | Mapping[Any, LawLike]) -> None:
        label_by(self, laws=laws)
        if not isinstance(laws, Mapping):
            self.laws = _runs_joined(read_laws("laws", laws, same_shape=False))
            return
        if not laws:
            raise JaxisError("laws is an empty dictionary; give it at least one name and its law.")
        checked = [check_law(f"laws[{name!r}]", law) for name, law in laws.items()]
        self.laws = kinds_joined(checked)
        self._entries = tuple(Entry(name, law.shape, law._names()) for name, law in zip(laws, checked, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(math.prod(law.shape) for law in self.laws),)

    def _names(self) -> Names | None:
        return self._entries

    def _ends(self) -> np.ndarray:
        return np.cumsum([math.prod(law.shape) for law in self.laws])[:-1]

    def _pieces(self, vector: Array) -> list[tuple[Law, Array]]:
        parts = jnp.split(vector, self._ends())
        return [(law, part.reshape(law.shape)) for law, part in zip(self.laws, parts, strict=True)]

    def cgf(self, theta: Array) -> Array:
        return sum(law.cgf(part) for law, part in self._pieces(theta))

    def _tilt(self, theta: Array) -> LawTilt:
        return CombinedTilt(StackOf([law._tilt(part) for law, part in self._pieces(theta)]))

    def _tie_scale(self) -> Array | None:
        scales = [law._tie_scale() for law in self.laws]
        if all(scale is None for scale in scales):
            return None
        parts = [
            np.zeros(law.shape) + (0 if scale is None else scale) for law, scale in zip(self.laws, scales, strict=True)
        ]
        return (jnp if is_traced(parts) else np).hstack(parts)

    def _is_gaussian(self) -> bool:
        return all(law._is_gaussian() for law in self.laws)

    def _is_separable(self) -> bool:
        return all(law._is_separable() for law in self.laws)

    def _at_score(self, z: Array) -> Array:
        return jnp.hstack([law._at_score(part) for law, part in self._pieces(z)])

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        parts = [None] * len(self.laws) if loadings is None else jnp.split(loadings, self._ends(), axis=1)
        return StackOf([law._recipe(part if law.shape else None) for law, part in zip(self.laws, parts, strict=True)])

    def _shown(self) -> dict[str, Any]:
        return {"laws": self.laws} | ({} if self._entries is None else {"names": [e.name for e in self._entries]})


class Reordered(BuiltinLaw):
    """The vector whose coordinate k is coordinate `places[k]` of `law`."""

    static_fields = ("places",)

    law: Law
    places: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape

    def _inner(self, vector: Array) -> Array:
        return vector[..., np.argsort(self.places)]

    def cgf(self, theta: Array) -> Array:
        return self.law.cgf(self._inner(jnp.asarray(theta)))

    def _tilt(self, theta: Array) -> LawTilt:
        return CombinedTilt(ReorderingOf(self.law._tilt(self._inner(theta)), self.places))

    def _tie_scale(self) -> Array | None:
        scale = self.law._tie_scale()
        return None if scale is None else (scale + np.zeros(self.shape))[np.array(self.places)]

    def _is_gaussian(self) -> bool:
        return self.law._is_gaussian()

    def _is_separable(self) -> bool:
        return self.law._is_separable()

    def _at_score(self, z: Array) -> Array:
        return self.law._at_score(self._inner(z))[np.array(self.places)]

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return ReorderingOf(self.law._recipe(None if loadings is None else self._inner(loadings)), self.places)


def _joined(like: Sequence[Law]) -> Sequence[Law]:
    """Many laws of one kind as one vector law, whose sampler compiles once."""
    return [join(like)] if len(like) >= JOIN_FROM and kind(like[0]) is not None else like


def _runs_joined(laws: Sequence[Law]) -> tuple[Law, ...]:
    """Joins only neighbours, which is the structure by which stored checkpoints know a list of laws."""
    return tuple(law for _, run in itertools.groupby(laws, kind) for law in _joined(list(run)))


def kinds_joined(laws: Sequence[Law]) -> tuple[Law, ...]:
    """Laws that stack into the same vector as `laws`, with those of a kind joined wherever they stand."""
    groups: dict[Hashable, list[int]] = {}
    for position, law in enumerate(laws):
        groups.setdefault(kind(law) or position, []).append(position)
    joined = [law for group in groups.values() for law in _joined([laws[k] for k in group])]
    if len(joined) >= len(in_place := _runs_joined(laws)):
        return in_place
    ends = np.cumsum([0, *(math.prod(law.shape) for law in laws)])
    order = [index for group in groups.values() for k in group for index in range(ends[k], ends[k + 1])]
    return (Reordered(Independent(joined), tuple(np.argsort(order).tolist())),)
