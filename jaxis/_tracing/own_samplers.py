"""Calling a user's sampler, which takes a JAX key, at nearly the speed of a built-in one.

Two things make `jax.random` slow on a CPU. A threefry key is hashed again for each draw, though the words that jaxis
puts in it are already random. And XLA takes a float64 logarithm one number at a time. So the sampler gets a key whose
first 64 bits are its own words, and its logarithms and normal quantiles are replaced by forms that vectorise.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl

from jaxis._numerics import elementary, loops
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import block
from jaxis._tracing.jaxprs import evaluate, interpret

_U = np.uint32
_BITS, _SPLIT, _FOLD = map(_U, range(3))  # the last word of the counter, which keeps a key's uses apart


def _hashed(key: Array, count: int, use: np.uint32) -> Array:
    words = block((key[0], key[1]), (np.arange(-(-count // 4), dtype=_U), _U(0), _U(0), use))
    return jnp.concatenate(words)[:count]


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    count = size * (2 if width == 64 else 1)
    words = key[:count] if count <= len(key) else _hashed(key, count, _BITS)
    if width == 64:
        words = words[:size].astype(np.uint64) << np.uint64(32) | words[size:].astype(np.uint64)
    return words.astype(f"uint{width}").reshape(shape)


_QUICK_KEY = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key, shape: _hashed(key, 2 * math.prod(shape), _SPLIT).reshape(*shape, 2),
    fold_in=lambda key, data: jnp.stack(block((key[0], key[1]), (data, _U(0), _U(0), _FOLD))[:2]),
    random_bits=_random_bits,
    name="jaxis",
    tag="jaxis",
)


def _log(x: Array) -> Array:
    is_usual = (x >= jnp.finfo(x.dtype).tiny) & (x < np.inf)
    return jnp.where(is_usual, elementary.log(x), jnp.where(x < 0, np.nan, jnp.where(x < 1, -np.inf, x)))


def _log1p(x: Array) -> Array:
    """The second term is what rounding took from 1 + x, to first order."""
    whole = lax.optimization_barrier(1 + x)
    return _log(whole) + jnp.where(jnp.abs(x) < 0.5, (x - (whole - 1)) * (2 - whole), 0)


def _with_slope_of(original: Callable[[Array], Array], quick: Callable[[Array], Array]) -> Callable[[Array], Array]:
    function = jax.custom_jvp(quick)
    function.defjvp(lambda primals, tangents: (function(*primals), jax.jvp(original, primals, tangents)[1]))
    return function


QUICK_FORMS = {
    lax.log_p: _with_slope_of(lax.log, _log),
    lax.log1p_p: _with_slope_of(lax.log1p, _log1p),
    lax.erf_inv_p: _with_slope_of(lax.erf_inv, elementary.erf_inv),
}


def _apply(eqn: Any, values: list[Array]) -> list[Array]:
    is_slow = eqn.primitive in QUICK_FORMS and not loops.for_accelerator()
    if is_slow and eqn.outvars[0].aval.dtype in (np.float32, np.float64):
        return [QUICK_FORMS[eqn.primitive](jnp.asarray(values[0], eqn.outvars[0].aval.dtype))]
    return evaluate(eqn, values)


def with_key(sampler: Callable[[Array], Tree], words: Array) -> Tree:
    """`sampler(key)` for one path, with a key made of two random words.

    The key is threefry's for a sampler that needs it: JAX's Poisson refuses any other, and its gamma runs serially.
    """
    trace = lambda impl: jax.make_jaxpr(
        lambda words: sampler(jax.random.wrap_key_data(words, impl=impl)), return_shape=True
    )(words)
    traced = None
    with contextlib.suppress(Exception):  # a fault of the sampler's own is met again below
        traced = trace(_QUICK_KEY)
    if traced is None or "random_gamma" in str(traced[0]):
        traced = trace("threefry2x32")
    closed, results = traced
    outputs = interpret(closed, [words], lambda value, dtype: value, _apply)
    return jax.tree.unflatten(jax.tree.structure(results), [jnp.asarray(output) for output in outputs])
