"""The processes that share a run, and the one way in which they talk: each tells all a piece of JSON."""

import json
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import whole

_SHORT = 1024  # bytes; most messages fit, and take one exchange


class LostContact(JaxisError):
    """Another process has died, so not even an orderly shutdown is possible."""


def connect(coordinator: str | None = None, processes: int | None = None, process_id: int | None = None) -> None:
    """Joins the other processes of a job through `jax.distributed`. Call it before any other use of JAX.

    Under Slurm it needs no arguments. Otherwise give the HOST:PORT of process 0, the count of processes and this
    one's number, here or in JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID.
    """
    given: list[Any] = [coordinator, processes, process_id]
    for k, name in enumerate(["JAX_COORDINATOR_ADDRESS", "JAX_NUM_PROCESSES", "JAX_PROCESS_ID"]):
        if given[k] is None and (text := os.environ.get(name)):
            given[k] = int(text) if k and text.isdecimal() else text
    options: dict[str, Any] = {"cluster_detection_method": "slurm"}
    if None not in given:
        given[1] = whole("processes", given[1])
        given[2] = whole("process_id", given[2], 0, given[1] - 1)
        options["cluster_detection_method"] = "deactivate"
    elif "SLURM_PROCID" not in os.environ:
        raise JaxisError(
            "A distributed run needs Slurm's srun, or a coordinator, a count of processes and a process id; "
            "give all three, as in --coordinator HOST:PORT --processes 2 --process-id 0."
        )
    if given[0] is not None:
        host, _, port = str(given[0]).rpartition(":")
        if not (host and port.isdecimal()):
            raise JaxisError(f"coordinator must be HOST:PORT, such as node1:7777; got {given[0]!r:.80}.")
        if host in ("localhost", "127.0.0.1", "[::1]"):  # JAX would listen on every interface
            options["coordinator_bind_address"] = given[0]
    try:
        jax.distributed.initialize(*given, **options)
    except (RuntimeError, ValueError, KeyError) as error:
        raise JaxisError(
            f"Cannot join the other processes: {error} Check the coordinator, and connect first."
        ) from error


def _exchange(message: bytes, size: int) -> list[bytes]:
    from jax.experimental.multihost_utils import process_allgather

    try:
        rows = process_allgather(np.frombuffer(message[:size].ljust(size), np.uint8))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise LostContact("Lost contact with another process; run the same command again to resume.") from error
    return [row.tobytes() for row in np.asarray(rows)]


class Team:
    """A team of one exchanges nothing."""

    def __init__(self, distributed: bool) -> None:
        if distributed and not jax.distributed.is_initialized():
            raise JaxisError("distributed=True needs the processes joined; call jaxis.batch.connect() first.")
        self.rank: int = jax.process_index() if distributed else 0
        self.size: int = jax.process_count() if distributed else 1

    def gather(self, value: Any) -> list[Any]:
        """The values of all processes, in their order."""
        if self.size == 1:
            return [value]
        text = json.dumps(value).encode()
        message = b"%16d" % len(text) + text
        rows = _exchange(message, _SHORT)
        if (longest := 16 + max(int(row[:16]) for row in rows)) > _SHORT:
            rows = _exchange(message, 1 << longest.bit_length())
        return [json.loads(row[16:]) for row in rows]

    def each(self, task: Callable[[], Any]) -> list[Any]:
        """The results of `task` in all processes. If it is refused in one, it is refused in all, and none hangs."""
        if self.size == 1:
            return [task()]
        try:
            outcome = [None, task()]
        except JaxisError as error:
            outcome = [str(error), None]
        errors, results = zip(*self.gather(outcome), strict=True)
        for message in filter(None, errors):
            raise JaxisError(message)
        return list(results)

    def lead(self, task: Callable[[], Any]) -> Any:
        """Runs `task` in process 0, and gives every process its result."""
        return self.each(task if self.rank == 0 else lambda: None)[0]
