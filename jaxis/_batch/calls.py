"""The calls of external functions, in a file for each batch, so that a run that is killed pays for none twice."""

import functools
import hashlib
import inspect
import types
from pathlib import Path
from typing import Any

import numpy as np

from jaxis._batch.locking import check_held
from jaxis._errors import JaxisError
from jaxis._io.files import decoding, from_plain, read_document, to_plain, write_document
from jaxis._tracing.external import Ledger

_VERSION = 1
_DEPTH = 6  # of the references that are followed from a function
_SPOT_CHECKS = 4
_NUDGE = 1e-12  # of a point: it is then a new one, with the same value
_TOLERANCE = 1e-4  # of the usual size of a value, which allows for a solver's own


def _traits(value: Any, depth: int = _DEPTH) -> Any:
    """The code of a function and the numbers that it refers to. Lists are left out, since they are often logs."""
    if isinstance(value, int | float | str | np.number | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, [_traits(part, depth) for part in value.co_consts]
    if not depth or isinstance(value, types.ModuleType | type):
        return None
    parts: list[Any]
    if isinstance(value, types.FunctionType):
        found = inspect.getclosurevars(value)
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, found.nonlocals, found.globals]
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, tuple):
        parts = list(value)
    else:
        parts = list((value if isinstance(value, dict) else getattr(value, "__dict__", {})).values())
    return [_traits(part, depth - 1) for part in parts]


class Journal:
    """Joins a ledger to the folder `calls` of a checkpoint. `parameters` are those of the job."""

    def __init__(self, directory: Path, ledger: Ledger, parameters: Any) -> None:
        self.directory, self.ledger, self._batches = directory, ledger, 0
        self._digests = [hashlib.sha256(repr((_traits(f), parameters)).encode()).hexdigest() for f in ledger.functions]
        self._edited: dict[int, bool] = {}
        while (path := self._next_path()).exists():
            self._read(path)
            self._batches += 1

    def _next_path(self) -> Path:
        return self.directory / "calls" / f"{self._batches:06d}.json"

    def _refuse(self, cause: str) -> JaxisError:
        return JaxisError(f"The calls in {self.directory} {cause}; use a new directory for this run.")

    def _read(self, path: Path) -> None:
        content = read_document(path, "calls", _VERSION)
        with decoding(path, "calls"):
            place, points = int(content["function"]), np.array(from_plain(content["points"]), float)
            known = dict(zip(map(np.ndarray.tobytes, points), map(float, content["values"]), strict=True))
            digest = content["digest"]
        if not 0 <= place < len(self._digests):
            raise self._refuse("are for another problem")
        self.ledger.known[place] |= known
        self._edited[place] = digest != self._digests[place]

    def _write(self, place: int, points: np.ndarray, values: np.ndarray) -> None:
        check_held(self.directory)
        self._next_path().parent.mkdir(exist_ok=True)
        content = {"function": place, "digest": self._digests[place], "points": points, "values": values}
        write_document(self._next_path(), "calls", _VERSION, to_plain(content))
        self._batches += 1

    def _spot_check(self, place: int) -> None:
        """An edit may only have mended a crash, so the function is tried beside points where its value is known."""
        known = self.ledger.known[place]
        values = np.array(list(known.values()))
        rows = np.argsort(values)[np.linspace(0, len(values) - 1, _SPOT_CHECKS + 2).astype(int)[1:-1]]
        if self.ledger.left < _SPOT_CHECKS:
            raise self._refuse("are of a function that has changed, and max_calls leaves none to compare it by")
        points = np.array([np.frombuffer(name) for name in np.array(list(known), object)[rows]])
        points = np.where(points == np.round(points), points, points * (1 + _NUDGE * self._batches))
        self.ledger.call(place, points)
        now = np.array([known[point.tobytes()] for point in points])
        if not np.allclose(now, values[rows], rtol=0, atol=_TOLERANCE * np.median(np.abs(values[np.isfinite(values)]))):
            raise self._refuse("are of a function that now gives other values")
        self._write(place, points, now)

    def open(self) -> None:
        """From now on, each batch is written before its values are used."""
        for place in filter(self._edited.get, self._edited):
            self._spot_check(place)
        self.ledger.listener = self._write
