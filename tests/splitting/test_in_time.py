"""Splitting in time: the ensemble that explores, and the families that estimate."""

import exact
import jax
import numpy as np
import pytest
import random_processes
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SIGMAS, assert_close, score

import jaxis as jx
from jaxis._draws.draw import SHIFT, SPREAD
from jaxis._numerics import loops
from jaxis._numerics.precision import using
from jaxis._simulation import family_runner
from jaxis._simulation.families import offspring
from jaxis._simulation.particles import TIME
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import RUNNING
from jaxis._splitting import genealogy
from jaxis._splitting.allocation import allocate
from jaxis._splitting.generation import resample
from jaxis._splitting.in_time import plain_ensemble, plain_tries
from jaxis._splitting.island import roots, stepper

MODEL, EVENT = jx.examples.cusum(7, horizon=16)
TRUTH = exact.first_passage(*exact.cusum(7), 16)


@pytest.fixture(scope="module")
def result():
    return jx.estimate(MODEL, EVENT, 0, method="splitting", rel_error=0.006)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.01, 30))
def test_copies_keep_the_mean_weight(wanted):
    copies, log_factors = offspring(np.full(10_000, wanted), (np.arange(10_000) + 0.5) / 10_000)
    assert np.mean(copies * np.exp(log_factors)) == pytest.approx(1, rel=0.01)
    assert 0.5 < copies.mean() / wanted < 2


@pytest.mark.parametrize("lanes", [64, 12])
def test_systematic_copies_keep_the_mean_weight_and_fit_their_lanes(lanes):
    wanted = np.pad([0.0, 0.01, 0.3, 0.6, 1.9, 2.5, 7.2, 20.0], (0, lanes - 8))
    with using(np.float64):
        parents, filled, log_factors = map(np.asarray, jax.vmap(resample, (None, 0))(wanted, np.arange(2**16) / 2**16))
    weights = filled * np.exp(np.take_along_axis(log_factors, parents, 1))
    np.testing.assert_allclose(np.bincount(parents.ravel(), weights.ravel(), lanes) / 2**16, wanted > 0, atol=1e-9)


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_rare_state_gets_its_share_of_particles_with_no_slope_towards_it(accelerator):
    states, weights = np.append(np.zeros(999), [1, 5]), np.append(np.full(999, 1e-3), [1e-9, 0])
    with using(np.float64), loops.shaped_for(accelerator):
        shares = np.asarray(jax.jit(allocate)(weights, np.array([0 * states - 1, 0 * states, states]), 0.0))
    assert shares[-2:] == pytest.approx([0.5, 0])


@pytest.mark.slow
def test_an_ensemble_is_unbiased_and_so_is_its_sample_of_traced_hits():
    problem, ratios = Problem(MODEL, EVENT), []
    for key in range(100):
        ensemble = plain_ensemble(problem, None, np.array([0, key], np.uint32))
        ratios.append(np.exp([ensemble.hits.log_total, ensemble.traced.log_total]) / TRUTH)
    errors = np.std(ratios, axis=0) / len(ratios) ** 0.5
    assert np.all(errors < 0.01) and np.all(abs(np.mean(ratios, axis=0) - 1) < SIGMAS * errors)


@pytest.mark.slow
def test_tries_and_copies_do_not_move_the_total_weight():
    runner = Problem(*jx.examples.cusum(1e3)).particle_runner(plain_tries((SHIFT, SPREAD), 0.1), None)
    step, population, gaps = stepper(runner, np.ones(2, np.uint32), 0), roots(runner), []
    total = lambda of: np.exp(np.asarray(of.log_weight))[np.asarray(of.position.status) == RUNNING].sum()
    for age, uniform in enumerate(np.random.default_rng(0).random(30)):
        population = (outcome := step(population, age, 4, [uniform, -50.0])).children
        gaps.append(total(outcome.moved) - 1)
        assert total(population) == pytest.approx(1, abs=1e-9)
    assert np.std(gaps) > 1e-3  # which would else add up


@pytest.mark.slow
def test_a_genealogy_leads_from_each_hit_to_a_root_however_often_it_is_pruned(monkeypatch):
    whole = plain_ensemble(Problem(MODEL, EVENT), None, np.ones(2, np.uint32))
    monkeypatch.setattr(genealogy, "_SLACK", 0)
    tree = plain_ensemble(Problem(MODEL, EVENT), None, np.ones(2, np.uint32)).genealogy
    jax.tree.map(np.testing.assert_array_equal, tree, whole.genealogy)
    strides, later = tree.strides, tree.strides.parents >= 0
    np.testing.assert_array_equal(strides.start.time[later], strides.features[TIME, strides.parents[later]])
    durations = tree.along_lines(strides.features[TIME] - strides.start.time)
    np.testing.assert_array_equal(durations, whole.traced.ends.position.time + 1)
    masses = np.exp(whole.traced.log_masses)
    assert tree.credits(masses)[~later].sum() == pytest.approx(masses.sum())


@pytest.mark.slow
def test_families_give_the_exact_value(result):
    assert_close(result, TRUTH)
    assert result.method == "splitting" and "splitting in time" in str(result.proposal)


@pytest.mark.slow
def test_negative_control_copies_that_keep_too_much_weight(result, monkeypatch):
    def careless(wanted, uniforms):
        copies, log_factors = offspring(wanted, uniforms)
        return copies, 0.98 * log_factors

    monkeypatch.setattr(family_runner, "offspring", careless)
    assert score(jx.estimate(MODEL, EVENT, 1, proposal=result.proposal, rel_error=0.01), TRUTH) > SIGMAS


@pytest.mark.slow
def test_a_family_does_not_depend_on_the_others_in_its_batch(result):
    runner, key = Problem(MODEL, EVENT).runner(Plan(result.proposal, None)), np.ones(2, np.uint32)
    whole, part = runner.batch(key, 0, 3000), runner.batch(key, 1000, 500)
    hit = part.position.status == 1
    assert hit.sum() > 10
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a[1000:1500][hit], b[hit]),
        (whole.position, whole.log_weight),
        (part.position, part.log_weight),
    )


@pytest.mark.parametrize(
    "method", [pytest.param("auto", marks=pytest.mark.slowest), pytest.param("splitting", marks=pytest.mark.slow)]
)
def test_a_flat_margin_with_rare_outcomes(method, no_tables):
    _, model, event, truth = random_processes.generate(530801909)
    for key in range(2):
        assert_close(jx.estimate(model, event, key, method=method, rel_error=0.015), truth, rel_error=0.015)


def test_a_method_is_honoured_or_refused():
    with pytest.raises(jx.JaxisError, match="'auto', 'tilts' or 'splitting'"):
        jx.estimate(MODEL, EVENT, 0, method="subset")
    with pytest.raises(jx.JaxisError, match="A proposal fixes the method"):
        jx.estimate(MODEL, EVENT, 0, method="splitting", proposal=jx.proposals.direct(MODEL))


@pytest.mark.slow
def test_splitting_is_refused_under_jit(result):
    with pytest.raises(jx.JaxisError, match="cannot run under jit"):
        jax.jit(lambda key: jx.simulate(MODEL, EVENT, result.proposal, key, 10))(0)


@pytest.mark.slow
def test_particles_at_rest_do_not_lengthen_the_strides():
    """A burst of errors must be copied at every step, and is soon outnumbered by those that have ended."""
    bursts = jx.MarkovAdditive([[1 - 1e-12, 1e-12], [0.9, 0.1]], [jx.Constant(0), jx.Constant(1)], initial=0)
    problem, truth = Problem(bursts, jx.Passage(lambda s, n: s - 12, looks=[400])), (400 - 11) * 1e-12 * 0.1**11
    hits = plain_ensemble(problem, None, np.zeros(2, np.uint32)).grow(100).hits
    assert hits.effective > 50 and abs(np.exp(hits.log_total) / truth - 1) < SIGMAS / hits.effective**0.5
