"""Functions that JAX cannot trace."""

import traceback

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx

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


def test_a_budget_that_is_too_small_is_still_kept():
    solver = Solver()
    with pytest.raises(jx.JaxisError, match="max_calls=150 ran out"):
        jx.estimate(PAIR, jx.LimitState(jx.external(solver.four_sides)), 0, max_calls=150)
    assert sum(map(len, solver.batches)) <= 150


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
