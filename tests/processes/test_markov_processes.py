"""`Process`, and the answers that are not one probability."""

from types import SimpleNamespace

import exact
import jax.numpy as jnp
import numpy as np
import processes
import pytest
import random_processes
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._checks.evidence import Verdict
from jaxis._tasks import hazard

NORMAL, RUIN = jx.Normal(0.0, 1.0), jx.Ruin(5.0, horizon=10)
CUSUM = jx.examples.cusum()[0]
reflect = lambda x, e, n: jnp.maximum(x + e, 0)
REFUSED = [
    (lambda: jx.Process(0.0, jx.Normal([0.0, 0.0], 1.0)), "update must return a state with"),
    (lambda: jx.Process({"a": 0.0, "b": 0.0}, NORMAL, lambda x, e, n: {"a": e}), "update must return .*every part"),
    (lambda: jx.Process(0.0, lambda x, n: x + 1.0), "noise must return a law"),
    (lambda: jx.Process(0.0, NORMAL, lambda x, e, n: x + e if x > 0 else e), "update uses `if`.*jnp.where"),
    (lambda: jx.Process(0.0, lambda x, n: jx.Normal(max(x, 0), 1.0)), "noise uses `if`"),
    (lambda: jx.Process(0.0, 1.0), "noise must be a law"),
    (lambda: jx.Process("empty", NORMAL), "start must hold"),
    (lambda: jx.cgf(CUSUM, 0.1), "proposals.learned"),
    (lambda: jx.approximate(CUSUM, RUIN), "proposals.learned"),
    (lambda: jx.proposals.grid(CUSUM, RUIN), "proposals.learned"),
    (lambda: jx.estimate(CUSUM, RUIN, 0, proposal=jx.proposals.finite(NORMAL, [1.0])), "proposals.learned"),
    (lambda: jx.calibrate(CUSUM, jx.Ruin, 1e-6, 0, run_length=1e6), "one target"),
    (lambda: jx.expectation(CUSUM, RUIN, 3.0, 0), "f must be a function"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED)
def test_error_names_the_function_and_the_remedy(call, message):
    with pytest.raises(jx.JaxisError, match=message):
        call()


@pytest.mark.parametrize(
    ("noise", "update"),
    [
        (lambda x, n: jx.Exponential(2.5 - x), lambda x, e, n: x + 1),
        pytest.param(NORMAL, lambda x, e, n: jnp.where(x < 2.5, x + 1, jnp.log(-x)), marks=pytest.mark.slow),
        pytest.param(NORMAL, lambda x, e, n: x + jnp.ones(3)[n - 1], marks=pytest.mark.slow),
    ],
    ids=["negative rate", "NaN", "short table"],
)
def test_a_step_without_meaning_shows_the_state_and_the_step(noise, update):
    model = jx.Process(0.0, noise, update)
    with pytest.raises(jx.JaxisError, match=r"in step 4 from the state 3\."):
        jx.estimate(model, RUIN, 0, proposal=jx.proposals.direct(model))


def test_whole_numbers_stay_whole_only_while_update_keeps_them_so():
    model = jx.Process({"k": 0, "x": 0, "z": NORMAL}, NORMAL, lambda x, e, n: x | {"k": x["k"] + 1, "x": x["x"] + e})
    paths = jx.simulate(model, jx.Passage(lambda x, n: x["k"] - 3), jx.proposals.direct(model), 0, 20_000)
    assert paths.state["k"].dtype.kind == "i" and (paths.time == 3).all() and not paths.log_weight.any()
    assert stats.kstest(paths.state["x"] / 3**0.5, "norm").pvalue > 1e-4 < stats.kstest(paths.start["z"], "norm").pvalue


LONG = ["cusum_for_ten_thousand_steps", "largest_of_thirty_sensors"]  # minutes each: run scripts/processes.py
SLOWEST = [
    "any_of_two_dozen_charts", "energy_of_thirty_sensors", "branching_population", "reed_frost_outbreak", "table_2",
    "mean_of_thirty_sensors", "record_flood", "claims_at_a_random_rate", "stock_runs_out",
    "fixation_of_a_harmful_allele", "wealth_over_thirty_decades", "oscillator_in_resonance",
]  # fmt: skip
EXACT = [
    pytest.param(name, marks=pytest.mark.slowest if name in SLOWEST else pytest.mark.slow)
    for name in processes.PROCESSES
    if name not in LONG
]


@pytest.mark.parametrize("name", EXACT)
def test_process_with_an_exact_answer(name):
    model, event, truth = processes.PROCESSES[name]()
    assert_close(jx.estimate(model, event, 0, rel_error=0.01), truth, rel_error=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_process(seed, no_tables):
    _, model, event, truth = random_processes.generate(seed)
    assert_close(jx.estimate(model, event, seed, rel_error=0.01), truth, rel_error=0.01)


def assert_mean(found, truth, rel_error=0.0101):
    assert found.warnings == () and found.std_error < rel_error * truth
    assert abs(found.mean - truth) < SIGMAS * found.std_error and found.bias_bound < 0.05 * truth


@pytest.mark.parametrize(
    ("limit", "drift", "start"),
    [
        (20, 0.5, 0),
        (3, -0.5, 0),
        *(pytest.param(*row, marks=pytest.mark.slow) for row in [(18, -0.5, 0), (12, -0.5, 11)]),
    ],
)
def test_run_length_of_a_cusum(limit, drift, start):
    found = jx.run_length(jx.Process(float(start), jx.Normal(drift, 1.0), reflect), jx.Ruin(limit), 0)
    assert_mean(found, exact.mean_passage(*exact.cusum(limit, drift, start)))


@pytest.mark.slowest
def test_run_length_of_a_runs_rule():
    """Two in a row above 4. The state is a count, so the margin has no slope in the noise."""
    rule, p = jx.Process(0.0, NORMAL, lambda x, e, n: (x + 1) * (e > 4)), stats.norm.sf(4)
    assert_mean(jx.run_length(rule, jx.Ruin(2), 0, rel_error=0.005), (1 + p) / p**2, rel_error=0.005)


@pytest.mark.slow
def test_evidence_is_held_to_the_wanted_error_of_a_run_length(monkeypatch):
    def with_evidence_of(variance):
        class Insatiable(Verdict):
            """At a run's own error it always asks for more paths than the run has."""

            times = lambda self, _: self
            paths_needed = lambda self, run: variance / run.rel_error**2
            objection = lambda self, run: "Too few paths." if run.paths < self.paths_needed(run) else None

        monkeypatch.setattr(hazard, "Witnesses", lambda *_: SimpleNamespace(verdict=lambda *_: Insatiable()))
        return jx.run_length(CUSUM, jx.Ruin(12), 0, rel_error=0.02)

    found = with_evidence_of(10)
    assert_mean(found, exact.mean_passage(*exact.cusum(12)), rel_error=0.022)
    assert found.std_error > (10 / found.paths) ** 0.5 * found.mean
    with pytest.warns(jx.JaxisWarning, match="Too few paths"):
        with_evidence_of(1e4)


@pytest.mark.slow
def test_expected_length_of_a_gamblers_game():
    wins = (1.5**5 - 1) / (1.5**15 - 1)
    assert_mean(jx.run_length(jx.Discrete([-1, 1], [0.6, 0.4]), jx.Ruin(10, lower=-5), 0), (5 - 15 * wins) / 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "update",
    [
        lambda x, e, n: x + e + 0.4,
        lambda x, e, n: jnp.maximum(x + e + jnp.where(n > 30_000, -1.0, 0.0), 0),
        lambda x, e, n: jnp.where((e < -5.5) | (x < 0), -1.0, jnp.maximum(x + e, 0)),
    ],
    ids=["drifts away", "changes late", "is rarely switched off"],
)
def test_a_mean_that_the_hazard_cannot_give_is_not_given_as_a_number(update, monkeypatch):
    monkeypatch.setattr(hazard, "_GIVE_UP_FROM", 512)  # the same checks, on windows a quarter as long
    with pytest.warns(jx.JaxisWarning, match="may be infinite"):
        found = jx.run_length(jx.Process(0.0, jx.Normal(-0.5, 1.0), update), jx.Ruin(12), 0, rel_error=0.05)
    assert found.mean == np.inf


@pytest.mark.slowest
def test_limit_for_a_run_length():
    found = jx.calibrate(CUSUM, jx.Ruin, run_length=exact.mean_passage(*exact.cusum(10)), key=0)
    assert found.std_error < 0.015 and abs(found.threshold - 10) < SIGMAS * found.std_error and not found.lattice


def test_deficit_and_time_at_ruin():
    found = jx.expectation(*jx.examples.ruin(50), lambda s, n: jnp.array([s - 50, n]), 0, rel_error=0.005)
    truth = np.array([1.0, 205.0])
    assert np.all(found.std_error <= 0.0051 * truth) and np.all(np.abs(found.value - truth) < SIGMAS * found.std_error)


def test_the_error_of_an_expectation_allows_for_the_ratio():
    tail, truth = jx.Tail(lambda mu: mu, 1.0, 25), 5 * stats.norm.pdf(5) / stats.norm.sf(5)
    results = [jx.expectation(NORMAL, tail, lambda s, n: s, key) for key in range(30)]
    scores = np.array([(found.value - truth) / found.std_error for found in results])
    assert 0.6 < scores.std() < 1.5 and abs(scores.mean()) < SIGMAS / 30**0.5


@pytest.mark.slow
def test_shortfall_of_a_heavy_tail():
    found = jx.expectation(jx.Pareto(3.0, 1.0), jx.Tail(lambda mu: mu, 1000.0, 1), lambda s, n: s, 0, rel_error=0.005)
    assert found.std_error < 8 and abs(found.value - 1500) < SIGMAS * found.std_error


@pytest.mark.slow
def test_derived_answers_for_a_process():
    chance = lambda limit, drift=-0.5: exact.first_passage(*exact.cusum(limit, drift), 60)
    event_at = lambda limit: jx.Ruin(limit, horizon=60)
    for limit, point in zip([10, 12, 14], jx.curve(CUSUM, event_at, [10, 12, 14], 0, rel_error=0.006), strict=True):
        assert_close(point, chance(limit))
    found = jx.calibrate(CUSUM, event_at, chance(13), 0)
    assert found.std_error < 0.015 and abs(found.threshold - 13) < SIGMAS * found.std_error
    slope = jx.sensitivity(lambda drift: jx.Process(0.0, jx.Normal(drift, 1.0), reflect), -0.5, event_at(12), 0)
    truth = np.log(chance(12, -0.499) / chance(12, -0.501)) / 0.002
    assert slope.std_error < 0.011 * truth and abs(slope.gradient - truth) < SIGMAS * slope.std_error
