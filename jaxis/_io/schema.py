"""Checking what was read from a file against the type annotations of the record that holds it."""

import math
import types
import typing
from typing import Any


def _conforms(value: Any, kind: Any) -> bool:
    origin, inner = typing.get_origin(kind) or kind, typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(_conforms(value, option) for option in inner)
    if kind is float:
        return isinstance(value, int | float) and not math.isnan(value)
    if kind is Any or not isinstance(origin, type):
        return True
    if not isinstance(value, origin):
        return False
    if hasattr(kind, "_fields"):
        return all(_conforms(getattr(value, name), hint) for name, hint in typing.get_type_hints(kind).items())
    if isinstance(value, tuple) and inner:
        kinds = inner[:1] * len(value) if inner[-1] is ... else inner
        return len(value) == len(kinds) and all(map(_conforms, value, kinds))
    return True


def check_record(record: Any) -> None:
    """Raises `TypeError` unless every field of a named tuple, and of those inside it, has its annotated type."""
    for name, hint in typing.get_type_hints(type(record)).items():
        if not _conforms(getattr(record, name), hint):
            raise TypeError(f"the field {name} holds a value of the wrong type")
