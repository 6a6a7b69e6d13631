"""A ruin with long paths stops after a few hundred, but only where a bound shows that no weight is heavy."""

import math

import numpy as np
import pytest
from support import assert_close

import jaxis as jx
from jaxis._simulation.budget import FIRST_ROUND, SHORT_ROUND

CAPITAL, PREMIUM = 500.0, 1.03
ROOT = 1 - 1 / PREMIUM  # of ψ
TRUTH = math.exp(-ROOT * CAPITAL) / PREMIUM


def test_heavy_traffic_takes_few_paths():
    result = jx.estimate(*jx.examples.ruin(CAPITAL, PREMIUM), 0)
    assert result.paths == SHORT_ROUND
    assert_close(result, TRUTH)


@pytest.mark.slow
def test_heavy_traffic_under_a_chain_takes_few_paths():
    """Steps of ±1 reach a level by way of each one below, so the law of the state on arrival is a matrix power."""
    transition, up, level = np.array([[0.7, 0.3], [0.3, 0.7]]), np.array([0.58, 0.4]), 400
    one_higher = np.zeros((2, 2))
    for _ in range(20_000):
        one_higher = transition * up + transition * (1 - up) @ one_higher @ one_higher
    chain = jx.MarkovAdditive(transition, [2 * jx.Bernoulli(p) - 1 for p in up], initial=0)
    result = jx.estimate(chain, jx.Ruin(level), 0)
    assert result.paths == SHORT_ROUND
    assert_close(result, np.linalg.matrix_power(one_higher, level)[0].sum())


def test_negative_control_a_loose_bound_takes_a_full_round():
    """With most of the weight on a tilt that is too strong, a few paths meet the precision but not the bound."""
    proposal = jx.proposals.FiniteMixture([ROOT, 1.05 * ROOT], [0.0, 1.0])
    result = jx.estimate(*jx.examples.ruin(CAPITAL, PREMIUM), 0, proposal=proposal, rel_error=0.05)
    assert result.paths == FIRST_ROUND and result.rel_error * math.sqrt(FIRST_ROUND / SHORT_ROUND) < 0.05
    assert_close(result, TRUTH)


def test_a_short_run_is_extended_from_its_checkpoint(tmp_path):
    problem = jx.examples.ruin(CAPITAL, PREMIUM)
    assert jx.batch.run(*problem, 0, checkpoint=tmp_path).paths == SHORT_ROUND
    extended, unbroken = (jx.batch.run(*problem, 0, paths=2000, checkpoint=where) for where in (tmp_path, None))
    assert extended.log_probability == pytest.approx(unbroken.log_probability, abs=1e-9)
