"""Design points, shares and importance, against geometry that is known."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import SIGMAS

import jaxis as jx

pytestmark = pytest.mark.slow
SPACE = jx.Normal(np.zeros(3), 1.0)
INPUTS = jx.Independent({"strength": jx.LogNormal(1.0, 0.1), "load": jx.LogNormal(0.0, 0.2), "idle": jx.Uniform(0, 1)})


def modes_of(model, g, **options):
    event = jx.LimitState(g)
    return pickle.loads(pickle.dumps(jx.estimate(model, event, 0, **options))).failure_modes(model, event)


@pytest.mark.parametrize("wrap", [lambda g: g, jx.external], ids=["traced", "external"])
def test_a_plane_in_the_users_units(wrap):
    found = pickle.loads(pickle.dumps(modes_of(INPUTS, wrap(lambda x: x["strength"] - x["load"]))))
    (mode,) = found.modes
    assert mode.reliability_index == pytest.approx(1 / np.hypot(0.1, 0.2), abs=2e-3)
    assert dict(mode.point) == pytest.approx({"strength": np.exp(0.8), "load": np.exp(0.8), "idle": 0.5}, rel=0.03)
    assert dict(found.importance) == pytest.approx({"strength": 0.2, "load": 0.8, "idle": 0}, abs=0.01)
    assert mode.point["strength"] <= mode.point["load"] and "strength" in str(found) and found.warnings == ()
    assert jx.plot.failure_modes(found).get_yticklabels()[0].get_text().startswith("load = 2.2")


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_the_shares_of_a_series_system(method):
    betas = np.array([4.0, 4.2, 4.6])
    found = modes_of(SPACE, lambda x: jnp.min(betas - x), method=method, rel_error=0.05)
    truth = stats.norm.sf(betas) / stats.norm.sf(betas).sum()
    np.testing.assert_allclose([mode.point for mode in found.modes], np.diag(betas), atol=0.03)
    assert all(
        abs(mode.share - share) < SIGMAS * mode.share_error for mode, share in zip(found.modes, truth, strict=True)
    )
    np.testing.assert_allclose(found.importance, truth, atol=0.02)


@pytest.mark.parametrize(
    ("g", "point"),
    [
        (lambda x: jnp.maximum(3 - x[0], 2 - x[1]), [3, 2, 0]),
        (lambda x: jnp.where(x[2] > 1.5, 4 - x[0], 9 - x[1]), [4, 0, 1.5]),
        (lambda x: jnp.where(x[0] + x[1] > 6, -1.0, 1.0), [3, 3, 0]),
        (lambda x: 4 - x[0] - 0.1 * x[1] ** 2 + x[2] ** 2, [4, 0, 0]),
    ],
    ids=["kink", "step", "flat", "saddle"],
)
def test_a_boundary_that_is_no_plane(g, point):
    (mode,) = modes_of(SPACE, g).modes
    assert mode.reliability_index == pytest.approx(np.linalg.norm(point), abs=0.01)
    np.testing.assert_allclose(mode.point, point, atol=0.15)


def test_modes_that_share_their_load_are_told_apart():
    """A bar in series with two bolts in parallel. The design points are only 29 degrees apart."""
    bar, bolt = lambda x: 5.6 - x[0] - 0.4 * x[1], lambda x, k: 5.2 - x[0] - 0.45 * x[k]
    found = modes_of(jx.Normal(np.zeros(4), 1.0), lambda x: jnp.minimum(bar(x), jnp.maximum(bolt(x, 2), bolt(x, 3))))
    betas = [5.2 / np.sqrt(1 + 0.45**2 / 2), 5.6 / np.hypot(1, 0.4)]
    assert [mode.reliability_index for mode in found.modes] == pytest.approx(betas, abs=0.01)
    load = np.linspace(0, 10, 10_001)
    by_bar, by_bolts = stats.norm.sf((5.6 - load) / 0.4), stats.norm.sf((5.2 - load) / 0.45) ** 2
    alone, at_all, either = (
        stats.norm.pdf(load) @ np.array([by_bar * (1 - by_bolts), by_bar, by_bar + by_bolts * (1 - by_bar)]).T
    )
    share, error = found.modes[1].share, found.modes[1].share_error
    assert error < 0.006 and alone / either - SIGMAS * error < share < at_all / either + SIGMAS * error


def test_more_modes_than_are_listed():
    found = modes_of(jx.Normal(np.zeros(100), 1.0), lambda x: 5 - x[:20].max())
    assert [mode.reliability_index for mode in found.modes] == pytest.approx([5] * 8, abs=0.01)
    assert found.other_share == pytest.approx(0.6, abs=0.05)
    np.testing.assert_allclose(found.importance, (np.arange(100) < 20) / 20, atol=0.015)


def test_another_event_is_noticed_and_a_budget_is_kept():
    rows = []
    event_at = lambda level: jx.LimitState(jx.external(lambda x: (rows.append(len(x)), level - x[:, 0])[1]))
    result = jx.estimate(SPACE, event_at(4.0), 0, max_calls=10_000)
    rows.clear()
    with pytest.warns(jx.JaxisWarning) as caught:
        found = result.failure_modes(SPACE, event_at(4.5), max_calls=3000)
    assert "Check that the model and event" in str(caught[0].message) and found.calls == sum(rows) <= 3000


def test_only_one_draw_that_is_usually_safe_has_modes():
    model, event = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
    result = jx.estimate(model, event, 0)
    with pytest.raises(jx.JaxisError, match="one draw"):
        result.failure_modes(model, event)
    with pytest.raises(jx.JaxisError, match="sign of g"):
        result.failure_modes(model, jx.LimitState(lambda x: x - 4))


@pytest.mark.parametrize(
    ("model", "g", "message"),
    [
        (INPUTS, lambda x: jnp.stack([x["strength"], x["load"]]), "g must return one"),
        (INPUTS, lambda x: jnp.sqrt(x["strength"] - 2.5) - x["load"] / 9, r"g returned NaN.*\{strength: 2"),
        (jx.Independent({"a": jx.Normal(0, 1)}), lambda x: jnp.sqrt(3 - x["a"]) - 0.1, r"g returned NaN.*\{a: "),
        (INPUTS, lambda x: x["strenght"], "no input named 'strenght'.*'strength'"),
        (jx.Normal(np.zeros(4001), 1.0), lambda x: 300 - x.sum(), "4,001 inputs.*at most 4,000"),
    ],
    ids=["vector", "nan", "nan under tilts", "name", "size"],
)
def test_bad_input_is_named(model, g, message):
    with pytest.raises(jx.JaxisError, match=message):
        jx.estimate(model, jx.LimitState(g), 0)
