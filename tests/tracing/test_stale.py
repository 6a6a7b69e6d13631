"""A user's own model that reads a global gives the answer for the global's value now."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close, compilations

import jaxis as jx

SETTINGS = {"std": 1.0}


class Noise(jx.Law):
    def cgf(self, theta):
        return (SETTINGS["std"] * theta) ** 2 / 2

    def sample(self, key, theta):
        return SETTINGS["std"] ** 2 * theta + SETTINGS["std"] * jax.random.normal(key)


def test_duality_follows_a_global(monkeypatch):
    model = Noise() - 1
    for std in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "std", std)
        assert jx.cgf(model, 1.0) == pytest.approx(std**2 / 2 - 1)
        assert jx.rate(model, 0.0) == pytest.approx(0.5 / std**2)
        assert jx.tilt_for(model, 0.0) == pytest.approx(1 / std**2)
        assert jx.adjustment_coefficient(model) == pytest.approx(2 / std**2)


@pytest.mark.usefixtures("room")
def test_nothing_is_compiled_again_while_the_global_stands():
    jx.cgf(Noise(), 1.0)
    with compilations() as seen:
        jx.cgf(Noise(), 2.0)
    assert seen == []


@pytest.mark.slow
def test_estimates_follow_a_global(monkeypatch):
    model, event = Noise(), jx.Tail(lambda mu: mu, 5.0, 4)
    for std in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "std", std)
        truth = stats.norm.sf(10 / std)
        assert_close(jx.estimate(model, event, 0, rel_error=0.005), truth)
        assert jx.approximate(model, event).probability == pytest.approx(truth, rel=0.05)
        sums = jx.simulate(model, event, jx.proposals.direct(model), 0, 10_000).sum
        assert np.std(sums) == pytest.approx(2 * std, rel=0.03)
