"""Models beyond the limits of size are refused before any work is done."""

import numpy as np
import pytest
from support import compilations

import jaxis as jx


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: jx.Discrete(np.zeros(10**7)), "10,000,000 numbers.*np.unique"),
        (lambda: jx.MarkovAdditive(np.full((2000, 2000), 1 / 2000), [jx.Normal(0, 1)] * 2000), "2,000 states.*Process"),
        (lambda: jx.Normal(np.zeros(5000), 1.0), "5,000 coordinates.*matrix @ law"),
    ],
)
@pytest.mark.usefixtures("room")
def test_an_oversize_model_is_refused(model, message):
    with compilations() as seen, pytest.raises(jx.JaxisError, match=message):
        jx.estimate(model(), jx.Tail(lambda mu: mu.sum(), 1.0, 25), 0)
    assert set(seen) <= {"jit(<lambda>)"}  # the test for being under a transformation


def test_a_long_weighted_sum_is_one_coordinate():
    law = np.full(10**5, 2.0) @ jx.Bernoulli(np.full(10**5, 0.5))
    assert jx.cgf(law, 0.1) == pytest.approx(10**5 * np.log((1 + np.exp(0.2)) / 2))
