"""Telling from an update (x, e, n) -> x that a noise with no atoms leaves the state with none."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxis._numerics.arguments import is_traced
from jaxis._tracing.jaxprs import interpret
from jaxis._tracing.traced import Traced
from jaxis._tracing.widening import finite

# Operations on one operand that are one to one, and that take what is not 0 to what is not 0.
_ONE_TO_ONE = frozenset({"broadcast_in_dim", "copy", "exp", "neg", "reshape", "sqrt", "squeeze"})


class _Kind(NamedTuple):
    is_noisy: bool = False  # it may depend on the noise
    is_atomless: bool = False  # it is a one-to-one function of the noise, whatever the state and the time
    is_factor: bool = False  # a constant that is finite and nowhere 0


def _constant(value: Any, dtype: Any = None) -> _Kind:
    return _Kind(is_factor=not is_traced(value) and bool(finite(np.asarray(value)).all()))


def _apply(eqn: Any, operands: list[_Kind]) -> list[_Kind]:
    name, noisy = eqn.primitive.name, [k for k, operand in enumerate(operands) if operand.is_noisy]
    is_one_to_one = name in _ONE_TO_ONE or (name == "convert_element_type" and eqn.params["new_dtype"].kind == "f")
    if not noisy:
        is_factor = (is_one_to_one or name in ("mul", "div")) and all(operand.is_factor for operand in operands)
        return [_Kind(is_factor=is_factor)] * len(eqn.outvars)
    scales = name in ("mul", "div") and any(operand.is_factor for operand in operands)
    keeps = (is_one_to_one or scales or name in ("add", "sub")) and len(noisy) == 1 and operands[noisy[0]].is_atomless
    # Entries that share one draw may differ by a constant.
    return [_Kind(True, keeps and eqn.invars[noisy[0]].aval.size == eqn.outvars[0].aval.size)] * len(eqn.outvars)


def keeps_noise_atomless(update: Traced) -> bool:
    """True only for a state of one array, in which each entry is moved by a draw of its own, as in a(x, n) + σ e."""
    states = [_Kind()] * len(jax.tree.leaves(update.forms()[0]))
    inputs = [*map(_constant, update.constants), *states, _Kind(True, True), _Kind()]
    return len(states) == 1 and interpret(update.program.jaxpr, inputs, _constant, _apply)[0].is_atomless
