"""The processes that share a run, and the one way in which they talk: each tells all a piece of JSON.

The processes stay in step because each takes part in every exchange. One that fails, wherever it fails, sends its
failure as its part of the next exchange. The others receive it in place of what they expected, and all raise it.
"""

import contextlib
import json
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxis._batch.jobs import explain
from jaxis._errors import JaxisError

_SHORT = 1024  # bytes; most messages fit, and take one exchange
_HEADER = 16  # digits that give the length of a message


class SharedFailure(JaxisError):
    """A failure that every process has been told of."""


class JobFailure(SharedFailure):
    """One that ends the whole job, and not only a point of a sweep."""


class LostContact(JobFailure):
    """Another process has died, so not even an orderly shutdown is possible."""


class _SharedInterrupt(KeyboardInterrupt):
    """An interrupt that every process has been told of."""


def _backend() -> str | None:
    """The CPU if JAX has it, since a device that has run out of memory could not say so."""
    try:
        return jax.devices("cpu")[0].platform
    except RuntimeError:
        return None


def _identity(rows: jax.Array) -> jax.Array:
    return rows


def _all_gather(message: bytes, size: int) -> list[bytes]:
    """The first `size` bytes from each process."""
    one_each = {device.process_index: device for device in jax.devices(_backend())}
    mesh = jax.sharding.Mesh(np.array([one_each[rank] for rank in sorted(one_each)]), "processes")
    split, whole = jax.NamedSharding(mesh, jax.P("processes")), jax.NamedSharding(mesh, jax.P())
    row = np.frombuffer(message[:size].ljust(size), np.uint8)[None]
    try:
        rows = jax.make_array_from_callback((len(one_each), size), split, lambda _: row)
        gathered = np.asarray(jax.jit(_identity, out_shardings=whole)(rows).addressable_data(0))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise LostContact("Lost contact with another process; run the same command again to resume.") from error
    return [row.tobytes() for row in gathered]


@contextlib.contextmanager
def _holding_signals() -> Iterator[None]:
    """Runs Python's signal handlers only after the block, so that none can break off an exchange half read."""
    numbers = [signal.SIGINT, signal.SIGTERM] if threading.current_thread() is threading.main_thread() else []
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    held: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda arrived, _frame: held.append(arrived))
        yield
    except (_SharedInterrupt, JobFailure):
        held.clear()  # all are stopping already, and none would answer another exchange
        raise
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


def _raise_failures(outcomes: list[tuple[str, Any]]) -> None:
    """The gravest, with the process that it came from unless all had the same."""
    if any(kind == "interrupt" for kind, _ in outcomes):
        raise _SharedInterrupt
    for grade, failure in [("job", JobFailure), ("point", SharedFailure)]:
        for rank, (kind, cause) in enumerate(outcomes):
            if kind == grade:
                everywhere = all(other == cause for _, other in outcomes)
                raise failure(cause if everywhere else f"In process {rank}: {cause}")


class Team:
    """A team of one exchanges nothing."""

    def __init__(self, distributed: bool) -> None:
        if distributed and not jax.distributed.is_initialized():
            raise JaxisError("distributed=True needs the processes joined; call jaxis.batch.connect() first.")
        self.rank: int = jax.process_index(_backend()) if distributed else 0
        self.size: int = jax.process_count(_backend()) if distributed else 1

    def _exchange(self, kind: str, content: Any) -> list[Any]:
        text = json.dumps([kind, content]).encode()
        message = str(len(text)).rjust(_HEADER).encode() + text
        with _holding_signals():
            rows = _all_gather(message, _SHORT)
            if (longest := _HEADER + max(int(row[:_HEADER]) for row in rows)) > _SHORT:
                rows = _all_gather(message, 1 << longest.bit_length())
            outcomes = [json.loads(row[_HEADER:]) for row in rows]
            _raise_failures(outcomes)
        return [content for _, content in outcomes]

    def gather(self, value: Any) -> list[Any]:
        """The values of all processes, in their order."""
        return [value] if self.size == 1 else self._exchange("value", value)

    @contextlib.contextmanager
    def together(self, source: str | None = None, *, point: bool = False) -> Iterator[None]:
        """A block that all processes leave in the same way: if one fails or is interrupted, all are.

        A failure is described by its line in the file `source`. It is a `JobFailure`, unless the block is a `point`.
        """
        if self.size == 1:
            yield
            return
        try:
            yield
            self.gather(None)
        except (SharedFailure, _SharedInterrupt):
            raise
        except KeyboardInterrupt:
            self._exchange("interrupt", None)
        except Exception as error:
            self._exchange("point" if point else "job", explain(error, source))

    def each(self, task: Callable[[], Any]) -> list[Any]:
        """The results of `task` in all processes. Call it within `together`, which shares a failure."""
        if self.size == 1:
            return [task()]
        try:
            result = task()
        except KeyboardInterrupt:  # shared at once, because the sampling loop catches it and goes on to save
            return self._exchange("interrupt", None)
        return self.gather(result)

    def lead(self, task: Callable[[], Any]) -> Any:
        """Runs `task` in process 0, and gives every process its result."""
        return self.each(task if self.rank == 0 else lambda: None)[0]
