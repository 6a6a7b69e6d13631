"""The key and the elementary functions that a user's sampler is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special, stats

import jaxis as jx
from jaxis._tracing.own_samplers import QUICK_FORMS, with_key

WORDS = np.random.default_rng(0).integers(2**32, size=(100_000, 2), dtype=np.uint32)
LEVEL = 1e-4


def draws(sampler, wide=True):
    with jax.enable_x64(wide):
        return np.asarray(jax.jit(jax.vmap(lambda words: with_key(sampler, words)))(WORDS))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("primitive", "exact", "scale"),
    [(lax.log_p, np.log, 1e20), (lax.log1p_p, np.log1p, 1e9), (lax.erf_inv_p, special.erfinv, 1)],
)
def test_a_quick_form_agrees_over_all_floats_and_at_the_edges(primitive, exact, scale, dtype):
    small = np.geomspace(np.finfo(dtype).eps, 0.99, 1000)
    x = np.concatenate([small, -small, 1 - small, small - 1, scale * small, [0, 1, -1, -2, np.inf, np.nan]]).astype(
        dtype
    )
    with jax.enable_x64(), np.errstate(all="ignore"):
        tolerance = 1e-5 if dtype == np.float32 else 1e-11
        np.testing.assert_allclose(jax.jit(QUICK_FORMS[primitive])(x), exact(x.astype(float)), rtol=tolerance)
        assert jax.grad(QUICK_FORMS[primitive])(jnp.array(0.5)) == pytest.approx(jax.grad(primitive.bind)(0.5))


@pytest.mark.parametrize("wide", [False, True])
def test_every_way_of_using_the_key_gives_independent_normals(wide):
    def sampler(key):
        a, b, c, d = random.split(key, 4)
        scalars = [random.normal(a), *(random.normal(random.fold_in(b, k)) for k in range(2))]
        return jnp.concatenate([jnp.stack(scalars), random.normal(c, (2,)), random.normal(d, (3, 2)).ravel()])

    sample = draws(sampler, wide)
    assert all(stats.kstest(column, "norm").pvalue > LEVEL for column in sample.T)
    assert stats.kstest((sample**2).sum(1), stats.chi2(11).cdf).pvalue > LEVEL
    assert np.abs(np.corrcoef(sample.T) - np.eye(11)).max() < 4.5 / len(WORDS) ** 0.5
    assert stats.kstest(1.03 * sample[:, 0], "norm").pvalue < LEVEL


def test_samplers_that_need_threefry_still_get_it():
    assert stats.kstest(draws(lambda key: random.gamma(key, 2.5)), stats.gamma(2.5).cdf).pvalue > LEVEL
    counts = draws(lambda key: random.poisson(key, 3.0))
    assert abs(counts.mean() - 3) < 4 * (3 / len(counts)) ** 0.5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_both_words_of_the_key_are_fresh_in_every_step(dtype):
    class Pair(jx.Law):
        def cgf(self, theta):
            return theta**2

        def sample(self, key, theta):
            return 2 * theta + random.normal(key, (2,), np.float32).sum()

    event = jx.Passage(lambda s, n: n - 9.0, n1=100)
    sums = jx.simulate(Pair(), event, jx.proposals.direct(Pair()), 0, 100_000, dtype=dtype).sum
    assert stats.kstest(sums, stats.norm(0, 18**0.5).cdf).pvalue > LEVEL
    assert stats.kstest(sums, stats.norm(0, 19**0.5).cdf).pvalue < LEVEL
