"""Ties in searches, branches and loops, and writes that miss their array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxis as jx
from jaxis._numerics.precision import using
from jaxis._simulation.rule import Rule

EDGES, BELOW = np.array([1.0, 2.1, 3.0]), 0.7 + 0.7 + 0.7


def margins(reach, model, s, n):
    with using(np.float64):
        rule = Rule(jx.Passage(reach, looks=[n]), model)
        return np.asarray(jax.jit(Rule.evaluate)(rule, np.asarray(s), np.full(np.shape(s)[-1], n))[0])


def searched(method):
    return lambda s, n: jnp.searchsorted(EDGES, s, side="right", method=method) >= 2


@pytest.mark.parametrize(
    "reach",
    [
        lambda s, n: jnp.digitize(s, EDGES) >= 2,
        lambda s, n: jnp.digitize(s, np.float32(EDGES[::-1])) <= 1,
        *map(searched, ["scan", "scan_unrolled", "sort", "compare_all"]),
        lambda s, n: jnp.argmax(jnp.stack([s, 2.1])) == 0,
        lambda s, n: jnp.argsort(jnp.stack([2.1, s]))[0] == 0,
        lambda s, n: lax.scan(lambda count, edge: (count + (s >= edge), None), 0, EDGES)[0] >= 2,
        lambda s, n: lax.scan(lambda left, _: (left - 0.7, None), s, length=3)[0] / 0.3,
        lambda s, n: s - lax.fori_loop(0, 21, lambda _, total: total + 0.1, 0.0),
        lambda s, n: lax.while_loop(lambda c: c[1] >= 0.7, lambda c: (c[0] + 1, c[1] - 0.7), (0, s))[0] >= 3,
        lambda s, n: lax.fori_loop(0, n, lambda _, hit: hit | lax.cond(s > 0, lambda: s >= 2.1, lambda: False), False),
        lambda s, n: jnp.array([-1.0, -1, -1, 1])[jnp.floor(s / 0.7).astype(int)],
    ],
)
def test_a_tie_is_kept_and_its_neighbours_are_not_moved(reach):
    found = margins(reach, 0.7 * jx.Bernoulli(0.1), BELOW + np.array([-1e-12, 0, 1e-12]), 4)
    assert (found >= 0).tolist() == [False, True, True]


def test_a_long_sum_in_a_loop_keeps_its_tie():
    reach = lambda s, n: s - lax.fori_loop(0, 100_000, lambda _, total: total + 0.1, 0.0)
    assert np.sign(margins(reach, jx.Poisson(1.0), 1e4 + np.array([-1e-5, 0, 1e-5]), 1)).tolist() == [-1, 0, 1]


def test_a_tie_in_the_time_is_kept_where_the_state_has_none():
    assert margins(lambda s, n: s + (0.7 * n >= 2.1), jx.Normal(0, 1), [0.5], 3) == 1.5


PAIR = jx.Normal(np.zeros(2), 1.0)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, n: x.at[n].set(1.0),
        lambda x, n: x.at[-n - 1].add(1.0),
        lambda x, n: x.at[jnp.stack([0, n])].max(1.0),
        lambda x, n: jnp.outer(x, x).at[:, n].set(x),
        lambda x, n: lax.dynamic_update_slice(x, jnp.ones(2), (n - 1,)),
        lambda x, n: lax.cond(n > 1, lambda: x.at[n].set(1.0), lambda: x),
    ],
)
def test_a_write_past_the_end_is_refused(write):
    reach = lambda x, n: write(x, n).sum()
    assert np.isfinite(margins(reach, PAIR, np.ones((2, 1)), 1))
    with pytest.raises(jx.JaxisError, match="n=2 .*length 2"):
        margins(reach, PAIR, np.ones((2, 1)), 2)


@pytest.mark.parametrize(
    "write",
    [
        lambda x, n: x.at[n].set(5.0, mode="drop"),
        lambda x, n: x.at[n].set(1.0, mode="clip"),
        lambda x, n: jnp.where(n < 2, x.at[n].set(5.0), x),
        lambda x, n: lax.cond(x[0] > 1, lambda: x.at[n].set(5.0), lambda: x),
        lambda x, n: x + jnp.bincount(jnp.stack([n, n]), length=2),
        lambda x, n: x + jax.ops.segment_sum(x, jnp.stack([n, n]), 2),
        lambda x, n: x + jnp.nonzero(x > 0, size=1)[0],
    ],
)
def test_a_write_that_is_guarded_or_meant_to_be_dropped_is_sound(write):
    assert margins(lambda x, n: write(x, n).sum(), PAIR, np.ones((2, 1)), 2) == 2


def test_an_update_that_writes_past_the_end_spoils_its_path():
    with using(np.float64):
        update = jx.Process(np.zeros(2), jx.Normal(0, 1), lambda x, e, n: x.at[n].set(e))._prepare().update.value
        assert [bool(update(np.zeros(2), 1.0, n)[1]) for n in (1, 2)] == [True, False]
