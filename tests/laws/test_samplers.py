"""Tilted samplers against SciPy, by a Kolmogorov-Smirnov test that a 3% error of scale fails."""

import exact
import jax
import numpy as np
import pytest
from scipy import linalg, stats
from support import assert_close

import jaxis as jx
from jaxis._numerics.stream import philox

PATHS = 130_000


def draw(law, theta, n=1, dtype=None):
    """S_n under the tilt."""
    proposal = jx.proposals.FiniteMixture(np.array([theta], float), [0.0])
    return jx.simulate(law, jx.Passage(lambda s, k: k - 0.0, n0=n, n1=n), proposal, 0, PATHS, dtype=dtype).sum


def p_value(sample, reference):
    if isinstance(reference.dist, stats.rv_discrete):
        values, index = np.unique(sample, return_inverse=True)
        levels = (
            reference.cdf(values)[index] - np.random.default_rng(0).random(len(sample)) * reference.pmf(values)[index]
        )
    else:
        levels = reference.cdf(sample)
    return stats.kstest(levels, "uniform").pvalue


def tilted_p(p, theta):
    return p * np.exp(theta) / (1 - p + p * np.exp(theta))


CASES = {
    "normal": (jx.Normal(1.0, 2.0), 0.7, 9, stats.norm(9 * 3.8, 6)),
    "exponential at the edge": (jx.Exponential(2.0), 2 - 1e-9, 1, stats.expon(scale=1e9)),
    "exponential sum": (jx.Exponential(2.0), -30.0, 1000, stats.gamma(1000, scale=1 / 32)),
    **{f"gamma {k}": (jx.Gamma(k, 3.0), 2.0, 1, stats.gamma(k)) for k in (0.02, 0.5, 1.0, 7.0, 1e7)},
    **{f"poisson {k}": (jx.Poisson(k), 0.5, 1, stats.poisson(k * np.exp(0.5))) for k in (0.3, 5.0, 7.0, 1e4, 1e8)},
    "poisson 1e-9": (jx.Poisson(1e-9), 20.0, 1, stats.poisson(1e-9 * np.exp(20))),
    **{
        f"binomial {n} {p}": (jx.Binomial(n, p), -0.3, 1, stats.binom(n, tilted_p(p, -0.3)))
        for n, p in [(1, 0.5), (25, 0.4), (60, 0.99), (1e8, 0.3), (1e8, 1e-8)]
    },
    "bernoulli sum": (jx.Bernoulli(0.1), 1.0, 500, stats.binom(500, tilted_p(0.1, 1))),
    **{f"discrete {n}": (jx.Discrete([0, 1], [0.7, 0.3]), 1.0, n, stats.binom(n, tilted_p(0.3, 1))) for n in (3, 900)},
    "erlang": (jx.PhaseType([1, 0], [[-3, 3], [0, -3]]), 2.5, 2, stats.gamma(4, scale=2)),
    "mixture": (jx.Mixture([jx.Constant(0), jx.Constant(1)], [0.7, 0.3]), 1.0, 40, stats.binom(40, tilted_p(0.3, 1))),
    "thinned": (jx.Compound(jx.Poisson(9.0), jx.Bernoulli(0.5)), 0.4, 2, stats.poisson(9 * np.exp(0.4))),
    "arithmetic": (2 * jx.Normal(0.0, 1.0) - jx.Normal(1.0, 1.0) + 3, 0.2, 1, stats.norm(3, 5**0.5)),
    "projection": (
        np.array([1, -2]) @ jx.MultivariateNormal([1, 1], [[2, 1], [1, 3]]),
        0.5,
        4,
        stats.norm(16, 40**0.5),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_tilted_sum_has_its_exact_law(name):
    law, theta, n, reference = CASES[name]
    assert p_value(draw(law, theta, n), reference) > 1e-4


@pytest.mark.parametrize(
    "name",
    [
        "normal",
        "exponential sum",
        "gamma 0.5",
        "poisson 0.3",
        "poisson 7.0",
        "poisson 10000.0",
        "binomial 25 0.4",
        "binomial 60 0.99",
        "binomial 100000000.0 1e-08",
        "bernoulli sum",
    ],
)
@pytest.mark.slow
def test_the_same_in_float32(name):
    law, theta, n, reference = CASES[name]
    assert p_value(draw(law, theta, n, "float32"), reference) > 1e-4


def test_negative_control_a_slightly_wrong_law_is_rejected():
    assert p_value(draw(jx.Gamma(1.03, 3.0), 2.0), stats.gamma(1.0)) < 1e-4
    assert p_value(draw(jx.Poisson(5.05), 0.0), stats.poisson(5.0)) < 1e-4
    assert p_value(1e8 + 1.05 * (draw(jx.Poisson(1e8), 0.0) - 1e8), stats.norm(1e8, 1e4)) < 1e-4


def test_negative_control_in_float32():
    assert p_value(draw(jx.Poisson(1e4 + 3), 0.0, dtype="float32"), stats.poisson(1e4)) < 1e-4
    assert p_value(draw(jx.Binomial(500, 0.101), 0.0, dtype="float32"), stats.binom(500, 0.1)) < 1e-4


@pytest.mark.slow
def test_increments_that_depend_on_the_move():
    """Against the exact law of the same walk, written as a chain on pairs of states."""
    moves, steps = np.array([[0.7, 0.3], [0.4, 0.6]]), [[0, 3], [-2, 1]]
    model = jx.MarkovAdditive(moves, [[jx.Constant(step) for step in row] for row in steps], initial=0)
    pairs = np.array([[moves[y, z] if y == entered else 0 for y in (0, 1) for z in (0, 1)] for entered in (0, 1, 0, 1)])
    _, sums, law = exact.walk_on_integers(pairs, np.ravel(steps), 30, start=np.eye(4)[0])
    result = jx.estimate(model, jx.Tail(lambda mu: mu, 0.9, 30), 0, rel_error=0.004)
    assert_close(result, law[:, sums >= 27].sum())
    assert jx.cgf(model, 0.7) == pytest.approx(np.log(np.linalg.eigvals(moves * np.exp(0.7 * np.array(steps))).max()))


def test_normal_moments():
    first, second = draw(jx.NormalMoments(1.0, 1.0), [1.0, 0.25], 8).T  # X is tilted to N(4, 2)
    assert p_value(first, stats.norm(32, 4)) > 1e-4
    assert p_value(second - first**2 / 8, stats.chi2(7, scale=2)) > 1e-4


@pytest.mark.slow
def test_independent_coordinates():
    sums = draw(jx.Independent([jx.Exponential(2.0), jx.Exponential(4.0), jx.Poisson(2.0)]), [1.0, 1.0, 0.0], 3)
    references = stats.gamma(3), stats.gamma(3, scale=1 / 3), stats.poisson(6)
    assert min(p_value(column, reference) for column, reference in zip(sums.T, references, strict=True)) > 1e-4
    assert np.abs(np.corrcoef(sums.T) - np.eye(3)).max() < 4 / np.sqrt(PATHS)


def test_coxian_phase_type():
    initial, generator, theta = np.array([0.6, 0.4]), np.array([[-3.0, 1.0], [0.5, -2.0]]), 1.2
    shifted, exits, points = generator + theta * np.eye(2), -generator.sum(1), np.linspace(0.2, 8, 12)
    tails = np.array([initial @ linalg.expm(shifted * x) @ np.linalg.solve(-shifted, exits) for x in [0, *points]])
    tails, sample = tails[1:] / tails[0], draw(jx.PhaseType(initial, generator), theta)
    assert np.all(np.abs((sample[:, None] > points).mean(0) - tails) < 4 * np.sqrt(tails * (1 - tails) / PATHS))


def test_philox_gives_the_published_vector():
    """From the known-answer tests of Random123."""
    words = jax.jit(philox)(np.zeros(2, np.uint32), np.zeros(4, np.uint32))
    assert [int(word) for word in words] == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
