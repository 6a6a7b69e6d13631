"""The parts of the design, one by one, on normal steps: there ψ = |θ|²/2, and a point's cost is n|θ|²/2."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import SIGMAS

import jaxis as jx
from jaxis._deviations import descent, search
from jaxis._deviations.geometry import Geometry
from jaxis._deviations.lundberg import on_level_zero
from jaxis._deviations.rate_function import RateFunction
from jaxis._mixtures import cover, fit
from jaxis._mixtures.forecasting import forecast
from jaxis._mixtures.mixtures import blend
from jaxis._mixtures.pilot import Ends, run_pilot
from jaxis._mixtures.ratios import log_ratio
from jaxis._simulation.problem import Problem
from jaxis.proposals import FiniteMixture

NORMAL, PLANE = jx.Normal(0.0, 1.0), jx.Normal([0.0, 0.0], 1.0)
KEY = np.zeros(2, np.uint32)


@pytest.fixture(scope="module")
def tail():
    return Geometry(Problem(NORMAL, jx.Tail(lambda mu: mu, 1.0, 25)))


@pytest.fixture(scope="module")
def two_sided():
    return Geometry(Problem(NORMAL, jx.Tail(lambda mu: jnp.maximum(mu, -mu / 1.05), 1.0, 25)))


@pytest.fixture(scope="module")
def circle():
    return Geometry(Problem(PLANE, jx.Tail(lambda mu: mu @ mu, 1.5, 20)))


def visit(geometry, thetas, time):
    thetas = np.array(thetas, float)
    return geometry.lines.visit(thetas, np.full(len(thetas), time), np.ones(len(thetas), bool))


def tail_variance(theta):
    """The relative variance of a path for `tail` under one tilt."""
    return np.exp(25 * theta**2 + stats.norm.logsf(5 + 5 * theta) - 2 * stats.norm.logsf(5)) - 1


@pytest.mark.parametrize(
    ("root", "rank"),
    [([[1, 0, 0], [2, 1, 0], [0, -1, 3]], 3), ([[1e-6, 0, 0], [1, 1, 0], [0, 0, 1e7]], 3), ([[1], [2], [0]], 1)],
    ids=["correlated", "units far apart", "singular"],
)
def test_whitening_gives_the_mean_and_the_roots_of_the_covariance(root, rank):
    root = np.array(root, float)
    mean, cov = root.sum(1), root @ root.T
    rate_function = RateFunction(jx.MultivariateNormal(mean, cov))
    assert rate_function.rank == rank
    np.testing.assert_allclose(rate_function.mean, mean, rtol=1e-12)
    np.testing.assert_allclose(rate_function.basis.T @ cov @ rate_function.basis, np.eye(rank), atol=1e-8)
    np.testing.assert_allclose(rate_function.basis.T @ rate_function.axes, np.eye(rank), atol=1e-8)


def test_the_rate_the_curvature_and_the_edge_of_the_domain():
    rate_function = RateFunction(jx.Exponential(2.0))
    _, means, rates = rate_function.moments(np.array([[1.0], [2.5]]))
    assert (means[0, 0], rates[0], rates[1]) == pytest.approx((1, 1 - np.log(2), np.inf))
    assert rate_function.curvature(np.array([[1.0]]))[0] == pytest.approx(rate_function.basis**2, rel=1e-4)
    assert rate_function.reach(np.ones((1, 1)), 1e5) @ rate_function.basis.T == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("start", [0.2, 3.0], ids=["outside", "inside"])
def test_a_slide_ends_just_inside_the_boundary(tail, start):
    points, t = visit(tail, [[start]], 25), np.array([start])
    end = descent.slide(tail.lines, points, np.zeros((1, 1)), np.ones((1, 1)), t, t / 8, points.time, trials=12)
    assert 1 <= end.theta[0, 0] < 1.001


def test_descent_finds_the_cheapest_direction_and_time():
    """The boundary a'S = 10 + n/2, with |a| = 1, is cheapest at n = 20 and θ = a, where it costs 10."""
    a = np.array([0.6, 0.8])
    geometry = Geometry(Problem(PLANE, jx.Passage(lambda s, n: s @ a - 10 - n / 2, n1=1000)))
    starts, pinned = visit(geometry, [[3, 0], [-0.1, 0.1], [0, 3]], 200), np.array([False, False, True])
    for _ in range(2):  # as for the dominating points: a second start resets the steps
        starts, _ = descent.descend(geometry.lines, starts, pinned, np.random.default_rng(0), 1e-6, 200)
    ends = starts
    np.testing.assert_allclose(ends.cost, [10, 10, 110**2 / 400], rtol=2e-3)
    np.testing.assert_allclose(ends.theta, [a, a, 0.55 * a], atol=0.06)
    assert ends.time[2] == 200 and np.all(ends.margin >= 0)


def test_the_survey_finds_both_sides_and_their_costs(two_sided):
    found = two_sided.survey
    left = found.minima.theta[:, 0] < 0
    assert found.floor == pytest.approx(12.5, abs=0.05) and found.held_out.size == 0
    assert found.minima.cost[left].min() == pytest.approx(12.5 * 1.05**2, abs=0.05)


def test_a_point_is_new_only_if_the_old_tilts_would_not_visit_it(two_sided):
    old, new = visit(two_sided, [[1.0]], 25), visit(two_sided, [[1.1], [-1.05]], 25)
    assert search._novelty(new, old, 12.5) == 0.5


@pytest.mark.parametrize(
    ("slope", "horizon", "stands_still"), [(0.0, None, True), (0.0, 1000, True), (0.0, 30, False), (0.01, None, False)]
)
def test_a_tilt_moves_to_the_root_of_psi_only_if_the_boundary_stands_still(slope, horizon, stands_still):
    geometry = Geometry(Problem(jx.Normal(-0.5, 1.0), jx.Passage(lambda s, n: s - 10 - slope * n, n1=horizon)))
    moved = on_level_zero(geometry.lines, visit(geometry, [[1.1]], 20))
    assert moved.theta[0, 0] == pytest.approx(1.0 if stands_still else 1.1, abs=1e-12)


def test_a_cover_bounds_the_weight_all_round_a_circle(circle):
    angles = np.linspace(0, 2 * np.pi, 360)
    points = visit(circle, 1.5**0.5 * np.column_stack([np.cos(angles), np.sin(angles)]), 20)
    least_ratio = lambda chosen: np.exp(points.exponents(points.theta[chosen], points.psi[chosen]) - 15).sum(0).min()
    chosen = cover.cover(points, 15.0, 100)
    assert len(chosen) < 25 and least_ratio(chosen) > np.exp(-1.5)
    assert least_ratio(np.delete(chosen, [3, 4])) < np.exp(-1.5)


def test_a_forgotten_side_is_suspected_and_patched(two_sided):
    one, points, typical = FiniteMixture([1.0], [0.0]), two_sided.survey.points, -13.5
    assert cover.suspects(two_sided, one, points, typical).theta[0, 0] == pytest.approx(-1.05, abs=0.1)
    patched = cover.patch(two_sided, one, typical)
    assert 0.01 < patched.weights[patched.thetas < 0].sum() < 0.1
    assert cover.suspects(two_sided, FiniteMixture([1.0, -1.05], [0.0, -1.0]), points, typical).size == 0


def test_the_ratio_on_the_host_is_the_kernels(two_sided):
    mixture = FiniteMixture([1.0, -1.05, 0.2], [0.0, -1.0, -3.0])
    pilot = run_pilot(two_sided, mixture, KEY)
    np.testing.assert_allclose(log_ratio(two_sided, mixture, pilot.ends), -pilot.log_weight, atol=1e-4)
    assert log_ratio(two_sided, FiniteMixture([1.0], [0.0]), Ends(np.array([[30.0]]), np.array([25]))) == 17.5


@pytest.mark.parametrize("theta", [0.8, 1.2])
def test_a_forecast_gives_the_variance_of_a_tilt_that_was_not_run(tail, theta):
    pilot = run_pilot(tail, FiniteMixture([1.0], [0.0]), KEY, 200_000)
    expected = forecast(tail, FiniteMixture([theta], [0.0]), pilot, 1)
    error = (1 + tail_variance(theta)) / np.sqrt(expected.support)
    assert (
        error < 0.01 * tail_variance(theta) and abs(expected.relative_variance - tail_variance(theta)) < SIGMAS * error
    )


def test_a_fit_moves_a_tilt_to_the_least_variance(tail):
    start = FiniteMixture([0.7], [0.0])
    hits = run_pilot(tail, start, KEY, 50_000).hits
    least = optimize.minimize_scalar(tail_variance, bounds=(0.5, 1.5)).fun
    assert tail_variance(0.7) > 4 * least and tail_variance(fit.fit(tail, start, hits, 20).thetas[0]) < 1.01 * least


def test_a_fit_weighs_each_side_by_its_probability_and_drops_an_idle_atom(two_sided):
    start = FiniteMixture([1.0, -1.05, 0.0], [0.0, 2.0, 0.0])
    fitted = fit.fit(two_sided, start, run_pilot(two_sided, start, KEY, 200_000).hits, 20, locations=False)
    np.testing.assert_array_equal(fitted.thetas, [1.0, -1.05])
    # For parts that do not overlap, the best weights are as the square roots of their second moments.
    roots = np.exp((np.array([5, 5.25]) ** 2 + stats.norm.logsf([10, 10.5])) / 2)
    np.testing.assert_allclose(fitted.weights, roots / roots.sum(), atol=0.01)


def test_new_atoms_go_where_the_weights_are_large(two_sided):
    hits = run_pilot(two_sided, FiniteMixture([1.0, -1.05], [0.0, 0.0]), KEY).hits
    grown = fit.grow(two_sided, FiniteMixture([1.0, -0.3], [0.0, 0.0]), hits, 4)
    assert len(grown) == 6 and np.all(grown.thetas[2:] < -0.85)


def test_thinning_keeps_one_atom_of_each_cluster_with_its_weight(tail):
    thetas = np.repeat([-2.0, 1.0, 3.0], [5, 10, 25]) + np.linspace(0, 0.01, 40)
    thinned = fit.thin(tail, FiniteMixture(thetas, np.zeros(40)), 3, np.random.default_rng(0))
    order = np.argsort(thinned.thetas)
    np.testing.assert_allclose(thinned.thetas[order], [-2, 1, 3], atol=0.011)
    np.testing.assert_allclose(thinned.weights[order], np.array([5, 10, 25]) / 40)


def test_a_blend_joins_equal_atoms():
    blended = blend((0.8, FiniteMixture([1.0, 2.0], np.log([3, 1]))), (0.2, FiniteMixture([2.0], [5.0])))
    np.testing.assert_allclose([blended.thetas, blended.weights], [[1, 2], [0.6, 0.4]])
