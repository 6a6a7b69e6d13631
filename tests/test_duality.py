import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis as jx

CHAIN, SWITCHING = jx.examples.two_sided_markov()[0], jx.examples.regime_switching()[0]


@pytest.mark.slow
def test_example_1_as_printed():
    thetas = [jx.tilt_for(CHAIN, mu) for mu in (1.5, 2.7)]
    np.testing.assert_allclose(thetas, [-0.507741, 0.815971], atol=1e-6)
    np.testing.assert_allclose([jx.rate(CHAIN, mu) for mu in (1.5, 2.7)], [0.120492, 0.250546], atol=1e-6)
    np.testing.assert_allclose([np.exp(jx.cgf(CHAIN, theta)) for theta in thetas], [0.413912, 7.046809], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "mu"), [(SWITCHING, [0.9, -0.4, 0.2]), (jx.NormalMoments(0.0, 1.0), [1.0, 4.0])], ids=["chain", "law"]
)
@pytest.mark.slow
def test_derivatives_of_the_rate(model, mu):
    with jax.enable_x64():
        mu, theta = np.array(mu), jx.tilt_for(model, mu)
        hessian, gradient = jax.jit(jax.jacfwd(lambda x: (jax.grad(jx.rate, 1)(model, x),) * 2, has_aux=True))(mu)
        curvature = jax.jit(jax.hessian(jx.cgf, 1))(model, theta)
        np.testing.assert_allclose(gradient, theta, rtol=1e-9)
        np.testing.assert_allclose(hessian, np.linalg.inv(curvature), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("function", "point"), [(jx.cgf, 0.6), (jx.rate, 2.6), (jx.tilt_for, 2.6)])
def test_gradient_in_the_transition_matrix(function, point):
    direction = np.array([[1.0, -1, 0], [0.5, 0, -0.5], [0, 2, -2]])
    value = lambda transition: function(jx.MarkovAdditive(transition, CHAIN.increments), point)
    with jax.enable_x64():
        slope = np.sum(np.asarray(jax.jit(jax.grad(value))(exact.CHAIN)) * direction)
    difference = (value(exact.CHAIN + 1e-6 * direction) - value(exact.CHAIN - 1e-6 * direction)) / 2e-6
    assert slope == pytest.approx(difference, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_perron_root_of_random_sparse_and_periodic_chains(seed):
    rng = np.random.default_rng(seed)
    weights = np.roll(np.eye(5), 1, axis=1) + (seed % 3 > 0) * (rng.random((5, 5)) < 0.3) * rng.random((5, 5)) ** 6
    transition, steps, theta = weights / weights.sum(1, keepdims=True), rng.normal(size=5), 3 * rng.normal()
    model = jx.MarkovAdditive(transition, [jx.Constant(step) for step in steps])
    kernel, r = transition * np.exp(theta * steps), jx.eigenfunction(model, theta)
    np.testing.assert_allclose(kernel @ r, np.exp(jx.cgf(model, theta)) * r, rtol=1e-10)
    assert np.all(r > 0) and r.mean() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(12))
def test_tilt_for_inverts_the_gradient_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    shape, rate, poisson, ratio = 10 ** rng.uniform([-2, -6, -9, -4], [2, 6, 8, 4])
    assert jx.tilt_for(jx.Gamma(shape, rate), ratio * shape / rate) == pytest.approx(rate * (1 - 1 / ratio), rel=1e-7)
    assert jx.tilt_for(jx.Poisson(poisson), ratio * poisson) == pytest.approx(np.log(ratio), rel=1e-7)


def test_rate_inside_on_and_outside_the_range_under_vmap():
    rates = jax.jit(jax.vmap(jx.rate, (None, 0)))(CHAIN, jnp.array([2.7, 3.0, 3.1, -50.0]))
    np.testing.assert_allclose(rates, [0.250546, np.log(2), np.inf, np.inf], atol=1e-4)
    assert jx.rate(jx.Exponential(1.0), -1.0) == jx.rate(jx.Exponential(1.0), 0.0) == np.inf
    assert jx.rate(jx.Normal(0.0, 1.0), 1e9) == pytest.approx(5e17)
    assert jx.rate(jx.MultivariateNormal([0, 0], np.ones((2, 2))), [1.0, 2.0]) == np.inf


def test_a_failed_solve_raises_or_is_nan():
    with pytest.raises(jx.JaxisError, match="No tilt has the mean"):
        jx.tilt_for(jx.Bernoulli(0.5), 2.0)
    assert np.isnan(jax.jit(jx.tilt_for)(jx.Bernoulli(0.5), 2.0))
    with pytest.raises(jx.JaxisError, match="no adjustment coefficient"):
        jx.adjustment_coefficient(jx.Normal(1.0, 1.0))


def test_adjustment_coefficient_and_its_gradient():
    root = lambda mean: jx.adjustment_coefficient(jx.Normal(mean, 2.0))
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(root))(-1.0), [0.5, -0.5], rtol=1e-5)
