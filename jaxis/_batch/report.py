"""The picture that `jaxis run --plot` saves."""

import io
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxis import plot
from jaxis._batch.jobs import Job
from jaxis._batch.records import Point, label
from jaxis._errors import JaxisError
from jaxis._io.files import write_atomically
from jaxis._plot.canvas import literal, pyplot


def check_report(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise JaxisError(f"--plot writes .png, .pdf or .svg; give {path} one of those endings.")
    pyplot().switch_backend("agg")


def save_report(path: Path, job: Job, points: Sequence[Point], fixed: dict[str, Any]) -> None:
    """Of a single run; or, of a sweep, the probability against its first parameter."""
    done = [(point, point.estimate) for point in points if point.estimate is not None]
    first, result = done[0]
    if not first._swept:
        axes = plot.report(*job.build(fixed), result, key=first._context["key"]).flat[0]
    else:
        (name, *others), axes = first._swept, None
        lines: dict[str, list[tuple[Any, Any]]] = {}
        for point, result in done:
            value = point._swept[name]
            pair = value if isinstance(value, numbers.Real) else str(value), result
            lines.setdefault(label({other: point._swept[other] for other in others}), []).append(pair)
        for text, pairs in lines.items():
            axes = plot.curve([x for x, _ in pairs], [y for _, y in pairs], axes, label=text or None)
        axes.set(xlabel=name, title=literal(job.name))
    axes.figure.savefig(data := io.BytesIO(), format=path.suffix[1:].lower(), dpi=120)
    write_atomically(path, data.getvalue())
