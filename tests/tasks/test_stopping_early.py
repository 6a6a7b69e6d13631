"""`curve`, `calibrate` and `sensitivity` keep what they have when they are stopped, and say why."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._sampling.loop import Sampler
from jaxis._tasks import calibrate, curve, sensitivity, thresholds

NORMAL, TAIL = jx.Normal(0.0, 1.0), lambda b: jx.Tail(lambda mu: mu, b, 25)
INPUTS = jx.Independent({"strength": jx.LogNormal(1.0, 0.1), "load": jx.LogNormal(0.0, 0.2)})
FAILURE = lambda factor: jx.LimitState(lambda x: factor * x["strength"] - x["load"])
STD = np.hypot(0.1, 0.2)
pytestmark = pytest.mark.slow


def interrupt(monkeypatch, owner, name, at):
    """Ctrl-C comes in the call of that number."""
    function, calls = getattr(owner, name), itertools.count(1)

    def interrupted(*arguments, **options):
        if next(calls) == at:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)


def test_each_point_of_a_curve_has_findings_of_its_own(monkeypatch):
    examine = curve.examine
    signed = lambda witnesses, *rest: examine(witnesses, *rest)._replace(checks=(str(witnesses.problem.event.b),))
    monkeypatch.setattr(curve, "examine", signed)
    levels = [1.0, 1.01, 1.02, 1.03]
    assert [float(point.checks[0]) for point in jx.curve(NORMAL, TAIL, levels, 0)] == levels


@pytest.mark.parametrize("stop", ["max_seconds", "interrupted"])
def test_shared_paths_stop(stop, monkeypatch):
    if stop == "interrupted":
        interrupt(monkeypatch, curve._SharedPaths, "draw", 4)
    points = jx.curve(NORMAL, TAIL, [0.9, 1.0], 0, paths=10**9, max_seconds=2 if stop == "max_seconds" else None)
    for b, point in zip([0.9, 1.0], points, strict=True):
        assert (point.stop_reason, point.paths) == (stop, points[0].paths)
        assert_close(point, stats.norm.sf(5 * b), rel_error=0.05)


def test_points_that_were_not_run_say_so(monkeypatch):
    interrupt(monkeypatch, curve, "choose", 2)
    with pytest.warns(jx.JaxisWarning, match="No paths were run"):
        first, second = jx.curve(INPUTS, FAILURE, [1.0, 1.2], 0, rel_error=0.005)
    assert_close(first, stats.norm.sf(1 / STD))
    assert (second.stop_reason, second.paths, second.interval()) == ("interrupted", 0, (0, 1))
    assert second.to_dict()["warnings"] and str(second)
    jx.plot.curve([1.0, 1.2], [first, second])


def test_separate_runs_share_the_time():
    jx.curve(INPUTS, FAILURE, [1.0, 1.2], 0)  # so that no time goes to compiling
    points = jx.curve(INPUTS, FAILURE, [1.0, 1.2], 0, rel_error=1e-6, max_seconds=8)
    assert [point.stop_reason for point in points] == ["max_seconds"] * 2 and all(point.hits for point in points)


@pytest.mark.parametrize("stop", ["rel_error", "max_seconds", "interrupted"])
def test_calibration_of_a_limit_state_stops(stop, monkeypatch):
    found = jx.calibrate(INPUTS, FAILURE, 1e-7, 0)  # which compiles all that the others need
    if stop == "interrupted":
        interrupt(monkeypatch, thresholds, "newton", 1)
        with pytest.warns(jx.JaxisWarning, match="cut short"):
            found = jx.calibrate(INPUTS, FAILURE, 1e-7, 0)
    elif stop == "max_seconds":
        with warnings.catch_warnings():  # the clock may stop the search itself, or only the last run
            warnings.filterwarnings("ignore", ".*cut short", jx.JaxisWarning)
            found = jx.calibrate(INPUTS, FAILURE, 1e-7, 0, rel_error=1e-6, max_seconds=5)
    assert found.stop_reason == stop and found.estimate.checks and 0 < found.std_error < 0.1
    assert abs(found.threshold - np.exp(STD * stats.norm.isf(1e-7) - 1)) < SIGMAS * found.std_error


def test_calibration_says_when_its_designs_run_out(monkeypatch):
    monkeypatch.setattr(calibrate, "_MOST_DESIGNS", 1)
    monkeypatch.setattr(calibrate, "rough_excess", lambda *_: lambda factor: 0.8 - factor)
    with pytest.warns(jx.JaxisWarning) as caught:
        jx.calibrate(INPUTS, FAILURE, 1e-7, 0, rel_error=0.05)
    assert "still moving" in str(caught[0].message)


def test_a_gradient_keeps_the_parameters_that_it_came_to(monkeypatch):
    interrupt(monkeypatch, sensitivity._Direction, "_find_step", 2)
    with pytest.warns(jx.JaxisWarning, match="every parameter"):
        found = jx.sensitivity(lambda p: jx.Normal(*p), [0.0, 1.0], TAIL(1.0), 0)
    assert found.stop_reason == "interrupted" and np.isnan(found.gradient[1]) and found.std_error[1] == np.inf
    assert abs(found.gradient[0] - 5 * stats.norm.pdf(5) / stats.norm.sf(5)) < SIGMAS * found.std_error[0]


def test_a_gradient_stops_on_the_clock():
    jx.sensitivity(lambda mean: jx.Normal(mean, 1.0), 0.0, TAIL(1.0), 0)  # so that no time goes to compiling
    found = jx.sensitivity(lambda mean: jx.Normal(mean, 1.0), 0.0, TAIL(1.0), 0, rel_error=1e-6, max_seconds=2)
    assert found.stop_reason == "max_seconds"
    assert abs(found.gradient - 5 * stats.norm.pdf(5) / stats.norm.sf(5)) < SIGMAS * found.std_error


def test_an_interrupt_before_any_result_is_raised(monkeypatch):
    interrupt(monkeypatch, Sampler, "draw", 1)
    with pytest.raises(KeyboardInterrupt):
        jx.curve(INPUTS, FAILURE, [1.0], 0)
