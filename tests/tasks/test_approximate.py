import exact
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis as jx

identity = lambda mu: mu
AR_STD = np.sqrt(np.sum((2 * (1 - 0.5 ** np.arange(1, 101))) ** 2))
TAILS = {
    "normal": (jx.Normal(0.0, 1.0), jx.Tail(jnp.abs, 1.0, 25), 2 * stats.norm.sf(5)),
    "slab": (
        jx.Normal(0.0, 1.0),
        jx.Tail(lambda mu: -jnp.abs(mu - 1), -0.002, 25),
        stats.norm.sf(4.99) - stats.norm.sf(5.01),
    ),
    "not rare": (jx.Normal(0.0, 1.0), jx.Tail(identity, -0.1, 25), stats.norm.cdf(0.5)),
    "gamma": (jx.Exponential(1.0), jx.Tail(identity, 3.0, 20), stats.gamma.sf(60, 20)),
    "binomial": (jx.Bernoulli(0.3), jx.Tail(identity, 0.605, 100), stats.binom.sf(60, 100, 0.3)),
    "span of 2": (jx.Discrete([-1, 1]), jx.Tail(identity, 0.5, 101), stats.binom.sf(75, 101, 0.5)),
    "edge": (jx.Bernoulli(0.3), jx.Tail(identity, 1.0, 20), 0.3**20),
    "fine lattice": (jx.Poisson(1e6), jx.Tail(identity, 1.001e6, 25), np.exp(exact.poisson_tail(2.5e7, 25_025_000))),
    "chain": (*jx.examples.two_sided_markov(100), exact.table_1(100)),
    "autoregression": (
        jx.Autoregressive(0.5, jx.Normal(0.0, 1.0)),
        jx.Tail(identity, 1.0, 100),
        stats.norm.sf(100 / AR_STD),
    ),
}


@pytest.mark.parametrize("name", TAILS)
@pytest.mark.slow
def test_saddlepoint_is_within_three_percent(name):
    model, event, truth = TAILS[name]
    assert jx.approximate(model, event).probability == pytest.approx(truth, rel=0.03, abs=0)


def test_dominating_points_of_example_1():
    found = jx.approximate(*jx.examples.two_sided_markov(100))
    np.testing.assert_allclose(found.means, [1.5, 2.7], atol=1e-6)
    np.testing.assert_allclose(found.exponents, [12.0492, 25.0546], atol=1e-3)
    assert found.isolated and "saddlepoint" in repr(found)


def test_exponent_of_ruin_is_lundbergs():
    found = jx.approximate(jx.Exponential(5.0) - jx.Exponential(3.0), jx.Ruin(10.0))
    assert found.exponent == pytest.approx(20, rel=1e-6)
    assert found.probability is None


def test_a_circle_of_points_is_not_isolated():
    found = jx.approximate(jx.Normal([0.0, 0.0], 1.0), jx.Tail(lambda mu: mu @ mu, 1.5, 20))
    assert found.exponent == pytest.approx(15, rel=1e-6) and not found.isolated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "event"),
    [
        (np.array([1.0, 10**0.5, 1000.0]) @ jx.Bernoulli([0.3, 0.2, 1e-6]), jx.Tail(identity, 500.0, 1)),
        (jx.Mixture([jx.Normal(0.0, 1.0), jx.Normal(100.0, 1.0)], [1 - 1e-7, 1e-7]), jx.Tail(identity, 5.0, 10)),
    ],
    ids=["unlike terms", "a rare jump"],
)
def test_a_saddlepoint_far_from_the_truth_is_warned_of(model, event):
    """Both have a probability of 1e-6, that of the one large term."""
    with pytest.warns(jx.JaxisWarning, match="saddlepoint"):
        found = jx.approximate(model, event)
    assert abs(found.log_probability - np.log(1e-6)) > 0.2
    assert found.warnings[0] in repr(found)
