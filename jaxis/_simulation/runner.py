"""Runs the kernel on this process's devices, for any range of path numbers."""

import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Passage
from jaxis._models.base import Model
from jaxis._numerics.blocks import in_blocks, pad
from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import cast, using
from jaxis._numerics.pytree import Array
from jaxis._numerics.settings import chosen_devices
from jaxis._numerics.stream import split_index
from jaxis._proposals.base import Driver, Proposal
from jaxis._simulation import kernel
from jaxis._simulation.rule import UNDEFINED, Rule
from jaxis._simulation.summary import Summary, from_blocks, reduce_blocks, summarise_blocks

_BLOCKS_PER_CALL = 32
_compiling = threading.Lock()
_seen: set[Any] = set()
_judge = jax.jit(Rule.judge)


def lane_count(platform: str) -> int:
    # Not a power of two: arrays that far apart would compete for the same cache lines.
    return 4080 if platform == "cpu" else 2**17


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxis")


def _columns(batch: kernel.Batch) -> tuple[Array, Array, Array]:
    return batch.log_weight, batch.position.status, batch.position.time


def _paths(
    driver: Driver, rule: Rule, key: Array, steps: Array, first: Array, count: Array, lanes: int
) -> kernel.Batch:
    return kernel.run(driver, rule, key, first[0], count[0], steps, lanes=lanes, capacity=lanes * _BLOCKS_PER_CALL)


def _sums(*args: Any, lanes: int) -> Array:
    size, count = _BLOCKS_PER_CALL * lanes, args[-1][0]
    columns = *_columns(_paths(*args, lanes=lanes)), jnp.arange(size) < count  # type: ignore[misc]
    return reduce_blocks(*(column[:size].reshape(-1, lanes) for column in columns))


@functools.cache
def _compiled(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """With several `devices`, one call runs a range of paths on each."""
    function = functools.partial(function, lanes=lane_count(devices[0].platform))
    if len(devices) > 1:
        whole, split = jax.P(), jax.P("paths")
        mesh = jax.sharding.Mesh(np.array(devices), "paths")
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(*[whole] * 4, split, split), out_specs=split, check_vma=False
        )
    return compiled(function, devices[0].platform)


class Runner:
    """A model, an event and a proposal, ready to simulate in the float width `dtype`."""

    def __init__(
        self,
        model: Model,
        event: Passage,
        proposal: Proposal,
        dtype: np.dtype,
        last: int | None,
        rule: Rule | None = None,
    ) -> None:
        self.event, self.dtype = event, dtype
        self.devices = chosen_devices()
        self.lanes = lane_count(self.devices[0].platform)
        self.capacity = self.lanes * _BLOCKS_PER_CALL
        self.driver = cast(proposal._driver(model), dtype)
        with using(dtype):
            self.rule = Rule(event, model, last) if rule is None else rule
        self.shard = (0, 1)  # (i, n): this runner's path k is path i + n k of the whole job
        self._stride = 16  # steps between refills of the lanes; it affects speed only

    @property
    def workers(self) -> int:
        """How many ranges of paths run at once."""
        return cores() if self._on_host else len(self.devices)

    @property
    def _on_host(self) -> bool:
        return len(self.devices) == 1 and self.devices[0].platform == "cpu"

    def _call(
        self, function: Callable[..., Any], devices: tuple[Any, ...], key: Array, ranges: list[tuple[int, int]]
    ) -> Any:
        ranges = ranges + [(0, 0)] * (len(devices) - len(ranges))
        offset, gap = self.shard
        firsts = np.array([[*split_index(offset + gap * first), gap] for first, _ in ranges], np.uint32)
        counts = np.array([count for _, count in ranges], np.int32)
        with using(self.dtype), jax.default_device(devices[0]):
            result = _compiled(function, devices)(self.driver, self.rule, key, np.int32(self._stride), firsts, counts)
            return jax.block_until_ready(result)

    def compile(self) -> None:
        """Runs no paths. Threads that met the kernel together would each compile it."""
        leaves, structure = jax.tree.flatten((self.driver, self.rule))
        signature = structure, *(np.shape(leaf) for leaf in leaves)
        with _compiling:
            if self._on_host and signature not in _seen:
                self._call(_paths, self.devices, np.zeros(2, np.uint32), [])
                _seen.add(signature)

    def _ranges(self, first: int, count: int, parts: int) -> list[tuple[int, int]]:
        calls = parts * math.ceil(count / parts / self.capacity)  # the same number for each worker
        size = self.lanes * math.ceil(count / calls / self.lanes)
        return [(at, min(size, first + count - at)) for at in range(first, first + count, size)]

    def summaries(self, key: Array, first: int, count: int) -> list[Summary]:
        """Of paths `first` to `first + count - 1`, one for each block of lanes, in order."""
        ranges, devices = self._ranges(first, count, self.workers), self.devices

        def on_host(part: tuple[int, int]) -> list[Summary]:
            # The paths are in host memory already, and NumPy sums them with no compilation.
            columns = [np.asarray(column)[: part[1]] for column in _columns(self._call(_paths, devices, key, [part]))]
            return summarise_blocks(columns[0], columns[1], columns[2], self.lanes)

        if self._on_host:
            self.compile()
            parts = list(_threads().map(on_host, ranges))
        else:
            groups = (ranges[k : k + len(devices)] for k in range(0, len(ranges), len(devices)))
            parts = [from_blocks(np.asarray(self._call(_sums, devices, key, group))) for group in groups]
        blocks = [block for part in parts for block in part]
        for k, block in enumerate(blocks):
            if block.undefined:
                self.batch(key, first + k * self.lanes, block.paths)  # raises, showing the point
        # Balances the cost of a refill against the steps that lanes idle while waiting for one.
        self._stride = int(min(3.2 * math.sqrt(sum(block.steps for block in blocks) / count) + 1, 1024))
        return blocks

    def batch(self, key: Array, first: int, count: int) -> kernel.Batch:
        """The same paths themselves, on the host."""
        self.compile()
        one = lambda part: _head(self._call(_paths, self.devices[:1], key, [part]), part[1])
        parts = list(_threads().map(one, self._ranges(first, count, self.workers if self._on_host else 1)))
        return self._checked(jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *parts))

    def judge(self, at: kernel.Position) -> np.ndarray:
        """The status that this event gives to paths where they stand."""
        with using(self.dtype):
            return in_blocks(_judge, self.capacity // 4, self.rule, at.sum, at.time, axis=-1)

    def resume(self, key: Array, batch: kernel.Batch) -> kernel.Batch:
        """Carries at most `capacity / 4` paths on, from where another event stopped them until this one does."""
        count = len(batch.log_weight)
        with using(self.dtype):
            where = np.int32(count), np.int32(4)
            resumed = _compiled(kernel.resume, self.devices[:1])(
                self.driver, self.rule, key, pad(batch, self.capacity // 4 + 1, axis=-1), *where
            )
        return self._checked(_head(resumed, count))

    def _checked(self, batch: kernel.Batch) -> kernel.Batch:
        for k in np.flatnonzero(batch.position.status == UNDEFINED)[:1]:
            self._refuse(batch.position.sum[..., k], int(batch.position.time[k]), batch.log_weight[k])
        return batch

    def _refuse(self, s: np.ndarray, n: int, log_weight: float) -> NoReturn:
        point = f"n={n}, S_n={np.array2string(s, precision=8)}"
        if not (np.isfinite(s).all() and np.isfinite(log_weight)):
            raise JaxisError(
                f"The model gave NaN or infinity on a simulated path ({point}). Check that a custom sampler and "
                "eigenfunction are finite at every tilt, and that the count of a Compound is a whole number."
            )
        raise JaxisError(
            f"{' or '.join(self.event._conditions())} returned NaN on a simulated path, at {point}, "
            f"S_n/n={np.array2string(s / n, precision=8)}. Define it there, for example with jnp.where or xlogy, "
            "or start looking at a later n0."
        )


def _head(batch: kernel.Batch, count: int) -> kernel.Batch:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :count], batch)
