import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS

import jaxis as jx
from jaxis import regeneration

CHAIN, AT_ZERO = jx.examples.two_sided_markov()[0], regeneration.at_state(0)
AR = jx.Autoregressive(0.5, jx.Normal(0.0, 1.0))
MASS = 2 * stats.norm.sf(0.5)


def sample_nu(key):
    """From |x| <= 1 the next state has a density of at least N(|y| + 0.5), whose mass is MASS."""
    size, sign = jax.random.split(key)
    state = (jax.random.truncated_normal(size, 0.5, jnp.inf) - 0.5) * jax.random.rademacher(sign, ())
    return state, state


def chance(x, y, increment):
    return (jnp.abs(x) <= 1) * jnp.exp(((y - x / 2) ** 2 - (jnp.abs(y) + 0.5) ** 2) / 2)


SMALL_SET = regeneration.Minorization(sample_nu, chance, with_increment=True)


def assert_measures(found, truth):
    assert found.std_error < 0.01 * abs(truth)
    assert abs(found.value - truth) < SIGMAS * found.std_error


def test_example_1():
    theta = -0.507741
    r = jx.eigenfunction(CHAIN, theta)
    values, vectors = np.linalg.eig((exact.CHAIN * np.exp(theta * np.arange(1, 4))).T)
    left = vectors[:, values.real.argmax()].real
    assert_measures(regeneration.cgf(CHAIN, AT_ZERO, theta, 0), np.log(0.413912))
    assert_measures(regeneration.eigenfunction(CHAIN, AT_ZERO, theta, 2, 0), r[2] / r[0])
    assert_measures(regeneration.eigenmeasure_mass(CHAIN, AT_ZERO, theta, 0), left.sum() / left[0])


@pytest.mark.slow
def test_continuous_state_chain():
    theta = 0.08  # then ψ = 2θ² and r(x) is proportional to exp(θx)
    scale = (
        np.exp(2 * theta**2)
        * (np.exp(-theta) * stats.norm.sf(0.5 - 2 * theta) + np.exp(theta) * stats.norm.sf(0.5 + 2 * theta))
        / MASS
    )
    assert_measures(regeneration.cgf(AR, SMALL_SET, 0.15, 0, 450_000), 2 * 0.15**2)
    assert_measures(regeneration.eigenfunction(AR, SMALL_SET, theta, 3.0, 0), np.exp(3 * theta) / scale)


@pytest.mark.parametrize(("model", "minorization", "theta"), [(CHAIN, AT_ZERO, -0.3), (AR, SMALL_SET, 0.15)])
@pytest.mark.slow
def test_modified_martingale_keeps_its_mean(model, minorization, theta):
    values = regeneration.martingale(model, minorization, theta, jx.Ruin(3.0), 0, steps=12, paths=200_000)
    changes = values[:, 1:] - values[:, :1]
    errors = changes.std(0) / np.sqrt(len(values))
    assert errors.max() < 0.005
    assert np.all(np.abs(changes.mean(0)) < SIGMAS * errors)
    assert np.mean(values[:, -1] == values[:, -2]) > 0.3  # frozen at U


def test_heavy_tailed_cycles_are_warned_of():
    with pytest.warns(jx.JaxisWarning, match="tail index"):
        regeneration.cgf(CHAIN, AT_ZERO, 1.5, 0)


def test_moment_conditions():
    assert regeneration.check_moments(CHAIN, AT_ZERO, -0.1, 0, start=1).plausible
    # Staying in the top state gains 3θ - ζ a step at a cost of log 2, which four times θ = 0.816 outruns.
    report = regeneration.check_moments(CHAIN, AT_ZERO, 0.816, 0)
    assert report.checks[0].verdict == "doubtful" and "not proof" in str(report)


def test_drift_conditions():
    arguments = lambda x: jnp.abs(x) <= 4, np.linspace(-12, 12, 13), 0
    assert regeneration.check_drift(AR, SMALL_SET, 0.1, 0.02, lambda x: jnp.cosh(x / 2), *arguments).plausible
    assert regeneration.check_drift(AR, SMALL_SET, 0.1, 0.02, lambda x: 1.0, *arguments).checks[0].verdict == "doubtful"


@pytest.mark.parametrize(
    ("minorization", "message"),
    [
        (regeneration.Minorization(lambda key: sample_nu(key)[0], chance), "with_increment"),
        (regeneration.Minorization(sample_nu, lambda x, y, xi: 0.3, True), "still depends"),
        (regeneration.Minorization(lambda key: (0.0, 0.0), chance, True), "law that sample draws"),
        (regeneration.Minorization(sample_nu, lambda *step: 2 * chance(*step), True), r"left \[0, 1\]"),
    ],
)
def test_a_wrong_minorization_is_refused(minorization, message):
    with pytest.raises(jx.JaxisError, match=message):
        regeneration.simulate_cycles(AR, minorization, 0, 10_000)


class StepsOnly(jx.Model):
    """A chain with no cgf, which leaves state 0 once in 1e9 steps and gains 1 for each step in state 1."""

    def start(self, key):
        return 0

    def step(self, key, state, theta):
        entered = jnp.where(jax.random.uniform(key) < jnp.where(state == 0, 1e-9, 0.9), 1, 0)
        return entered, 1.0 * entered


@pytest.mark.parametrize("std", [0.0, 1.0])
def test_cycles_that_miss_a_rare_state_are_warned_of(std):
    model = jx.MarkovAdditive([[1 - 1e-9, 1e-9], [0.1, 0.9]], [jx.Normal(0.0, std), jx.Normal(1.0, std)])
    with pytest.warns(jx.JaxisWarning, match="miss a rare state"):
        regeneration.cgf(model, AT_ZERO, 0.5, 0, 10_000)
    assert not regeneration.check_moments(model, AT_ZERO, 0.5, 0, 10_000).plausible


def test_an_error_of_zero_needs_a_proof_or_a_warning():
    for measure in (regeneration.cgf, regeneration.eigenmeasure_mass):
        with pytest.warns(jx.JaxisWarning, match="gave the same term"):
            measure(StepsOnly(), AT_ZERO, 0.5, 0, 1000)
    assert regeneration.cgf(StepsOnly(), AT_ZERO, 0.0, 0, 1000) == regeneration.Measurement(0.0, 0.0, ())


def test_a_model_without_tilts_is_refused():
    with pytest.raises(jx.JaxisError, match=r"regeneration\.cgf needs"):
        regeneration.cgf(jx.Autoregressive(0.5, jx.Pareto(3.0, 1.0)), SMALL_SET, 0.1, 0)
