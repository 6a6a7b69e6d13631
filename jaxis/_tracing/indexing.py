"""Finding indices that are out of range in a traced function. JAX clamps them without a word, where NumPy raises.

Each value carries a mask of the entries that such an index has spoilt. An entry that `jnp.where`, `&`, `|` or a factor
of 0 discards spoils nothing, so `jnp.where(n <= 4, table[n - 1], 2.0)` is sound. Loops are not looked into.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.blocks import in_blocks
from jaxis._numerics.pytree import Array, Tree
from jaxis._tracing.jaxprs import ELEMENTWISE, RESHAPES, equations, evaluate, interpret
from jaxis._tracing.traced import Traced

_BLOCK = 1024  # times checked in one compiled call
_DENSE = 2**16  # consecutive times checked before a run; later ones are sampled, and checked in full on the paths
# The value of one operand that makes the other irrelevant.
_ABSORBING = {"and": False, "or": True, "mul": 0}


class _Item(NamedTuple):
    value: Array
    spoilt: Array  # for each entry, the length of a table whose end was passed, or 0
    known: bool  # whether `value` is the true one, rather than a stand-in for a state


def _is_lookup(eqn: Any) -> bool:
    """Whether `eqn` indexes with no stated rule for an index that is out of range."""
    if eqn.primitive is lax.gather_p:
        mode, fill = eqn.params["mode"], eqn.params["fill_value"]
        states_a_fill = mode == lax.GatherScatterMode.FILL_OR_DROP and fill is not None and np.isfinite(fill)
        return not (states_a_fill or mode == lax.GatherScatterMode.CLIP)
    return eqn.primitive is lax.dynamic_slice_p


def has_lookups(traced: Traced) -> bool:
    return any(map(_is_lookup, equations(traced.program.jaxpr)))


def _clean(value: Array, known: bool = True) -> _Item:
    return _Item(value, np.zeros(np.shape(value), np.int32), known)


def _stand_ins(variables: Any) -> list[Array]:
    """Nothing is computed from these, since a user's loop or callback may be valid only at real states."""
    return [jnp.zeros(var.aval.shape, var.aval.dtype) for var in variables]


def _union(masks: list[Array]) -> Array:
    return functools.reduce(jnp.maximum, masks, jnp.zeros((), np.int32))


def _look_up(eqn: Any, table: _Item, indices: list[_Item]) -> Array:
    """The mask of the entries that are read."""
    shape, where = table.spoilt.shape, [index.value for index in indices]
    if eqn.primitive is lax.gather_p:
        length = max((shape[axis] for axis in eqn.params["dimension_numbers"].start_index_map), default=1)
        filling = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": length}
        return lax.gather_p.bind(table.spoilt, *where, **eqn.params | filling)
    spoilt = evaluate(eqn, [table.spoilt, *where])[0]
    for start, size, length in zip(where, eqn.params["slice_sizes"], shape, strict=True):
        spoilt = jnp.where((start < 0) | (start > length - size), np.int32(length), spoilt)
    return spoilt


def _spoilt(eqn: Any, operands: list[_Item]) -> Array:
    """A mask that broadcasts to every output."""
    name, masks = eqn.primitive.name, [operand.spoilt for operand in operands]
    if _is_lookup(eqn) and all(index.known for index in operands[1:]):
        masks = [_look_up(eqn, operands[0], operands[1:]), *map(jnp.max, masks[1:])]
    elif name in RESHAPES:
        masks = evaluate(eqn, masks)
    elif name == "select_n" and operands[0].known:
        masks = [masks[0], lax.select_n(operands[0].value, *masks[1:])]
    elif name in _ABSORBING:
        a, b = operands
        absorbs = [one.known & (one.value == _ABSORBING[name]) & (one.spoilt == 0) for one in (a, b)]
        masks = [jnp.where(absorbs[0], 0, b.spoilt), jnp.where(absorbs[1], 0, a.spoilt)]
    elif name not in ELEMENTWISE:
        masks = [jnp.max(mask, initial=0) for mask in masks]
    return _union(masks)


def _apply(eqn: Any, operands: list[_Item]) -> list[_Item]:
    known = all(operand.known for operand in operands)
    outputs = evaluate(eqn, [operand.value for operand in operands]) if known else _stand_ins(eqn.outvars)
    if not _is_lookup(eqn) and all(isinstance(operand.spoilt, np.ndarray) for operand in operands):
        return [_clean(output, known) for output in outputs]
    spoilt = _spoilt(eqn, operands)
    return [_Item(output, jnp.broadcast_to(spoilt, output.shape), known) for output in outputs]


def _overrun(traced: Traced, leaves: list[Array], known: list[bool]) -> Array:
    jaxpr = traced.program.jaxpr
    given = zip([*traced.constants, *leaves], [True] * len(traced.constants) + known, jaxpr.invars, strict=True)
    inputs = [_clean(jnp.asarray(value, var.aval.dtype), is_known) for value, is_known, var in given]
    outputs = interpret(jaxpr, inputs, lambda value, dtype: _clean(jnp.asarray(value, dtype)), _apply)
    return _union([jnp.max(output.spoilt, initial=0) for output in outputs])


def out_of_range(traced: Traced, *args: Tree) -> Array:
    """Whether the result of `traced(*args)` rests on an index that is out of range."""
    leaves = jax.tree.leaves(args)
    return _overrun(traced, leaves, [True] * len(leaves)) > 0 if has_lookups(traced) else np.False_


@jax.jit
def _overrun_at(traced: Traced, times: Array) -> Array:
    others = traced.program.jaxpr.invars[len(traced.constants) : -1]
    return jax.vmap(lambda n: _overrun(traced, [*_stand_ins(others), n], [False] * len(others) + [True]))(times)


def times_to_check(first: int, last: int) -> np.ndarray:
    dense = np.arange(first, min(last, first + _DENSE) + 1)
    return np.union1d(dense, np.geomspace(first, last, _BLOCK).round().clip(first, last))


def check_indices(name: str, traced: Traced, times: Any) -> None:
    """Refuses a function, whose last argument is the time, if at one of `times` it indexes out of range in any state.

    An index that depends on the state can be checked only on the paths, by `out_of_range`.
    """
    if not has_lookups(traced) or is_traced(traced):
        return
    times = np.asarray(times, np.int32)
    with jax.ensure_compile_time_eval():
        lengths = in_blocks(_overrun_at, _BLOCK, traced, times)
    for k in np.flatnonzero(lengths)[:1]:
        raise JaxisError(
            f"{name} failed at n={times[k]} with an IndexError: it indexes past the end of an array of length "
            f"{lengths[k]}. n counts steps from 1, not looks. For a table with one entry a look, use "
            "dict(zip(looks, table))[n] made outside the function, or table[jnp.searchsorted(jnp.asarray(looks), n)]. "
            "To keep the last entry for later steps, use table[jnp.minimum(n, len(table)) - 1]."
        )
