"""Long jobs from Python: all that `jaxis run` and `jaxis merge` do."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import DTypeLike

from jaxis._batch import merging as _merging
from jaxis._batch import records as _records
from jaxis._batch import running as _running
from jaxis._batch import sweeping as _sweeping
from jaxis._batch.connecting import connect
from jaxis._batch.jobs import Job as _Job
from jaxis._batch.records import Point
from jaxis._batch.team import Team as _Team
from jaxis._errors import JaxisError
from jaxis._errors import warn as _warn
from jaxis._events import Passage
from jaxis._laws.base import Model
from jaxis._numerics.settings import export as _export
from jaxis._numerics.stream import Key
from jaxis._proposals.base import Proposal
from jaxis._sampling.result import Estimate

__all__ = ["Point", "connect", "merge", "merge_sweep", "run", "sweep", "write"]
_Directories = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def run(
    model: Model, event: Passage, key: Key, *, proposal: Proposal | None = None, paths: int | None = None,
    rel_error: float | None = None, max_seconds: float | None = None, checkpoint: str | os.PathLike[str] | None = None,
    shard: tuple[int, int] | None = None, distributed: bool = False, progress: bool | None = None,
    dtype: DTypeLike | None = None, max_steps: int | None = None, method: str = "auto", max_calls: int | None = None,
) -> Estimate:  # fmt: skip
    """`jaxis.estimate`, with the same answer up to rounding, for a run that may be killed or is shared.

    SIGTERM and Ctrl-C save, and return the estimate so far with the `stop_reason` "interrupted".

    Args:
        checkpoint: a directory. The same call resumes from it, and one with tighter limits extends it.
        shard: `(i, n)` runs every nth path from path i on; `paths` and `rel_error` are those of the merged result.
        max_calls: of the whole job, over all its shards and restarts. A checkpoint keeps every finished batch of calls.
        distributed: shares the run among the processes that have called `connect`. All make the same call.
    """
    with _Team(distributed).together():
        options = _running.Options.read(
            key, proposal=proposal, paths=paths, rel_error=rel_error, max_seconds=max_seconds, checkpoint=checkpoint,
            shard=shard, distributed=distributed, progress=progress, dtype=dtype, max_steps=max_steps, method=method,
            max_calls=max_calls,
        )  # fmt: skip
        result = _running.run(model, event, options, {})[0]
    _warn(result.warnings)
    return result


def _sentences(point: Point) -> tuple[str, ...]:
    own = (str(point.error),) if point.estimate is None else point.estimate.warnings
    return tuple(f"At {_records.label(point._swept)}: {sentence}" if point._swept else sentence for sentence in own)


def sweep(
    problem: Callable[..., tuple[Model, Passage]], over: Mapping[str, Any], key: Key,
    *, fixed: Mapping[str, Any] | None = None, **options: Any,
) -> list[Point]:  # fmt: skip
    """Runs `problem(**fixed, **values)` for every combination of the values in `over`, with the `options` of `run`.

    A point that fails has an `error` and gives a warning, and the others still run. An interrupt returns the points
    so far. Every point has the same key. Its design starts from that of the point before, and is checked anew.

    >>> points = jx.batch.sweep(jx.examples.ruin, {"capital": [10, 100]}, key=0)
    >>> [f"{point.estimate.probability:.0e}" for point in points]
    ['1e-01', '2e-09']
    """
    points: list[Point] = []
    try:
        with _Team(options.get("distributed", False)).together():
            for point in _sweeping.sweep(_Job(problem), over, fixed or {}, _running.Options.read(key, **options)):
                points.append(point)
    except KeyboardInterrupt:
        if not points:
            raise
    _warn(tuple(sentence for point in points for sentence in _sentences(point)))
    return points


def _as_list(directories: Any) -> list[Any]:
    return [directories] if isinstance(directories, str | os.PathLike) else list(directories)


def merge(directories: _Directories) -> Estimate:
    """The estimate from the checkpoints of shards, given as a list or by their parent. Missing ones are warned of."""
    point, *others = _merging.merge_points(_as_list(directories))
    if others:
        raise JaxisError("These checkpoints hold several points of a sweep; use merge_sweep.")
    if point.estimate is None:
        raise JaxisError(point.error)
    _warn(point.estimate.warnings)
    return point.estimate


def merge_sweep(directories: _Directories) -> list[Point]:
    """`merge` for shards that each ran a sweep."""
    points = _merging.merge_points(_as_list(directories))
    _warn(tuple(sentence for point in points for sentence in _sentences(point)))
    return points


def write(points: Sequence[Point], path: str | os.PathLike[str]) -> None:
    """Writes CSV to a `.csv`, JSON lines to a `.json` or `.jsonl`, and a table to any other name."""
    if not isinstance(points, list | tuple) or not points or not all(isinstance(point, Point) for point in points):
        raise JaxisError(f"points must be the list that sweep or merge_sweep returns; got {points!r:.80}.")
    _records.write(points, Path(path).expanduser())


_export(globals())
