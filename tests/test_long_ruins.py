"""A ruin with long paths stops after a few hundred, but only where a bound shows that no weight is heavy."""

import math

import pytest
from support import assert_close

import jaxis as jx
from jaxis._simulation.demand import FIRST_ROUND, SHORT_ROUND

CAPITAL, PREMIUM = 500.0, 1.03
ROOT = 1 - 1 / PREMIUM  # of ψ
TRUTH = math.exp(-ROOT * CAPITAL) / PREMIUM


def test_heavy_traffic_takes_few_paths():
    result = jx.estimate(*jx.examples.ruin(CAPITAL, PREMIUM), 0)
    assert result.paths == SHORT_ROUND
    assert_close(result, TRUTH)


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
