import exact
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS

import jaxis as jx
from jaxis import examples


def assert_gradient(gradient, error, truth):
    assert np.all(error < 0.012 * np.abs(truth))
    assert np.all(np.abs(gradient - truth) < SIGMAS * error)


def test_gaussian_tail():
    found = jx.sensitivity(lambda p: jx.Normal(**p), {"mean": 0.0, "std": 1.0}, jx.Tail(lambda mu: mu, 1.0, 25), 0)
    hazard = stats.norm.pdf(5) / stats.norm.sf(5)
    for name in ("mean", "std"):
        assert_gradient(found.gradient[name], found.std_error[name], 5 * hazard)


def test_exponential_ruin():
    found = jx.sensitivity(lambda p: jx.Exponential(p[0]) - jx.Exponential(p[1]), [5.0, 3.0], jx.Ruin(10.0), 0)
    assert_gradient(found.gradient, found.std_error, np.array([-1 / 5 - 10, 1 / 3 + 10]))


def test_transition_probability():
    model, event = examples.two_sided_markov(20)
    chain = lambda p: exact.CHAIN + (p - 0.5) * np.outer([1, 0, 0], [1, -1, 0])
    found = jx.sensitivity(lambda p: jx.MarkovAdditive(chain(p), model.increments), 0.5, event, 0)
    truth = np.log(exact.table_1(20, chain(0.5001)) / exact.table_1(20, chain(0.4999))) / 2e-4
    assert_gradient(found.gradient, found.std_error, truth)


@pytest.mark.slow
def test_parameter_that_moves_the_support_of_a_continuous_law():
    found = jx.sensitivity(lambda c: jx.Exponential(1.0) + c, 0.5, jx.Tail(lambda mu: mu, 3.5, 10), 0)
    assert_gradient(found.gradient, found.std_error, 10 * stats.gamma.pdf(30, 10) / stats.gamma.sf(30, 10))


@pytest.mark.slow
def test_parameter_that_moves_a_lattice_is_refused():
    with pytest.raises(jx.JaxisError, match="step function"):
        jx.sensitivity(lambda c: jx.Poisson(1.0) - c, 1.5, jx.Tail(lambda mu: mu, 1.0, 20), 0)


@pytest.mark.slow
def test_parameters_that_are_not_free_are_refused():
    with pytest.raises(jx.JaxisError, match="free parameters"):
        jx.sensitivity(lambda p: jx.Discrete([0, 1], p), jnp.array([0.5, 0.5]), jx.Tail(lambda mu: mu, 0.9, 20), 0)


@pytest.mark.parametrize(("mean", "std"), [(1e-7, 1.0), (1e6, 0.01)])
def test_the_step_does_not_depend_on_the_size_of_the_parameter(mean, std):
    found = jx.sensitivity(lambda m: jx.Normal(m, std), mean, jx.Tail(lambda mu: mu, mean + std, 25), 0)
    assert_gradient(found.gradient, found.std_error, 5 / std * stats.norm.pdf(5) / stats.norm.sf(5))


@pytest.mark.slow
def test_parameter_near_the_end_of_its_range():
    found = jx.sensitivity(jx.Bernoulli, 1 - 1e-8, jx.Tail(lambda mu: -mu, -0.98, 100), 0)
    assert_gradient(found.gradient, found.std_error, -2e8)
