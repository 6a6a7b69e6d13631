"""Pilots are unbiased, so one that finds more probability than a later one shows that the later one missed a way in."""

import functools
import math
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import jaxis as jx
from jaxis._checks.witnesses import Witnesses
from jaxis._sampling import candidates, choice, methods
from jaxis._sampling.limits import Limits
from jaxis._simulation.budget import Budget, ExpectedRun, Forecast, log_lower_bound
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import EXPIRED, HIT
from jaxis._simulation.summary import summarise_blocks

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
    assert (
        max(log_lower_bound(pilot.log_mean, pilot.support) for pilot in pilots)
        < 0
        < max(pilot.log_mean for pilot in pilots)
    )


def test_a_sound_pilot_contradicts_one_that_misses_half():
    whole, again, half = (forecast_of(np.random.default_rng(k).random(4000) * mean) for k, mean in enumerate([2, 2, 1]))
    assert half.falls_short_of(whole) and not again.falls_short_of(whole)


@pytest.mark.slow
def test_a_walk_that_fixed_tilts_fail_gets_a_table():
    model, event, truth = two_rare_outcomes_or_a_long_run()
    assert_close(result := jx.estimate(model, event, 0), truth)
    assert "table" in repr(result.proposal)


@pytest.mark.slowest
def test_hits_that_hold_no_probability_do_not_mislead_the_design(no_tables):
    model, event, truth = two_rare_outcomes_or_a_long_run()
    for key in range(4):
        assert_close(jx.estimate(model, event, key, rel_error=0.01), truth, rel_error=0.01)


def test_a_cheaper_candidate_that_misses_what_another_found_is_not_chosen():
    whole = candidates.Candidate(None, Forecast(5.0, 100.0, 0.0, 500.0, -15.0), is_sound=True)
    cheap = whole._replace(expected=whole.expected._replace(cost=1.0))
    part = cheap._replace(expected=cheap.expected._replace(log_mean=-16.0))
    better = functools.partial(choice._better, budget=Budget(0.02))
    assert better(whole, part) is better(part, whole) is whole and better(whole, cheap) is cheap
    assert better(whole, cheap._replace(penalty=1e9)) is whole


@pytest.mark.slow
def test_a_run_that_finds_less_than_a_witness_is_contradicted():
    """Splitting has no weights to judge, and these levels lead only to the lesser side."""
    model = jx.Normal(0.0, 1.0)
    lesser = jx.estimate(model, jx.Tail(lambda mu: -mu, 4.0, 1), 0, method="splitting", rel_error=0.05).proposal
    event = jx.Tail(lambda mu: jnp.where(jnp.abs(mu - 3.3) < 0.1, 1.0, -mu - 4), 0.0, 1)
    verdict = Witnesses(Problem(model, event), np.zeros(2, np.uint32)).verdict(
        Plan(lesser, None), forecast_of(np.full(9, 3e-5))
    )
    assert "has missed a way into the event" in verdict.doubt(ExpectedRun(1e4, math.log(3.2e-5), 0.02, 0.0))
    assert verdict.doubt(ExpectedRun(1e4, math.log(3.2e-5 + 3.5e-4), 0.02, 0.0)) is None


def test_a_count_of_paths_does_not_favour_the_method_with_the_cheapest_path():
    witnesses = Witnesses(Problem(*jx.examples.cusum()), np.zeros(2, np.uint32))
    first = lambda budget: min(methods.further_methods(witnesses, budget, False), key=lambda method: method.guess)
    assert not first(Budget(None, paths=1000)).splits and first(Budget(0.2)).splits


@pytest.mark.parametrize("needed", np.array([1e5, 4e5, 1e7, 1e9]))
def test_a_plan_is_sound_only_if_its_run_would_take_the_paths_that_the_evidence_asks_for(needed):
    verdict = mock.Mock(log_exact=None, log_late=-math.inf, paths_needed=lambda *_: needed, doubt=lambda _: None)
    witnesses, plan = mock.Mock(verdict=lambda *_, **__: verdict), Plan(None, None)
    found = candidates.judged(witnesses, Budget(0.01), plan, Forecast(2.0, 30.0, 0.0, 500.0, -12.0))
    (seen,) = summarise_blocks(np.zeros(24_000), np.tile([EXPIRED, EXPIRED, HIT], 8000), np.ones(24_000, int), 24_000)
    goes_on = Limits(rel_error=0.01).met(seen, 0, 0, needed) is None
    assert found.is_sound is goes_on == (needed < 1e6)
