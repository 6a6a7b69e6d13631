"""Pilots are unbiased, so one that finds more probability than a later one shows that the later one missed a way in."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import jaxis as jx
from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy import training
from jaxis._sampling import choice
from jaxis._simulation.budget import Forecast
from jaxis._simulation.problem import Problem

TRANSITION = np.array(
    [
        [0.216, 0.115, 0.669, 2e-13],
        [0.546, 0.353, 0.101, 1e-13],
        [0.223, 0.32, 0.457, 2e-14],
        [0.418, 0.335, 0.2463, 7e-4],
    ]
)
LAWS = [
    ([-3, 0, 3, 12], [0.53, 0.308, 0.162, 5e-13]),
    ([2, -2, 1], [0.32, 0.21, 0.47]),
    ([-1, 0, -2], [0.385, 0.3, 0.315]),
    ([-2, -1, 0, 58], [0.493, 0.162, 0.345, 5e-13]),
]


def two_rare_outcomes_or_a_long_run():
    """Exploring paths arrive by entering state 3 and jumping. A run of usual steps is 1e12 times likelier."""
    law, bounds, truth = np.zeros((4, 1200)), {4: 26, 11: 34, 18: 39}, 0.0
    law[0, 60] = 1
    for n in range(1, 19):
        entered = TRANSITION.T @ law
        law = np.array([sum(p * np.roll(entered[y], x) for x, p in zip(*LAWS[y], strict=True)) for y in range(4)])
        if n in bounds:
            truth += law[:, 60 + bounds[n] :].sum()
            law[:, 60 + bounds[n] :] = 0
    model = jx.MarkovAdditive(TRANSITION, [jx.Discrete(*one) for one in LAWS], initial=0)
    return model, jx.Passage(lambda s, n: s - bounds[n], looks=list(bounds)), truth


def forecast_of(weights):
    support = np.sum(weights**2) ** 2 / np.sum(weights**4)
    return Forecast(0.0, 0.0, 0.0, support, math.log(weights.mean()))


@pytest.mark.parametrize("spread", [0.3, 2.0, 5.0])
def test_a_lower_bound_holds_however_heavy_the_weights(spread):
    rng = np.random.default_rng(0)
    pilots = [forecast_of(rng.lognormal(-(spread**2) / 2, spread, 1000)) for _ in range(2000)]
    assert max(pilot.log_least for pilot in pilots) < 0 < max(pilot.log_mean for pilot in pilots)


def test_a_sound_pilot_contradicts_one_that_misses_half():
    whole, again, half = (forecast_of(np.random.default_rng(k).random(4000) * mean) for k, mean in enumerate([2, 2, 1]))
    assert half.falls_short_of(whole.log_least) and not again.falls_short_of(whole.log_least)


@pytest.mark.slow
def test_training_climbs_past_hits_that_hold_no_probability(monkeypatch):
    (model, event, truth), misled, choose = two_rare_outcomes_or_a_long_run(), [], training.choose_target
    monkeypatch.setattr(training, "choose_target", lambda *a, **k: misled.append(k["misled"]) or choose(*a, **k))
    for key in range(10):  # most keys mislead it; which ones depends on the machine's rounding
        assert_close(jx.estimate(model, event, key, rel_error=0.02), truth, rel_error=0.02)
        if any(misled):
            break
    assert any(misled)


def misguided(monkeypatch):
    """A two-sided tail, whose training sees only the lesser side, and whose dearer proposal looks the better."""
    model, train = jx.Normal(0.0, 1.0), training.train
    lesser = Witnesses(Problem(model, jx.Tail(lambda mu: -mu, 6.0, 1)), np.zeros(2, np.uint32))

    def one_sided(explorer, key, budget, *, log_least, **_):
        trained = train(lesser.explorer, key, budget)
        return trained._replace(tilts=trained.tilts.exploring(0.0), log_least=log_least)

    monkeypatch.setattr("jaxis._checks.witnesses.train", one_sided)
    monkeypatch.setattr(choice, "_training_may_pay", lambda *_: True)
    monkeypatch.setattr(choice, "_work", lambda budget, expected, opinions, log_mean: -expected.cost)
    return model, jx.Tail(lambda mu: jnp.maximum(mu - 5, -mu - 6), 0.0, 1), 2.8665157e-7 + 9.8658765e-10


@pytest.mark.slow
def test_a_policy_that_misses_what_fixed_tilts_found_is_not_chosen(monkeypatch):
    model, event, truth = misguided(monkeypatch)
    result = jx.estimate(model, event, 0, rel_error=0.006)
    assert isinstance(result.proposal, jx.proposals.FiniteMixture)
    assert_close(result, truth)


@pytest.mark.slow
def test_negative_control_if_it_is_chosen_the_run_is_contradicted(monkeypatch):
    model, event, truth = misguided(monkeypatch)
    monkeypatch.setattr(Forecast, "falls_short_of", lambda *_: False)
    with pytest.warns(jx.JaxisWarning) as caught:
        result = jx.estimate(model, event, 0, paths=8160)
    assert result.probability < truth / 10 and any("A pilot run showed" in str(one.message) for one in caught)
