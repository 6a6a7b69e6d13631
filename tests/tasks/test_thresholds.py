import exact
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx

NORMAL, CLAIMS = jx.Normal(0.0, 1.0), jx.Exponential(5.0) - jx.Exponential(3.0)


def test_pococks_critical_value():
    event_at = lambda z: jx.Passage(lambda s, n: jnp.abs(s) / jnp.sqrt(n) - z, n1=10)
    found = jx.calibrate(NORMAL, event_at, 0.05, 0, rel_error=0.003)
    assert found.std_error < 0.002 and not found.lattice
    assert abs(found.threshold - 2.555) < SIGMAS * found.std_error + 0.0005  # published to three decimals


@pytest.mark.slow
def test_poisson_maxsprt_critical_value():
    """Watching a Poisson process all the time is watching its arrivals: S_n is the expected count at the nth."""
    ratio = lambda s, n: jnp.where(n > s, s - n + xlogy(n, n / s), 0.0)
    event_at = lambda c: jx.Passage(lambda s, n: jnp.minimum(ratio(s, n) - c, 100 - s), lambda s, n: s - 100)
    found = jx.calibrate(jx.Exponential(1.0), event_at, 0.05, 0, rel_error=0.004)
    assert found.std_error < 0.006
    assert abs(found.threshold - 3.952321) < SIGMAS * found.std_error


def test_capital_for_a_ruin_probability():
    found = jx.calibrate(CLAIMS, jx.Ruin, 1e-12, 0, rel_error=0.002)
    assert found.std_error < 0.0015
    assert abs(found.threshold - np.log(0.6e12) / 2) < SIGMAS * found.std_error


@pytest.mark.parametrize(
    ("scale", "sign"), [(1e-6, 1), (1e5, -1), pytest.param(1e5, 1, marks=pytest.mark.slow), (1.0, -1)]
)
@pytest.mark.slow
def test_threshold_in_any_units_and_either_direction(scale, sign):
    event_at = lambda b: jx.Tail(lambda mu: sign * mu, sign * b, 4)
    found = jx.calibrate(jx.Normal(0.0, scale), event_at, 1e-6, 0)
    assert found.std_error < 0.002 * scale and not found.lattice
    assert abs(found.threshold - sign * scale * stats.norm.isf(1e-6) / 2) < SIGMAS * found.std_error


@pytest.mark.slow
def test_lattice_gives_the_conservative_side_and_its_level():
    found = jx.calibrate(jx.Bernoulli(0.3), lambda k: jx.Tail(lambda mu: 100 * mu, k, 100), 1e-6, 0, rel_error=0.005)
    least = stats.binom.isf(1e-6, 100, 0.3) + 1
    assert (found.threshold, found.std_error, found.lattice) == (least, 0, True)
    assert_close(found.estimate, stats.binom.sf(least - 1, 100, 0.3))


@pytest.mark.slow
def test_unreachable_probability_is_refused():
    with pytest.raises(jx.JaxisError, match="extreme outcome"):
        jx.calibrate(jx.Bernoulli(0.5), lambda b: jx.Tail(lambda mu: mu, b, 5), 1e-4, 0)
    with pytest.raises(jx.JaxisError, match="between 0 and 1"):
        jx.calibrate(NORMAL, jx.Ruin, 5, 0)


@pytest.mark.slow
def test_curve_of_ruin_in_the_order_given():
    levels = np.random.default_rng(0).permutation(np.linspace(1, 20, 12))
    for level, point in zip(levels, jx.curve(CLAIMS, jx.Ruin, levels, 0, rel_error=0.005), strict=True):
        assert_close(point, 0.6 * np.exp(-2 * level))


@pytest.mark.slow
def test_curve_of_a_two_sided_tail():
    thresholds = np.linspace(0.1, 2, 9)
    points = jx.curve(NORMAL, lambda b: jx.Tail(jnp.abs, b, 25), thresholds, 0, rel_error=0.006)
    for b, point in zip(thresholds, points, strict=True):
        assert_close(point, 2 * stats.norm.sf(5 * b))


@pytest.mark.slow
def test_curve_refuses_events_that_are_not_nested():
    with pytest.raises(jx.JaxisError, match="not nested"):
        jx.curve(NORMAL, lambda b: jx.Tail(lambda mu: -jnp.abs(mu - b), -0.1, 25), [0.5, 1.0], 0)


@pytest.mark.slow
def test_threshold_far_from_zero():
    found = jx.calibrate(jx.Normal(1e6, 1.0), lambda b: jx.Tail(lambda mu: mu, b, 4), 1e-6, 0, start=1e6)
    assert found.std_error < 0.002 and abs(found.threshold - 1e6 - stats.norm.isf(1e-6) / 2) < SIGMAS * found.std_error


@pytest.mark.slow
def test_curve_over_horizons():
    points = jx.curve(jx.Discrete([-1, 1], [0.6, 0.4]), lambda n: jx.Ruin(20, horizon=n), [30, 200], 0, rel_error=0.006)
    for horizon, point in zip([30, 200], points, strict=True):
        assert_close(point, exact.iid_passage([-1, 1], [0.6, 0.4], horizon, lambda s, n: s >= 20))
