"""Runs the kernel of fixed tilts on this process's devices, for any range of path numbers."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Passage
from jaxis._numerics import loops
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.blocks import in_blocks, pad
from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import ambient, using
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import split_index
from jaxis._proposals.base import Driver
from jaxis._proposals.finite import ATOMS_ON_ACCELERATOR
from jaxis._simulation import kernel, layout
from jaxis._simulation.clock import Clock
from jaxis._simulation.layout import Layout, bytes_per_lane, fit_layout, on_host
from jaxis._simulation.rule import RUNNING, UNDEFINED, Rule
from jaxis._simulation.running import Runner, join, show
from jaxis._simulation.summary import Summary, from_blocks, reduce_blocks, summarise_blocks

LONGEST_CALL = 2**13  # steps of a path in one call to the kernel, so that the clock is read and interrupts are answered
WORTH_THREADS = 1e7  # nanoseconds of paths, by their formula; each further call costs about a millisecond
# Pilots and short runs are in float64. On the host they get a short queue, since a call fills all of its memory, and
# few lanes, which idle while the last paths end. That would cost a long run in float32 a tenth of its speed.
_SHORT_QUEUE, _SEATINGS = 8, 3
_FEW_LANES = 248  # for the last long paths of a batch
_TRIAL_LANES = 11  # for measuring a path; a model's own axis of this length would only add to the measure
_COPIES_IN_QUEUE = 3  # of a path: the loop's own, the result, and a temporary
_COPIES_IN_LANE = 8  # of a path and its sampler, in the temporaries of a step
_judge = jax.jit(Rule.judge)


def most_lanes(accelerator: bool) -> int:
    # On a CPU not a power of two: arrays that far apart would compete for the same cache lines.
    return 2**17 if accelerator else 4080


@functools.lru_cache(16)  # a point of a sweep makes several runners, and each would spend half a millisecond here
def _bytes_of_a_path(structure: Any, forms: tuple[Any, ...], width: np.dtype) -> tuple[int, int]:
    """The bytes of a path and of its sampler, under a driver of this form. The ambient `width` only keys the cache."""
    driver = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(form.shape, form.dtype) for form in forms])
    batch, tilt = kernel.shapes_of(driver, _TRIAL_LANES)
    return bytes_per_lane(batch, _TRIAL_LANES), bytes_per_lane(tilt, _TRIAL_LANES)


def queue_layout(driver: Driver, devices: tuple[jax.Device, ...]) -> Layout:
    """In the ambient float width."""
    leaves, structure = jax.tree.flatten(driver)
    path, sampler = _bytes_of_a_path(structure, tuple(map(jax.typeof, leaves)), ambient())
    lane = _COPIES_IN_LANE * (path + sampler)
    if accelerator := layout.is_accelerator(devices[0]):
        lane += ATOMS_ON_ACCELERATOR * ambient().itemsize
    return fit_layout(devices, most_lanes(accelerator), lane, _COPIES_IN_QUEUE * path)


def _columns(batch: kernel.Batch) -> tuple[Array, Array, Array]:
    return batch.log_weight, batch.position.status, batch.position.time


def _paths(
    driver: Driver, rule: Rule, key: Array, pace: kernel.Pace, first: Array, count: Array, *, shape: Layout
) -> kernel.Batch:
    with loops.shaped_for(shape.accelerator):
        return kernel.run(
            driver, rule, key, first[0], count[0], pace, lanes=shape.lanes, capacity=shape.capacity, seats=shape.seats
        )


def _resume(*arguments: Any, shape: Layout) -> kernel.Batch:
    with loops.shaped_for(shape.accelerator):
        return kernel.resume(*arguments, lanes=shape.lanes, seats=shape.seats)


@functools.cache
def paths_kernel(devices: tuple[jax.Device, ...], shape: Layout) -> Any:
    """One call runs a range of paths on each device, and leaves them there: stacked, if there are several."""
    function = functools.partial(_paths, shape=shape)
    if len(devices) == 1:
        return compiled(function, devices[0].platform)
    mesh, whole, split = jax.sharding.Mesh(np.array(devices), "paths"), jax.P(), jax.P("paths")

    def on_each(*arguments: Any) -> kernel.Batch:
        stacked = lambda *own: jax.tree.map(lambda leaf: leaf[None], function(*own))
        specs = (whole, whole, whole, whole, split, split)
        return jax.shard_map(stacked, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(*arguments)

    return compiled(on_each, devices[0].platform)


@functools.cache
def _resume_kernel(platform: str, shape: Layout) -> Any:
    return compiled(functools.partial(_resume, shape=shape), platform)


@functools.partial(jax.jit, static_argnames="shape")
def block_sums(columns: tuple[Array, Array, Array], counts: Array, shape: Layout) -> Array:
    """Devices by blocks by the sums of `reduce_blocks`."""
    columns = tuple(column.reshape(len(counts), -1)[:, : shape.capacity] for column in columns)
    used = jnp.arange(shape.capacity) < counts[:, None]
    return jax.vmap(reduce_blocks)(*(column.reshape(len(counts), -1, shape.lanes) for column in (*columns, used)))


@functools.partial(jax.jit, static_argnames="size")
def _front(batch: kernel.Batch, size: int) -> kernel.Batch:
    return jax.tree.map(lambda leaf: leaf[..., :size], batch)


def _head(batch: kernel.Batch, count: int) -> kernel.Batch:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., :count], batch)


class QueueRunner(Runner):
    """For a proposal whose ratio follows from where a path ends. The kernel keeps the queue of paths."""

    def __init__(
        self, event: Passage, rule: Rule, clock: Clock, driver: Driver, longest_leap: int, cost: float
    ) -> None:
        """A path takes up to about `cost` nanoseconds."""
        super().__init__(event, rule, clock)
        self.driver, self._cost = driver, cost
        with using(self.dtype):
            self.layout = queue_layout(driver, self.devices)
        if on_host(self.devices) and self.dtype == np.float64 and not rule.once:
            self.layout = self.layout._replace(blocks=min(self.layout.blocks, _SHORT_QUEUE), seatings=_SEATINGS)
        self.lanes, self.capacity = self.layout.lanes, self.layout.capacity
        self._on_host = on_host(self.devices)
        self._pace = kernel.Pace(np.int32(16), np.int32(LONGEST_CALL), np.int32(longest_leap))
        self._first_call: AbstractContextManager[Any] = threading.Lock()

    def arguments(self, key: Array, ranges: list[tuple[int, int]], devices: int) -> tuple[Any, ...]:
        """Of `paths_kernel`, for a (first, count) on each device; those left over run nothing."""
        ranges = ranges + [(0, 0)] * (devices - len(ranges))
        offset, gap = self.shard
        firsts = np.array([[*split_index(offset + gap * first), gap] for first, _ in ranges], np.uint32)
        return self.driver, self.rule, key, self._pace, firsts, np.array([count for _, count in ranges], np.int32)

    def _call(self, key: Array, ranges: list[tuple[int, int]]) -> kernel.Batch:
        with using(self.dtype), jax.default_device(self.devices[0]):
            arguments = self.arguments(key, ranges, len(self.devices))
            with self._first_call:  # threads that met the kernel together would each compile it
                batch = paths_kernel(self.devices, self.layout)(*arguments)
                self._first_call = contextlib.nullcontext()
            return jax.block_until_ready(batch)

    def compile(self) -> None:
        if self._on_host:
            self._call(np.zeros(2, np.uint32), [])

    def _calls(self, first: int, count: int, grain: int) -> list[list[tuple[int, int]]]:
        """For each call a (first, count) for each device; counts are equal multiples of `grain`, but for the last."""
        workers = 1 if self._on_host and count * self._cost < WORTH_THREADS else self.workers
        parts = workers * math.ceil(count / workers / self.capacity)
        size = grain * math.ceil(count / parts / grain)
        ranges = [(at, min(size, first + count - at)) for at in range(first, first + count, size)]
        return [ranges[k : k + len(self.devices)] for k in range(0, len(ranges), len(self.devices))]

    def _in_turn(self, task: Callable[..., Any], calls: list[list[tuple[int, int]]]) -> list[Any]:
        """On the host the cores take a call each. Otherwise a call fills every device, so one runs at a time."""
        if self._on_host:
            return self.each(task, calls)
        check = self.clock.watch("a batch of long paths")
        return [task(ranges, check) for ranges in calls]

    def _fetch(self, batch: kernel.Batch, counts: list[int]) -> kernel.Batch:
        """The paths of a call, on the host. Of a device's batch at most twice as many are copied."""
        if self._on_host:
            return _head(batch, counts[0])
        with using(self.dtype):
            batch = jax.device_get(_front(batch, min(1 << (max(counts) - 1).bit_length(), self.capacity)))
        if len(self.devices) == 1:
            return _head(batch, counts[0])
        return join([_head(jax.tree.map(lambda leaf, k=k: leaf[k], batch), count) for k, count in enumerate(counts)])

    def _ended(self, key: Array, batch: kernel.Batch, counts: list[int], check: Callable[[], None]) -> kernel.Batch:
        check()
        return self._checked(self._finish(key, self._fetch(batch, counts), check))

    def _finish(self, key: Array, batch: kernel.Batch, check: Callable[[], None]) -> kernel.Batch:
        """Carries the paths that are still running to their ends, in calls that each end soon."""
        if not (batch.position.status == RUNNING).any():
            return batch
        batch = jax.tree.map(np.array, batch)
        many = self.layout._replace(blocks=max(self.layout.blocks // 4, 1) if self._on_host else 1)
        few = self.layout._replace(lanes=min(_FEW_LANES, self.lanes), blocks=2, seatings=1) if self._on_host else many
        while len(rows := np.flatnonzero(batch.position.status == RUNNING)[: many.capacity]):
            shape = few if len(rows) <= few.capacity else many
            part = pad(jax.tree.map(lambda leaf: leaf[..., rows], batch), shape.capacity + 1, axis=-1)
            pause = min(int(part.position.time.min()) + LONGEST_CALL * self.lanes // shape.lanes, LARGEST_TIME)
            arguments = (
                self.driver,
                self.rule,
                key,
                part,
                np.int32(len(rows)),
                self._pace._replace(pause=np.int32(pause)),
            )
            with using(self.dtype), jax.default_device(self.devices[0]):
                moved = _head(_resume_kernel(self.devices[0].platform, shape)(*arguments), len(rows))
            jax.tree.map(lambda whole, new: whole.__setitem__((..., rows), new), batch, moved)
            check()
        return batch

    def summaries(self, key: Array, first: int, count: int) -> list[Summary]:
        def summarise(ranges: list[tuple[int, int]], check: Callable[[], None]) -> list[Summary]:
            batch, counts = self._call(key, ranges), [count for _, count in ranges]
            if not self._on_host:
                padded = np.array(counts + [0] * (len(self.devices) - len(counts)), np.int32)
                with using(self.dtype):
                    blocks = from_blocks(np.concatenate(np.asarray(block_sums(_columns(batch), padded, self.layout))))
                if not any(block.undefined for block in blocks):
                    return blocks
            # NumPy sums paths that are in the host's memory with no compilation.
            return summarise_blocks(*_columns(self._ended(key, batch, counts, check)), self.lanes)

        blocks = [block for part in self._in_turn(summarise, self._calls(first, count, self.lanes)) for block in part]
        # Balances the cost of a refill against the steps that lanes idle while waiting for one.
        stride = min(3.2 * math.sqrt(sum(block.steps for block in blocks) / count) + 1, 1024)
        self._pace = self._pace._replace(stride=np.int32(stride))
        return blocks

    def batch(self, key: Array, first: int, count: int) -> kernel.Batch:
        run = lambda ranges, check: self._ended(key, self._call(key, ranges), [count for _, count in ranges], check)
        return join(self._in_turn(run, self._calls(first, count, self.lanes if self._on_host else 1)))

    def carry_on(self, key: Array, batch: kernel.Batch) -> kernel.Batch:
        """Paths that another event stopped, taken to where this one stops them."""
        at = batch.position
        with using(self.dtype):
            status = in_blocks(_judge, self.capacity // 4, self.rule, at.sum, at.time, axis=-1)
        batch = batch._replace(position=at._replace(status=status))
        return self._checked(self._finish(key, batch, self.clock.watch("a batch of long paths")))

    def _checked(self, batch: kernel.Batch) -> kernel.Batch:
        for k in np.flatnonzero(self.refuses_undefined & (batch.position.status == UNDEFINED))[:1]:
            self._refuse(batch.position.sum[..., k], int(batch.position.time[k]), batch.log_weight[k])
        return batch

    def _refuse(self, seen: np.ndarray, n: int, log_weight: float) -> NoReturn:
        point = f"n={n}, S_n={show(seen, model=self.model)}"
        if np.isfinite(seen).all() and np.isfinite(log_weight):
            self._refuse_event(f"{point}, S_n/n={show(seen / n, model=self.model)}" if n > 1 else point)
        raise JaxisError(
            f"The model gave NaN or infinity on a simulated path ({point}). Check that a custom sampler and "
            "eigenfunction are finite at every tilt, and that the count of a Compound is a whole number."
        )
