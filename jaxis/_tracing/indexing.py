"""Finding indices that are out of range in a traced function. Where NumPy raises, JAX clamps a read and drops a write.

Each value carries a mask of the entries that such an index has spoilt. An entry that `jnp.where`, `&`, `|` or a factor
of 0 discards spoils nothing, so `jnp.where(n <= 4, table[n - 1], 2.0)` is sound. Loops are not looked into.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.blocks import in_blocks
from jaxis._numerics.pytree import Array, Tree
from jaxis._tracing.jaxprs import ELEMENTWISE, RESHAPES, equations, evaluate, interpret, is_branching
from jaxis._tracing.traced import Traced

_BLOCK = 1024  # times checked in one compiled call
_DENSE = 2**16  # consecutive times checked before a run; later ones are sampled, and checked in full on the paths
# The value of one operand that makes the other irrelevant.
_ABSORBING = {"and": False, "or": True, "mul": 0}
_JAX = Path(jax.__file__).parent


class _Item(NamedTuple):
    value: Array
    spoilt: Array  # for each entry, the length of a table whose end was passed, or 0
    known: bool  # whether `value` is the true one, rather than a stand-in for a state


def _is_read(eqn: Any) -> bool:
    """Whether `eqn` reads with no stated rule for an index that is out of range."""
    if eqn.primitive is lax.gather_p:
        mode, fill = eqn.params["mode"], eqn.params["fill_value"]
        states_a_fill = mode == lax.GatherScatterMode.FILL_OR_DROP and fill is not None and np.isfinite(fill)
        return not (states_a_fill or mode == lax.GatherScatterMode.CLIP)
    return eqn.primitive is lax.dynamic_slice_p


def _is_write(eqn: Any) -> bool:
    """The same for a write.

    `x.at[i].set(v)` has the jaxpr of one with `mode="drop"`, and of the writes that `bincount` or `nonzero` mean to
    drop. What tells them apart is the code that called `at`: whether it is JAX's own, or names that mode.
    """
    if not eqn.primitive.name.startswith("scatter"):
        return eqn.primitive is lax.dynamic_update_slice_p
    if eqn.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or eqn.source_info.traceback is None:
        return False
    codes = eqn.source_info.traceback.raw_frames()[0]  # from the innermost outwards
    for code, caller in zip(codes, codes[1:], strict=False):
        if code.co_qualname.startswith("_IndexUpdateRef."):
            names_a_mode = any(isinstance(item, str) and item in ("drop", "fill") for item in caller.co_consts)
            return not (names_a_mode or Path(caller.co_filename).is_relative_to(_JAX))
    return False


def _has_lookups(eqns: list[Any]) -> bool:
    return any(_is_read(eqn) or _is_write(eqn) for eqn in equations(eqns, is_branching))


def has_lookups(traced: Traced) -> bool:
    return _has_lookups(traced.program.jaxpr.eqns)


def _clean(value: Array, known: bool = True) -> _Item:
    return _Item(value, np.zeros(np.shape(value), np.int32), known)


def _constant(value: Any, dtype: Any) -> _Item:
    return _clean(value if isinstance(value, jax.Array) else np.asarray(value, dtype))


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


def _missed(eqn: Any, operands: list[_Item]) -> Array:
    """The length of an axis that a write goes beyond, or 0. A write that is lost spoils the whole array."""
    shape = eqn.invars[0].aval.shape
    if eqn.primitive is lax.dynamic_update_slice_p:
        starts, sizes = dict(enumerate(operands[2:])), dict(enumerate(eqn.invars[1].aval.shape))
    else:
        numbers, indices = eqn.params["dimension_numbers"], operands[1]
        axes = numbers.scatter_dims_to_operand_dims
        starts = {axis: indices._replace(value=indices.value[..., k]) for k, axis in enumerate(axes)}
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        window = [eqn.invars[2].aval.shape[axis] for axis in numbers.update_window_dims]
        sizes = dict(zip((axis for axis in range(len(shape)) if axis not in single), window, strict=True))
    beyond = lambda axis, start: jnp.any((start < 0) | (start > shape[axis] - sizes.get(axis, 1)))
    return _union([beyond(axis, start.value) * np.int32(shape[axis]) for axis, start in starts.items() if start.known])


def _spoilt(eqn: Any, operands: list[_Item]) -> Array:
    """A mask that broadcasts to every output."""
    name, masks = eqn.primitive.name, [operand.spoilt for operand in operands]
    if _is_read(eqn) and all(index.known for index in operands[1:]):
        masks = [_look_up(eqn, operands[0], operands[1:]), *(jnp.max(mask, initial=0) for mask in masks[1:])]
    elif _is_write(eqn):
        masks = [_missed(eqn, operands), *(jnp.max(mask, initial=0) for mask in masks)]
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


def _in_the_branch(eqn: Any, index: _Item, operands: list[_Item]) -> list[_Item]:
    """Of a `cond`, of which only the branch that is taken runs."""

    def run(branch: Any) -> list[tuple[Array, Array]]:
        outputs = interpret(branch, operands, _constant, _apply)
        return [(output.value, jnp.maximum(output.spoilt, index.spoilt)) for output in outputs]

    pairs = lax.switch(index.value, [functools.partial(run, branch) for branch in eqn.params["branches"]])
    return [_Item(value, spoilt, all(operand.known for operand in operands)) for value, spoilt in pairs]


def _apply(eqn: Any, operands: list[_Item]) -> list[_Item]:
    is_clean = not _has_lookups([eqn]) and all(isinstance(operand.spoilt, np.ndarray) for operand in operands)
    if not is_clean and is_branching(eqn) and operands[0].known:
        return _in_the_branch(eqn, operands[0], operands[1:])
    known = all(operand.known for operand in operands)
    outputs = evaluate(eqn, [operand.value for operand in operands]) if known else _stand_ins(eqn.outvars)
    if is_clean:
        return [_clean(output, known) for output in outputs]
    spoilt = _spoilt(eqn, operands)
    return [_Item(output, jnp.broadcast_to(spoilt, output.shape), known) for output in outputs]


def _run(traced: Traced, leaves: list[_Item]) -> tuple[list[Array], Array]:
    """The outputs, and the length of a table that spoilt one of them, or 0."""
    constants = [_constant(value, value.dtype) for value in traced.constants]
    outputs = interpret(traced.program.jaxpr, [*constants, *leaves], _constant, _apply)
    return [output.value for output in outputs], _union([jnp.max(output.spoilt, initial=0) for output in outputs])


def with_soundness(traced: Traced) -> Traced:
    """The same function, which also returns whether its result rests on no index that is out of range."""

    def call(*args: Tree) -> tuple[Tree, Array]:
        outputs, length = _run(traced, list(map(_clean, jax.tree.leaves(args))))
        return jax.tree.unflatten(traced.results, outputs), length == 0

    return Traced(call, *traced.forms())


def _overrun_in_any_state(traced: Traced) -> Traced:
    """n -> the length of a table that is overrun at that time, or 0."""
    states = traced.program.jaxpr.invars[len(traced.constants) : -1]
    overrun = lambda n: _run(traced, [*(_clean(state, known=False) for state in _stand_ins(states)), _clean(n)])[1]
    return Traced(overrun, traced.forms()[-1])


@jax.jit
def _at_times(overrun: Traced, times: Array) -> Array:
    return jax.vmap(overrun)(times)


def times_to_check(first: int, last: int) -> np.ndarray:
    dense = np.arange(first, min(last, first + _DENSE) + 1)
    return np.union1d(dense, np.geomspace(first, last, _BLOCK).round().clip(first, last))


def check_indices(name: str, traced: Traced, times: Any) -> None:
    """Refuses a function, whose last argument is the time, if at one of `times` it indexes out of range in any state.

    An index that depends on the state can be checked only on the paths, by `with_soundness`.
    """
    if not has_lookups(traced) or is_traced(traced):
        return
    times, overrun = np.asarray(times, np.int32), _overrun_in_any_state(traced)
    with jax.core.eval_context():  # leaves a caller's trace; `ensure_compile_time_eval` would run untaken branches
        lengths = in_blocks(_at_times, _BLOCK, overrun, times)
    for k in np.flatnonzero(lengths)[:1]:
        raise JaxisError(
            f"{name} failed at n={times[k]} with an IndexError: it indexes past the end of an array of length "
            f"{lengths[k]}. n counts steps from 1, not looks. For a table with one entry a look, use "
            "dict(zip(looks, table))[n] made outside the function, or table[jnp.searchsorted(jnp.asarray(looks), n)]. "
            "To keep the last entry for later steps, use table[jnp.minimum(n, len(table)) - 1]."
        )
