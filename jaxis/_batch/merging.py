"""Joining the checkpoints of shards."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxis._batch.checkpoint import FILE_NAME, State, read_directory, read_state
from jaxis._batch.fingerprint import same_problem
from jaxis._batch.records import Point
from jaxis._errors import JaxisError
from jaxis._sampling.loop import Tally
from jaxis._sampling.result import Estimate


def _listed(numbers: Sequence[int], count: int) -> str:
    listed = ", ".join(f"{k}/{count}" for k in numbers[:40])
    return f"{listed} and {len(numbers) - 40} more" if len(numbers) > 40 else listed


def _check_alike(shards: list[tuple[Path, State]]) -> None:
    home, first = shards[0]
    seen: dict[tuple[int, int], Path] = {}
    for place, state in shards:
        differences = {
            "problems": not same_problem(first.problem, state.problem),
            "keys": first.key != state.key,
            "counts of shards": first.shard[1] != state.shard[1],
            "values of max_steps": first.max_steps != state.max_steps,
        }
        for name in filter(differences.get, differences):
            raise JaxisError(f"{home} and {place} are for different {name}; merge the shards of one job.")
        if state.shard in seen:
            name = _listed(state.shard[:1], state.shard[1])
            raise JaxisError(f"Shard {name} is given twice, in {seen[state.shard]} and {place}; name each shard once.")
        seen[state.shard] = place


def _join(shards: list[tuple[Path, State]]) -> Point:
    _check_alike(shards)
    states = sorted((state for _, state in shards), key=lambda state: state.shard)
    first, count, gaps = states[0], states[0].shard[1], []
    if missing := sorted(set(range(count)) - {state.shard[0] for state in states}):
        gaps.append(f"Shards are missing: {_listed(missing, count)}.")
    if unfinished := [state.shard[0] for state in states if state.stop_reason in (None, "interrupted")]:
        gaps.append(f"Shards have not finished: {_listed(unfinished, count)}.")
    context = {"job": first.labels.get("job"), "key": first.key, "shard": None, "device": first.labels["device"]}
    parameters, swept = first.labels.get("parameters", {}), first.labels.get("swept", {})
    if not (examined := [state.findings for state in states if state.findings is not None]):
        return Point(parameters, None, " ".join([*gaps, "Run them to their end, then merge."]), context, swept)
    findings = max(examined, key=lambda found: len(found.sentences))
    shortfall = " ".join([*gaps, "The estimate rests on fewer paths than planned; run those shards."]) if gaps else None
    calls = sum(max(state.calls, state.findings.calls if state.findings else 0) for state in states)
    findings = findings._replace(sentences=(*findings.sentences, *filter(None, [shortfall])), calls=calls)
    tally, reasons = Tally().add([state.tally.summary for state in states]), {state.stop_reason for state in states}
    reason = "interrupted" if gaps else "max_seconds" if "max_seconds" in reasons else str(first.stop_reason)
    estimate = Estimate(tally, findings, first.proposal, reason, first.dtype, sum(state.seconds for state in states))
    return Point(parameters, estimate, shortfall, context, swept)


def merge_points(directories: Sequence[Any]) -> list[Point]:
    """One for each point of the sweep, if the shards ran one. `error` says which shards a point lacks."""
    if not directories:
        raise JaxisError("There is nothing to merge; name the checkpoint directories of the shards.")
    groups: dict[str, list[tuple[Path, State]]] = {}
    for directory in (read_directory("each shard", directory) for directory in directories):
        places = sorted(path.parent for depth in range(3) for path in directory.glob("*/" * depth + FILE_NAME))
        if not places:
            raise JaxisError(f"{directory} holds no checkpoint; run that shard, or name the directory that it wrote.")
        for place in places:
            if (state := read_state(place)) is not None:
                groups.setdefault(json.dumps(state.labels.get("swept", {}), sort_keys=True), []).append((place, state))
    return [_join(group) for group in sorted(groups.values(), key=lambda group: group[0][1].labels.get("position", 0))]
