"""A slice of scripts/random_limit_states.py."""

import pytest
from judging import verdict
from random_limit_states import generate


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 7))
def test_a_random_limit_state_is_right(seed):
    outcome, figures = verdict(*generate(seed)[1:], key=0, rel_error=0.02, seconds=120)
    assert outcome == "right", figures
