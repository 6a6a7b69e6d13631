"""The Perron root and vector of an irreducible non-negative matrix, in real arithmetic and log space.

`eig` does not lower for TPU and has no second derivative, and a plain power iteration fails on periodic chains.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis._numerics import linear
from jaxis._numerics.pytree import Array
from jaxis._numerics.settings import with_usual_settings


def _solve_m_matrix(off_diagonal: Array, slack: Array) -> Array:
    """Solves (diag(row sums + slack) - off_diagonal) y = 1 without a subtraction, so tiny entries keep their digits."""
    size, columns = len(slack), jnp.arange(len(slack) + 2)[:, None]
    others = 1 - jnp.eye(size, size + 2, dtype=slack.dtype)[..., None]

    def eliminate(k: Array, system: Array) -> Array:
        row = system[k] / jnp.sum(system[k] * (columns <= size), axis=0)
        return (system + system[:, k, None] * row) * others * (columns != k)

    system = jnp.concatenate([off_diagonal, slack[:, None], jnp.ones_like(slack)[:, None]], axis=1) * others
    system = lax.fori_loop(0, size, eliminate, system)
    return system[:, -1] / system[:, -2]


def _iterate(logs: Array) -> tuple[Array, Array]:
    """For the logs of matrices that lie along the last axis, where arithmetic on small ones is vectorised.

    Each turn takes a step of Noda's inverse iteration, which converges quadratically, or a half step of the power
    iteration in log space, which closes gaps of many orders of magnitude.
    """
    size = jnp.max(jnp.where(logs > -jnp.inf, jnp.abs(logs), 0), axis=(0, 1))

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, vector, root, previous = carry
        scaled = logs + vector - vector[:, None]
        top = jnp.max(scaled, axis=1)
        terms = jnp.exp(scaled - top[:, None])
        sums = jnp.sum(terms, axis=1)
        rows = top + jnp.log(sums)
        below = rows - jnp.max(rows, axis=0)
        noise = 4 * jnp.finfo(logs.dtype).eps * (1 + size + jnp.max(jnp.abs(vector), axis=0))
        noda = jnp.log(_solve_m_matrix(terms * (jnp.exp(below) / sums)[:, None], noise / 64 - jnp.expm1(below)))
        gap, goes_on = -jnp.min(below, axis=0), previous > 1
        move = jnp.where((gap > 1) & (count % 2 == 0), below / 2, noda)
        vector = jnp.where(goes_on & (gap > noise), vector + move - jnp.mean(move, axis=0), vector)
        stalled = (gap < 64 * noise) & (gap > 0.7 * previous * noise)  # at its own rounding error
        error = jnp.where(goes_on, jnp.where(stalled, 0, gap / noise), previous)
        return count + 1, vector, jnp.where(goes_on, jnp.mean(rows, axis=0), root), error

    start = 0, jnp.zeros_like(logs[0]), jnp.zeros_like(size), jnp.full_like(size, jnp.inf)
    _, vector, root, error = lax.while_loop(lambda c: jnp.any(c[3] > 1) & (c[0] < 80), turn, start)
    return jnp.where(error < 64, root, jnp.nan), vector


_side_by_side = jax.custom_batching.custom_vmap(_iterate)


@_side_by_side.def_vmap
def _batched(count: int, _: list[bool], logs: Array) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """The batch is the last axis if it is longer than a row."""
    if count <= logs.shape[1]:
        return jax.vmap(_iterate)(logs), (True, True)
    found = _side_by_side(jnp.moveaxis(logs, 0, -2).reshape(*logs.shape[1:3], -1))
    root, vector = (jnp.moveaxis(part.reshape(*part.shape[:-1], count, logs.shape[-1]), -2, 0) for part in found)
    return (root, vector), (True, True)


@jax.custom_jvp
@jax.jit
def perron(weights: Array, exponents: Array) -> tuple[Array, Array]:
    """Log root and log right vector, centred, of weights * exp(exponents). NaN if the iteration fails."""
    root, vector = _side_by_side(jnp.where(weights > 0, jnp.log(weights) + exponents, -jnp.inf)[..., None])
    return root[0], vector[:, 0]


@perron.defjvp
@with_usual_settings  # it may be traced after the call into jaxis has returned
def _perron_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (weights, exponents), (d_weights, d_exponents) = primals, tangents
    root, vector = perron(weights, exponents)
    ceiling = jnp.log(jnp.finfo(vector.dtype).max) - 1
    factor = jnp.exp(jnp.minimum(exponents + vector - vector[:, None] - root, ceiling))
    total = jnp.sum(weights * factor, axis=1, keepdims=True)  # 1, but for rounding
    chain = weights * factor / total
    forcing = jnp.sum(factor / total * d_weights + chain * d_exponents, axis=1)
    both = linear.solve(jnp.eye(len(chain)) - chain + 1 / len(chain), forcing)
    return (root, vector), (jnp.mean(both), both - jnp.mean(both))


def stationary(transition: Array) -> Array:
    """The stationary law of an irreducible chain, by Grassmann, Taksar and Heyman's elimination without subtraction."""
    size, states = len(transition), jnp.arange(len(transition))

    def censor(chain: Array, k: Array) -> tuple[Array, Array]:
        """The chain watched on the states below k, and the visits to k for each visit to one of those."""
        leaving = chain[k] * (states < k)
        visits = chain[:, k] * (states < k) / jnp.sum(leaving)
        return chain + visits[:, None] * leaving, visits

    def restore(law: Array, k: Array) -> tuple[Array, None]:
        law += (states == k) * jnp.sum(law * visits[k - 1])
        return law / jnp.sum(law), None

    if size == 1:
        return jnp.ones(1, transition.dtype)
    visits = lax.scan(censor, jnp.asarray(transition), states[1:], reverse=True)[1]
    return lax.scan(restore, (states == 0).astype(visits.dtype), states[1:])[0]
