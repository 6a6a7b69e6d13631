"""Functions that JAX cannot trace."""

import pickle
import traceback
import warnings

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx
from jaxis._proposals.scores import ScoreMixture
from jaxis._simulation.problem import Plan, Problem

PAIR, TRUTH = jx.Normal(np.zeros(2), 1.0), 4 * stats.norm.sf(5)


class Solver:
    def __init__(self):
        self.batches = []

    def four_sides(self, points):
        assert type(points) is np.ndarray and points.ndim == 2
        self.batches.append(points)
        return 5 - np.abs(points).max(1)


def test_the_answer_is_right_and_no_point_is_paid_for_twice():
    solver = Solver()
    result = jx.estimate(PAIR, jx.LimitState(jx.external(solver.four_sides)), 0, rel_error=0.006, keep_paths=100)
    assert_close(result, TRUTH)
    points = np.vstack(solver.batches)
    assert result.calls == len(points) == len(np.unique(points, axis=0)) > 100 * len(solver.batches)


@pytest.mark.parametrize("budget", [5_000, 12_345])
def test_the_budget_is_hard_and_is_spent(budget):
    solver = Solver()
    result = jx.estimate(PAIR, jx.LimitState(jx.external(solver.four_sides)), 0, max_calls=budget)
    assert result.calls == sum(map(len, solver.batches)) == budget and result.stop_reason == "max_calls"
    assert_close(result, TRUTH, rel_error=0.1)


def test_a_curve_shares_its_budget_among_its_points():
    solver, levels = Solver(), np.array([-0.5, 0.0, 0.5])
    g = jx.external(solver.four_sides)
    points = jx.curve(PAIR, lambda level: jx.LimitState(lambda x: g(x) - level), levels, 0, max_calls=30_000)
    assert points[-1].calls == sum(map(len, solver.batches)) <= 30_000
    for point, level in zip(points, levels, strict=True):
        assert_close(point, 4 * stats.norm.sf(5 - level), rel_error=0.06)


@pytest.mark.slow
def test_a_calibration_keeps_to_its_budget():
    solver = Solver()
    g = jx.external(solver.four_sides)
    found = jx.calibrate(PAIR, lambda level: jx.LimitState(lambda x: g(x) - level), TRUTH, 0, max_calls=25_000)
    assert found.estimate.calls == sum(map(len, solver.batches)) <= 25_000 and found.stop_reason == "max_calls"
    assert abs(found.threshold) < 4 * found.std_error < 0.05 and not found.warnings


@pytest.mark.slow
def test_a_calibration_whose_calls_run_out_keeps_what_it_has():
    solver = Solver()
    g = jx.external(solver.four_sides)
    with pytest.warns(jx.JaxisWarning, match="Allow more calls"):  # no call serves two thresholds
        found = jx.calibrate(PAIR, lambda shift: jx.LimitState(lambda x: g(x + shift)), 1e-5, 0, max_calls=14_000)
    assert found.stop_reason == "max_calls" and found.estimate.calls == sum(map(len, solver.batches)) <= 14_000
    inside = np.diff(stats.norm.cdf(np.array([-5, 5]) - found.threshold))[0] ** 2
    assert abs(found.probability - (1 - inside)) < 4 * found.estimate.std_error


def test_a_budget_that_is_too_small_is_still_kept():
    solver = Solver()
    with pytest.raises(jx.JaxisError, match="max_calls=150 ran out") as caught:
        jx.estimate(PAIR, jx.LimitState(jx.external(solver.four_sides)), 0, max_calls=150)
    assert sum(map(len, solver.batches)) <= 150
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # as a pool of processes hands it on


def test_named_inputs_come_as_columns():
    inputs = jx.Independent({"strength": jx.Normal(10.0, 1.0), "loads": jx.Normal(np.zeros(3), 1.0)})
    g = jx.external(lambda x: x["strength"] - x["loads"].sum(1))
    assert_close(jx.estimate(inputs, jx.LimitState(g), 0, rel_error=0.01), stats.norm.sf(5), rel_error=0.01)
    assert g({"strength": 3.0, "loads": np.ones(3)}) == 0


def test_an_exception_keeps_its_traceback():
    def diverging_solver(points):
        raise ZeroDivisionError("singular")

    with pytest.raises(ZeroDivisionError, match="singular") as caught:
        jx.estimate(PAIR, jx.LimitState(jx.external(diverging_solver)), 0)
    assert traceback.extract_tb(caught.tb)[-1].name == "diverging_solver"


@pytest.mark.parametrize(
    ("f", "message"),
    [(lambda x: np.where(x[:, 0] > 2, np.nan, 1.0), r"NaN at \[[2-9]\."), (lambda x: x, r"a number for each.* 2\)")],
)
def test_a_bad_result_names_the_input(f, message):
    with pytest.raises(jx.JaxisError, match=message):
        jx.estimate(PAIR, jx.LimitState(jx.external(f)), 0)


G = jx.external(lambda x: 5 - x[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jax.grad(G)(np.ones(2)), "has no gradient"),
        (lambda: jx.proposals.dominating(PAIR, jx.LimitState(G)), "cannot be used with an external"),
        (lambda: jx.estimate(PAIR, jx.Passage(lambda s, n: -G(s), n1=5), 0), "one look"),
        (lambda: jx.estimate(PAIR, jx.LimitState(G), 0, max_calls=9999, method="splitting"), "cannot keep to"),
        (lambda: jx.estimate(PAIR, jx.LimitState(lambda x: 5 - x[0]), 0, max_calls=9999), "which this event lacks"),
        (lambda: jx.external(3), "must be a function"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(jx.JaxisError, match=message):
        call()


def test_the_lanes_that_pad_a_block_cost_nothing_after_a_matrix_product():
    """Which rounds differently in its last few lanes."""
    size, rows = 8, []
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    mixture = ScoreMixture((size,), size, 0, [], np.ones(size), np.ones(size), [0.0], axes=axes)
    event = jx.LimitState(jx.external(lambda x: rows.append(len(x)) or 3 - x[:, 0]))
    runner = Problem(jx.Normal(np.zeros(size), 1.0), event).runner(Plan(mixture, None))
    for first in range(0, 50, 10):
        runner.batch(np.zeros(2, np.uint32), first, 10)
    assert rows == [10] * 5


def test_a_budget_lasts_for_any_number_of_levels():
    solver = jx.external(lambda x: 9 - x.sum(1) / 3**0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jx.JaxisWarning)  # so few calls may not support an error bar
        result = jx.estimate(jx.Normal(np.zeros(3), 1.0), jx.LimitState(solver), 0, max_calls=20_000)
    assert result.calls <= 20_000 and result.reliability_index == pytest.approx(9, abs=0.2)
