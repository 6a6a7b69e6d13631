"""The kernel of strides reuses one tape, and writes it only for those who read it."""

import chex
import jax
import numpy as np
import pytest

import jaxis as jx
from jaxis._cross_entropy.exploring import Explorer
from jaxis._draws.draw import log_sum
from jaxis._draws.lanes import inverse_cdf
from jaxis._simulation.problem import Plan, Problem

KEY = np.zeros(2, np.uint32)


@pytest.fixture(scope="module")
def runner():
    problem = Problem(*jx.examples.cusum(horizon=100))
    return problem.stride_runner(Plan(Explorer(problem, KEY).untrained(None, KEY), None))


class Counter:
    turns = 0

    def see(self, paths, fresh, tape):
        self.turns += tape.moved.sum()


def test_watching_sees_every_turn_and_changes_no_path(runner):
    watchers = [Counter(), Counter()]
    watched = runner.batch(KEY, 0, 3000, watchers)
    assert runner._best_turns(watched.position.time.mean()) > runner._best_turns(1)  # so the strides differ too
    plain = runner.batch(KEY, 0, 3000)
    chex.assert_trees_all_equal(watched.position, plain.position)
    np.testing.assert_allclose(watched.choice, plain.choice, rtol=1e-6, atol=1e-5)  # float32 rounds by the lane
    assert sum(one.turns for one in watchers) == np.sum(watched.position.time + runner.driver.draws_start)


def test_a_walk_keeps_the_turns_of_earlier_strides(runner):
    long, short = runner.walk(KEY, 50), runner.walk(KEY, 5)
    chex.assert_trees_all_equal(jax.tree.map(lambda leaf: leaf[:5], long), short)
    assert np.all(np.diff(long.position.time, axis=0) == long.moved[1:]) and long.moved[-1].any()


@pytest.mark.parametrize("outcomes", [2, 24, 64, 65, 256])
def test_a_choice_that_all_lanes_share_inverts_the_distribution(outcomes):
    rng = np.random.default_rng(outcomes)
    chances = np.append(0, rng.integers(0, 4, outcomes - 1) + (np.arange(outcomes - 1) == 0)).astype(np.float32)
    u = ((np.arange(1024) + 0.5) / 1024).astype(np.float32)  # so that every product and sum is exact
    drawn = jax.jit(inverse_cdf)(chances[:, None], u)
    assert np.array_equal(drawn, np.searchsorted(np.cumsum(chances), u * chances.sum(), side="right"))
    assert np.all(chances[drawn] > 0)


def test_a_weighted_sum_is_right_where_the_largest_term_has_the_least_weight():
    rng = np.random.default_rng(0)
    terms = np.sort(rng.normal(size=(8, 500)) * np.geomspace(0.1, 300, 500), axis=0).astype(np.float32)
    weights = np.geomspace(1, 1e-13, 8, dtype=np.float32)[:, None]
    exact = np.logaddexp.reduce(terms + np.log(weights.astype(float)), axis=0)
    np.testing.assert_allclose(jax.jit(log_sum)(terms, weights), exact, rtol=1e-6, atol=4e-6)
