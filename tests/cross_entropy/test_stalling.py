"""When training stops for want of progress."""

import pytest

from jaxis._cross_entropy.training import has_stalled
from jaxis._simulation.budget import Forecast

FLAT, FALLING = [3.0] * 8, [6.0, 5.5, 5.0, 4.5, 4.0, 3.5, 3.0, 2.5]
RELIABLE, UNRELIABLE = [100] * 8, [3] * 8


@pytest.mark.parametrize(
    ("variances", "divergences", "supports", "stalls"),
    [
        (FLAT, FALLING, RELIABLE, True),
        (FALLING, FLAT, RELIABLE, False),
        (FALLING, FLAT, UNRELIABLE, True),
        (FLAT, FALLING, UNRELIABLE, False),
        (FLAT, FLAT, [*RELIABLE[1:], 3], False),  # one heavy path, after which another round may well be reliable
        (FLAT[:6], FLAT[:6], RELIABLE[:6], False),
    ],
)
def test_progress_is_judged_by_what_the_pilots_can_measure(variances, divergences, supports, stalls):
    figures = zip(variances, divergences, supports, strict=True)
    assert (
        has_stalled([Forecast(variance, 1.0, gap - 10, support, -10.0) for variance, gap, support in figures]) == stalls
    )
