"""Loops in the shape that suits the device. Both shapes run anywhere, and give the same numbers.

On a GPU, XLA waits for the host before each turn of a loop whose trip count it does not know. So code that is traced
for an accelerator takes several turns between two tests of its condition, and those beyond the end must change nothing.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import numpy as np
from jax import lax

from jaxis._numerics.pytree import Array, Tree

TURNS_PER_WAIT = 16  # a wait costs about as much as a few launches, so this many turns hide it
_accelerator = jax.make_user_context(default_value=False)  # part of the key of every jitted function


def shaped_for(accelerator: bool) -> AbstractContextManager[None]:
    """A context, local to the thread, for tracing."""
    return _accelerator(accelerator)


def for_accelerator() -> bool:
    return _accelerator.value


def repeat(count: Array, turn: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """turn(index, carry) for at least the indices below `count`."""
    if not for_accelerator():
        return lax.fori_loop(np.int32(0), count, turn, carry)

    def several(chunk: Array, carry: Tree) -> Tree:
        one = lambda index, carry: turn(chunk * TURNS_PER_WAIT + index, carry)
        return lax.fori_loop(np.int32(0), np.int32(TURNS_PER_WAIT), one, carry)

    return lax.fori_loop(np.int32(0), (count + TURNS_PER_WAIT - 1) // TURNS_PER_WAIT, several, carry)


def counted(count: int, turn: Callable[[Array, Tree], Tree], carry: Tree, unrolled: int) -> Tree:
    """Exactly `count` turns, `unrolled` at a time on a GPU. That saves no launches if a turn has loops of its own."""
    turn = jax.jit(turn)  # traced once for all uses
    if "while[" in str(turn.trace(np.int32(0), carry).jaxpr):
        unrolled = 1
    loop = lambda unroll: lambda carry: lax.fori_loop(np.int32(0), np.int32(count), turn, carry, unroll=unroll)
    return lax.platform_dependent(carry, tpu=loop(1), default=loop(unrolled))


def while_any(unfinished: Callable[[Tree], Array], turn: Callable[[Tree], Tree], carry: Tree, *, usual: int) -> Tree:
    """Takes turns until no lane is unfinished, which takes about `usual` turns on an accelerator's many lanes."""
    several = lambda carry: lax.fori_loop(0, usual, lambda _, carry: turn(carry), carry)
    return lax.while_loop(lambda carry: unfinished(carry).any(), several if for_accelerator() else turn, carry)
