"""Running a job at every combination of some parameters."""

import contextlib
import hashlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxis._batch.jobs import Job, explain
from jaxis._batch.records import Point, json_safe, label
from jaxis._batch.running import Options, device_name, run
from jaxis._batch.team import JobFailure
from jaxis._checks.neighbours import Neighbour
from jaxis._errors import JaxisError
from jaxis._simulation.clock import Overdue


def _folder(swept: dict[str, Any]) -> str:
    """Readable, safe on any file system, and distinct for distinct values."""
    readable = re.sub(r"[^\w=.+-]+", "_", label(dict(sorted(swept.items()))), flags=re.ASCII)[:60]
    return f"{readable}_{hashlib.sha256(json.dumps(swept, sort_keys=True).encode()).hexdigest()[:8]}"


def _combinations(axes: Any, fixed: Mapping[str, Any]) -> list[dict[str, Any]]:
    if not isinstance(axes, Mapping):
        raise JaxisError(f"over must map names to lists of values, as in {{'c': [40, 50]}}; got {axes!r:.80}.")
    for name, values in axes.items():
        if name in fixed:
            raise JaxisError(f"The parameter {name} is both set and swept; choose one.")
        if isinstance(values, str) or not (hasattr(values, "__len__") and np.iterable(values) and list(values)):
            raise JaxisError(f"The sweep over {name} needs a non-empty list of values; got {values!r:.80}.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def sweep(job: Job, axes: Any, fixed: Mapping[str, Any], options: Options) -> Iterator[Point]:
    """With no axes, one point. An interrupted point is the last. A team calls it within `together`.

    A point hands on to the next only what follows from its problem and its stored proposal, so a sweep that is
    resumed or sharded has the designs of an unbroken one.
    """
    combinations, defaults = _combinations(axes, fixed), job.defaults([*fixed, *axes])
    if len(set(options.team.gather(len(combinations)))) > 1:
        raise JaxisError("The processes have sweeps of different lengths; run one command in all.")
    shard = "{}/{}".format(*options.shard) if options.shard[1] > 1 else None
    context = {"job": job.name, "key": options.key, "shard": shard, "device": device_name(options.team)}
    neighbour = Neighbour()
    with options.holding_checkpoint() if axes else contextlib.nullcontext():
        for position, swept in enumerate(combinations):
            parameters, own = {**defaults, **fixed, **swept}, options
            labels = json_safe({"job": job.name, "parameters": parameters, "swept": swept, "position": position})
            if axes and options.checkpoint is not None:
                own = options._replace(checkpoint=options.checkpoint / _folder(labels["swept"]))
            try:
                with options.team.together(job.source, point=True):
                    result, witnesses = run(*job.build({**fixed, **swept}), own, labels, neighbour)
                    point = Point(parameters, result, None, context, swept)
                    if position + 1 < len(combinations) and result.stop_reason != "interrupted":
                        with contextlib.suppress(Overdue):
                            neighbour = witnesses.as_neighbour(result.proposal)
            except JobFailure:
                raise
            except Exception as error:  # of any kind, such as a device out of memory: the other points are still wanted
                point = Point(parameters, None, explain(error, job.source), context, swept)
            yield point
            if point.estimate is not None and point.estimate.stop_reason == "interrupted":
                return
