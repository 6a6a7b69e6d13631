"""Reading a function's float32 numbers as the decimals that they print as, and working in the ambient precision."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxis._numerics.arguments import SIMPLE_FRACTION, is_traced
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array
from jaxis._tracing.jaxprs import ELEMENTWISE, MOVES, PRODUCTS, equations, evaluate
from jaxis._tracing.traced import Traced

# Operations that mean the same in any width. All others run in the types that they were traced in.
_OF_ANY_WIDTH = ELEMENTWISE | MOVES | PRODUCTS | frozenset(
    {"argmax", "argmin", "cummax", "cummin", "cumprod", "cumsum", "gather", "iota", "reduce_max", "reduce_min",
     "reduce_prod", "reduce_sum", "sort", "top_k"}
)  # fmt: skip


def is_narrow(dtype: Any) -> bool:
    return dtype == np.float32 and ambient() == np.float64


def finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def was_float32(array: np.ndarray) -> bool:
    """JAX widens a float32 scalar while it traces. What shows it is a fraction of more than 12 bits and at most 24."""
    if array.dtype != np.float64 or array.ndim:
        return is_narrow(array.dtype)
    mantissa = np.frexp(finite(array))[0]
    return bool(mantissa % 2.0**-24 == 0 and mantissa % 2.0**-12 != 0 and array % SIMPLE_FRACTION != 0)


def uses_float32(traced: Traced) -> bool:
    atoms = (atom for eqn in equations(traced.program.jaxpr.eqns) for atom in (*eqn.invars, *eqn.outvars))
    numbers = (value for value in traced.constants if not is_traced(value))
    return any(is_narrow(getattr(atom.aval, "dtype", None)) for atom in atoms) or any(map(was_float32, numbers))


def widened(eqn: Any, values: list[Array]) -> list[Array]:
    """The outputs of `eqn`, for operands and results that are in the ambient precision where it has float32."""
    if eqn.primitive.name in _OF_ANY_WIDTH:
        wider = {
            name: ambient() for name, param in eqn.params.items() if isinstance(param, np.dtype) and is_narrow(param)
        }
        outputs = evaluate(eqn.replace(params=eqn.params | wider), values)
    else:
        given = zip(values, eqn.invars, strict=True)
        outputs = evaluate(eqn, [jnp.asarray(x, np.float32) if is_narrow(var.aval.dtype) else x for x, var in given])
    return [output.astype(ambient()) if is_narrow(output.dtype) else output for output in outputs]
