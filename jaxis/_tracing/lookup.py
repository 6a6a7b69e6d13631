"""Letting a user's function index plain tables with a traced integer.

A list, a tuple, a NumPy array, a dict or a Series cannot be indexed by a tracer. If a function fails for that reason, a
copy of it is called in which the tables that it names can be. The user's own objects and globals are never changed.
"""

import contextlib
import functools
import numbers
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.pytree import Array


def _by_label(labels: Any, values: Any, label: Array) -> Array:
    """A label that is missing becomes an index past the end."""
    order = np.argsort(labels)
    labels, values = jnp.asarray(np.asarray(labels)[order]), jnp.asarray(np.asarray(values)[order])
    position = jnp.minimum(jnp.searchsorted(labels, label), len(labels) - 1)
    return values[jnp.where(labels[position] == label, position, len(labels))]


class _ByPosition:
    def __getitem__(self, index: Any) -> Any:
        if is_traced(index):
            return jnp.asarray(np.asarray(self))[index]
        return _indexable(super().__getitem__(index), {})  # type: ignore[misc]


class _List(_ByPosition, list): ...  # type: ignore[misc]


class _Tuple(_ByPosition, tuple): ...  # type: ignore[misc]


class _Array(_ByPosition, np.ndarray): ...  # type: ignore[misc]


class _Dict(dict):
    def __getitem__(self, key: Any) -> Any:
        if is_traced(key):
            return _by_label(list(self), list(self.values()), key)
        return _indexable(super().__getitem__(key), {})


class _Pandas:
    """A Series, which pandas indexes by label, or a DataFrame of them."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def __getitem__(self, key: Any) -> Any:
        if not is_traced(key):
            return _indexable(self._table[key], {})
        if self._table.ndim != 1 or self._table.index.dtype.kind not in "iu" or not self._table.index.is_unique:
            raise JaxisError("Only a Series whose labels are distinct integers can be indexed by label; use .iloc.")
        return _by_label(self._table.index, self._table, key)

    def __getattr__(self, name: str) -> Any:
        if name in ("loc", "at") and self._table.ndim == 1:
            return self
        return _indexable(np.asarray(self._table) if name in ("iloc", "iat") else getattr(self._table, name), {})

    def __len__(self) -> int:
        return len(self._table)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _copy(function: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    scope, cells = dict(function.__globals__), tuple(types.CellType() for _ in function.__closure__ or ())
    copy = copies[id(function)] = types.FunctionType(function.__code__, scope, function.__name__, None, cells)
    for name in scope.keys() & _names(function.__code__):
        is_imported = (
            isinstance(scope[name], types.FunctionType) and scope[name].__globals__ is not function.__globals__
        )
        scope[name] = scope[name] if is_imported else _indexable(scope[name], copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that has no value yet
            cell.cell_contents = _indexable(original.cell_contents, copies)
    copy.__defaults__ = tuple(_indexable(value, copies) for value in function.__defaults__ or ())
    copy.__kwdefaults__ = {name: _indexable(value, copies) for name, value in (function.__kwdefaults__ or {}).items()}
    return copy


def _indexable(value: Any, copies: dict[int, Any]) -> Any:
    """`value`, or a stand-in that also takes traced indices. `copies` holds the functions that have been copied."""
    kind = type(value)
    if kind is types.FunctionType:
        return copies.get(id(value)) or _copy(value, copies)
    if kind is functools.partial:
        keywords = {name: _indexable(item, copies) for name, item in value.keywords.items()}
        args = [_indexable(item, copies) for item in value.args]
        return functools.partial(_indexable(value.func, copies), *args, **keywords)
    if kind is np.ndarray:
        return value.view(_Array)
    if kind in (list, tuple) and all(isinstance(item, numbers.Real | list | tuple | np.ndarray) for item in value):
        return _List(value) if kind is list else _Tuple(value)
    if kind is dict:
        return _Dict(value)
    return _Pandas(value) if kind.__module__.partition(".")[0] == "pandas" and hasattr(kind, "iloc") else value


def with_tables(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, able to index the lists, arrays, dicts and Series that it names with its traced arguments."""

    def call(*args: Any) -> Any:
        try:
            return function(*args)
        except JaxisError:
            raise
        except Exception:  # each kind of table fails in its own way; any other fault is met again below
            return _indexable(function, {})(*args)

    return call
