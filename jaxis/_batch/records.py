"""One record for each run, and their forms: JSON lines, CSV and a table."""

import csv
import io
import json
import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxis._batch.fingerprint import versions
from jaxis._io.files import to_plain, write_atomically
from jaxis._sampling.result import Estimate, headline

_VERSION = 1  # fields are read by name, so a new one needs no new version
_WRITING_SHARE = 0.05  # of a sweep's time, at most, goes to rewriting its results
_MISREAD_BY_SPREADSHEETS = re.compile(
    r"""
      [=+\-@＝＋－＠#'\s\d].*   # a formula, an error such as #N/A, a number or a date; or a start that is dropped
    | [^\w\[{]+\d.*            # a number after a point, a bracket or the sign of a currency
    | true | false
    | (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ ./-]?\d[\d ,./-]*
    """,
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)


@dataclass(frozen=True)
class Point:
    """One run of a sweep: its `parameters`, and its `estimate` or else the `error` that stopped it."""

    parameters: dict[str, Any]
    estimate: Estimate | None
    error: str | None = None
    _context: dict[str, Any] = field(default_factory=dict, repr=False)
    _swept: dict[str, Any] = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The fields of `Estimate.to_dict`, with the parameters, key, versions and device; fit for strict JSON."""
        fields = {} if self.estimate is None else self.estimate.to_dict()
        rest = self._context | {"versions": versions(), "format_version": _VERSION}
        return {"parameters": json_safe(self.parameters)} | fields | {"error": self.error} | rest


def json_safe(value: Any) -> Any:
    return json.loads(json.dumps(to_plain(value), default=repr, skipkeys=True), parse_constant=str.lower)


def json_lines(points: Sequence[Point]) -> str:
    return "".join(json.dumps(point.to_dict(), allow_nan=False) + "\n" for point in points)


def _cell(value: Any) -> Any:
    """An apostrophe guards text that a spreadsheet would take for a formula, a number, a date or a truth value."""
    if value is None or isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
        return value
    text = value if isinstance(value, str) else json.dumps(value)
    return "'" + text if _MISREAD_BY_SPREADSHEETS.fullmatch(text) else text


def _row(point: Point, taken: set[str]) -> dict[str, Any]:
    record = point.to_dict()
    parameters = record.pop("parameters")
    record |= {name: " ".join(record.get(name, ())) for name in ("warnings", "checks")}
    record["versions"] = ", ".join(f"{name} {number}" for name, number in record["versions"].items())
    return {f"parameter_{name}" if name in taken else name: value for name, value in parameters.items()} | record


def comma_separated(points: Sequence[Point]) -> str:
    taken = {name for point in points for name in point.to_dict()}
    rows, text = [_row(point, taken) for point in points], io.StringIO()
    names = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    csv.writer(text).writerows([[_cell(name) for name in names], *([_cell(row.get(n)) for n in names] for row in rows)])
    return text.getvalue()


def label(parameters: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in parameters.items())


def table(points: Sequence[Point]) -> str:
    """One result in full, or a line for each; what they have in common goes underneath."""
    records = [point.to_dict() for point in points]
    first, notes = records[0]["parameters"], []
    varying = [name for name in first if any(record["parameters"].get(name) != first[name] for record in records)]
    if len(points) == 1 and points[0].estimate is not None:
        lines = [str(points[0].estimate)]
    else:
        rows = [[*varying, "probability", "paths", "seconds", "proposal"]]
        for point, record in zip(points, records, strict=True):
            own = {name: record["parameters"].get(name) for name in varying}
            if (result := point.estimate) is None:
                cells = ["failed", "", "", ""]
                notes.append(f"error at {label(own)}: {point.error}")
            else:
                cells = [headline(result), f"{result.paths:,}", f"{result.seconds:.2f}", record["proposal"]]
                notes += [f"warning at {label(own)}: {sentence}" for sentence in result.warnings]
            rows.append([*map(str, own.values()), *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    common = label({name: value for name, value in first.items() if name not in varying})
    software = ", ".join(f"{name} {number}" for name, number in versions().items())
    context = label({name: value for name, value in points[0]._context.items() if value is not None})
    footer = "; ".join(filter(None, [common, context, software, f"format {_VERSION}"]))
    return "\n".join([*lines, *notes, f"({footer})", ""])


def write(points: Sequence[Point], path: Path) -> None:
    forms = {".csv": comma_separated, ".json": json_lines, ".jsonl": json_lines, ".ndjson": json_lines}
    write_atomically(path, forms.get(path.suffix.lower(), table)(points).encode())


class Results:
    """The points of a sweep so far, and the file that holds them, if there is one.

    The file is replaced whole, so a rewrite takes longer with every point. It is put off while it would take more
    than a fixed share of the time, which keeps the total linear in the number of points.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.points: list[Point] = []
        self.has_estimate = False  # without one, an earlier file is worth more than this
        self._saved = 0
        self._due = -math.inf
        if path is not None and path.exists() and not path.is_file():
            self._due = math.inf  # a pipe or a device cannot be rewritten

    def add(self, point: Point) -> None:
        self.points.append(point)
        self.has_estimate = self.has_estimate or point.estimate is not None
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self.path is not None and self.has_estimate and self._saved < len(self.points):
            began = time.monotonic()
            write(self.points, self.path)
            self._saved = len(self.points)
            self._due = began + (time.monotonic() - began) / _WRITING_SHARE
