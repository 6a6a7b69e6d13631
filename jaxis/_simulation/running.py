"""What the two runners share: numbering paths, spreading them over threads, and refusing a path with no meaning."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from typing import Any, NoReturn, Self, TypeVar

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Passage, conditions_of
from jaxis._io import text
from jaxis._laws.base import Model
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.settings import chosen_devices, own_threads
from jaxis._processes.interface import named
from jaxis._simulation import layout
from jaxis._simulation.clock import Clock
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import Rule
from jaxis._simulation.summary import Summary

_Result = TypeVar("_Result")


class _Abandoned(Exception):
    """Ends a thread whose result is no longer wanted."""


def join(batches: Sequence[Tree]) -> Tree:
    """Trees with paths along the last axis, as one."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *batches)


def show(state: Tree, digits: int = 8, model: Model | None = None) -> str:
    """What an event sees of one path, by the names of the `model`."""
    return text.show(state if model is None else named(model, state), digits)


class Runner:
    """A model, an event and a proposal, ready to simulate any range of path numbers in the float width of `rule`."""

    lanes: int
    model: Model | None = None  # whose names a message uses

    def __init__(self, event: Passage, rule: Rule, clock: Clock) -> None:
        self.event, self.rule, self.dtype, self.clock = event, rule, rule.dtype, clock
        self.devices = chosen_devices()
        self.workers = layout.workers(self.devices)
        self.refuses_undefined = True  # else a path with no meaning counts as a miss
        self.shard = (0, 1)  # (i, n): this runner's path k is path i + n k of the whole job

    def naming(self, model: Model) -> Self:
        self.model = model
        return self

    @property
    def grain(self) -> int:
        """The fewest paths that keep every worker busy."""
        return self.lanes * self.workers

    def compile(self) -> None:
        """Compiles the kernel, and runs no paths."""
        raise NotImplementedError

    def summaries(self, key: Array, first: int, count: int) -> list[Summary]:
        """Of paths `first` to `first + count - 1`, one for each block of lanes, in order."""
        raise NotImplementedError

    def batch(self, key: Array, first: int, count: int) -> Batch:
        """The same paths themselves, on the host."""
        raise NotImplementedError

    def each(self, task: Callable[[Any, Callable[[], None]], _Result], parts: Sequence[Any]) -> list[_Result]:
        """task(part, check) for each part, in threads. A task calls `check` after each kernel call."""
        abandoned, on_time = threading.Event(), self.clock.watch("a batch of long paths")

        def check() -> None:
            if abandoned.is_set():
                raise _Abandoned
            on_time()

        if len(parts) == 1:
            return [task(parts[0], check)]
        pool, futures = own_threads(self.workers), []
        try:
            for part in parts:
                futures.append(pool.submit(task, part, check))
            return [future.result() for future in futures]
        finally:
            abandoned.set()
            wait([future for future in futures if not future.cancel()])

    def _refuse_event(self, point: str) -> NoReturn:
        later = "" if self.event.n1 == 1 else ", or start looking at a later n0"
        raise JaxisError(
            f"{' or '.join(conditions_of(self.event))} returned NaN on a simulated path, at {point}. Define it there, "
            f"for example with jnp.where or xlogy, and keep its indices within their tables{later}."
        )
