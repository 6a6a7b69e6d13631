"""What takes `estimate(...).proposal`, or chooses for itself, works with every method."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._proposals.scores import ScoreMixture
from jaxis._sampling.candidates import Candidate
from jaxis._tasks import gauges, sensitivity

pytestmark = pytest.mark.slow
INPUTS = jx.Independent({"strength": jx.LogNormal(1.0, 0.1), "load": jx.LogNormal(0.0, 0.2)})
FAILURE = lambda factor: jx.LimitState(lambda x: factor * x["strength"] - x["load"])
STD = np.hypot(0.1, 0.2)
QUEUE = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0))


@pytest.mark.parametrize(
    ("model", "event", "method", "label"),
    [
        (INPUTS, FAILURE(1.0), "tilts", "strength"),
        (INPUTS, FAILURE(1.0), "splitting", "strength"),
        (QUEUE, jx.Ruin(10.0, horizon=60), "splitting", "$n$"),
    ],
    ids=["shifts", "in the noise", "in time"],
)
def test_report(model, event, method, label):
    axes = jx.plot.report(model, event, jx.estimate(model, event, 0, method=method, rel_error=0.05))
    assert all(ax.has_data() for ax in axes.flat) and axes.flat[2].get_xlabel() == label
    axes.flat[0].figure.canvas.draw()
    plt.close("all")


def test_paths_in_scores_end_where_they_hit():
    shifts = ScoreMixture((), 5, 0, np.full((1, 5), 2.0), [], [], [0.0])
    ax = jx.plot.paths(jx.Normal(0.0, 1.0), jx.Ruin(8.0, horizon=5), shifts, 0)
    ends = ax.collections[0].get_offsets()
    assert len(ends) > 15 and np.all(ends[:, 1] >= 0) and set(ends[:, 0]) >= {4, 5}
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"optimizer": optax.adam(0.1), "steps": 40}, {"locations": False}])
def test_tuning_improves_a_mixture_in_scores(options):
    poor = ScoreMixture((2,), 2, 0, [[-1.4, 2.8], [0.0, 0.0]], [], [], np.log([0.2, 0.8]))
    tuned, history = jx.tune(INPUTS, FAILURE(1.0), poor, 0, **options)
    assert history[-1] < history[0] / 3 and len(history) == options.get("steps", 150 if options else 2)
    assert np.array_equal(tuned.shifts, poor.shifts) == ("locations" in options)
    assert_close(jx.estimate(INPUTS, FAILURE(1.0), 1, proposal=tuned, rel_error=0.005), stats.norm.sf(1 / STD))


def test_tuning_splitting_finds_a_better_method():
    slow = jx.estimate(INPUTS, FAILURE(1.0), 0, method="splitting", rel_error=0.05).proposal
    history = jx.tune(INPUTS, FAILURE(1.0), slow, 0)[1]
    assert history[1] < history[0] / 10


def test_calibration_by_splitting(monkeypatch):
    choose = gauges.choose
    monkeypatch.setattr(gauges, "choose", lambda witnesses, budget: choose(witnesses, budget, "splitting"))
    found = jx.calibrate(INPUTS, FAILURE, 1e-4, 0, rel_error=0.03)
    assert found.estimate.method == "splitting" and not found.lattice and found.std_error < 0.01
    assert abs(found.threshold - np.exp(STD * stats.norm.isf(1e-4) - 1)) < SIGMAS * found.std_error


def test_an_external_function_in_a_curve_and_a_calibration():
    ratio = jx.external(lambda x: x["load"] / x["strength"])
    event_at = lambda factor: jx.LimitState(lambda x: factor - ratio(x))
    for factor, point in zip([1, 1.2], jx.curve(INPUTS, event_at, [1, 1.2], 0, rel_error=0.03), strict=True):
        assert_close(point, stats.norm.sf((1 + np.log(factor)) / STD), rel_error=0.03)
    found = jx.calibrate(INPUTS, event_at, 1e-6, 0, rel_error=0.03)
    assert abs(found.threshold - np.exp(STD * stats.norm.isf(1e-6) - 1)) < SIGMAS * found.std_error < 0.02
    with pytest.raises(jx.JaxisError, match="sensitivity cannot be used with an external"):
        jx.sensitivity(lambda _: INPUTS, 0.0, event_at(1.0), 0)


def test_the_gradient_of_a_limit_state_by_name():
    inputs = lambda p: jx.Independent(
        {name: jx.LogNormal(p[name], std) for name, std in [("strength", 0.1), ("load", 0.2)]}
    )
    found = jx.sensitivity(inputs, {"strength": 1.0, "load": 0.0}, FAILURE(1.0), 0)
    truth = stats.norm.pdf(1 / STD) / stats.norm.sf(1 / STD) / STD
    for name, sign in ("strength", -1), ("load", 1):
        assert abs(found.gradient[name] - sign * truth) < SIGMAS * found.std_error[name] < 0.05 * truth
    assert "strength" in str(found) and found.stop_reason == "rel_error"


def test_a_gradient_is_refused_where_no_tilts_serve(monkeypatch):
    monkeypatch.setattr(sensitivity, "choose", lambda *_: Candidate(None))
    with pytest.raises(jx.JaxisError, match="No tilts were found"):
        jx.sensitivity(lambda _: INPUTS, 0.0, FAILURE(1.0), 0)
