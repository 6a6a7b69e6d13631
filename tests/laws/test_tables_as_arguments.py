"""What pandas and NumPy hand over: durations, labels and float32."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxis as jx
from jaxis._laws.checks import check_law

DURATIONS = pd.Series(pd.to_timedelta(["1s", None, "3s"]))
DATES = pd.Series(pd.to_datetime(["2020-01-01", "2021-01-01"]))


@pytest.mark.parametrize("times", [
    DURATIONS, DURATIONS.to_numpy(), list(DURATIONS), list(DURATIONS.to_numpy()), DURATIONS.astype("category"), DATES,
    DATES.dt.tz_localize("UTC"), pd.DataFrame({"a": 1.0, "b": DURATIONS}), [1.0, datetime.timedelta(1)],
    np.array([1.0, np.timedelta64(3, "ns")], object), [[np.datetime64("2020")]],
])  # fmt: skip
def test_durations_and_dates_are_refused(times):
    with pytest.raises(jx.JaxisError, match=r"values holds durations or dates.*timedelta64"):
        jx.Discrete(times)


@pytest.mark.parametrize("call", [
    lambda time: jx.Ruin(time), lambda time: jx.Ruin(1.0, horizon=time), lambda time: jx.Normal() + time,
    lambda time: jx.Passage(min, looks=[time]), lambda time: pd.Series([time]) @ jx.Normal([0], 1),
    lambda time: jx.cgf(stats.expon(scale=time), 0.0), lambda time: jx.MarkovAdditive([[1]], [jx.Normal()], time),
])  # fmt: skip
def test_wherever_a_number_is_read(call):
    with pytest.raises(jx.JaxisError, match="durations or dates"):
        call(np.timedelta64(5, "ns"))


HALVES = pd.Series({"a": 0.5, "b": 0.5})
SQUARE = pd.DataFrame(0.5 * np.eye(2), HALVES.index, HALVES.index)
COINS = jx.Bernoulli(HALVES)
PAIRINGS = [
    lambda x: x @ COINS, lambda x: COINS @ x, lambda x: x * COINS, lambda x: COINS - x, lambda x: x @ (2 * COINS + 1),
    lambda x: COINS + jx.Poisson(x), lambda x: x.to_frame().T @ COINS, lambda x: COINS @ x.to_frame(),
    lambda x: x @ check_law("law", SQUARE @ COINS), lambda x: jx.Normal(HALVES, x), lambda x: jx.Gamma(x, HALVES),
    lambda x: jx.Discrete(HALVES, x), lambda x: x @ jx.Discrete(SQUARE), lambda x: jx.MultivariateNormal(x, SQUARE),
    lambda x: jx.Mixture(pd.Series({"a": jx.Normal(), "b": jx.Normal()}), x), lambda x: jx.PhaseType(x, -SQUARE),
    lambda x: jx.MarkovAdditive((0 * SQUARE + 0.5)[x.index], [jx.Normal()] * 2),
    lambda x: x @ jx.Independent({"a": jx.Normal(), "b": jx.Normal()}), lambda x: COINS + stats.norm(x),
    lambda x: check_law("law", stats.norm(HALVES, x)), lambda x: jx.Autoregressive(SQUARE, jx.Normal(x, 1)),
    lambda x: x @ jx.Compound(jx.Poisson(1), COINS),
]  # fmt: skip


@pytest.mark.parametrize("pair", PAIRINGS)
def test_the_same_labels_in_another_order_warn(pair):
    with pytest.warns(jx.JaxisWarning, match="another order.*by position"):
        pair(HALVES[::-1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pair(HALVES)


def test_position_is_kept_and_other_labels_do_not_warn():
    weights, law = pd.Series({"a": 1, "b": 10}), jx.Bernoulli(pd.Series({"b": 0.001, "a": 0.5}))
    with pytest.warns(jx.JaxisWarning):
        assert (weights @ law).matrix.tolist() == [1, 10]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (weights.reset_index(drop=True) @ law).shape == ()
        assert check_law("law", SQUARE[::-1] @ COINS).shape == (2,)


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_float32_weights_are_read_as_they_print(dtype):
    weights = pd.Series([0.7, 0.7], dtype=dtype)
    frame = pd.DataFrame({"a": weights, "b": 0.1})
    assert (weights @ COINS).matrix.tolist() == (COINS @ weights).matrix.tolist() == [0.7, 0.7]
    assert check_law("law", frame @ COINS).matrix.tolist() == jx.Discrete(frame).values.tolist() == [[0.7, 0.1]] * 2
