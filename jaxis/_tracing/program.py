"""Telling whether two jaxprs compute the same. Nothing of a user's is known by how it prints."""

import hashlib
import inspect
import itertools
import re
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.linear_util import WrappedFun

from jaxis._numerics.arguments import is_traced
from jaxis._tracing.jaxprs import inner_jaxprs, is_jaxs_own

_PRINT_IN_FULL = ("builtins", "numpy", "ml_dtypes", "jax", "jaxlib")  # the packages whose values show all that they are
_serials: dict[int, tuple[int, Any]] = {}  # by address, for objects that are alive
_unused_serials = itertools.count()


def _serial(thing: Any) -> int:
    """A number that no other object ever has, as its address may once it has gone."""
    address = id(thing)
    if address not in _serials:
        try:
            holder = weakref.ref(thing, lambda _, forget=_serials.pop: forget(address, None))  # type: ignore[misc]
        except TypeError:  # it is kept alive instead
            holder = thing
        _serials[address] = next(_unused_serials), holder
    return _serials[address][0]


class _Object:
    """Stands among the words of a jaxpr for something that is known only as itself, such as a callback."""

    def __init__(self, thing: Any) -> None:
        parts = (thing.__self__, thing.__func__) if inspect.ismethod(thing) else (thing,)  # a method is bound anew
        self.identity = list(map(_serial, parts))


def _numbers(value: Any) -> bytes | _Object:
    if is_traced(value):
        return _Object(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype} {array.shape}".encode() + array.tobytes()


def _prints_in_full(value: Any) -> bool:
    kind = value if isinstance(value, type) else type(value)
    is_function = (callable(value) and value is not kind) or isinstance(value, WrappedFun)
    return kind.__module__.partition(".")[0] in _PRINT_IN_FULL and not is_function


def _parameter(value: Any, may_be_rule: bool) -> Iterator[Any]:
    if hasattr(value, "eqns"):
        yield from _words(value)
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _parameter(item, may_be_rule)
    elif isinstance(value, dict):
        yield from _parameter(list(value.items()), may_be_rule)
    elif isinstance(value, jax.tree_util.PyTreeDef):  # whose nodes may hold anything
        yield from _parameter((value.node_data(), value.children()), may_be_rule)
    elif hasattr(value, "callback_func"):  # JAX wraps a callback anew each time
        yield from _parameter((value.callback_func, value.in_tree), may_be_rule)
    elif isinstance(value, np.ndarray | jax.Array):
        yield _numbers(value)
    elif _prints_in_full(value):
        yield re.sub(r" at 0x[0-9a-f]+", "", repr(value))
    elif not may_be_rule:
        yield _Object(value)


def _words(jaxpr: Any) -> Iterator[Any]:
    """All that decides its values. An equation that holds a jaxpr has the values of that, whatever rules it has too."""
    yield from map(_numbers, getattr(jaxpr, "consts", ()))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    names: dict[Any, int] = {}

    def atoms(listed: Any) -> Iterator[Any]:
        yield len(listed)
        for atom in listed:
            yield atom.aval
            yield _numbers(atom.val) if isinstance(atom, core.Literal) else names.setdefault(atom, len(names))

    yield from atoms([*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        if not is_jaxs_own(eqn):
            yield _Object(eqn.primitive)
        yield from atoms(eqn.invars)
        for name, value in sorted(eqn.params.items()):
            yield name
            yield from _parameter(value, bool(inner_jaxprs(eqn)))
        yield from atoms(eqn.outvars)
    yield from atoms(jaxpr.outvars)


class Program:
    """A jaxpr that compares by content.

    Attributes:
        operations: a digest that is the same in every process, and so says nothing of what a callback computes.
        digest: of that, and of which objects of this process it calls.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        digest, objects = hashlib.sha256(), []
        for word in _words(jaxpr):
            if isinstance(word, _Object):
                objects.append(word.identity)
            else:
                digest.update((word if isinstance(word, bytes) else str(word).encode()) + b"\0")
        self.operations = digest.hexdigest()
        digest.update(str(objects).encode())
        self.digest = digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)
