"""A process that ages leaves the event behind and comes back to it, long after its first arrivals have faded."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._simulation.approach import Approach
from jaxis._simulation.problem import Problem
from jaxis._splitting.horizon import past_returns


def walk(drift):
    return jx.Process(0.0, jx.Normal(0.0, 1.0), lambda x, e, n: x + e + drift(n))


WORN = walk(lambda n: jnp.where(n > 600, 0.5, -0.5))  # it is sure to reach 20, at about step 1,240


@pytest.mark.parametrize(
    ("model", "event", "last"),
    [
        (WORN, jx.Ruin(20), 4096),
        (WORN, jx.Passage(lambda x, n: x > 20), 4096),
        (walk(lambda n: 4.7e-5 * n - 0.5), jx.Ruin(20, horizon=20_000), None),  # it ends 4.4 deviations short
        (walk(lambda n: -0.5), jx.Ruin(20), 256),
        (walk(lambda n: -0.5 - 2 * jnp.sin(n / 80)), jx.Ruin(20), 1024),  # it turns back each year, ever further off
        (jx.examples.cusum(30)[0], jx.Ruin(30), 256),
    ],
    ids=["sure", "boolean", "rare", "leaves", "seasonal", "stationary"],
)
def test_paths_are_followed_until_they_no_longer_return(model, event, last):
    assert past_returns(Problem(model, event), 256) == last


@pytest.mark.parametrize("law", ["normal", "exponential", "pareto", "poisson"])
def test_peaks_of_one_law_are_no_return_but_a_slow_rise_is(law):
    rng = np.random.default_rng(0)
    for _ in range(20):
        noise = getattr(rng, law)(1.0, size=(512, 64))
        assert not Approach(noise - 1e9, True).returns_after(256)
    assert Approach(rng.normal(np.linspace(-20, -10, 512)[:, None], size=(512, 64)), True).returns_after(2**16)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_late_way_in_is_counted(method):
    result = jx.estimate(WORN, jx.Ruin(20), 0, rel_error=0.02, method=method)
    assert abs(result.probability - 1) <= SIGMAS * result.std_error < 0.1 and not result.warnings


def chance_of_reaching(level, drifts, width=0.05):
    """The density of the undecided walks is carried on a grid, whose top edge is the level."""
    grid, offsets = np.arange(level - width / 2, -500, -width)[::-1], width * np.arange(-200, 201)
    masses, total = width * stats.norm.pdf(grid - drifts[0]), 0.0
    for drift in drifts[1:]:
        total += masses[-200:] @ stats.norm.sf(level - grid[-200:] - drift)
        masses = np.convolve(masses, width * stats.norm.pdf(offsets - drift), "same")
    return total


@pytest.mark.slowest
def test_a_rare_second_wave_is_counted():
    drift = lambda n: jnp.where((n > 600) & (n <= 900), 0.5, -0.5)
    truth = chance_of_reaching(20, np.asarray(drift(np.arange(1, 1500))))
    assert truth > 5 * chance_of_reaching(20, np.full(600, -0.5))
    assert_close(jx.estimate(walk(drift), jx.Ruin(20), 0, rel_error=0.03), truth, rel_error=0.03)


@pytest.mark.slow
def test_paths_that_are_stopped_before_it_are_warned_about():
    with pytest.warns(jx.JaxisWarning, match="may still happen later"):
        result = jx.estimate(WORN, jx.Ruin(20), 0, rel_error=0.05, max_steps=256)
    assert result.probability < 1e-8 and result.truncation_bound > 0.5
