"""Runs the kernel of fixed tilts on this process's devices, for any range of path numbers."""

import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Passage
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.blocks import in_blocks, pad
from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._numerics.settings import chosen_devices
from jaxis._numerics.stream import split_index
from jaxis._proposals.base import Driver
from jaxis._simulation import kernel
from jaxis._simulation.clock import Clock
from jaxis._simulation.rule import RUNNING, Rule
from jaxis._simulation.running import Runner, cores, join
from jaxis._simulation.summary import Summary, from_blocks, reduce_blocks, summarise_blocks

_BLOCKS_PER_CALL = 32
LONGEST_CALL = 2**13  # steps of a path in one call to the kernel, so that the clock and interrupts are heeded
_FEW_LANES = 248  # for the last long paths of a batch
_judge = jax.jit(Rule.judge)


def lane_count(platform: str) -> int:
    # Not a power of two: arrays that far apart would compete for the same cache lines.
    return 4080 if platform == "cpu" else 2**17


def _columns(batch: kernel.Batch) -> tuple[Array, Array, Array]:
    return batch.log_weight, batch.position.status, batch.position.time


def _paths(
    driver: Driver, rule: Rule, key: Array, pace: kernel.Pace, first: Array, count: Array, lanes: int
) -> kernel.Batch:
    return kernel.run(driver, rule, key, first[0], count[0], pace, lanes=lanes, capacity=lanes * _BLOCKS_PER_CALL)


def _sums(*args: Any, lanes: int) -> Array:
    size, count = _BLOCKS_PER_CALL * lanes, args[-1][0]
    columns = *_columns(_paths(*args, lanes=lanes)), jnp.arange(size) < count  # type: ignore[misc]
    return reduce_blocks(*(column[:size].reshape(-1, lanes) for column in columns))


@functools.cache
def _compiled(function: Callable[..., Any], devices: tuple[Any, ...], lanes: int) -> Callable[..., Any]:
    """With several `devices`, one call runs a range of paths on each."""
    function = functools.partial(function, lanes=lanes)
    if len(devices) > 1:
        whole, split = jax.P(), jax.P("paths")
        mesh = jax.sharding.Mesh(np.array(devices), "paths")
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(*[whole] * 4, split, split), out_specs=split, check_vma=False
        )
    return compiled(function, devices[0].platform)


class QueueRunner(Runner):
    """For a proposal whose ratio follows from where a path ends. The kernel keeps the queue of paths."""

    def __init__(self, event: Passage, rule: Rule, clock: Clock, driver: Driver, longest_leap: int) -> None:
        super().__init__(event, rule, clock)
        self.devices = chosen_devices()
        self._on_host = len(self.devices) == 1 and self.devices[0].platform == "cpu"
        self.workers = cores() if self._on_host else len(self.devices)
        self.lanes = lane_count(self.devices[0].platform)
        self.capacity = self.lanes * _BLOCKS_PER_CALL
        self.driver = driver
        self._pace = kernel.Pace(np.int32(16), np.int32(LONGEST_CALL), np.int32(longest_leap))
        self._is_compiled = False

    def _call(
        self, function: Callable[..., Any], devices: tuple[Any, ...], key: Array, ranges: list[tuple[int, int]]
    ) -> Any:
        ranges = ranges + [(0, 0)] * (len(devices) - len(ranges))
        offset, gap = self.shard
        firsts = np.array([[*split_index(offset + gap * first), gap] for first, _ in ranges], np.uint32)
        counts = np.array([count for _, count in ranges], np.int32)
        with using(self.dtype), jax.default_device(devices[0]):
            result = _compiled(function, devices, self.lanes)(self.driver, self.rule, key, self._pace, firsts, counts)
            return jax.block_until_ready(result)

    def compile(self) -> None:
        """Runs no paths. Threads that met the kernel together would each compile it."""
        if self._on_host and not self._is_compiled:
            self._call(_paths, self.devices, np.zeros(2, np.uint32), [])
            self._is_compiled = True

    def _ranges(self, first: int, count: int, parts: int) -> list[tuple[int, int]]:
        calls = parts * math.ceil(count / parts / self.capacity)  # the same number for each worker
        size = self.lanes * math.ceil(count / calls / self.lanes)
        return [(at, min(size, first + count - at)) for at in range(first, first + count, size)]

    def _run(self, key: Array, part: tuple[int, int], check: Callable[[], None]) -> kernel.Batch:
        batch = _head(self._call(_paths, self.devices[:1], key, [part]), part[1])
        check()
        return self._checked(self._finish(key, batch, check))

    def _finish(self, key: Array, batch: kernel.Batch, check: Callable[[], None]) -> kernel.Batch:
        """Carries the paths that are still running to their ends, in calls that each end soon."""
        if not (batch.position.status == RUNNING).any():
            return batch
        batch, most = jax.tree.map(np.array, batch), self.capacity // 4
        while len(rows := np.flatnonzero(batch.position.status == RUNNING)[:most]):
            few = self._on_host and len(rows) <= 2 * _FEW_LANES
            lanes, size = (_FEW_LANES, 2 * _FEW_LANES) if few else (self.lanes, most)
            part = pad(jax.tree.map(lambda leaf: leaf[..., rows], batch), size + 1, axis=-1)
            pause = min(int(part.position.time.min()) + LONGEST_CALL * self.lanes // lanes, LARGEST_TIME)
            with using(self.dtype), jax.default_device(self.devices[0]):
                resume, pace = (
                    _compiled(kernel.resume, self.devices[:1], lanes),
                    self._pace._replace(pause=np.int32(pause)),
                )
                moved = _head(resume(self.driver, self.rule, key, part, np.int32(len(rows)), pace), len(rows))
            jax.tree.map(lambda whole, new: whole.__setitem__((..., rows), new), batch, moved)
            check()
        return batch

    def summaries(self, key: Array, first: int, count: int) -> list[Summary]:
        ranges, devices = self._ranges(first, count, self.workers), self.devices

        def on_host(part: tuple[int, int], check: Callable[[], None]) -> list[Summary]:
            # The paths are in host memory already, and NumPy sums them with no compilation.
            return summarise_blocks(*_columns(self._run(key, part, check)), self.lanes)

        def on_devices(group: list[tuple[int, int]]) -> list[Summary]:
            blocks = from_blocks(np.asarray(self._call(_sums, devices, key, group)))
            if any(block.undefined for block in blocks):
                return [block for part in self._each(on_host, group) for block in part]
            return blocks

        if self._on_host:
            self.compile()
            parts = self._each(on_host, ranges)
        else:
            parts = [on_devices(ranges[k : k + len(devices)]) for k in range(0, len(ranges), len(devices))]
        blocks = [block for part in parts for block in part]
        # Balances the cost of a refill against the steps that lanes idle while waiting for one.
        stride = min(3.2 * math.sqrt(sum(block.steps for block in blocks) / count) + 1, 1024)
        self._pace = self._pace._replace(stride=np.int32(stride))
        return blocks

    def batch(self, key: Array, first: int, count: int) -> kernel.Batch:
        self.compile()
        ranges = self._ranges(first, count, self.workers if self._on_host else 1)
        return join(self._each(functools.partial(self._run, key), ranges))

    def carry_on(self, key: Array, batch: kernel.Batch) -> kernel.Batch:
        """Paths that another event stopped, taken to where this one stops them."""
        at = batch.position
        with using(self.dtype):
            status = in_blocks(_judge, self.capacity // 4, self.rule, at.sum, at.time, axis=-1)
        batch = batch._replace(position=at._replace(status=status))
        return self._checked(self._finish(key, batch, self.clock.watch("a batch of long paths")))

    def _refuse(self, seen: np.ndarray, n: int, log_weight: float) -> NoReturn:
        point = f"n={n}, S_n={np.array2string(seen, precision=8)}"
        if np.isfinite(seen).all() and np.isfinite(log_weight):
            self._refuse_event(f"{point}, S_n/n={np.array2string(seen / n, precision=8)}")
        raise JaxisError(
            f"The model gave NaN or infinity on a simulated path ({point}). Check that a custom sampler and "
            "eigenfunction are finite at every tilt, and that the count of a Compound is a whole number."
        )


def _head(batch: kernel.Batch, count: int) -> kernel.Batch:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :count], batch)
