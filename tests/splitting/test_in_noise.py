"""Splitting in the noise, and the wide laws that explore beside it."""

import functools
import itertools
import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_close, score

import jaxis as jx
from jaxis._proposals.scores import SplittingInScores
from jaxis._simulation import clock as clock_module
from jaxis._simulation import score_runners
from jaxis._simulation.clock import Clock, Overdue
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.summary import Summary
from jaxis._splitting import subset
from jaxis._splitting.hits import effective_clans
from jaxis._splitting.in_noise import LOG_NEGLIGIBLE, Noise
from jaxis._splitting.subset import CHILDREN

KEY = np.ones(2, np.uint32)


def standard(size):
    return jx.Normal(np.zeros(size), 1.0)


def test_a_run_is_unbiased():
    result = jx.estimate(standard(3), jx.LimitState(lambda x: 5 - x.sum()), 0, method="splitting", rel_error=0.006)
    assert_close(result, stats.norm.sf(5 / 3**0.5))
    assert result.method == "splitting"


@pytest.mark.slowest
def test_a_boolean_event_is_reached_by_narrowing_a_wide_law():
    event = jx.Passage(lambda x, n: x.sum() > 8, n1=1)
    result = jx.estimate(standard(3), event, 0, method="splitting", rel_error=0.02)
    assert_close(result, stats.norm.sf(8 / 3**0.5), rel_error=0.02)
    assert result.proposal.widens


@pytest.mark.parametrize(("ridge", "fewest", "most"), [(0, 2, 2), (10, 6, 16)])
def test_chains_make_more_moves_where_they_mix_slowly(ridge, fewest, most):
    problem = Problem(standard(3), jx.LimitState(lambda x: 4 + ridge * jnp.abs(x[1]) - x[0]))
    assert all(fewest <= Noise(problem, KEY + k, None).splitting().moves <= most for k in range(3))


@pytest.mark.slow
def test_those_moves_keep_the_families_of_a_narrow_ridge_small(tmp_path):
    model, event = standard(3), jx.LimitState(lambda x: 4 + 10 * jnp.abs(x[1]) - x[0])
    truth = stats.halfnorm.expect(lambda t: stats.norm.sf(4 + 10 * t), ub=1, epsabs=1e-14)
    result = jx.estimate(model, event, 0, method="splitting", rel_error=0.015)
    assert_close(result, truth, rel_error=0.015)
    jx.proposals.save(result.proposal, tmp_path / "plan.json")
    assert jx.proposals.load(tmp_path / "plan.json").moves == result.proposal.moves
    hasty = Problem(model, event).runner(Plan(result.proposal._replace(moves=2), None))
    summary = functools.reduce(Summary.merge, hasty.summaries(KEY, 0, 500_000))
    assert summary.relative_variance > 4 * result.relative_variance


def crowded(levels):
    """Levels so close that nearly every state passes the next, though each has seven children."""
    return SplittingInScores((3,), 3, 0, False, np.linspace(-1.5, -0.1, levels), [0.5] * levels, [7] * levels)


def test_families_that_outgrow_their_plan_are_thinned_without_bias(monkeypatch):
    monkeypatch.setattr(score_runners, "MOST_MEMBERS", 8)
    runner = Problem(standard(3), jx.LimitState(lambda x: 1 - x[0])).runner(Plan(crowded(8), None))
    summary = functools.reduce(Summary.merge, runner.summaries(KEY, 0, 20_000))
    assert summary.rel_error < 0.01
    assert abs(math.expm1(summary.log_mean - stats.norm.logsf(1))) < SIGMAS * summary.rel_error
    assert runner.walked < 2 * 8 * 7 * 8 * summary.paths  # unthinned, a family would make a million moves


def test_a_batch_of_many_short_calls_is_abandoned_once_time_is_up(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(clock_module, "time", SimpleNamespace(monotonic=lambda: next(ticks) / 10))
    problem = Problem(standard(3), jx.LimitState(lambda x: 1 - x[0]), clock=Clock(1.0))
    with pytest.raises(Overdue, match="a batch of splitting"):
        problem.runner(Plan(crowded(8), None)).batch(KEY, 0, 4)


def test_a_path_that_must_not_give_up_has_a_slope_back_into_the_band():
    event = jx.Passage(lambda s, n: n - 3.0, lambda s, n: jnp.abs(s) - 1, n1=3)
    points = (
        Problem(jx.Normal(0.0, 1.0), event)
        .score_walker(None)
        .walk(np.array([[0.5, 0, 9], [0.5, 0.75, 0], [0.5, 1, 0]]))
    )
    assert points.heights.tolist() == [0, -0.25, -0.5] and points.walked.position.time.tolist() == [3, 2, 2]


@pytest.mark.slow
def test_levels_have_fewer_chains_once_time_runs_short():
    def climb(hours_spent):
        clock = Clock(10 * 3600)
        clock.began -= 3600 * hours_spent
        noise = Noise(Problem(standard(200), jx.LimitState(lambda x: 4 - x.sum() / 200**0.5), clock=clock), KEY, None)
        hits = noise.by_margin.hits
        assert abs(hits.log_total - stats.norm.logsf(4)) < SIGMAS / hits.effective**0.5
        return noise.walker.walked

    assert climb(6) < climb(0) / 2


def test_a_dear_margin_has_fewer_chains_than_a_block_once_time_runs_short(monkeypatch):
    def points_a_level(compile_seconds):
        monkeypatch.setattr(subset, "_COMPILE_SECONDS", compile_seconds)
        clock = Clock(10 * 3600)
        clock.began -= 6 * 3600
        noise = Noise(Problem(standard(3), jx.LimitState(lambda x: 8 - x.sum()), clock=clock), KEY, None)
        hits = noise.by_margin.hits
        assert abs(hits.log_total - stats.norm.logsf(8 / 3**0.5)) < SIGMAS / hits.effective**0.5
        return noise.walker.walked / len(noise.by_margin.levels)

    assert points_a_level(0.0) < points_a_level(math.inf) / 4


def test_narrow_blocks_give_the_same_points():
    walker = Problem(standard(3), jx.LimitState(lambda x: 5 - x.sum())).score_walker(None)
    wide = walker.fresh(KEY, np.arange(500, dtype=np.uint64), False)
    walker.narrow()
    assert walker.fewest_lanes < 500 < walker.lanes
    np.testing.assert_allclose(walker.fresh(KEY, np.arange(500, dtype=np.uint64), False).heights, wide.heights)


@pytest.mark.slow
def test_a_climb_ends_once_it_can_find_only_a_negligible_probability():
    """Few moves stay inside a thin slab, so a narrowing law would creep for hundreds of levels."""
    slab = jx.LimitState(lambda x: jnp.abs(x.sum() / 100**0.5 - 3.5) - 1e-3)
    noise = Noise(Problem(standard(100), slab), KEY, None)
    log_least = noise.by_margin.hits.log_total + LOG_NEGLIGIBLE
    assert noise.has_slope and not len(noise.by_width.hits.clans)
    assert len(noise.by_width.levels) < 2 * -log_least / math.log(CHILDREN)


@pytest.mark.parametrize(
    ("margin", "has_slope"),
    [
        (lambda x: x[0] - 3.6, True),
        (lambda x: x[0] > 1, True),  # so likely that plain points show every way in
        (lambda x: x[0] > 3.6, False),
        (lambda x: jnp.where(x[0] > 3.6, x[1] - 2, -100.0), False),  # the luck comes first, and a slope after it
    ],
)
def test_a_few_lucky_points_on_a_plateau_are_no_slope(margin, has_slope):
    problem = Problem(standard(3), jx.Passage(lambda x, n: margin(x), n1=1))
    searches = [Noise(problem, KEY + k, None) for k in range(3)]
    arrived = [noise for noise in searches if len(noise.by_margin.hits.clans)]
    assert arrived and all(noise.has_slope == has_slope for noise in arrived)
    assert ("the particles of a narrowing law" in arrived[0].sources()) != has_slope


@pytest.mark.slowest
def test_a_run_is_unbiased_on_keys_with_a_lucky_hit():
    """About one plain point of the first level hits, so some keys plan from a fluke and others from none."""
    event, truth = jx.Passage(lambda x, n: x[0] > 4, n1=1), stats.norm.sf(4)
    results = [jx.estimate(standard(3), event, key, method="splitting", rel_error=0.04) for key in range(30)]
    errors = [score(result, truth) for result in results]
    assert not any(result.warnings for result in results)
    assert np.max(np.abs(errors)) < SIGMAS and abs(np.mean(errors)) < SIGMAS / len(errors) ** 0.5


def test_wide_laws_are_unbiased_and_thinning_keeps_them_so():
    problem = Problem(standard(3), jx.LimitState(lambda x: 5 - x.sum()))
    totals = [math.exp(Noise(problem, KEY + k, None).wide.log_total) / stats.norm.sf(5 / 3**0.5) for k in range(12)]
    error = np.std(totals, ddof=1) / len(totals) ** 0.5
    assert error < 0.01 and abs(np.mean(totals) - 1) < SIGMAS * error


def test_hits_of_one_clan_count_as_one():
    assert (
        effective_clans(np.zeros(6), np.array([7, 7, 7, 9, 9, 9])) == 2
        and effective_clans(np.zeros(0), np.zeros(0)) == 0
    )
