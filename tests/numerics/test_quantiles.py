"""Quantiles at a normal score, against sums of masses and SciPy's tails."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxis._numerics.precision import using
from jaxis._numerics.quantiles import binomial_at_score, gamma_at_score, poisson_at_score

SCORES = np.sort(np.r_[np.linspace(-30, 30, 241) + 0.013, np.random.default_rng(0).normal(size=300) * 2])
WIDTHS = [np.float64, np.float32]


def boundaries(mean, log_ratio, most=np.inf):
    """The first count that matters, and from it on the scores of P{X <= k}, by summing the masses from each end."""
    first, last = max(0, int(mean - 34 * mean**0.5 - 9)), min(most, int(mean + 34 * mean**0.5 + 700))
    mass = np.r_[0, np.cumsum(log_ratio(np.arange(first, last, dtype=np.longdouble)))]
    mass = (mass - mass.max()).astype(float)
    mass -= special.logsumexp(mass)
    below, above = np.logaddexp.accumulate(mass)[:-1], np.logaddexp.accumulate(mass[::-1])[-2::-1]
    lower = below < above
    return first, np.where(lower, 1, -1) * special.ndtri_exp(np.where(lower, below, above))


def check_count(at_score, first, edges, dtype):
    """At ordinary scores, and in float64 just either side of the scores at which the count changes."""
    near = edges[np.abs(edges) < 30]
    near = np.resize(near[:: len(near) // 100 + 1], 100) if len(near) else np.ones(100)
    z = np.r_[SCORES, near - 1e-8, near + 1e-8].astype(dtype)
    with using(dtype):
        count = np.asarray(at_score(z))
    slack, rounding = (0, 0) if dtype == np.float64 else (1e-4, 3e-7)
    assert count.dtype == dtype
    assert np.all(count >= (first + np.searchsorted(edges, z - slack)) * (1 - rounding))
    assert np.all(count <= (first + np.searchsorted(edges, z + slack)) * (1 + rounding))


@pytest.mark.parametrize("dtype", WIDTHS)
def test_poisson(dtype):
    for mean in [1e-300, 1e-30, 1e-9, 0.01, 0.5, 0.7, 1, 2.5, 9, 33.3, 150, 470, 1e4, 1e6, 1e9]:
        if mean := float(dtype(mean)):
            exact = boundaries(mean, lambda k, mean=mean: np.log(mean / (k + 1)))
            check_count(lambda z, mean=mean: poisson_at_score(mean, z), *exact, dtype)


@pytest.mark.parametrize("dtype", WIDTHS)
@pytest.mark.parametrize("n", [1, 2, 7, 40, 1000, 10**6, 10**9])
def test_binomial(n, dtype):
    for p in [1e-300, 1e-30, 1e-9, 0.003, 0.5, 0.8, 1 - 1e-6][: 4 if n == 10**9 else None]:
        if p := float(dtype(p)):
            exact = boundaries(n * p, lambda k, p=p: np.log((n - k) / (k + 1) * p / (1 - p)), n)
            check_count(lambda z, p=p: binomial_at_score(float(n), p, z), *exact, dtype)


@pytest.mark.parametrize("dtype", WIDTHS)
def test_gamma(dtype):
    shapes = np.array([1e-3, 0.02, 0.3, 0.6, 1, 1.7, 4.9, 5.5, 9.9, 10, 77, 1e3, 1e5], dtype)[:, None]
    a, z = np.broadcast_arrays(shapes.astype(float), SCORES.astype(dtype).astype(float))
    exact = np.where(z > 0, special.gammainccinv(a, stats.norm.sf(z)), special.gammaincinv(a, stats.norm.cdf(z)))
    with using(dtype):
        x = np.asarray(gamma_at_score(shapes, z))
    error = (1e-10 if dtype == np.float64 else 3e-5) / np.minimum(a, 1)  # x is about P^(1 / a)
    assert np.all(np.abs(x - exact) <= error * exact + 1e3 * np.finfo(dtype).tiny)
    assert np.all(np.diff(x) >= 0)


def test_gamma_of_a_huge_shape_follows_cornish_and_fisher():
    z, a = SCORES, 1e8
    exact = a + z * a**0.5 + (z**2 - 1) / 3 + (z**3 - 7 * z) / (36 * a**0.5) - (3 * z**4 + 7 * z**2 - 16) / (810 * a)
    for dtype, error in [(np.float64, 1e-14), (np.float32, 1e-6)]:
        with using(dtype):
            np.testing.assert_allclose(gamma_at_score(a, z), exact, rtol=error)


def test_derivatives():
    a, z = (grid.ravel() for grid in np.meshgrid([0.3, 2.0, 50.0, 1e4], [-12.0, -1.0, 0.0, 0.1, 3.0, 25.0]))
    with using(np.float64):
        by_shape, by_score = jax.grad(lambda a, z: gamma_at_score(a, z).sum(), (0, 1))(a, z)
        along = lambda da, dz: (gamma_at_score(a + da, z + dz) - gamma_at_score(a - da, z - dz)) / 2e-5
        np.testing.assert_allclose(by_score, along(0, 1e-5), rtol=1e-4)
        np.testing.assert_allclose(by_shape, along(1e-5, 0), rtol=1e-4)
        assert jax.grad(lambda z: poisson_at_score(3 + z, z) + binomial_at_score(9, 0.2, z))(0.3) == 0


def test_edges_and_nan():
    z, nan = np.array([[-9.0], [0.0], [9.0]]), np.nan
    same = lambda got, row: np.testing.assert_array_equal(got, np.tile(row, (3, 1)))
    same(gamma_at_score(np.array([0, nan, -1]), z), [0, nan, nan])
    same(poisson_at_score(np.array([0, nan, -1]), z), [0, nan, nan])
    trials, chances = np.array([0, 0, 5, 5, nan, 5, 5, -1]), np.array([0.3, 1, 0, 1, 0.3, nan, 1.1, 0.3])
    same(binomial_at_score(trials, chances, z), [0, 0, 0, 5, nan, nan, nan, nan])
