"""Counter-based random numbers for many paths at once.

A number is a function of the key, the path's 64-bit index, the step and its place within the step, so it does
not depend on the lane, batch or device that runs the path. Paths lie along the last axis of every array.
"""

import hashlib
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._errors import JaxisError
from jaxis._numerics import loops
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.compiling import unfused
from jaxis._numerics.elementary import half_normal_quantile, log
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array

_U = np.uint32
_ASIDE = 2**31  # the first of the blocks that a step's own sequence never reaches
Key: TypeAlias = int | np.integer | np.ndarray | jax.Array  # what a user passes to fix the random numbers


def high_product(a: Array, b: Array) -> Array:
    """The high word of the product of 32-bit words."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lax.mulhi(a, b)
    with jax.enable_x64():  # JAX 0.10.2 cannot compile mulhi inside shard_map
        wide = jnp.asarray(a).astype(np.uint64) * jnp.asarray(b).astype(np.uint64)
        return (wide >> jnp.asarray(_U(32)).astype(np.uint64)).astype(_U)


def philox(key: Sequence[Array], counter: Sequence[Array]) -> list[Array]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): four words from a four-word counter."""
    k0, k1 = (jnp.asarray(word, _U) for word in key)
    rounds = np.arange(10, dtype=_U).reshape(-1, *[1] * k0.ndim)
    k0, k1 = k0 + rounds * _U(0x9E3779B9), k1 + rounds * _U(0xBB67AE85)
    a, b, c, d = jnp.broadcast_arrays(*(jnp.asarray(word, _U) for word in counter))
    m0, m1 = _U(0xD2511F53), _U(0xCD9E8D57)
    for turn in range(10):
        high0, high1 = high_product(a, m0), high_product(c, m1)
        a, b, c, d = high1 ^ b ^ k0[turn], c * m1, high0 ^ d ^ k1[turn], a * m0
    return [a, b, c, d]


@jax.jit
def block(key: Sequence[Array], counter: Sequence[Array]) -> Sequence[Array]:
    """`philox`, in the form that compiles best."""
    words = philox(key, counter)
    if loops.for_accelerator():
        return words
    # XLA on CPU would repeat all ten rounds for each of the four words. A variadic reduction is the one
    # operation that it compiles to a single loop with several outputs, so the words pass through one.
    first = (np.arange(2) == 0).reshape((2,) + (1,) * words[0].ndim)
    padded = [jnp.where(first, word, _U(0)) for word in words]
    return lax.reduce(padded, [_U(0)] * 4, lambda x, y: [a | b for a, b in zip(x, y, strict=True)], (0,))


def _uniform(word: Array) -> Array:
    dtype = ambient()
    u = ((word >> 1).astype(np.int32).astype(dtype) + 0.5) * 2.0**-31
    return jnp.minimum(u, 1 - 2.0**-24) if dtype == np.float32 else u


@jax.jit
def _normal(word: Array) -> Array:
    size = half_normal_quantile(_uniform(word))
    return jnp.where(word & 1 == 0, size, -size)


class Stream:
    """Hands out the random words of one step, in the order in which they are asked for while tracing.

    Both float widths read the same words, so they simulate the same paths up to rounding.
    """

    by_inversion = False  # whether each draw must be the quantile at one normal score, and not the quickest sample

    def __init__(self, key: Array, path: Sequence[Array], step: Array, first_block: int = 0) -> None:
        self._key, self._path, self._step = (key[0], key[1]), path, jnp.asarray(step).astype(_U)
        self._spare: list[Array] = []
        self._first, self._blocks = first_block, 0
        self._aside: Stream | None = None
        self.lanes: int = path[0].shape[-1]

    @property
    def used(self) -> int:
        """How many words have been handed out."""
        return 4 * self._blocks - len(self._spare)

    def word(self) -> Array:
        if not self._spare:
            self._spare = list(block(self._key, (*self._path, self._step, _U(self._first + self._blocks))))
            self._blocks += 1
        return self._spare.pop(0)

    def _fill(self, transform: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if not shape:
            return transform(self.word())
        if size <= 4:
            return jnp.stack([transform(self.word()) for _ in range(size)]).reshape(*shape, self.lanes)
        blocks = _U(self._first + self._blocks) + np.arange(-(-size // 4), dtype=_U)[:, None]
        self._blocks += len(blocks)
        words = jnp.concatenate(block(self._key, (*self._path, self._step, blocks)))
        return transform(unfused(words[:size])).reshape(*shape, self.lanes)

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        """Strictly inside (0, 1), in steps of 2^-31."""
        return self._fill(_uniform, shape)

    def normal(self, shape: tuple[int, ...] = ()) -> Array:
        """Standard normal, out to 6.3 on either side."""
        return self._fill(_normal, shape)

    def exponential(self, shape: tuple[int, ...] = ()) -> Array:
        return -log(self.uniform(shape))

    def branch(self, turns: int | None = None) -> Callable[[Array], "Stream"]:
        """Fresh streams for the turns of a loop, indexed by the turn. `turns` is their count, if it is fixed."""
        key = self.word(), self.word()
        return lambda turn: Stream(key, self._path, turn)

    def key_words(self) -> Array:
        """Two words by lanes, from which a user's sampler gets its key.

        The second comes from blocks of its own, which XLA drops if the sampler makes one float32 draw. It sees
        that only if the transposition here cancels the one that `vmap` makes.
        """
        if self._aside is None:
            self._aside = Stream(self._key, self._path, self._step, _ASIDE)
        return jnp.stack([self.word(), self._aside.word()], axis=-1).T

    def ahead(self, count: int) -> list[Array]:
        """Words for one branch of a conditional, whose other branch goes on to use this stream."""
        other = Stream(self._key, self._path, self._step, self._first + self._blocks)
        return [other.word() for _ in range(count)]


def key_words(key: Any) -> Array:
    """Two 32-bit words from an integer or a JAX key. `7` and `jax.random.key(7)` give the same words."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        data = jax.random.key_data(key)
        words = data if data.shape == (2,) else jax.random.bits(key, (2,), _U)
        return words if is_traced(words) else np.asarray(words)
    if dtype == _U and shape == (2,):
        return key if is_traced(key) else np.asarray(key)
    integer = isinstance(key, numbers.Integral) or (dtype is not None and jnp.issubdtype(dtype, jnp.integer))
    if integer and shape == () and not isinstance(key, bool):
        if is_traced(key):
            return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
        if -(2**63) <= int(key) < 2**64:
            return split_index(int(key) % 2**64)[::-1].copy()
    raise JaxisError(f"key must be one 64-bit integer or one JAX key, such as key=0; got {key!r:.80}.")


def split_index(index: int) -> np.ndarray:
    """The low and high words of a 64-bit integer."""
    return np.array([index & 0xFFFFFFFF, index >> 32], _U)


def as_words(numbers: np.ndarray) -> np.ndarray:
    """The low and the high words of 64-bit path numbers."""
    return np.stack([numbers.astype(_U), (numbers >> np.uint64(32)).astype(_U)])


def scrambled(numbers: np.ndarray, salt: np.ndarray | np.uint64) -> np.ndarray:
    """Unrelated 64-bit numbers for each `salt`, by the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    x = numbers + (np.atleast_1d(salt).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def uniform_of(numbers: np.ndarray, key: Array, purpose: int) -> np.ndarray:
    """On the host: a uniform number in (0, 1) that is a function of the key, a path's number and the purpose."""
    salt = np.uint64((int(key[0]) << 32 | int(key[1])) ^ purpose)
    return ((scrambled(numbers, salt) >> np.uint64(12)).astype(np.int64) + 0.5) * 2.0**-52


def derive(key: Array, *labels: object) -> Array:
    """The key of an unrelated stream, named by `labels`."""
    text = repr((np.asarray(key).tolist(), [str(label) for label in labels])).encode()
    return np.frombuffer(hashlib.blake2b(text, digest_size=8).digest(), "<u4").astype(_U)


def single_stream(key: Any) -> Stream:
    """A stream of one path."""
    return Stream(key_words(key), (jnp.zeros(1, _U), jnp.zeros(1, _U)), 0)
