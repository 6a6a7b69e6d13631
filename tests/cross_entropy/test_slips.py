"""A policy gives no chance to an outcome that it never saw, so the paths that follow it sometimes slip."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import jaxis as jx
from jaxis._proposals import storage
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT

STEPS = 18
MODEL = jx.MarkovAdditive(
    [[0.89, 0.11], [0.01, 0.99]],
    [jx.Discrete([0, 3, -2], [0.22, 0.48, 0.3]), jx.Discrete([2, -2, -1], [0.41, 0.31, 0.28])],
    initial=0,
)
BEST, ASIDE, BACK = 0.89 * 0.48, 0.11 * 0.41, 0.01 * 0.48  # a 3 in state 0, a 2 in state 1, and a 3 on coming back
TRUTH = BEST**STEPS + BEST ** (STEPS - 1) * ASIDE + (STEPS - 1) * BEST ** (STEPS - 2) * ASIDE * BACK


def reaching(level):
    """At 53 a tenth of the probability lies in leaving the first state in the last step. At 54 none does."""
    return jx.Passage(lambda s, n: s - jnp.where(n < STEPS, 54, level), n0=1, n1=STEPS)


@pytest.fixture(scope="module")
def one_way():
    return jx.proposals.learned(MODEL, reaching(54), 0)


@pytest.mark.slow
def test_slips_find_the_way_that_a_policy_never_saw(one_way):
    def asides(tilts):
        """The policy steers by the margin that it was trained on, so nothing but a slip takes it off its way."""
        runner = Problem(MODEL, reaching(53)).runner(Plan(tilts.exploring(0.0), None), Problem(MODEL, reaching(54)))
        ends = runner.batch(np.zeros(2, np.uint32), 0, 100_000).position
        return np.sum((ends.status == HIT) & (ends.state == 1))

    assert asides(one_way) > 20  # slips alone give about 80, which is one or two in each pilot
    never = one_way._replace(slip=np.float64(0))
    assert asides(never) < asides(one_way) - 20  # the negative control
    assert_close(jx.estimate(MODEL, reaching(53), 0, proposal=one_way, rel_error=0.005), TRUTH, rel_error=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("slip", [0.0, 0.05])
def test_slips_are_weighed_without_bias(one_way, slip):
    tilts = one_way._replace(slip=np.float64(slip))
    assert_close(jx.estimate(MODEL, reaching(54), 0, proposal=tilts, rel_error=0.003), BEST**STEPS, rel_error=0.003)


@pytest.mark.slow
def test_a_stored_policy_keeps_its_slip_and_one_without_has_none(one_way, tmp_path):
    jx.proposals.save(one_way, path := tmp_path / "policy.json")
    assert jx.proposals.load(path).slip == one_way.slip > 0
    stored = storage.encode(one_way)
    del stored["fields"]["slip"]
    assert storage.decode(stored).slip == 0
