"""Functions that JAX cannot trace, and the ledger of the points at which they are called.

An external function enters the traced event as a callback on the host. The ledger of the run stands between the two:
it remembers every value, so no point is paid for twice and the lanes that only pad a block cost nothing.
"""

import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.blocks import pad
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree

_open_ledger: contextvars.ContextVar["Ledger | None"] = contextvars.ContextVar("ledger", default=None)
_Form = tuple[tuple[str, tuple[int, ...]], ...] | tuple[int, ...]  # of one point: named shapes, or a shape


def _as_given(rows: np.ndarray, form: _Form) -> Tree:
    """Flat rows, as an array with a row for each point or as a dictionary of columns."""
    if not (form and isinstance(form[0], tuple)):
        return rows.reshape(len(rows), *form).copy()  # type: ignore[arg-type]
    parts = np.split(rows, np.cumsum([math.prod(shape) for _, shape in form])[:-1], axis=1)  # type: ignore[misc]
    return {name: _as_given(part, shape) for (name, shape), part in zip(form, parts, strict=True)}  # type: ignore[misc]


def _values(function: Callable[[Tree], Any], rows: np.ndarray, form: _Form) -> np.ndarray:
    name, result = getattr(function, "__name__", "The external function"), function(_as_given(rows, form))
    point = lambda k: jax.tree.map(lambda leaf: leaf[0].tolist(), _as_given(rows[k : k + 1], form))
    values = np.asarray(result)
    if values.shape not in ((len(rows),), (len(rows), 1)) or values.dtype.kind not in "iuf":
        raise JaxisError(
            f"{name} must return a number for each of the {len(rows):,} points that it is given, but returned "
            f"{values.dtype} of shape {values.shape}. The first point was {point(0)!s:.300}; a point is a row."
        )
    if len(undefined := np.flatnonzero(np.isnan(values))):
        raise JaxisError(
            f"{name} returned NaN at {point(undefined[0])!s:.600}. The search tries inputs far out in their tails; "
            "return a number there, 0 or less if such a point counts as a failure."
        )
    return values.ravel().astype(float)


class OutOfCalls(JaxisError):
    """The budget of an external function was spent before there was an estimate."""

    @classmethod
    def of(cls, most: int | None) -> "OutOfCalls":
        return cls(
            f"max_calls={most:,} ran out before any estimate could be made. Allow more: finding an event of 1e-6 takes "
            "about 3,000 calls, for each threshold."
        )


class Ledger:
    """Of one call of jaxis.

    Attributes:
        known: for each external function, in the order in which they were met, its values by the bytes of a point.
        planned: the budget that sizes the search, which a resumed run keeps when `most` is raised.
        prepaid: the paths that a resumed run has values for, though it has not yet counted them.
        listener: is told the function's place, the new points and their values, after each batch.
    """

    def __init__(self, most: int | None = None) -> None:
        self.most, self.known = most, list[dict[bytes, float]]()
        self.planned, self.prepaid, self._reserved = most, 0, 0
        self.listener: Callable[[int, np.ndarray, np.ndarray], None] = lambda *_: None
        self._callbacks: list[tuple[Any, _Form, Callable[[np.ndarray], np.ndarray]]] = []
        self._lock, self._failure = threading.Lock(), list[BaseException]()
        self._block: tuple[int, int] | None = None

    @property
    def is_used(self) -> bool:
        return bool(self._callbacks)

    @property
    def functions(self) -> list[Any]:
        return [function for function, *_ in self._callbacks]

    @property
    def count(self) -> int:
        return sum(map(len, self.known))

    @property
    def left(self) -> float:
        return math.inf if self.most is None else self.most - self._reserved - self.count

    def share_among(self, tasks: int) -> None:
        """Gives the next of so many tasks an even share of the calls that are left, and reserves the rest."""
        if self.most is not None:
            self.planned = max((self.most - self.count) // tasks, 1)
            self._reserved = self.most - self.count - self.planned

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """While an event is traced."""
        token = _open_ledger.set(self)
        try:
            yield
        finally:
            _open_ledger.reset(token)

    @contextlib.contextmanager
    def padded(self, used: int, lanes: int) -> Iterator[None]:
        """While one block runs whose lanes after the `used` only repeat the last of those.

        A matrix product rounds differently in different lanes, so they would not be known as repeats.
        """
        self._block = used, lanes
        try:
            yield
        finally:
            self._block = None

    def check(self) -> None:
        """Raises what a function raised inside a kernel, where XLA would have hidden it, with its own traceback."""
        if self._failure:
            raise self._failure.pop()

    def callback(self, function: Callable[[Tree], Any], form: _Form) -> Callable[[np.ndarray], np.ndarray]:
        """The same object each time, so that the events of a curve share their values and their compiled code."""
        for other, its_form, callback in self._callbacks:
            if other == function and its_form == form:
                return callback
        self.known += [{} for _ in range(len(self._callbacks) + 1 - len(self.known))]
        self._callbacks.append((function, form, functools.partial(self._look_up, len(self._callbacks))))
        return self._callbacks[-1][2]

    def _look_up(self, place: int, points: np.ndarray) -> np.ndarray:
        if self._block is not None and points.ndim > 1 and len(points) == self._block[1]:
            points = pad(points[: self._block[0]], len(points))
        rows, known = np.asarray(points, float).reshape(-1, points.shape[-1]), self.known[place]
        names = [row.tobytes() for row in rows]
        with self._lock:  # a solver is seldom safe in two threads
            if (new := {name: k for k, name in enumerate(names) if name not in known}) and not self._failure:
                try:
                    self.call(place, rows[list(new.values())])
                except BaseException as error:
                    self._failure.append(error)
        return np.array([known.get(name, np.nan) for name in names], points.dtype).reshape(points.shape[:-1])

    def call(self, place: int, rows: np.ndarray) -> None:
        if len(rows) > self.left:
            raise OutOfCalls.of(self.most)
        values = _values(self._callbacks[place][0], rows, self._callbacks[place][1])
        self.known[place].update(zip(map(np.ndarray.tobytes, rows), values.tolist(), strict=True))
        self.listener(place, rows, values)


def external(f: Callable[[Any], Any]) -> Callable[[Tree], Array]:
    """A function of one draw that JAX cannot trace, such as NumPy, a fitted model or a solver, for use in an event.

    `f` gets a NumPy array with a row for each point, or a dictionary of columns if the inputs have names, and returns a
    number for each point. It is never asked for a gradient, nor twice for one point in a run.

    >>> solver = jx.external(lambda points: 5 - np.linalg.norm(points, axis=1))
    >>> result = jx.estimate(jx.Normal(np.zeros(2), 1.0), jx.LimitState(solver), key=0, max_calls=30_000)
    >>> print(f"{result.probability:.0e}", result.calls <= 30_000)
    4e-06 True
    """
    if not callable(f):
        raise JaxisError(f"f must be a function of a batch of points, such as model.predict; got {f!r:.80}.")

    def at(x: Tree) -> Array:
        xp, named = jnp if is_traced(x) else np, isinstance(x, dict)
        form: _Form = tuple((name, np.shape(x[name])) for name in x) if named else xp.asarray(x).shape
        point = xp.concatenate([xp.ravel(xp.asarray(part)) for part in (x.values() if named else [x])])
        if not is_traced(x):
            return _values(f, point[None].astype(float), form)[0]
        if (ledger := _open_ledger.get()) is None:
            raise JaxisError(
                "An external function has no gradient and cannot be compiled, so it serves only in the event of a "
                "call that runs on the host, such as estimate; write it in jax.numpy to use it here."
            )
        result = jax.ShapeDtypeStruct((), ambient())
        return jax.pure_callback(ledger.callback(f, form), result, point.astype(ambient()), vmap_method="expand_dims")

    return at
