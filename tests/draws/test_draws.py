"""Every recipe draws its law, and weighs each tilt as it samples it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import Laplace
from scipy import stats
from support import SIGMAS

import jaxis as jx
from jaxis._draws.draw import LIFT, LOGIT, NEVER, RUNG_LIFTS, SPREAD
from jaxis._draws.families import ChoiceDraw
from jaxis._draws.lanes import for_all_lanes
from jaxis._draws.source import Source, log_ratios
from jaxis._numerics.precision import using
from jaxis._numerics.stream import Stream
from jaxis._proposals.learned import layout

LANES = 60_000
FLOAT32 = 1e-7  # the rounding of a weight, which is all of its error where a tilt changes nothing
RNG = np.random.default_rng(0)
WEIGHTS, CHANCES, SAMPLE = RNG.uniform(-1, 3, 70), RNG.uniform(0, 0.2, 70), RNG.gamma(2, size=500)
TABLES = RNG.normal(size=(40, 3))
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
# law, mean, variance
LAWS = {
    "normal": (jx.Normal(1.0, 2.0), 1, 4),
    "exponential": (jx.Exponential(0.5), 2, 4),
    "bernoulli": (jx.Bernoulli(0.8), 0.8, 0.16),
    "table": (jx.Discrete([0, 1, 5, 9], [0.5, 0.48, 0.02, 0]), 0.58, 0.98 - 0.58**2),
    "uniform": (jx.Uniform(0.0, 3.0), 1.5, 0.75),
    "lognormal": (jx.LogNormal(0.0, 0.5), *stats.lognorm(0.5).stats()),
    "gamma": (jx.Gamma(2.5, 2.0), 1.25, 0.625),
    "poisson": (jx.Poisson(0.05), 0.05, 0.05),
    "binomial": (jx.Binomial(40, 0.3), 12, 8.4),
    "negative binomial": (jx.NegativeBinomial(3, 0.4), *stats.nbinom(3, 0.4).stats()),
    "moments": (np.array([0, 1]) @ jx.NormalMoments(1.0, 1.0), 2, 6),
    "correlated": (np.ones(2) @ jx.MultivariateNormal([0, 1], [[1, 0.5], [0.5, 2]]), 1, 4),
    "mixture": (jx.Mixture([jx.Normal(0, 1), jx.Exponential(0.5)], [0.9, 0.1]), 0.2, 1.7 - 0.04),
    "many components": (jx.Mixture([jx.Normal(k, 1) for k in range(10)], [0.1] * 10), 4.5, 9.25),
    "compound": (jx.Compound(jx.Poisson(2.0), jx.LogNormal(0, 0.5)), 2 * np.exp(0.125), 2 * np.exp(0.5)),
    "phases": (jx.PhaseType([1, 0], [[-2, 2], [0, -1]]), 1.5, 1.25),
    "long table": (jx.Discrete(SAMPLE), SAMPLE.mean(), SAMPLE.var()),
    "long vector": (WEIGHTS @ jx.Bernoulli(CHANCES), WEIGHTS @ CHANCES, WEIGHTS**2 @ (CHANCES * (1 - CHANCES))),
    "heavy vector": (np.arange(5) @ jx.StudentT(np.full(5, 12.0)), 0, 36),
    "many tables": (sum(jx.Discrete(row) for row in TABLES), TABLES.mean(1).sum(), TABLES.var(1).sum()),
    "own law": (Laplace(1.0), 0, 2),
}
QUICK = ["normal", "exponential", "bernoulli", "table"]


@jax.jit
def _draw(recipe, tilt, count):
    numbers = jnp.arange(LANES, dtype=np.uint32)
    source = Source(
        Stream(np.ones(2, np.uint32), (numbers, numbers), 0), jnp.tile(tilt[:, None], LANES), np.float64(-2)
    )
    value = for_all_lanes(recipe).total(source, count)
    shared, own = (
        log_ratios(source.draws, jnp.tile(tilt[None, :, None], size), source.log_floor) for size in (1, LANES)
    )
    return value, shared[0], own[0]


@jax.jit
def _both_ratios(draw, *arguments):
    return draw.rung_log_ratio(*arguments), draw.log_ratio(*arguments)


def weighted_draws(law, terms, seed, size=0.4):
    """Sums of `terms` draws under a random tilt, and their weights."""
    with using(np.float64):
        recipe = law._prepare()
        kinds = np.array(layout(recipe, law._observed(), terms)[0])
        signs = np.random.default_rng(seed).choice([-1, 1], len(kinds))
        alternating = signs[0] * (-1) ** np.arange(len(kinds))  # like logits would cancel, and tilt nothing
        tilt = np.where(kinds == LOGIT, alternating, signs) * size / len(kinds) ** 0.5
        tilt = np.where(kinds == LIFT, size, np.where(kinds == SPREAD, tilt / 4, tilt)).astype(np.float32)
        count = np.ones(LANES, bool) if terms == 1 else np.full(LANES, float(terms))
        value, shared, own = map(np.asarray, _draw(recipe, tilt, count))
    np.testing.assert_allclose(shared, own, atol=2e-4)  # the ladder and the policy weigh by different code
    return value, np.exp(-own.astype(float))


def worst_score(value, weights, mean, variance):
    """Of E w = 1 and of the first two moments."""
    z = (value - mean) / variance**0.5
    return max(
        abs(terms.mean()) / (terms.std() / LANES**0.5 + FLOAT32)
        for terms in (weights - 1, weights * z, weights * z * z - 1)
    )


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        (name, n) if name in QUICK and n == 1 else slow(name, n)
        for name in LAWS
        for n in (1, 6)
        if (name, n) != ("many components", 6)
    ],
)
def test_weights_undo_the_tilt(name, terms):
    law, mean, variance = LAWS[name]
    value, weights = weighted_draws(law, terms, 0)
    assert 0.005 < weights.var() < 10
    assert worst_score(value, weights, terms * mean, terms * variance) < SIGMAS


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_the_rungs_of_a_ladder_weigh_a_choice_as_any_tilts_do(seed):
    rng = np.random.default_rng(seed)
    logs = np.where(rng.random((5, 32)) < 0.2, NEVER, -(200 ** rng.random((5, 32))))
    logs[rng.integers(5, size=32), np.arange(32)] = 0
    logs = (logs - np.logaddexp.reduce(logs)).astype(np.float32)
    active, outcomes = rng.random(32) < 0.9, np.argmax((logs > NEVER / 2) * rng.uniform(1, 2, (5, 32)), axis=0)
    draw = ChoiceDraw(None, active, logs, (np.arange(5)[:, None] == outcomes) & active)
    rungs = np.column_stack([rng.uniform(-13, 13, (24, 5)), rng.choice([0, *RUNG_LIFTS], 24)]).astype(np.float32)
    quick, plain = _both_ratios(draw, rungs[..., None], np.float32(-5))
    np.testing.assert_allclose(quick, plain, atol=1e-4)


def test_a_ratio_that_is_a_tenth_off_is_noticed():
    value, weights = weighted_draws(jx.Normal(1.0, 2.0), 1, 0)
    assert worst_score(value, weights**0.9, 1, 4) > SIGMAS


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.lists(st.floats(0.02, 1), min_size=4, max_size=4), st.integers(0, 99), st.floats(0.1, 0.8))
@pytest.mark.slow
def test_any_table_under_any_tilt(masses, seed, size):
    values, chances = np.array([0, 1, 5, 9]), np.array(masses) / sum(masses)
    mean = chances @ values
    assert (
        worst_score(*weighted_draws(jx.Discrete(values, chances), 1, seed, size), mean, chances @ (values - mean) ** 2)
        < SIGMAS
    )


def test_a_lift_draws_an_outcome_rarer_than_the_random_bits():
    value, weights = weighted_draws(jx.Discrete([0, 1, 5, 9], [0.5, 0.5, 1e-20, 0]), 1, 0, size=1.0)
    found = weights * (value == 5) * 1e20
    assert found.std() < 0.02 * LANES**0.5 and abs(found.mean() - 1) < SIGMAS * found.std() / LANES**0.5
    assert not np.any(value == 9)
