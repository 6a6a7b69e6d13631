"""The evidence of exploring paths, and the problems that one fixed tilt gets wrong."""

import math
import re
from unittest import mock

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_walks
from problems import Laplace
from scipy import integrate, stats
from support import Careless, assert_close

import jaxis as jx
from jaxis._checks import exploring
from jaxis._checks.evidence import HEAVY, Evidence, Verdict
from jaxis._checks.fan import fan
from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.ruins import log_ruin_bound
from jaxis._sampling import candidates
from jaxis._sampling.limits import Limits
from jaxis._simulation.budget import ExpectedRun, Forecast
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.summary import summarise
from jaxis._splitting.hits import Hits

FAILURES = np.array([[1 - 2e-7, 2e-7, 0], [0.1, 0.9 - 1e-7, 1e-7], [0, 0.1, 0.9]])
DUPLEX = jx.MarkovAdditive(FAILURES, [jx.Constant(k) for k in (0, 0, 1)], initial=0), jx.Ruin(1, horizon=100)
DUPLEX_TRUTH = exact.first_passage(FAILURES[:2, :2], FAILURES[:2, 2], 100)
JUMP = jx.Normal(0, 1) + 1000 * jx.Bernoulli(1e-6), jx.Tail(lambda mu: mu, 4.75, 1)
# The tilts that release 0.1 chose, with which it was wrong and did not warn.
OLD_TILTS = {
    "duplex": (DUPLEX, [12.514877], [1.0]),
    "jump": (JUMP, [0.113263, 0.008469, 0.012474, 0.014943], [0.943, 0.019, 0.019, 0.019]),
}


def evidence_of(log_masses, log_weights):
    hits = Hits(Batch((), (), (), (), np.asarray(log_masses)), np.arange(len(log_masses)))
    return Evidence("paths", hits, np.asarray(log_weights), lambda *_: "")


@pytest.mark.parametrize(("log_weight", "needed"), [(math.log(1e6), 5e6 / 0.1), (math.log(10), 0)])
def test_paths_needed_to_measure_a_heavy_part(log_weight, needed):
    opinion = evidence_of(np.log([1e-9, 0.1, 0.9]), np.array([50, log_weight, 0.0]))
    assert opinion.paths_needed(ExpectedRun(1e4, 0.0, 0.01, 0.0)) == pytest.approx(needed)


def test_a_source_with_no_arrivals_bounds_late_ones_only_if_no_other_timed_any():
    blind = evidence_of([], [])._replace(log_stopped=-1.0)
    seeing = evidence_of([-20.0], [0.0])._replace(log_late=-40.0, log_stopped=-2.0)
    assert Verdict((blind, seeing)).log_late == -40
    assert Verdict((blind, evidence_of([-20.0], [0.0]))).log_late == -1


def test_a_run_does_not_stop_while_its_variance_is_unknown():
    logs, limits = np.zeros(50_000), Limits(rel_error=0.01)
    summary = lambda logs: summarise(logs, np.full(len(logs), HIT), np.ones(len(logs)))
    lopsided = summary(np.append(logs, math.log(400)))
    assert lopsided.relative_variance / lopsided.paths < 0.01**2 < lopsided.rel_error**2 / 4
    assert limits.met(lopsided, 0, 0) is None
    assert limits.met(summary(logs), 0, 0) == "rel_error" and limits.met(summary(logs), 0, 0, least=1e5) is None


@pytest.mark.parametrize("name", [pytest.param("duplex", marks=pytest.mark.slow), "jump"])
def test_the_tilts_of_release_0_1_are_warned_of_on_every_key(name):
    problem, thetas, weights = OLD_TILTS[name]
    for key in range(10):
        with pytest.warns(jx.JaxisWarning) as caught:
            jx.estimate(*problem, key, proposal=jx.proposals.FiniteMixture(thetas, np.log(weights)), paths=100_000)
        assert any(
            "found, with a probability" in (text := str(one.message)) and "Such a path" in text for one in caught
        )


def test_the_skipped_cases_are_only_those_that_were_argued():
    def skips(model, event, theta, log_p):
        plan = Plan(jx.proposals.FiniteMixture([theta], [0.0]), 1000)
        return log_ruin_bound(Geometry(Problem(model, event)), plan) < log_p + HEAVY

    normal, ruin = jx.Normal(0.0, 1.0), jx.examples.ruin(50)
    assert not skips(normal, jx.Tail(lambda mu: mu, 1.0, 25), 1.0, -15) and skips(*ruin, 0.2, math.log(0.8) - 10)
    assert not skips(normal, jx.Crossing(lambda mu: mu, 25.0, looks=[10, 25]), 1.0, -15)
    assert not skips(*ruin, 0.1, math.log(0.8) - 10) and not skips(*JUMP, 0.008, -13)
    assert skips(*dormant()[:2], math.log(7 / 3), 15 * math.log(3 / 7))
    assert not skips(*dormant()[:2], 0.87, 15 * math.log(3 / 7)) and not skips(*DUPLEX, 12.5, math.log(DUPLEX_TRUTH))


@pytest.mark.slow
def test_a_dynamic_tilt_is_judged_as_itself():
    upper = jx.proposals.dynamic(jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25))
    with pytest.warns(jx.JaxisWarning, match="exploring paths found"):
        jx.estimate(jx.Normal(0.0, 1.0), jx.Tail(jnp.abs, 1.0, 25), 0, proposal=upper)


@pytest.mark.slow
def test_the_papers_examples_keep_their_fixed_tilts():
    for problem in (jx.examples.regime_switching(), jx.examples.two_sided_markov(100)):
        assert isinstance(jx.estimate(*problem, 0).proposal, jx.proposals.FiniteMixture)


def dormant(waking=0.002, share=1.0):
    laws, transition = [jx.Constant(0), jx.Discrete([-1, 1], [0.7, 0.3])], [[1 - waking, waking], [1e-6, 1 - 1e-6]]
    return jx.MarkovAdditive(transition, laws, initial=[share, 1 - share]), jx.Ruin(15), (3 / 7) ** 15


@pytest.mark.parametrize("waking", [1e-3, 3e-4])
def test_a_dormant_start_loses_no_late_arrivals(waking):
    """The search's own tilt has a ψ of about 0.002, with which 0.2% or more would go missing."""
    model, event, truth = dormant(waking)
    result = jx.estimate(model, event, 0)
    assert_close(result, truth, rel_error=2e-4)
    assert result.truncation_bound < 1e-5 * truth


@pytest.mark.parametrize("share", [0.3, 0.002])
def test_a_start_that_outsleeps_the_last_step_is_reported(share):
    model, event, truth = dormant(1e-7, share)
    with pytest.warns(jx.JaxisWarning, match="Paths were stopped"):
        result = jx.estimate(model, event, 0)
    assert result.probability < truth < result.probability + result.truncation_bound + 4 * result.std_error


def absorbing():
    transition = FAILURES * [[1], [1], [0]] + np.diag([0, 0, 1])
    return jx.MarkovAdditive(transition, DUPLEX[0].increments, initial=0), DUPLEX[1], DUPLEX_TRUTH


def slow_autoregression():
    level = 7 * np.linalg.norm(np.cumsum(0.95 ** np.arange(20)))
    return jx.Autoregressive(0.95, jx.Normal(0.0, 1.0)), jx.Tail(lambda mu: mu, level / 20, 20), stats.norm.sf(7)


def own_law_with_a_jump():
    tail = integrate.quad(lambda y: stats.gamma.pdf(y, 10) * stats.gamma.sf(30 + y, 10), 0, 80, epsabs=0)[0]
    return Laplace(1.0) + 1000 * jx.Bernoulli(1e-8), jx.Tail(lambda mu: mu, 3, 10), tail + 1e-7


HARD = {
    "duplex": lambda: (*DUPLEX, DUPLEX_TRUTH),
    "jump": lambda: (*JUMP, 1e-6 + stats.norm.sf(4.75)),
    "dormant": dormant,
    "absorbing": absorbing,
    "slow autoregression": slow_autoregression,
    "own law with a jump": own_law_with_a_jump,
}


@pytest.mark.parametrize(
    "name", [name if name == "jump" else pytest.param(name, marks=pytest.mark.slow) for name in HARD]
)
def test_hard_problem(name, no_tables):
    model, event, truth = HARD[name]()
    assert_close(jx.estimate(model, event, 0, rel_error=0.006), truth)


@pytest.mark.slow
def test_what_a_dormant_start_loses_to_max_steps_is_reported():
    model, event, truth = dormant()
    with pytest.warns(jx.JaxisWarning) as caught:
        result = jx.estimate(model, event, 0, max_steps=400)
    assert any("stopped after 400 steps" in str(one.message) for one in caught)
    assert result.probability < 0.6 * truth and result.probability + result.truncation_bound > truth


@pytest.mark.slow
def test_a_users_own_model_can_be_learned():
    class MovingAverage(jx.Model):
        def cgf(self, theta):
            return (1.5 * theta) ** 2 / 2

        def log_eigenfunction(self, state, theta):
            return 0.5 * theta * state

        def start(self, key):
            return 0.0

        def step(self, key, state, theta):
            shock = 1.5 * theta + jax.random.normal(key)
            return shock, shock + 0.5 * state

    model, event = MovingAverage(), jx.Tail(lambda mu: mu, 1.5, 20)
    result = jx.estimate(
        model, event, 0, proposal=jx.proposals.learned(model, event, 0, rel_error=0.006), rel_error=0.006
    )
    assert_close(result, stats.norm.sf(30 / (19 * 1.5**2 + 1) ** 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_random_walk(seed, no_tables):
    _, model, event, truth = random_walks.generate(seed)
    assert_close(jx.estimate(model, event, seed, rel_error=0.01), truth, rel_error=0.01)


@pytest.mark.slow
def test_a_function_may_be_undefined_where_only_exploring_paths_go():
    event = jx.Passage(lambda s, n: jnp.log(s / n) - np.log(10), looks=[1, 2])
    truth = stats.norm.sf(3) + integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.sf(6 - z), -7, 3)[0]
    for model in (jx.Normal(7.0, 1.0), jx.Process(0.0, jx.Normal(7.0, 1.0))):
        assert_close(jx.estimate(model, event, 0, rel_error=0.006), truth)


@pytest.mark.slow
def test_a_careless_sampler_is_noticed_inside_a_process():
    with pytest.warns(jx.JaxisWarning, match="sampler disagrees"):
        jx.estimate(jx.Process(0.0, Careless()), jx.Ruin(10, horizon=5), 0, rel_error=0.05)


@pytest.mark.slow
def test_a_way_in_that_needs_two_draws_at_once():
    model = jx.Process(np.zeros(4), jx.Normal(np.zeros(4), 1.0))
    event = jx.Passage(lambda x, n: jnp.maximum(x[0] - 6, jnp.minimum(x[1] - 4, -x[3] - 4)), n1=1)
    assert_close(jx.estimate(model, event, 0, rel_error=0.005), stats.norm.sf(6) + stats.norm.sf(4) ** 2)


def switching(enter, leave):
    laws = [jx.Normal(0.0, 1.0), jx.Normal(0.3, 1.0)]
    return jx.MarkovAdditive([[1 - enter, enter], [leave, 1 - leave]], laws, initial=0)


@pytest.mark.parametrize(
    ("model", "event", "serves"),
    [
        (jx.Normal(0.0, 1.0), jx.Passage(lambda s, n: s - 50, n1=100), True),
        (jx.Normal(0.0, 1.0), jx.Passage(lambda s, n: s - 50, lambda s, n: -s - 1, n1=100), False),
        (*JUMP, False),
        (jx.Normal(0, 1) + 1000 * jx.Bernoulli(0.5), JUMP[1], False),
        (switching(0.5, 0.5), jx.Tail(lambda mu: mu, 0.7, 100), True),
        (switching(1e-9, 0.01), jx.Tail(lambda mu: mu, 0.55, 100), False),
    ],
)
def test_a_fan_explores_only_nearly_normal_walks_that_never_give_up(model, event, serves):
    assert (fan(Geometry(Problem(model, event)), -15.0, np.random.default_rng(0)) is not None) == serves


def test_a_fan_sees_a_window_that_is_too_narrow_for_the_search():
    event = jx.Tail(lambda mu: (mu > 5) | (jnp.abs(mu + 4) < 0.004), 1, 1)
    for key in range(3):
        with pytest.warns(jx.JaxisWarning) as caught:
            jx.estimate(jx.Normal(0.0, 1.0), event, key, proposal=jx.proposals.FiniteMixture([5.0], [0.0]))
        assert any(
            re.search(r"exploring paths found.* ends at S_n/n = -(4\.|3\.99)", str(one.message)) for one in caught
        )


def test_a_gap_that_a_fan_finds_is_closed_by_atoms_without_training(monkeypatch):
    model, event = jx.Normal(0.0, 1.0), jx.Tail(jnp.abs, 5.0, 1)
    one_side = jx.proposals.FiniteMixture([5.1], [0.0]), Forecast(5.6, 100.0, -14.0, 500.0, stats.norm.logsf(5))
    monkeypatch.setattr(candidates, "design", lambda *_: one_side)
    monkeypatch.setattr(candidates, "shifts", mock.Mock(side_effect=LookupError("shifts were tried")))
    assert_close(jx.estimate(model, event, 0, rel_error=0.006), 2 * stats.norm.sf(5))
    monkeypatch.setattr(candidates, "widen", lambda *_: one_side)  # atoms that leave the gap are not taken for sound
    with pytest.raises(LookupError, match="shifts were tried"):
        jx.estimate(model, event, 0)


def test_an_opinion_is_blind_if_few_paths_or_little_probability_stand_behind_it():
    even, lopsided = np.log(np.full(100, 0.01)), np.log([0.9, *[0.001] * 100])
    resolution = lambda log_masses, log_mean: evidence_of(log_masses, 0 * log_masses).resolution(log_mean)
    assert resolution(even, 0.0) == pytest.approx(0.03, abs=0.001)
    assert resolution(even, 1.0) == pytest.approx(1 - 1.3 / math.e)
    assert resolution(np.zeros(0), 0.0) == 1 and resolution(lopsided, 0.0) > 0.9


@pytest.mark.slow
def test_a_regime_that_is_left_in_the_last_steps(no_tables):
    """The ladder hardly reaches this event, and a fixed tilt forbids leaving the regime, which loses 13%."""
    _, model, event, truth = random_walks.generate(282)
    for key in range(3):
        assert_close(jx.estimate(model, event, key, rel_error=0.006), truth)
        one_batch_of_exploring_paths = mock.patch.object(exploring, "_QUICK", 0)
        with one_batch_of_exploring_paths, pytest.warns(jx.JaxisWarning, match="splitting in time found"):
            jx.estimate(model, event, key, proposal=jx.proposals.FiniteMixture([0.2147], [0.0]), rel_error=0.02)


def test_a_small_unmeasured_part_widens_the_error_if_that_was_allowed():
    verdict = Verdict((evidence_of(np.log(np.full(1000, 1e-3)), np.append(np.full(4, 20.0), np.zeros(996))),))
    run = ExpectedRun(1e5, 0.0, 0.002, 0.0)
    assert 0.006 < verdict.supported_error(run, 0.01) < 0.008 and verdict.supported_error(run, 0.004) == 0.002


def test_a_part_too_small_to_object_to_counts_in_the_error_unless_the_run_would_meet_it():
    masses, run = np.log(np.full(1000, 1e-3)), ExpectedRun(1e6, 0.0, 0.012, 0.0)
    unseen, seen = (Verdict((evidence_of(masses, np.append(np.full(5, log), np.zeros(995))),)) for log in (20.0, 4.0))
    assert unseen.objection(run) is None and unseen.supported_error(run, 0.02) == pytest.approx(0.013)
    assert seen.supported_error(run, 0.02) == 0.012


@pytest.mark.slow
@pytest.mark.parametrize("charged", [True, False])
def test_a_gap_too_small_for_a_warning_is_worth_another_method(charged, monkeypatch):
    """Two fixed tilts leave out a bent way in with 2% of the probability, which at 2% is seldom objected to."""
    monkeypatch.setattr(candidates, "_MOST_PENALTY", candidates._MOST_PENALTY * charged)
    _, model, event, _ = random_walks.generate(4)
    proposals = [jx.estimate(model, event, key, rel_error=0.02).proposal for key in range(10)]
    assert (sum(isinstance(one, jx.proposals.FiniteMixture) for one in proposals) <= 1) == charged
