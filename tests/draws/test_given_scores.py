"""A recipe that is fed normal scores has the model's own law, and rises with them."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import slow_except

import jaxis as jx
from jaxis._draws.scores import outcome_at_score
from jaxis._simulation.problem import Problem

COUNT = 40_000
LAWS = {
    "gamma": (jx.Gamma(2.5, 1.0), 1, stats.gamma(2.5)),
    "exponentials": (jx.Exponential(1.0), 9, stats.gamma(9)),
    "poisson": (jx.Poisson(3.0), 1, stats.poisson(3)),
    "coins": (jx.Bernoulli(0.7), 20, stats.binom(20, 0.7)),
    "a table": (jx.Discrete([0, 1, 2], [0.25, 0.5, 0.25]), 10, stats.binom(20, 0.5)),
    "more terms than have scores": (jx.Compound(jx.Constant(150), jx.Weibull(1.0, 1.0)), 1, stats.gamma(150)),
}


def distance(values, law):
    """The largest gap between the two distribution functions at some quantiles, in standard errors."""
    points = law.ppf([0.02, 0.2, 0.5, 0.8, 0.98])
    chances = law.cdf(points)
    return np.max(
        np.abs(np.mean(values[:, None] <= points, 0) - chances) / np.sqrt(chances * (1 - chances) / len(values))
    )


@pytest.mark.parametrize("name", slow_except(list(LAWS), ["gamma", "a table"]))
def test_normal_scores_give_the_law(name):
    model, n, law = LAWS[name]
    walker = Problem(model, jx.Tail(lambda mu: mu, 1e9, n)).score_walker(None)
    z = np.random.default_rng(0).standard_normal((COUNT, walker.size))
    assert distance(walker.walk(z).walked.position.sum, law) < 4
    assert distance(walker.walk(z + 0.05).walked.position.sum, law) > 4  # the negative control


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0.0, 1e-25, 1e-6, 0.1, 1.0]), min_size=4, max_size=4).filter(any))
def test_each_outcome_has_its_chance_however_rare(weights):
    chances, z = np.array(weights) / sum(weights), np.linspace(-13, 13, 26_001)
    with jax.enable_x64():
        outcomes = np.asarray(jax.jit(outcome_at_score)(chances[:, None], z))
    masses = np.bincount(outcomes, stats.norm.pdf(z) * (z[1] - z[0]), 4)
    np.testing.assert_allclose(masses, chances, rtol=0.02)
