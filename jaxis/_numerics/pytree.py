"""A base class for frozen pytrees whose constructors may validate."""

import hashlib
import html
import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax
import numpy as np
from numpy.typing import ArrayLike

# A NumPy array, a JAX array or a tracer: the core runs on all three.
Array: TypeAlias = Any
Tree: TypeAlias = Any
Numbers: TypeAlias = ArrayLike | jax.Array | Sequence[jax.Array]  # as a user gives them: also a list or a Series


@dataclass_transform()
class _Freezing(type):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        node = super().__call__(*args, **kwargs)
        object.__setattr__(node, "_frozen", True)
        return node


class Pytree(metaclass=_Freezing):
    """Attributes are children, except strings, functions and those named in `static_fields`.

    Unflattening skips `__init__`, which `jax.tree_util.register_dataclass` would run again on tracers and
    cotangents. A subclass without `__init__` gets one from its annotations.
    """

    __slots__ = ("__dict__", "__weakref__", "_frozen")
    static_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        names = _annotated(type(self))
        given = dict(zip(names, args, strict=False)) | kwargs
        wrong = [name for name in kwargs if name not in names[len(args) :]]
        missing = [name for name in names if name not in given and not hasattr(type(self), name)]
        if wrong or missing or len(args) > len(names):
            raise TypeError(f"{type(self).__name__} takes the arguments ({', '.join(names)})")
        for name in names:
            value = given[name] if name in given else getattr(type(self), name)
            numbers = isinstance(value, list) and all(isinstance(item, int | float | list) for item in value)
            self.__dict__[name] = np.asarray(value) if numbers else value

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_frozen"):
            raise AttributeError(f"{type(self).__name__} is frozen; build a new one with the value you want")
        object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), dict(self.__dict__))

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_") and value is not None}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={_brief(value)}' for name, value in self._shown().items())})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"

    def _replace(self, **changes: Any) -> Self:
        return _rebuild(type(self), self.__dict__ | changes)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        children, layout = [], []
        for name, value in self.__dict__.items():
            static = name in self.static_fields or isinstance(value, str) or _is_function(value)
            layout.append((name, static, value if static else None))
            if not static:
                children.append((jax.tree_util.GetAttrKey(name), value))
        return children, tuple(layout)

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        rest = iter(children)
        return _rebuild(cls, {name: value if static else next(rest) for name, static, value in layout})


def identity(tree: Tree) -> tuple[Any, bytes]:
    """Equal for trees of the same structure and the same numbers."""
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.sha256()
    for array in map(np.asarray, leaves):
        digest.update(repr((array.shape, array.dtype.str)).encode() + array.tobytes())
    return structure, digest.digest()


def _rebuild(cls: type, fields: dict[str, Any]) -> Any:
    node: Any = object.__new__(cls)
    node.__dict__.update(fields)
    object.__setattr__(node, "_frozen", True)
    return node


def _is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Pytree | jax.tree_util.Partial)


def _annotated(cls: type) -> list[str]:
    if "_field_names" not in cls.__dict__:
        found = {name: kind for base in reversed(cls.__mro__) for name, kind in inspect.get_annotations(base).items()}
        cls._field_names = [name for name, kind in found.items() if "ClassVar" not in str(kind)]  # type: ignore[attr-defined]
    return cls.__dict__["_field_names"]


def _brief(value: Any) -> str:
    if isinstance(value, tuple | list):
        return "[" + ", ".join([_brief(item) for item in value[:8]] + ["..."] * (len(value) > 8)) + "]"
    if isinstance(value, np.ndarray | np.generic):
        if value.size > 16:
            return f"<array of shape {value.shape}>"
        return _brief(value.tolist())
    if isinstance(value, float):
        return f"{value:.10g}"
    return getattr(value, "__name__", repr(value)) if _is_function(value) else repr(value)
