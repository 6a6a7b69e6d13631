"""Steady states, mean real times and totals, and runs that are cut short."""

import math

import exact
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS

import jaxis as jx
from jaxis._long_run import survey
from jaxis._tasks import averaging, hazard

pytestmark = pytest.mark.slow


def queue(load, start=0):
    return jx.JumpProcess(start, [1, -1], lambda x: [load, 1.0 * (x > 0)])


def assert_near(value, result, truth, rel_error):
    assert result.warnings == () and result.stop_reason == "rel_error"
    assert result.std_error <= 1.1 * rel_error * truth and abs(value - truth) < SIGMAS * result.std_error


@pytest.mark.parametrize("level", [15, 1], ids=["by cycles", "by plain chains"])
def test_a_queue_in_the_long_run(level):
    found = jx.steady_state(queue(0.3), lambda x: x - level, 0, rel_error=0.007)
    assert_near(found.probability, found, 0.3**level, 0.007)


def test_an_overloaded_queue_has_no_steady_state(monkeypatch):
    monkeypatch.setattr(survey, "_LONGEST_WINDOW", 2048)
    with pytest.warns(jx.JaxisWarning, match="no steady state"):
        found = jx.steady_state(queue(1.02), lambda x: x - 15, 0)
    assert math.isnan(found.probability) and found.stop_reason == "unsettled"


def trap(leaving, sign):
    table = np.array([[1, 0], [1e-12, 1], [0, leaving]])
    return jx.steady_state(jx.JumpProcess(0, [1, -1], lambda x: table[x]), lambda x: sign * (x - 0.5), 0)


@pytest.mark.parametrize("sign", [1, -1], ids=["inside", "outside"])
@pytest.mark.parametrize(("leaving", "reason"), [(0.0, "all rates are 0"), (1e-15, "slow to leave")])
def test_a_trap_that_plain_chains_never_meet_is_found(leaving, reason, sign):
    with pytest.warns(jx.JaxisWarning, match=reason):
        trap(leaving, sign)


def test_a_rare_state_that_is_soon_left_is_no_trap():
    found = trap(1.0, -1)
    assert_near(found.probability, found, 0.5, 0.01)


@pytest.mark.parametrize(("start", "level"), [(0, 3), (10, 12)], ids=["soon", "from a head start"])
def test_a_mean_time(start, level):
    found = jx.run_length(queue(0.3, start), jx.Ruin(level), 0, rel_error=0.007)
    rates = exact.birth_and_death(lambda x: 0.3, lambda x: 1, level)
    assert_near(found.mean, found, exact.mean_time(rates, start), 0.007)


@pytest.mark.slowest
def test_the_level_for_a_mean_time():
    times = [exact.mean_time(exact.birth_and_death(lambda x: 0.05, lambda x: 1, level), 0) for level in (4, 5)]
    found = jx.calibrate(queue(0.05), jx.Ruin, run_length=math.sqrt(np.prod(times)), key=0, rel_error=0.01, start=4.5)
    assert (found.threshold, found.lattice, found.std_error) == (5, True, 0)
    assert_near(found.run_length, found.estimate, times[1], 0.01)


def test_a_mean_time_within_a_horizon():
    found = jx.run_length(queue(0.3), jx.Ruin(1, horizon=2.5), 0)
    assert_near(found.mean, found, -math.expm1(-0.75) / 0.3, 0.01)


def test_a_bit_error_rate_is_a_total_with_no_warning():
    noise, errs = jx.Normal(np.zeros(8), 1.0), jx.Passage(lambda s, n: s.max() - 4.5, n1=1)
    found = jx.expectation(noise, errs, lambda s, n: jnp.mean(s >= 4.5, dtype=float), 0)
    truth = stats.norm.sf(4.5)
    assert found.warnings == () and found.total_std_error < 0.011 * truth
    assert abs(found.total - truth) < SIGMAS * found.total_std_error


def interrupt(monkeypatch, owner, name, after):
    original, calls = getattr(owner, name), []

    def call(*arguments, **options):
        calls.append(None)
        if len(calls) == after + 1:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, call)


def test_an_interrupted_expectation_returns_what_it_has(monkeypatch):
    interrupt(monkeypatch, averaging.Averager, "draw", 1)
    found = jx.expectation(jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25), lambda s, n: s, 0, rel_error=1e-3)
    assert found.stop_reason == "interrupted" and found.value == pytest.approx(25.93, abs=0.2)


def test_a_run_length_that_is_cut_short_is_not_called_infinite(monkeypatch):
    interrupt(monkeypatch, hazard, "train", 0)
    with pytest.warns(jx.JaxisWarning, match="was stopped") as caught:
        found = jx.run_length(jx.examples.cusum()[0], jx.Ruin(20), 0)
    assert found.stop_reason == "interrupted" and found.std_error == math.inf
    assert "infinite" not in str(caught[0].message)
