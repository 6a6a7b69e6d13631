"""The event of one draw."""

import pytest
from scipy import stats
from support import assert_close

import jaxis as jx


@pytest.mark.slow
def test_failure_includes_the_boundary():
    result = jx.estimate(jx.Poisson(2.0), jx.LimitState(lambda x: 12 - x), key=0, rel_error=0.005)
    assert_close(result, stats.poisson.sf(11, 2.0))


@pytest.mark.parametrize(
    ("g", "message"),
    [(lambda x: x[0] > 3, "g returns True or False"), (lambda x: x, "g must return one"), (lambda x: None, "g must")],
)
def test_errors_name_g(g, message):
    with pytest.raises(jx.JaxisError, match=message):
        jx.estimate(jx.Normal([0.0, 0.0], 1.0), jx.LimitState(g), key=0)
