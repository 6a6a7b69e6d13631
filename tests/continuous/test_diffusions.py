"""Diffusions against the reflection principle, and the check of their step."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._continuous import scheme
from jaxis._continuous.bridge import Point
from jaxis._numerics.precision import using
from jaxis._sampling.limits import Limits
from jaxis._simulation.clock import Clock
from jaxis._tasks.step_check import Reading, with_step_checked

BROWNIAN = jx.Diffusion(0.0, 0.0, 1.0)


def plain(model, event, paths=40_000):
    return jx.simulate(model, event, jx.proposals.direct(model), 0, paths)


def score(hit, truth):
    return abs(hit.mean() - truth) / np.sqrt(truth * (1 - truth) / len(hit))


@pytest.mark.slow
def test_a_rare_barrier():
    assert_close(jx.estimate(BROWNIAN, jx.Ruin(5, horizon=1.0), 0, rel_error=0.006), 2 * stats.norm.sf(5))


@pytest.mark.slow
@pytest.mark.parametrize("bridged", [True, False], ids=["with crossings", "negative control"])
def test_crossings_between_steps_count(bridged, monkeypatch):
    if not bridged:
        monkeypatch.setattr(scheme, "crossing", lambda margin, volatility, start, end, uniforms: (margin(*end), end))
    price = jx.Diffusion(100.0, lambda x, t: 0.02 * x, lambda x, t: 0.2 * x)
    paths = plain(price, jx.Passage(lambda x, t: 85 - x, until=0.5))
    assert (score(paths.hit, 2 * stats.norm.sf(np.log(100 / 85) / 0.02**0.5)) < SIGMAS) == bridged


@pytest.mark.slow
def test_the_time_and_the_place_of_a_crossing():
    paths = plain(BROWNIAN, jx.Ruin(0.5, horizon=1.0))
    assert np.allclose(paths.sum[paths.hit], 0.5)
    for time in (0.05, 0.3, 0.95):  # none is the end of a step
        assert score(paths.hit & (paths.time <= time), 2 * stats.norm.sf(0.5 / time**0.5)) < SIGMAS


@pytest.mark.slow
def test_claims_without_noise_are_the_classical_risk_process():
    """By the ballot theorem, with no capital the chance to survive is E(1 - claims / premiums)⁺."""
    paths = plain(jx.Diffusion(0.0, -2.0, 0.0, jumps=(1.5, jx.Constant(1.0))), jx.Ruin(1e-9, horizon=3.2))
    counts = np.arange(7)
    assert score(~paths.hit, stats.poisson.pmf(counts, 4.8) @ (1 - counts / 6.4)) < SIGMAS


@pytest.mark.slowest
def test_claims_with_noise():
    """Ruin has the chance Σ C exp(-r u) over the two roots r of ψ (Dufresne and Gerber, 1991).

    Claims cut the steps short, so the variance is small only if a tilt is one drift for steps of any length.
    """
    roots = np.roots([-0.2, 1.4, -1.0])  # of (0.2 r - 1)(2 - r) + 1
    constants = np.linalg.solve([[1, 1], 2 / (2 - roots)], [1, 1])
    model = jx.Diffusion(0.0, -1.0, 0.4**0.5, jumps=(1.0, jx.Exponential(2.0)))
    result = jx.estimate(model, jx.Ruin(25), 0, rel_error=0.006)
    assert_close(result, constants @ np.exp(-25 * roots))
    assert result.relative_variance < 3


@pytest.mark.slow
def test_a_matrix_follows_the_order_of_the_names():
    model = jx.Diffusion({"z": 0.0, "a": 0.0}, {"z": 5.0, "a": 0.0}, np.array([[3.0, 4.0], [0.0, 1.0]]))
    paths = plain(model, jx.Passage(lambda x, t: x["z"] - 5, lambda x, t: -x["z"] - 2.5))
    assert score(paths.hit, np.expm1(-1) / np.expm1(-3)) < SIGMAS


def test_the_scheme_has_weak_order_two():
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)

    def error(h):
        at, fields = Point(jnp.ones(1), 0.0), (lambda x, t: 0.5 * x, lambda x, t: 0.8 * x)
        ends = np.array([scheme.advance(*fields, at, h, jnp.array([z]), additive=False)[0] for z in nodes])
        return abs(weights @ ends**2 / weights.sum() - np.exp(1.64 * h))

    with using(np.float64):
        assert error(0.02) / error(0.01) == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(
    ("slope", "refines", "step", "warns"), [(0, True, 1, 0), (0.1, True, 1 / 16, 0), (0.1, False, 1, 1)]
)
def test_a_step_that_leaves_a_bias_is_refined_or_warned_of(slope, refines, step, warns):
    read = lambda step: Reading(1 + slope * step, 0.01, 1.0, True, False)
    found, check = with_step_checked(
        lambda step, *_: step, read, 1.0, Limits(rel_error=0.01), Clock(), lambda: 1.0, refines=refines
    )
    assert found == step and len(check.warnings) == warns and check.bias == pytest.approx(slope * step)
