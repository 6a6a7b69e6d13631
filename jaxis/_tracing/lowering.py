"""Compiling two kinds of operation so that they work inside jaxis's kernels.

Linear algebra. On a CPU, jaxlib splits a batch of matrices or of Fourier transforms over XLA's pool of threads, and
waits for the parts on a thread of that same pool. Once as many such calls run as the pool has threads, whether in
several kernels or in one, none is left to do the parts, and all wait for good. A single matrix is not split, so a batch
becomes a loop. The cores are still used, since each runs a kernel of its own.

Callbacks. JAX first copies their arguments to a device, which for large ones waits on the same pool, and hangs in the
same way. It also runs them on XLA's threads, which know only the global setting of x64, and cuts every number to 32
bits. So a callback gets NumPy arrays, and its wide results come back as words of 32 bits.

Both are mended where an operation is lowered, which is the one place that sees it after `vmap` and `grad`, and inside
any custom derivative. Outside a call of jaxis, JAX's own rules apply unchanged.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax._src.callback import _callback_op_sharding
from jax._src.interpreters.mlir import _lowerings, _platform_specific_lowerings
from jax.interpreters import mlir

from jaxis._numerics.pytree import Array
from jaxis._numerics.settings import at_work

# Operations of LAPACK, and the axes that one item of a batch has in their first operand.
_ITEM_AXES = {"tridiagonal_solve": 1} | dict.fromkeys(
    ("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "schur", "svd",
     "triangular_solve", "tridiagonal"), 2,
)  # fmt: skip
_WORD = np.dtype(np.uint32)


def _one_by_one(primitive: Any, usual: Callable[..., Any], context: Any, *operands: Any, **params: Any) -> Any:
    axes = len(params["fft_lengths"]) if primitive.name == "fft" else _ITEM_AXES[primitive.name]
    batch = context.avals_in[0].shape[:-axes]
    if math.prod(batch) <= 1:
        return usual(context, *operands, **params)

    def in_a_loop(*arrays: Array) -> Any:
        items = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in arrays]
        results = lax.map(lambda item: primitive.bind(*item, **params), items)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    return mlir.lower_fun(in_a_loop, primitive.multiple_results)(context, *operands)


def _is_wide(form: Any) -> bool:
    return form.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _form_in_words(form: Any) -> Any:
    if not _is_wide(form):
        return form
    return jax.core.ShapedArray((math.prod(form.shape), form.dtype.itemsize // _WORD.itemsize), _WORD)


def _to_words(result: Any, form: Any) -> np.ndarray:
    """A result may have another width than was declared, as when a float32 model is given float64 points."""
    array = np.asarray(result, order="C").astype(form.dtype, casting="same_kind", copy=False)
    if array.shape != form.shape:
        raise ValueError(f"A callback returned shape {array.shape} where it declared {form.shape}.")
    return array.reshape(-1, 1).view(_WORD) if _is_wide(form) else array


def _from_words(words: Array, form: Any) -> Array:
    return words.view(form.dtype).reshape(form.shape) if _is_wide(form) else words


def _with_numpy(primitive: Any, usual: Callable[..., Any], context: Any, *operands: Any, **params: Any) -> Any:
    if params.get("ordered"):  # `vmap` refuses these, so no kernel has one
        return usual(context, *operands, **params)
    forms = context.avals_out
    in_words = list(map(_form_in_words, forms))

    def on_host(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        with jax.enable_x64(any(map(_is_wide, [*arrays, *forms])) or jax.enable_x64.value):
            results = params["callback"](*map(np.array, arrays))  # copies, since XLA reuses its buffers
        return tuple(_to_words(result, form) for result, form in zip(results, forms, strict=True))

    words, _, _ = mlir.emit_python_callback(
        context.replace(avals_out=in_words), on_host, None, list(operands), context.avals_in, in_words,
        has_side_effect=primitive.name == "io_callback", returns_token=False,
        sharding=_callback_op_sharding(context.module_context.axis_context, params["sharding"], in_words),
    )  # fmt: skip
    joined = mlir.lower_fun(lambda *parts: list(map(_from_words, parts, forms)))
    return joined(context.replace(avals_in=in_words), *words)


def _mend(primitive: Any, mended: Callable[..., Any], platform: str | None) -> None:
    usual = _platform_specific_lowerings.get(platform or "", {}).get(primitive) or _lowerings[primitive]

    def rule(*args: Any, **params: Any) -> Any:
        return mended(primitive, usual.rule, *args, **params) if at_work() else usual.rule(*args, **params)

    mlir.register_lowering(primitive, rule, platform, inline=usual.inline)


def mend_lowering() -> None:
    """Reads JAX's private tables, since no public name gives the rule that is in force."""
    for primitive in {*_lowerings, *_platform_specific_lowerings["cpu"]}:
        if primitive.name in (*_ITEM_AXES, "fft"):
            _mend(primitive, _one_by_one, "cpu")
        elif primitive.name in ("pure_callback", "io_callback"):
            _mend(primitive, _with_numpy, None)
