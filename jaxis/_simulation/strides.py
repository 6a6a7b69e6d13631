"""The kernel for proposals whose ratio is added up along the path: a few turns of every lane at a time.

A turn costs far more than one under a fixed tilt, so the host can afford to keep the queue of paths. It sees every
stride, which lets it record the turns, read the clock, and answer an interrupt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from jaxis._draws.lanes import has_nan
from jaxis._laws.tilt import choose
from jaxis._numerics import loops
from jaxis._numerics.compiling import Flattened, unfused
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._proposals.base import StepDriver
from jaxis._simulation.kernel import BEFORE_THE_FIRST_STEP, Batch, Position
from jaxis._simulation.rule import BROKEN, EXPIRED, RUNNING, Rule

_UNROLLED = 4  # turns of a run on a GPU, which saves the copies and the counting between them


class Walkers(NamedTuple):
    """The paths in the lanes."""

    position: Position
    turn: Array  # names the random numbers of the next turn
    start: Tree  # the state and what the event saw at time 0
    memory: Tree


class Turn(NamedTuple):
    """One turn of each lane. A tape is several, stacked along the first axis."""

    moved: Array
    time: Array  # before the turn
    record: Tree
    position: Position  # after it
    margin: Array  # by which the event is reached; -inf between looks, and after a step with no meaning
    log_ratios: Array


def begin(driver: StepDriver, observed: Tree, key: Array, numbers: tuple[Array, Array]) -> Walkers:
    """`observed` has the shapes and types of what the event sees of one path."""
    stream = Stream(key, numbers, BEFORE_THE_FIRST_STEP)
    state, memory = driver.begin(stream)
    seen = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, stream.lanes), leaf.dtype), observed)
    zeros = jnp.zeros(stream.lanes, np.int32)
    return Walkers(Position(state, seen, zeros - int(driver.draws_start), zeros), zeros, (state, seen), memory)


@jax.jit  # traced once for all uses
def take_turn(driver: StepDriver, rule: Rule, key: Array, numbers: Tree, walkers: Walkers) -> tuple[Walkers, Turn]:
    at, leap = walkers.position, driver.leap
    running, look = at.status == RUNNING, rule.next_look(jnp.maximum(at.time, 0))
    steps = jnp.clip(look - at.time, 1, leap)
    count = running if leap == 1 else jnp.where(running, steps, 0).astype(ambient())
    moved = driver.move(Stream(key, numbers, walkers.turn), at.state, at.sum, at.time, count, walkers.memory)

    time, log_ratios = at.time + steps, driver.log_ratios(moved.memory)
    looked = time == look
    status = jnp.where(looked, rule.judge(moved.observed, look), jnp.where(time >= rule.last, EXPIRED, RUNNING))
    # A step that has no meaning is reported with the state that it left, and the last weight that had one.
    unweighed = has_nan(log_ratios)
    broken = unweighed | has_nan((moved.state, moved.observed)) | moved.spoilt
    margin = jnp.where(looked & ~broken, rule.evaluate(moved.observed, look)[0], -np.inf)
    goes, weighs, begins = unfused((running & ~broken, running & ~unweighed, running & (time == 0)))
    state, seen = choose(goes, (moved.state, moved.observed), (at.state, at.sum))
    status = jnp.where(broken, BROKEN, status).astype(np.int32)
    position = Position(state, seen, *choose(running, (time, status), (at.time, at.status)))
    memory = choose(weighs, moved.memory, walkers.memory)
    start = choose(begins, (state, seen), walkers.start) if driver.draws_start else walkers.start
    turn = Turn(running, at.time, moved.record, position, margin, log_ratios)
    return Walkers(position, walkers.turn + 1, start, memory), turn


def ends(driver: StepDriver, numbers: Tree, walkers: Walkers) -> Batch:
    """The paths as they stand. A batch's `choice` is here the log ratio of each law that the driver mixes."""
    log_ratios = driver.log_ratios(walkers.memory)
    log_weight = -logsumexp(log_ratios + driver.log_shares()[:, None], axis=0)
    return Batch(numbers, log_ratios, walkers.start, walkers.position, log_weight)


def turn_form(fixed: Flattened, walkers: Walkers, *, accelerator: bool) -> Turn:
    """The shapes and types of a turn."""
    key, numbers = np.zeros(2, np.uint32), np.zeros(len(walkers.turn), np.uint32)
    with loops.shaped_for(accelerator):
        return take_turn.eval_shape(*fixed.tree, key, (numbers, numbers), walkers)[1]


def stride(
    fixed: Flattened, key: Array, walkers: Walkers, tape: Turn, numbers: Array, fresh: Array, turns: Array,
    watched: Array | None, *, accelerator: bool,
) -> tuple[Walkers, Batch, Turn]:  # fmt: skip
    """Begins the paths `numbers` in the `fresh` lanes, and takes every lane `turns` further.

    `fixed` holds the driver and the rule. The turns are written on `tape` only if they are `watched`, since a tape
    pushes the lanes out of a core's cache. The caller donates it, so that one that is not written costs nothing.

    An `accelerator` takes as many turns as the tape holds: it then knows the count, and need not ask the host at each.
    For the same reason it cannot branch on `watched`, and writes them unless that is None.
    """
    (driver, rule), numbers = fixed.tree, (numbers[0], numbers[1])
    observed = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), walkers.position.sum)

    def onward(index: Array, carry: tuple[Walkers, Turn]) -> tuple[Walkers, Turn]:
        walkers, turn = take_turn(driver, rule, key, numbers, carry[0])
        write = lambda tape: jax.tree.map(
            lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), tape, turn
        )
        if watched is None:
            return walkers, carry[1]
        return walkers, write(carry[1]) if accelerator else lax.cond(watched, write, lambda tape: tape, carry[1])

    with loops.shaped_for(accelerator):
        walkers = choose(fresh, begin(driver, observed, key, numbers), walkers)
        if accelerator:
            walkers, tape = loops.counted(len(tape.moved), onward, (walkers, tape), _UNROLLED if watched is None else 1)
        else:
            walkers, tape = lax.fori_loop(np.int32(0), turns, onward, (walkers, tape))
        return walkers, ends(driver, numbers, walkers), tape


def run(driver: StepDriver, rule: Rule, observed: Tree, key: Array, *, count: int, lanes: int) -> Batch:
    """Paths 0 to `count` - 1 as a pure function, a block of lanes at a time."""

    def block(low: Array) -> Batch:
        numbers = (low, jnp.zeros_like(low))
        undecided = lambda walkers: walkers.position.status == RUNNING
        onward = lambda walkers: take_turn(driver, rule, key, numbers, walkers)[0]
        walkers = begin(driver, observed, key, numbers)
        return ends(driver, numbers, loops.while_any(undecided, onward, walkers, usual=loops.TURNS_PER_WAIT))

    blocks = lax.map(block, jnp.arange(-(-count // lanes) * lanes, dtype=np.uint32).reshape(-1, lanes))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :count], blocks)
