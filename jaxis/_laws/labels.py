"""Noticing when labelled tables are matched by position, where their labels would match them otherwise.

A law remembers the labels of its coordinates outside its pytree, so they change neither answers nor compiled code.
"""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

from jaxis._errors import warn
from jaxis._laws.base import Model
from jaxis._laws.names import flat_names, listed

_Model = TypeVar("_Model", bound=Model)
Labels = Sequence[Hashable] | None


def rows(value: Any) -> Labels:
    """The labels of a Series or of a frame's rows, or those of a law's coordinates."""
    if not isinstance(value, Model):
        return value.index if hasattr(value, "iloc") else None
    names = value._names()
    return getattr(value, "_coordinate_labels", None) if names is None else flat_names(names)


def columns(value: Any) -> Labels:
    return getattr(value, "columns", None)


def matched(parts: dict[str, Labels]) -> Labels:
    """The first labels among `parts`, which are about to be matched by position. Warns if that contradicts them."""
    known = [(name, labels) for name, labels in parts.items() if labels is not None]
    first_with: dict[frozenset[Hashable], tuple[str, list[Hashable]]] = {}
    for name, labels in known if len(known) > 1 else ():
        other, order = first_with.setdefault(frozenset(own := list(labels)), (name, own))
        if order != own:
            warn([
                f"The same labels stand in another order in {other} ({listed(order)}) and in {name} ({listed(own)}), "
                "and jaxis matches by position; put them in one order with .reindex, or drop them with .to_numpy()."
            ])  # fmt: skip
            break
    return known[0][1] if known else None


def labelled(model: _Model, labels: Labels) -> _Model:
    """`model`, which is new, with these labels on its coordinates."""
    object.__setattr__(model, "_coordinate_labels", labels)
    return model


def label_by(model: Model, **arguments: Any) -> None:
    """For a constructor whose arguments each have an entry for every coordinate."""
    labelled(model, matched({name: rows(value) for name, value in arguments.items()}))
