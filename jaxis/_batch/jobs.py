"""Jobs: functions from parameters to a problem, bundled or in the user's file."""

import codecs
import inspect
import linecache
import sys
import traceback
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from jaxis import examples
from jaxis._errors import JaxisError
from jaxis._events import Passage
from jaxis._laws.base import Model
from jaxis._laws.checks import check_model, stands_for_law

BUNDLED = {name.replace("_", "-"): getattr(examples, name) for name in examples.__all__}


def explain(error: BaseException, source: str | None) -> str:
    """One line, which starts with the last line of the file `source` that the error passed through."""
    text = str(error) if isinstance(error, JaxisError) else f"{type(error).__name__}: {error}"
    number, cause = None, error
    if isinstance(error, SyntaxError) and error.filename == source:
        number, text = error.lineno, f"{type(error).__name__}: {error.msg}"
    while number is None:
        numbers = [line for frame, line in traceback.walk_tb(cause.__traceback__) if frame.f_code.co_filename == source]
        if numbers or cause.__cause__ is None:
            number = numbers[-1] if numbers else 0
        cause = cause.__cause__ or cause
    where = f"{source}, line {number}, `{linecache.getline(str(source), number).strip()}`: " if number else ""
    return " ".join((where + text).split())


def _execute(path: Path) -> types.ModuleType:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise JaxisError(
            f"Cannot read the job {path}: {error.strerror}. Name a Python file, or one of {', '.join(BUNDLED)}."
        ) from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    lines = data.decode("utf-8-sig", "replace").splitlines(keepends=True)
    linecache.cache[str(path)] = (len(data), None, lines, str(path))
    module = sys.modules["jaxis_job"] = types.ModuleType("jaxis_job")
    module.__file__ = str(path)
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so that it can import its neighbours
    try:
        exec(compile(data, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise JaxisError(explain(error, str(path))) from error
    return module


class Job:
    def __init__(self, function: Callable[..., Any], name: str | None = None, source: str | None = None) -> None:
        if not callable(function):
            raise JaxisError(f"problem must be a function that returns (model, event); got {function!r:.80}.")
        self.function, self.name, self.source = function, name or getattr(function, "__name__", "problem"), source

    @classmethod
    def named(cls, name: str) -> "Job":
        if name in BUNDLED:
            return cls(BUNDLED[name], name)
        path = Path(name).expanduser()
        if not callable(function := getattr(_execute(path), "problem", None)):
            raise JaxisError(
                f"{name} has no function `problem`; define problem(**parameters) to return (model, event)."
            )
        return cls(function, name, str(path))

    def defaults(self, given: Iterable[str]) -> dict[str, Any]:
        """All parameters in their order, None for those without a default, once `given` is known to suffice."""
        given, everything = list(given), inspect.signature(self.function).parameters.values()
        named = {p.name: p.default for p in everything if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        if all(p.kind != p.VAR_KEYWORD for p in everything):
            for name in (name for name in given if name not in named):
                raise JaxisError(
                    f"{self.name} has no parameter {name}; its parameters are: {', '.join(named) or 'none'}."
                )
        for name in (name for name, value in named.items() if value is inspect.Parameter.empty and name not in given):
            raise JaxisError(f"{self.name} needs the parameter {name}; give it a value, as in --set {name}=1.")
        return {name: None if value is inspect.Parameter.empty else value for name, value in named.items()}

    def build(self, parameters: dict[str, Any]) -> tuple[Model, Passage]:
        try:
            made = self.function(**parameters)
        except (Exception, SystemExit) as error:
            if isinstance(error, JaxisError):
                raise
            raise JaxisError(explain(error, None)) from error
        is_pair = isinstance(made, tuple | list) and len(made) == 2
        if not (is_pair and (isinstance(made[0], Model) or stands_for_law(made[0]))):
            raise JaxisError(f"{self.name} must return the pair (model, event); got {made!r:.80}.")
        return check_model(made[0]), made[1]
