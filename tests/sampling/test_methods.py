"""Which method is tried first."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxis as jx
from jaxis._checks.witnesses import Witnesses
from jaxis._sampling import candidates, methods
from jaxis._simulation.budget import Budget
from jaxis._simulation.problem import Problem

NORMAL = jx.Normal(0.0, 1.0)


def window(noise, width=10):
    return jx.Process(np.zeros(width), noise, lambda x, e, n: jnp.roll(x, 1).at[0].set(e))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "margin", "is_shifted"),
    [
        (window(NORMAL), lambda x: x.sum() - 19, True),
        (window(NORMAL), lambda x: jnp.exp(jnp.abs(x.sum()) / 19) - np.e, True),
        (window(NORMAL), lambda x: jnp.sum(x**2) - 60, False),
        (window(NORMAL), lambda x: x.sum() >= 19, False),
        (window(jx.Exponential(1.0)), lambda x: x.sum() - 40, False),
        (window(NORMAL, 2), lambda x: x.sum() - 9, False),
    ],
    ids=["a sum", "two sides in other units", "squares", "no slope", "curved in scores", "a short memory"],
)
def test_dominating_points_come_before_a_policy_only_for_a_long_linear_filter(model, margin, is_shifted):
    witnesses = Witnesses(Problem(model, jx.Passage(lambda x, n: margin(x), n1=100)), np.zeros(2, np.uint32))
    first = min(methods.further_methods(witnesses, Budget(0.02), False), key=lambda method: method.guess)
    assert (first.design is candidates.shifts) == is_shifted


@pytest.mark.slow
def test_a_moving_sum_is_right_without_a_policy():
    """Its looks are a window apart, so their sums are independent."""
    event = jx.Passage(lambda x, n: x.sum() / 10**0.5 - 6, looks=range(10, 101, 10))
    result = jx.estimate(window(NORMAL), event, 0, rel_error=0.005)
    assert result.method == "fixed tilts" and not result.warnings
    assert abs(result.probability - 10 * stats.norm.sf(6)) < 4 * result.std_error
