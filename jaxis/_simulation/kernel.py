"""The path kernel: pure functions of fixed shape that walk many tilted paths and weigh them.

Paths are queued and run in a fixed number of lanes. Every few steps, lanes whose path has ended take the next ones
from the queue. Each queued path runs to its end on its own random numbers, so the order cannot bias anything.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._laws.tilt import Tilt, choose
from jaxis._numerics import loops
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream, high_product
from jaxis._numerics.tables import put, take
from jaxis._proposals.base import Driver
from jaxis._simulation.rule import RUNNING, UNDEFINED, Rule

BEFORE_THE_FIRST_STEP = np.uint32(2**32 - 1)
# An accelerator's stride has a fixed length, so that XLA knows the trip count and need not ask the host. A refill
# takes about 14 launches and a wait, and a path idles for half a stride at its end.
ACCELERATOR_STRIDE = 24
_UNROLLED_STEPS = 12  # on a GPU, where XLA then fuses the end of each step with the start of the next


class Position(NamedTuple):
    state: Tree  # the model's own, on which its next step depends
    sum: Tree  # what the event sees: S_n, or the state of a Process
    time: Array
    status: Array


class Pace(NamedTuple):
    """How the work is cut up."""

    stride: Array  # steps between refills of the lanes, on a CPU
    pause: Array  # the time after which a path is handed back, still running, so that a call ends soon
    leap: Array  # the most steps in one draw


class Batch(NamedTuple):
    """Paths along the last axis."""

    number: Tree  # the low and high words of each path's number, where a path is to be carried on
    choice: Tree
    start: Tree
    position: Position
    log_weight: Array


def _begin(driver: Driver, key: Array, index: tuple[Array, Array]) -> Batch:
    stream = Stream(key, index, BEFORE_THE_FIRST_STEP)
    choice = driver.choose(stream)
    tilt = driver.tilt(choice)
    state = tilt.start(stream)
    zeros = jnp.zeros(stream.lanes, np.int32)
    total = jnp.zeros(tilt.measure(Stream(key, index, 0), state)[0].shape, ambient())
    return Batch(index, choice, state, Position(state, total, zeros, zeros), jnp.zeros(stream.lanes, ambient()))


def _move(rule: Rule, at: Position, state: Tree, increment: Array, time: Array) -> Position:
    running = at.status == RUNNING
    state, total, time = choose(running, (state, at.sum + increment, time), (at.state, at.sum, at.time))
    return Position(state, total, time, jnp.where(running, rule.judge(total, time), at.status))


def _leap(tilt: Tilt, rule: Rule, stream: Stream, at: Position, longest: Array) -> Position:
    """Towards the next look, in one draw where the law of the sum is known."""
    look = rule.next_look(at.time)
    count = jnp.where(at.status == RUNNING, jnp.minimum(look - at.time, longest), 0)
    moved = _move(rule, at, *tilt.advance(stream, at.state, count), at.time + count)
    return moved._replace(status=jnp.where(moved.time == look, moved.status, at.status))


def _stride(driver: Driver, rule: Rule, key: Array, batch: Batch, pace: Pace) -> Position:
    """Takes every lane one look further, or about a stride if every step is a look."""
    tilt = driver.tilt(batch.choice)
    stream_at = lambda at: Stream(key, batch.number, at.time)
    if rule.leaps:
        return _leap(tilt, rule, stream_at(batch.position), batch.position, pace.leap)
    per_block = tilt.measure(stream_at(batch.position), batch.position.state)[1]

    def spend_block(_: Array, at: Position) -> Position:
        stream = stream_at(at)
        for _ in range(per_block):
            at = _move(rule, at, *tilt.step(stream, at.state), at.time + 1)
        return at

    if loops.for_accelerator():
        return loops.counted(ACCELERATOR_STRIDE // per_block, spend_block, batch.position, _UNROLLED_STEPS // per_block)
    return lax.fori_loop(np.int32(0), (pace.stride + per_block - 1) // per_block, spend_block, batch.position)


def _weigh(driver: Driver, batch: Batch) -> Batch:
    at = batch.position
    log_weight = -driver.log_ratio(at.sum, at.time, batch.start, at.state)
    status = jnp.where(jnp.isfinite(log_weight), at.status, UNDEFINED)
    return batch._replace(position=at._replace(status=status), log_weight=log_weight)


def _by_block(update: Callable[[Batch], Batch], batch: Batch, count: Array, lanes: int) -> Batch:
    def one(block: Array, batch: Batch) -> Batch:
        old = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, block * lanes, lanes, -1), batch)
        put = lambda leaf, a, b: leaf if a is b else lax.dynamic_update_slice_in_dim(leaf, b, block * lanes, -1)
        return jax.tree.map(put, batch, old, update(old))

    return lax.fori_loop(np.int32(0), (count + lanes - 1) // lanes, one, batch)


def resume(
    driver: Driver, rule: Rule, key: Array, batch: Batch, count: Array, pace: Pace, *, lanes: int, seats: int
) -> Batch:
    """Runs the first `count` paths of `batch` from where they are to their ends or the pause, and weighs them.

    The batch is longer than `count`: idle lanes write to its last entry. Paths are begun and weighed `lanes` at a
    time, and walked `seats` at a time.
    """

    def stride_and_refill(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        positions, walking, queued = carry
        rows = jnp.where(walking < count, walking, len(batch.log_weight) - 1)
        seated = jax.tree.map(lambda leaf: take(leaf, rows), batch._replace(position=positions))
        status = jnp.where(walking < count, np.int32(RUNNING), np.int32(UNDEFINED))
        at = _stride(driver, rule, key, seated._replace(position=seated.position._replace(status=status)), pace)
        positions = jax.tree.map(lambda whole, part: put(whole, rows, part), positions, at)
        ended = ((at.status != RUNNING) | (at.time >= pace.pause)) & (walking < count)
        rank = jnp.cumsum(ended, dtype=np.int32)
        return positions, jnp.where(ended, queued + rank - 1, walking), queued + rank[-1]

    start = (batch.position, jnp.arange(seats, dtype=np.int32), np.int32(seats))
    positions = lax.while_loop(lambda carry: jnp.any(carry[1] < count), stride_and_refill, start)[0]
    return _by_block(lambda block: _weigh(driver, block), batch._replace(position=positions), count, lanes)


def run(
    driver: Driver,
    rule: Rule,
    key: Array,
    first: Array,
    count: Array,
    pace: Pace,
    *,
    lanes: int,
    capacity: int,
    seats: int | None = None,
) -> Batch:
    """Simulates `count` paths. Entries from `count` on mean nothing.

    `first` holds the low and high words of the first path's number, and the gap between numbers.
    """
    offsets = jnp.arange(capacity + 1, dtype=np.uint32)
    low = first[0] + offsets * first[2]
    index = (low, first[1] + high_product(offsets, first[2]) + (low < first[0]).astype(np.uint32))
    shapes = jax.eval_shape(lambda: _begin(driver, key, (index[0][:lanes], index[1][:lanes])))
    empty = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], capacity + 1), leaf.dtype), shapes)

    def begin(block: Batch) -> Batch:
        block = _begin(driver, key, block.number)
        return _weigh(driver, block._replace(position=_stride(driver, rule, key, block, pace))) if rule.once else block

    batch = _by_block(begin, empty._replace(number=index), count, lanes)
    return batch if rule.once else resume(driver, rule, key, batch, count, pace, lanes=lanes, seats=seats or lanes)


def shapes_of(driver: Driver, lanes: int) -> tuple[Batch, Tilt]:
    """Of `lanes` paths, and of their samplers."""
    numbers = np.zeros(lanes, np.uint32)
    return _fresh_lanes.eval_shape(driver, numbers[:2], (numbers, numbers))


@jax.jit
def _fresh_lanes(driver: Driver, key: Array, index: tuple[Array, Array]) -> tuple[Batch, Tilt]:
    batch = _begin(driver, key, index)
    return batch, driver.tilt(batch.choice)


def trajectories(driver: Driver, rule: Rule, key: Array, *, lanes: int, steps: int, gap: Array) -> Position:
    """The positions of `lanes` paths at `steps` times, at most `gap` apart and including every look."""
    batch = _begin(driver, key, (jnp.arange(lanes, dtype=np.uint32), jnp.zeros(lanes, np.uint32)))
    tilt = driver.tilt(batch.choice)

    def record(at: Position, _: None) -> tuple[Position, Position]:
        moved = _leap(tilt, rule, Stream(key, batch.number, at.time), at, gap.astype(np.int32))
        return moved, moved

    return lax.scan(record, batch.position, length=steps)[1]
