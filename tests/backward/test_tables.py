"""Processes with few states: the backward equation against dense algebra, and its tilts against the model itself."""

import math

import exact
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import SIGMAS, assert_close, slow_except

import jaxis as jx
from jaxis._backward import equation
from jaxis._backward.solution import solve
from jaxis._backward.states import Chain
from jaxis._proposals.doob import BEYOND, REACHED, ROOT, Grid
from jaxis._simulation.problem import Problem

SCORES, CHANCES = [-2, -1, 1, 2], [0.3, 0.45, 0.17, 0.08]
LETTERS = np.array([[0.8, 0.15, 0.05], [0.5, 0.3, 0.2], [0.6, 0.1, 0.3]])


def reflected(noise, start=0):
    return jx.Process(start, noise, lambda x, e, n: jnp.maximum(x + e, 0))


def queue(up=1.0, down=3.0):
    return jx.JumpProcess(1, [1, -1], lambda x: [up, down * (x > 0)])


def queue_by(level, until, up=1.0, down=3.0):
    return exact.reached_by(exact.birth_and_death(lambda x: up, lambda x: down, level), 1, until)


def score_within(level, steps, start=0):
    successors = lambda x: [(max(x + score, 0), chance) for score, chance in zip(SCORES, CHANCES, strict=True)]
    return exact.first_passage(*exact.enumerate_chain(start, successors, lambda x: x >= level), steps)


def letters_within(level, steps):
    successors = lambda at: [((max(at[0] + [-1, 1, 2][k], 0), k), LETTERS[at[1], k]) for k in range(3)]
    return exact.first_passage(*exact.enumerate_chain((0, 0), successors, lambda at: at[0] >= level), steps)


def all_down(parts=7, until=2.0):
    """It has so many kinds of jump that they are chosen by their sides."""
    changes = np.vstack([np.eye(parts, dtype=int), -np.eye(parts, dtype=int)])
    model = jx.JumpProcess([0] * parts, changes, lambda x: jnp.concatenate([0.1 * (1 - x), 1.0 * x]))
    rates = exact.birth_and_death(lambda x: 0.1 * (parts - x), lambda x: x, parts)
    return model, jx.Passage(lambda x, t: x.sum() - parts, until=until), exact.reached_by(rates, 0, until)


def beside_an_endless_queue():
    model = jx.JumpProcess([1, 0], [[1, 0], [-1, 0], [0, 1], [0, -1]], lambda x: [1.0, 3.0, 1.0, 4.0 * (x[1] > 0)])
    return model, jx.Passage(lambda x, t: x[0] - 15, lambda x, t: -x[0]), 2 / (3**15 - 1)


def coins(steps=30, heads=50):
    model = jx.Process(0.0, jx.Bernoulli([0.5, 0.5]), lambda x, e, n: x + e.sum())
    return model, jx.Ruin(heads, horizon=steps), stats.binom.sf(heads - 1, 2 * steps, 0.5)


def bent_boundary():
    event = jx.Passage(lambda s, n: s - 4 * jnp.sqrt(n), lambda s, n: -s - 5, n0=3, n1=80)
    reach, give_up = lambda s, n: (s >= 4 * n**0.5) & (n > 2), lambda s, n: (s <= -5) & (n > 2)
    return jx.Process(0, jx.Discrete(SCORES, CHANCES)), event, exact.iid_passage(SCORES, CHANCES, 80, reach, give_up)


def urn(steps=60, red=58):
    """Pólya's, whose chances change with the step."""
    model = jx.Process(0.0, lambda x, n: jx.Bernoulli((x + 1) / (n + 9)))
    return model, jx.Passage(lambda x, n: x - red, looks=[steps]), stats.betabinom.sf(red - 1, steps, 1, 9)


LOCAL_SCORE = reflected(jx.Discrete(SCORES, CHANCES))
CASES = {
    "a queue by a time": lambda: (queue(), jx.Ruin(12, horizon=5.0), queue_by(12, 5.0)),
    "a stiff queue": lambda: (queue(1e-4, 1e5), jx.Ruin(4, horizon=1e4), queue_by(4, 1e4, 1e-4, 1e5)),
    "a busy period": lambda: (queue(), jx.Ruin(300, lower=0), 2 / (3.0**300 - 1)),
    "a local score over 10,000 steps": lambda: (LOCAL_SCORE, jx.Ruin(40, horizon=10_000), score_within(40, 10_000)),
    "a random start": lambda: (
        reflected(jx.Discrete(SCORES, CHANCES), jx.Discrete([0, 25], [1 - 1e-7, 1e-7])),
        jx.Ruin(30, horizon=40),
        (1 - 1e-7) * score_within(30, 40) + 1e-7 * score_within(30, 40, 25),
    ),
    "letters of a chain": lambda: (
        reflected(jx.MarkovAdditive(LETTERS, [jx.Constant(score) for score in (-1, 1, 2)], initial=0)),
        jx.Ruin(40, horizon=300),
        letters_within(40, 300),
    ),
    "a bent boundary": bent_boundary,
    "tenths that tie with the level": lambda: (
        jx.Process(0.0, 0.1 * jx.Bernoulli(0.3)),
        jx.Ruin(20.0, horizon=250),
        stats.binom.sf(199, 250, 0.3),
    ),
    "an urn": urn,
    "two coins a step": coins,
    "all parts down": all_down,
    "beside an endless queue": beside_an_endless_queue,
}


@pytest.mark.parametrize("name", slow_except(CASES, ["a queue by a time", "two coins a step"]))
def test_the_equation_and_the_run_give_the_exact_value(name):
    model, event, truth = CASES[name]()
    assert solve(Problem(model, event)).log_probability == pytest.approx(math.log(truth), abs=2e-5)
    result = jx.estimate(model, event, 0, rel_error=0.002)
    assert_close(result, truth, rel_error=0.002)
    assert "table" in repr(result.proposal) and "backward equation" in result.checks[0]
    assert result.relative_variance < 0.2


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 5000), st.sampled_from([1, 2, 16, 128]))
def test_a_time_finds_the_first_point_of_the_grid_from_there_on(horizon, per_octave):
    grid, left = Grid(horizon, 1, per_octave), np.arange(5001) % (horizon + 1)
    assert grid.points()[-1] == horizon
    assert np.array_equal(grid.point_for(left), np.searchsorted(grid.points(), left))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 2**30), st.booleans())
def test_products_and_squares_agree_with_a_dense_exponential(seed, squares):
    rng, size = np.random.default_rng(seed), 12
    following = rng.integers(ROOT + 1, size, (3, size))
    following[0, -1], following[1, -2] = REACHED, BEYOND
    rates = 10 ** rng.uniform(-9, 1, (3, size)) * (np.arange(size) > ROOT)
    dense = np.zeros((size, size))
    np.add.at(dense, (np.broadcast_to(np.arange(size), rates.shape), following), rates)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(equation, "_FLOP", 0.0 if squares else np.inf)
        h = equation.with_horizon(Chain(np.arange(3), following, rates, None), Grid(8.0, 0.5, 2), in_real_time=True)
    expected = exact.within_time(dense * (1 - np.eye(size)), 8.0)[:, [REACHED, BEYOND]]
    np.testing.assert_allclose(h[-1], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "event"),
    [
        (reflected(jx.Normal(-1.0, 1.0)), jx.Ruin(9, horizon=20)),
        (reflected(jx.Poisson(0.5) - 1), jx.Ruin(9, horizon=20)),
        (queue(), jx.Passage(lambda x, t: x - 9 - t, until=2.0)),
        (queue(), jx.Passage(lambda x, t: x - 9, looks=[2.0])),
        (jx.Process(0.0, jx.Discrete(SCORES, CHANCES), lambda x, e, n: 0.9 * x + e), jx.Ruin(9, horizon=30)),
        (jx.Process(0, jx.Discrete(SCORES, CHANCES)), jx.Ruin(9)),  # most paths leave every ball
        (queue(), jx.Ruin(30)),  # it is certain, but takes 1e14 steps
    ],
)
def test_no_table_is_made_where_it_would_be_wrong(model, event):
    assert solve(Problem(model, event)) is None


@pytest.mark.parametrize("event", [jx.Ruin(9, horizon=12), jx.Tail(lambda mu: mu, 0.75, 12)], ids=["by then", "then"])
def test_a_walk_has_a_table_too(event):
    walk = jx.Discrete(SCORES, CHANCES)
    truth = exact.iid_passage(SCORES, CHANCES, 12, lambda s, n: (s >= 9) & (n >= event.n0))
    paths = jx.simulate(walk, event, solve(Problem(walk, event)).tilts, 0, 100)
    np.testing.assert_allclose(paths.hit * np.exp(paths.log_weight), truth, rtol=1e-5)


def test_a_function_sees_no_state_that_cannot_be():
    lowest = []

    def margin(x):
        lowest.append(np.min(x))
        return np.asarray(x - 6.0)

    reach = lambda x, t: jax.pure_callback(margin, jax.ShapeDtypeStruct((), float), x, vmap_method="expand_dims")
    found = solve(Problem(queue(), jx.Passage(reach, until=2.0)))
    assert min(lowest) == 0 and found.log_probability == pytest.approx(math.log(queue_by(6, 2.0)))


@pytest.fixture(scope="module")
def table():
    return jx.estimate(queue(), jx.Ruin(12, horizon=5.0), 0).proposal


def test_a_table_is_unbiased_for_other_rates_and_another_level(table):
    paths = jx.simulate(queue(1.1, 2.9), jx.Ruin(13, horizon=4.5), table, 0, 200_000)
    values = paths.hit * np.exp(paths.log_weight) / queue_by(13, 4.5, 1.1, 2.9)
    assert abs(values.mean() - 1) < SIGMAS * (error := values.std() / math.sqrt(len(values))) and error < 0.007


def test_a_table_that_misses_a_way_in_is_warned_about():
    """Its paths never let the queue empty."""
    busy = jx.estimate(queue(), jx.Ruin(12, lower=0, horizon=5.0), 0).proposal
    with pytest.warns(jx.JaxisWarning, match="backward equation"):
        assert jx.estimate(queue(), jx.Ruin(12, horizon=5.0), 0, proposal=busy).probability < 0.9 * queue_by(12, 5.0)


def test_a_table_is_stored_whole_and_refused_by_another_step(table, tmp_path):
    jx.proposals.save(table, tmp_path / "table.json")
    loaded = jx.proposals.load(tmp_path / "table.json")
    assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(table)))
    with pytest.raises(jx.JaxisError, match="other outcomes"):
        jx.estimate(LOCAL_SCORE, jx.Ruin(9, horizon=20), 0, proposal=table)


@pytest.mark.slow
def test_a_table_serves_in_float32_under_jit_and_in_a_plot():
    event, truth = jx.Ruin(20, horizon=60), score_within(20, 60)
    result = jx.estimate(LOCAL_SCORE, event, 0, dtype="float32")
    assert_close(result, truth)
    paths = jax.jit(lambda tilts: jx.simulate(LOCAL_SCORE, event, tilts, 0, 500))(result.proposal)
    np.testing.assert_allclose(np.exp(paths.log_weight), truth, rtol=1e-3)
    assert len(jx.plot.report(LOCAL_SCORE, event, result).flat[1].collections[0].get_offsets()) == 20
    plt.close("all")


@pytest.mark.slow
def test_a_curve_and_a_gradient_use_tables():
    event_at = lambda level: jx.Ruin(level, horizon=5.0)
    for level, point in zip((8, 16), jx.curve(queue(), event_at, [8, 16], 0, rel_error=0.005), strict=True):
        assert_close(point, queue_by(level, 5.0))
    found = jx.sensitivity(queue, 1.0, event_at(12), 0, rel_error=0.005)
    slope = math.log(queue_by(12, 5.0, 1 + 1e-5) / queue_by(12, 5.0, 1 - 1e-5)) / 2e-5
    assert abs(found.gradient - slope) < SIGMAS * found.std_error < 0.03 * slope
    assert "table" in repr(found.estimate.proposal)
