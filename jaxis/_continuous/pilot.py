"""A few plain paths of a jump process, which tell how many jumps its horizon is away, and whether it explodes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._continuous.watching import Watch
from jaxis._errors import JaxisError
from jaxis._io.text import show
from jaxis._numerics.compiling import small_jit
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.jumps import JumpProcess
from jaxis._tracing.traced import Traced

_PATHS, _STRIDE, _STRIDES = 16, 1024, 64
_SPARE = 2  # times the jumps of the longest path
_SHRINKING = 0.85  # each doubling of the jumps takes under this share of the time of the last: rates of x^1.25 or more


@small_jit
def _stride(jump: Traced, carry: Tree, uniforms: Array) -> Tree:
    return lax.scan(lambda carry, u: (jax.vmap(jump)(carry, u), None), carry, uniforms)[0]


def usual_steps(model: JumpProcess, watch: Watch, rates_at: Callable[[Tree], Array]) -> int:
    """It sets only the first guess of a last step, so the same random numbers serve every key."""

    def jump(carry: tuple[Tree, Array, Array, Array], u: Array) -> Tree:
        x, t, count, running = carry
        sums = jnp.cumsum(rates_at(x))
        later, kind = t - jnp.log(u[0]) / sums[-1], jnp.sum(sums[:-1] <= u[1] * sums[-1])
        running &= (later < watch.until) & (sums[-1] > 0) & (watch.looks is not None or ~watch.is_decided(x, t))
        moved = jax.tree.map(lambda part, rows: part + running * jnp.asarray(rows)[kind], x, model.changes)
        return moved, jnp.where(running, later, t), count + running, running

    first = model.initial, np.float64(0), np.int64(0), np.True_
    traced, rng = Traced(jump, first, np.zeros(2)), np.random.default_rng(0)
    carry = jax.tree.map(lambda leaf: np.stack([leaf] * _PATHS), first)
    clocks: list[np.ndarray] = []
    while len(clocks) < _STRIDES and np.any(carry[3]):
        carry = jax.tree.map(np.asarray, _stride(traced, carry, 1 - rng.random((_STRIDE, _PATHS, 2))))
        clocks.append(carry[1])
    x, t, count, running = carry
    if running.any():
        spans = np.diff([clocks[_STRIDES // share - 1] for share in (16, 8, 4, 2, 1)], axis=0)
        limit = t + spans[-1] * _SHRINKING / (1 - _SHRINKING)
        for k in np.flatnonzero(running & np.all(spans[1:] <= _SHRINKING * spans[:-1], 0) & (limit < watch.until))[:1]:
            raise JaxisError(
                f"The process explodes: a path made {count[k]:,} jumps by t={t[k]:.6g}, ever faster, and was then in "
                f"the state {show(jax.tree.map(lambda leaf, k=k: leaf[k], x))}. Bound the rates, or stop such paths "
                "with give_up."
            )
    return _SPARE * int(count.max())
