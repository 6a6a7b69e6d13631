"""A wrong or unreliable answer must come with a warning."""

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import Careless, assert_close, score

import jaxis as jx
from jaxis import proposals
from jaxis._deviations import geometry
from jaxis._simulation.problem import Problem

NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)


def warned(match, *arguments, **options):
    with pytest.warns(jx.JaxisWarning) as caught:
        result = jx.estimate(*arguments, **options)
    assert [str(warning.message) for warning in caught] == list(result.warnings)
    assert any(match in sentence for sentence in result.warnings), result.warnings
    return result


@pytest.mark.parametrize("n", [10, 20, 40, 60, 80, 100])
@pytest.mark.slow
def test_the_single_tilt_of_table_1_is_warned_of_and_the_mixture_is_not(n):
    model, event = jx.examples.two_sided_markov(n)
    single, mixture = proposals.finite(model, [1.5]), proposals.dominating(model, event)
    for key in range(8):
        warned("does not cover", model, event, key, proposal=single, paths=10_000)
        assert jx.estimate(model, event, key, proposal=mixture, paths=10_000).warnings == ()


@pytest.mark.slow
def test_an_uncovered_barrier_is_named():
    model, event = jx.Normal([-1.0, -1.05], 1.0), jx.Passage(lambda s, n: jnp.max(s) - 8)
    result = warned("does not cover", model, event, 0, proposal=proposals.finite(model, [[1.0, -1.05]]), paths=20_000)
    assert "S_n/n = [-" in result.warnings[0]


@pytest.mark.slow
def test_intervals_cover_when_stopping_on_precision(monkeypatch):
    found = geometry.Geometry(Problem(NORMAL, TAIL)).survey
    monkeypatch.setattr(geometry, "survey", lambda lines: found)  # it takes no key, and most of a call's time
    proposal = proposals.finite(NORMAL, [1.0])
    results = [jx.estimate(NORMAL, TAIL, key, proposal=proposal, rel_error=0.02) for key in range(2000)]
    scores = np.array([score(result, stats.norm.sf(5)) for result in results])
    assert abs(scores.mean()) < 4 / np.sqrt(len(scores))
    covers = lambda errors: 0.93 < np.mean(np.abs(errors) < 1.96) < 0.97  # four standard errors either way
    assert covers(scores)
    assert not covers(1.2 * scores) and not covers(scores / 1.2)


def test_no_hits_gives_a_bound():
    result = warned("None of", NORMAL, TAIL, 0, proposal=proposals.direct(NORMAL), paths=10_000)
    assert result.probability == 0 < result.std_error
    assert result.interval()[1] == pytest.approx(3e-4, rel=0.01)


@pytest.mark.slow
def test_an_impossible_event_ends():
    assert warned("impossible", jx.Bernoulli(0.5), jx.Tail(lambda mu: mu, 1.5, 10), 0).stop_reason == "no_hits"


def test_few_hits():
    warned(
        "paths hit the event",
        NORMAL,
        jx.Tail(lambda mu: mu, 0.6, 25),
        0,
        proposal=proposals.direct(NORMAL),
        paths=10_000,
    )


def test_an_overshooting_tilt():
    warned("error bar", NORMAL, TAIL, 0, proposal=proposals.finite(NORMAL, [1.8]), paths=10_000)


@pytest.mark.slow
def test_truncation_is_bounded_and_reported():
    lost = (3 / 7) ** 10 - exact.iid_passage([-1, 1], [0.7, 0.3], 64, lambda s, n: s >= 10)
    result = warned("stopped after 64 steps", jx.Discrete([-1, 1], [0.7, 0.3]), jx.Ruin(10), 0, max_steps=64)
    assert result.truncated > 0 and lost <= result.truncation_bound < 20 * lost


@pytest.mark.slow
@pytest.mark.parametrize("units", [1, 3])
def test_a_count_beyond_the_integers_of_float32_is_right_or_warned_of(units):
    start = 2**24 + 1
    model = jx.Process(start, jx.Bernoulli(0.2), lambda x, e, n: x + e.astype(x.dtype))
    event = jx.Passage(lambda x, n: x / units - (start + 18) / units, n1=30)
    assert_close(jx.estimate(model, event, 0), stats.binom(30, 0.2).sf(17), rel_error=0.01)
    warned("float32 is unsafe", model, event, 0, dtype="float32")


def test_forced_float32_is_warned_of_where_it_is_unsafe():
    warned("float32 is unsafe", jx.Normal(1e6, 1.0), jx.Tail(lambda mu: mu, 1e6 + 0.5, 100), 0, dtype="float32")


def test_ties_reach_the_threshold_in_float32_too():
    assert_close(jx.estimate(*jx.examples.two_sided_markov(10), 0, dtype="float32", rel_error=0.005), exact.table_1(10))


@pytest.mark.slow
def test_a_sampler_that_disagrees_with_its_cgf():
    warned("sampler disagrees", Careless(), TAIL, 0)


@pytest.mark.slow
def test_known_failure_of_the_moment_conditions():
    warned(
        "moment conditions",
        jx.Autoregressive(-0.6, jx.Exponential(1.0)),
        jx.Tail(lambda mu: mu, 2.0, 30),
        0,
        proposal=proposals.finite(jx.Autoregressive(-0.6, jx.Exponential(1.0)), [2.0]),
        paths=50_000,
    )


@pytest.mark.slow
def test_nan_on_a_path_shows_the_point():
    with pytest.raises(jx.JaxisError, match=r"g returned NaN .* S_n=-"):
        jx.estimate(NORMAL, jx.Crossing(jnp.log, 3.0, 1, 20), 0)


def test_a_heavy_tail_is_refused():
    class Pareto(jx.Law):
        def cgf(self, theta):
            return jnp.where(theta > 0, jnp.inf, theta)

        def sample(self, key, theta):
            return jax.random.pareto(key, 3.0)

    with pytest.raises(jx.JaxisError, match="no usable moment generating function"):
        jx.estimate(Pareto(), TAIL, 0)
