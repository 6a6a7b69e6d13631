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
    size = len(slack)
    others = 1 - jnp.eye(size, size + 2, dtype=slack.dtype)
    in_diagonal = jnp.arange(size + 2) <= size

    def eliminate(k: Array, system: Array) -> Array:
        row = system[k] / jnp.sum(system[k] * in_diagonal)
        return (system + system[:, k, None] * row) * others * (jnp.arange(size + 2) != k)

    system = jnp.column_stack([off_diagonal, slack, jnp.ones_like(slack)]) * others
    system = lax.fori_loop(0, size, eliminate, system)
    return system[:, -1] / system[:, -2]


@jax.custom_jvp
@jax.jit
def perron(weights: Array, exponents: Array) -> tuple[Array, Array]:
    """Log root and log right vector, centred, of weights * exp(exponents). NaN if the iteration fails.

    Each turn takes a step of Noda's inverse iteration, which converges quadratically, or a half step of the power
    iteration in log space, which closes gaps of many orders of magnitude.
    """
    logs = jnp.where(weights > 0, jnp.log(weights) + exponents, -jnp.inf)
    info = jnp.finfo(logs.dtype)
    size = jnp.max(jnp.where(weights > 0, jnp.abs(logs), 0))

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, vector, _, previous = carry
        scaled = logs + vector - vector[:, None]
        top = jnp.max(scaled, axis=1)
        terms = jnp.exp(scaled - top[:, None])
        sums = jnp.sum(terms, axis=1)
        rows = top + jnp.log(sums)
        below = rows - jnp.max(rows)
        noise = 4 * info.eps * (1 + size + jnp.max(jnp.abs(vector)))
        noda = jnp.log(_solve_m_matrix(terms * (jnp.exp(below) / sums)[:, None], noise / 64 - jnp.expm1(below)))
        gap = -jnp.min(below)
        move = jnp.where((gap > 1) & (count % 2 == 0), below / 2, noda)
        vector = jnp.where(gap > noise, vector + move - jnp.mean(move), vector)
        stalled = (gap < 64 * noise) & (gap > 0.7 * previous * noise)  # at its own rounding error
        return count + 1, vector, jnp.mean(rows), jnp.where(stalled, 0, gap / noise)

    start = (0, jnp.zeros(len(logs), logs.dtype), jnp.zeros((), logs.dtype), jnp.full((), jnp.inf, logs.dtype))
    _, vector, root, error = lax.while_loop(lambda c: (c[3] > 1) & (c[0] < 80), turn, start)
    return jnp.where(error < 64, root, jnp.nan), vector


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
