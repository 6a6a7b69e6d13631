"""An answer does not change under a shift of the steps or a change of their units."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_close

import jaxis as jx
from jaxis._numerics.precision import using
from jaxis._simulation.rule import HIT, Rule

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=12)
UNITS = st.builds(lambda digits, power: digits * 10.0**power, st.floats(1, 10), st.integers(-15, 15))
SHIFTS = st.floats(-1e4, 1e4)  # in units
_judge = jax.jit(Rule.judge)


@settings(seeded, max_examples=30)
@given(UNITS, SHIFTS, st.integers(-6, 6))
def test_a_lattice_walk_is_decided_alike(unit, shift, level):
    steps = np.random.default_rng(0).choice([-1, 0, 3], (200, 500), p=[0.6, 0.2, 0.2])
    model = jx.Discrete(unit * (np.array([-1, 0, 3]) + shift), [0.6, 0.2, 0.2])
    event = jx.Passage(lambda s, n: s >= unit * (level + n * shift))
    with using(np.float64):
        status = _judge(Rule(event, model), np.cumsum(unit * (steps + shift), axis=0)[-1], np.full(500, 200))
    assert np.any(steps.sum(0) == level)
    assert np.array_equal(status == HIT, steps.sum(0) >= level)


@seeded
@given(UNITS, SHIFTS)
def test_the_rate_is_alike(unit, shift):
    assert jx.rate(unit * (jx.Exponential(1.0) + shift), unit * (3 + shift)) == pytest.approx(2 - np.log(3), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "level", "truth"),
    [(jx.Normal(0.0, 1.0), 1.0, stats.norm.sf(5)), (jx.Bernoulli(0.2), 0.64, stats.binom.sf(15, 25, 0.2))],
    ids=["continuous", "lattice"],
)
@seeded
@given(UNITS, SHIFTS)
def test_an_estimate_is_alike(law, level, truth, unit, shift):
    event = jx.Tail(lambda mu: mu, unit * (level + shift), 25)
    assert_close(jx.estimate(unit * (law + shift), event, 0, rel_error=0.005), truth)
