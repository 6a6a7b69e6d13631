"""Fixed tilts in normal scores, on the problems of reliability engineers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_close, score

import jaxis as jx
from jaxis._proposals.scores import ScoreMixture
from jaxis._shifts.design_points import design_points
from jaxis._shifts.normal_laws import fit_laws
from jaxis._simulation.problem import Problem
from jaxis._simulation.score_path import ScorePath

PRODUCT = jx.LogNormal(np.zeros(60), 0.2), jx.LimitState(lambda x: 8 - jnp.log(x).sum())
MEANS = np.array([1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 27.5])
VARIANCES = np.log1p(np.square([0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]))


def standard(size):
    return jx.Normal(np.zeros(size), 1.0)


def two_masses(x):
    """The oscillator of Der Kiureghian and De Stefano."""
    mp, ms, kp, ks, zp, zs, load, capacity = x
    wp, ws = (kp / mp) ** 0.5, (ks / ms) ** 0.5
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
    response = np.pi * load / (4 * zs * ws**3) * coupling * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return capacity - 3 * ks * response**0.5


@pytest.fixture(scope="module")
def product():
    return jx.estimate(*PRODUCT, 0, rel_error=0.006)


def test_a_product_of_lognormals_is_one_shift(product):
    assert_close(product, stats.norm.sf(40 / 60**0.5))
    assert product.method == "fixed tilts" and product.relative_variance < 7
    assert product.reliability_index == pytest.approx(40 / 60**0.5, abs=0.005)
    assert any("subset simulation" in sentence and "% of the probability" in sentence for sentence in product.checks)


def test_the_mixture_is_pure_under_jit(product):
    direct = jx.simulate(*PRODUCT, product.proposal, 1, 300)
    with jax.enable_x64():
        traced = jax.jit(lambda key: jx.simulate(*PRODUCT, product.proposal, key, 300))(1)
        np.testing.assert_allclose(traced.log_weight, direct.log_weight, atol=1e-3)


def test_a_mixture_for_other_scores_is_refused(product):
    with pytest.raises(jx.JaxisError, match="60 normal scores"):
        jx.estimate(PRODUCT[0], jx.Passage(lambda x, n: x.sum() - 300, n1=3), 0, proposal=product.proposal)


def test_the_ratio_is_that_of_the_draws():
    mixture = ScoreMixture((2,), 2, 0, [[3, 0], [0, 0]], [[0.0, 2.0]], [[0.5, 2.0]], np.log([5, 2, 3]))
    paths = jx.simulate(standard(2), jx.LimitState(lambda x: 3 - x.max()), mixture, 0, 1_000_000)
    terms = paths.hit * np.exp(paths.log_weight) / (1 - stats.norm.cdf(3) ** 2)
    error = terms.std() / len(terms) ** 0.5
    assert error < 0.007 and abs(terms.mean() - 1) < SIGMAS * error


def test_every_one_of_many_design_points_is_found_with_its_weight():
    levels = np.linspace(5, 5.5, 200)
    walker = Problem(standard(200), jx.LimitState(lambda x: (levels - x).min())).score_walker(None)
    points, log_weights = design_points(walker, np.zeros((0, 200)), np.random.default_rng(0))
    order, levels = np.argsort(points.argmax(1)), levels + 0.01  # each is aimed that far inside the event
    np.testing.assert_allclose(points[order], np.diag(levels), atol=1e-4)
    np.testing.assert_allclose(
        np.exp(log_weights[order]), stats.norm.sf(levels) / stats.norm.sf(levels).sum(), rtol=1e-3
    )


def test_a_fit_keeps_the_coordinate_that_matters_and_not_the_noise_of_the_rest():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((200, 500))
    z[:, 7] = 5 + rng.exponential(0.2, 200)
    laws = fit_laws(z, np.full(200, 1 / 200), 1.0, 1, rng)
    assert laws.means[0, 7] == pytest.approx(5.2, abs=0.1) and laws.scales[0, 7] < 0.4
    assert np.sum(np.delete(laws.means, 7) ** 2) < 0.3 < np.sum(np.delete(z.mean(0), 7) ** 2) / 5


@pytest.mark.slow
def test_a_curved_limit_state_is_unbiased_over_designs():
    inputs = jx.LogNormal(np.log(MEANS) - VARIANCES / 2, VARIANCES**0.5)
    results = [jx.estimate(inputs, jx.LimitState(two_masses), key) for key in range(12)]
    scores = np.array([score(result, 3.785e-7) for result in results])
    assert not any(result.warnings for result in results)
    assert np.abs(scores).max() < SIGMAS and abs(scores.mean()) * len(scores) ** 0.5 < SIGMAS


@pytest.mark.slow
def test_a_small_box():
    result = jx.estimate(standard(10), jx.LimitState(lambda x: jnp.abs(x - 1).max() - 0.25), 0, rel_error=0.006)
    assert_close(result, (stats.norm.cdf(1.25) - stats.norm.cdf(0.75)) ** 10)


@pytest.mark.slow
def test_a_wide_process_is_one_shift_of_its_whole_path():
    spread = np.eye(60) / 2 + (np.eye(60, k=1) + np.eye(60, k=-1)) / 4
    std = sum(np.sum(np.linalg.matrix_power(spread, k)[17] ** 2) for k in range(20)) ** 0.5
    model = jx.Process(np.zeros(60), standard(60), lambda x, e, n: spread @ x + e)
    result = jx.estimate(model, jx.Passage(lambda x, n: x[17] - 5.5 * std, looks=[20]), 0, rel_error=0.01)
    assert_close(result, stats.norm.sf(5.5), rel_error=0.01)


def test_the_reliability_index_holds_below_the_smallest_float():
    result = jx.estimate(jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 10.0, 25), 0)
    assert result.probability == 0 and result.reliability_index == pytest.approx(50, abs=0.002)


@pytest.mark.slow
@pytest.mark.usefixtures("room")
def test_a_path_with_no_derivative_is_traced_once(monkeypatch):
    claims = jx.Compound(jx.Poisson(2.0), jx.Weibull(0.5, 1.0))
    walker, slope, traced = Problem(claims, jx.Ruin(100, horizon=1)).score_walker(None), ScorePath.slope, []
    monkeypatch.setattr(ScorePath, "slope", lambda *arguments: traced.append(1) or slope(*arguments))
    assert [walker.slopes(np.zeros((3, walker.size))) for _ in range(2)] == [None, None] and len(traced) == 1


@pytest.mark.slow
def test_one_lucky_hit_does_not_steer_every_fit():
    """With few calls, a hit of the wide laws can claim several times the whole probability."""
    inputs = jx.LogNormal(np.log(MEANS) - VARIANCES / 2, VARIANCES**0.5)
    event = jx.LimitState(jx.external(lambda x: two_masses(x.T)))
    for key in range(4):
        result = jx.estimate(inputs, event, key, max_calls=100_000)
        assert_close(result, 3.785e-7, rel_error=0.025)
