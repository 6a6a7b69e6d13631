import exact
import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats
from support import assert_close

import jaxis as jx
from jaxis import examples, proposals

NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)


def test_weights_alone_reach_the_least_variance():
    model, event = examples.two_sided_markov(20)
    start = proposals.finite(model, [1.5, 2.7], [0.01, 0.99])
    tuned, history = jx.tune(model, event, start, 0, locations=False)
    variance = lambda weight: exact.table_1_variance(20, start.thetas, [weight, 1 - weight])
    least = optimize.minimize_scalar(variance, bounds=(0.01, 0.999)).fun
    np.testing.assert_array_equal(tuned.thetas, start.thetas)
    assert variance(tuned.weights[0]) < 1.02 * least
    assert history[-1] < history[0] / 10


@pytest.mark.slowest
def test_a_tuned_mixture_beats_the_papers_grid_on_table_2():
    model, event = examples.regime_switching()
    automatic = proposals.auto(model, event, 0)
    start = proposals.FiniteMixture(0.9 * automatic.thetas, automatic.log_weights)
    tuned, _ = jx.tune(model, event, start, 1)
    before, result = (jx.estimate(model, event, 2, proposal=one, paths=1_000_000) for one in (start, tuned))
    assert result.relative_variance < 0.8 * before.relative_variance
    assert len(tuned) <= 256
    assert result.relative_variance <= 0.33
    assert_close(result, 1.35944e-7)
    # Its own paths would not show a rare large weight; those of a flattened grid go everywhere.
    grid = proposals.grid(model, event, spacing=0.3)
    logits = np.append(np.log(tuned.weights), jax.nn.log_softmax(grid.log_weights / 4))
    pilot = jx.simulate(
        model, event, proposals.FiniteMixture(np.vstack([tuned.thetas, grid.thetas]), logits), 3, 100_000
    )
    assert np.exp(jx.log_second_moment(model, tuned, pilot)) / 1.35944e-7**2 < 1.36


def test_objective_matches_the_exact_second_moment_and_its_gradient():
    pilot = jx.simulate(NORMAL, TAIL, proposals.finite(NORMAL, [1.0]), 0, 400_000)
    objective = lambda theta: jx.log_second_moment(NORMAL, proposals.FiniteMixture(theta[None], [0.0]), pilot)
    truth = lambda theta: 25 * theta**2 + stats.norm.logsf(5 + 5 * theta)
    value, slope = jax.jit(jax.value_and_grad(objective))(np.float32(0.8))
    assert value == pytest.approx(truth(0.8), abs=0.02)
    assert slope == pytest.approx((truth(0.8001) - truth(0.7999)) / 2e-4, rel=0.01)


def test_a_harmful_optimiser_returns_the_start():
    start = proposals.finite(NORMAL, [0.9])
    harmed, history = jx.tune(NORMAL, TAIL, start, 0, optimizer=optax.sgd(-0.3), steps=9)
    assert history[2] > history[1] > history[0] and harmed.thetas[0] == pytest.approx(0.9)
    helped, _ = jx.tune(NORMAL, TAIL, start, 0, optimizer=optax.sgd(0.3), steps=9)
    assert helped.thetas[helped.weights.argmax()] == pytest.approx(1.02, abs=0.02)


def test_tuning_keeps_a_region_that_carries_almost_nothing():
    event = jx.Tail(lambda mu: jax.numpy.maximum(mu, -mu / 1.5), 1.0, 25)
    tuned, _ = jx.tune(NORMAL, event, proposals.finite(NORMAL, [1.0, -1.5]), 0, steps=60)
    assert 0.004 < tuned.weights[tuned.thetas < -1].sum() < 0.05  # it starts with half


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(50.0)])
def test_any_optimiser_stays_inside_the_domain(optimizer):
    model, event = jx.Exponential(1.0), jx.Tail(lambda mu: mu, 8.0, 2)
    tuned, _ = jx.tune(model, event, proposals.finite(model, [3.0]), 0, optimizer=optimizer, steps=12)
    variance = lambda theta: stats.gamma.sf(16 * (1 + theta), 2) / ((1 - theta**2) * stats.gamma.sf(16, 2)) ** 2 - 1
    result = jx.estimate(model, event, 1, proposal=tuned, rel_error=0.005)
    assert np.all(tuned.thetas < 1) and result.relative_variance < 0.6 * variance(2 / 3)  # that of the start
    assert_close(result, stats.gamma.sf(16, 2))


def test_compression_keeps_the_variance_low():
    model, event = jx.Normal([0.0, 0.0], 1.0), jx.Tail(lambda mu: mu @ mu, 1.5, 20)
    large = proposals.grid(model, event, spacing=0.03)
    small = proposals.compress(model, event, large, 0)
    before, after = (jx.estimate(model, event, 1, proposal=one, paths=300_000) for one in (large, small))
    assert len(small) < len(large) / 10
    assert after.relative_variance < 1.3 * before.relative_variance
    assert_close(after, stats.chi2.sf(30, 2))
    assert len(proposals.compress(model, event, large, 0, atoms=12)) <= 12


def test_bad_arguments_are_refused():
    with pytest.raises(jx.JaxisError, match="compress"):
        jx.tune(NORMAL, TAIL, proposals.conjugate(NORMAL, TAIL), 0)
    with pytest.raises(jx.JaxisError, match="optax"):
        jx.tune(NORMAL, TAIL, proposals.direct(NORMAL), 0, optimizer="adam")
