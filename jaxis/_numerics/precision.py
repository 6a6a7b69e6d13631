"""Choosing a float width for one call, without touching global JAX settings."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.loops import for_accelerator
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.settings import chosen_devices, usual_settings

_SMALL_MATRIX = 2048  # entries, whose products over a GPU's lanes are about the work of one launch
_constant = jax.jit(lambda: np.int32(0))


def ambient() -> np.dtype:
    """The widest float that JAX allows here."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


@contextlib.contextmanager
def using(dtype: Any) -> Iterator[None]:
    """A context, local to the thread, in which `dtype` is the widest float and JAX's other settings are the usual."""
    with usual_settings(), jax.enable_x64(bool(np.dtype(dtype) == np.float64)):
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Float64 on the CPU, where JAX has one: for small computations whose results NumPy needs at once."""
    device = chosen_devices()[0]
    if device.platform != "cpu":
        with contextlib.suppress(RuntimeError):
            device = jax.local_devices(backend="cpu")[0]
    with using(np.float64), jax.default_device(device):
        yield


def read_dtype(dtype: Any) -> np.dtype:
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise JaxisError(f"dtype must be 'float32', 'float64' or None for automatic; got {dtype!r}.")


def under_trace(*trees: Tree) -> bool:
    """Whether the caller is inside a JAX transformation, where changing the float width is unsafe."""
    return is_traced(trees) or is_traced(_constant())


def cast(tree: Tree, dtype: Any = None) -> Tree:
    """Gives every float leaf the type `dtype`, by default the ambient one."""
    dtype = ambient() if dtype is None else dtype

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(one, tree)


def precisely(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Calls `function` in float64 on the host and returns NumPy values; under a transformation, just calls it."""
    if under_trace(args):
        return function(*cast(args))
    with on_host():
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()], function(*cast(args)))


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision; accelerators default to fewer digits.

    On a GPU a small matrix is multiplied and summed, which XLA fuses with its neighbours, and a library's call not.
    """
    product = functools.partial(jnp.dot, precision="highest")
    if not (for_accelerator() and jnp.ndim(b) == 2 and jnp.size(a) <= _SMALL_MATRIX):
        return product(a, b)
    return jax.lax.platform_dependent(a, b, tpu=product, default=lambda a, b: jnp.sum(a[..., None] * b, axis=-2))
