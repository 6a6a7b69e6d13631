"""The state of a run, in a directory that one process at a time may write."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from jaxis._batch.locking import check_held
from jaxis._checks.findings import Findings
from jaxis._errors import JaxisError
from jaxis._io.files import decoding, from_plain, read_document, to_plain, write_document
from jaxis._io.schema import check_record
from jaxis._proposals.base import Proposal
from jaxis._proposals.storage import decode, encode
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Tally
from jaxis._simulation.summary import Summary

FILE_NAME = "checkpoint.json"
# The names of the fields of State, Limits, Summary and Findings are the format. Version 1 had no checks or calls.
_VERSION = 2


class State(NamedTuple):
    problem: dict[str, Any]  # its fingerprint
    key: int
    shard: tuple[int, int]
    dtype: str
    max_steps: int | None
    labels: dict[str, Any]  # the job, its parameters and the device, for the record
    limits: Limits  # of the whole job
    proposal: Proposal
    tally: Tally = Tally()
    findings: Findings | None = None  # None until the run has once come to a stop
    stop_reason: str | None = None  # None while it runs
    seconds: float = 0.0
    calls: int = 0  # of external functions, when the tally was saved
    planned_calls: int | None = None  # the max_calls of the design

    def plain(self) -> dict[str, Any]:
        tally = self.tally._asdict() | {"summary": self.tally.summary._asdict()}
        findings = self.findings and self.findings._asdict()
        parts = {"limits": self.limits._asdict(), "tally": tally, "findings": findings}
        return to_plain(self._asdict() | parts) | {"proposal": encode(self.proposal)}

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "State":
        tally, findings = from_plain(plain["tally"]), from_plain(plain["findings"])
        parts: dict[str, Any] = {
            "shard": tuple(plain["shard"]),
            "limits": Limits(**plain["limits"]),
            "proposal": decode(plain["proposal"]),
            "tally": Tally(Summary(**tally["summary"]), tally["target"], tuple(map(tuple, tally["trace"]))),
            "findings": findings
            and Findings(**findings | {name: tuple(findings.get(name, ())) for name in ("sentences", "checks")}),
        }
        return cls(**plain | parts)


def read_directory(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise JaxisError(f"{name} must name a directory; got {value!r:.80}.")
    return Path(value).expanduser()


def _check_sense(state: State) -> None:
    check_record(state)
    summary = state.tally.summary
    if not (0 <= state.shard[0] < state.shard[1] and 0 <= summary.hits <= summary.paths):
        raise JaxisError("its counts contradict each other")
    if "device" not in state.labels or not {"versions", "operations", "times", "probes", "values"} <= set(
        state.problem
    ):
        raise JaxisError("it does not say what it is for")


def read_state(directory: Path) -> State | None:
    path = directory / FILE_NAME
    if not path.exists():
        return None
    content = read_document(path, "checkpoint", _VERSION)
    with decoding(path, "checkpoint"):
        _check_sense(state := State.of(content))
    return state


def write_state(directory: Path, state: State) -> None:
    check_held(directory)
    write_document(directory / FILE_NAME, "checkpoint", _VERSION, state.plain())
    for draft in directory.glob(f".{FILE_NAME}.*.tmp"):  # left by a writer that was killed
        draft.unlink(missing_ok=True)
