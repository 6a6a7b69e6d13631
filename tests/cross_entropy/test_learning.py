"""The parts of training alone, and learned tilts as a proposal."""

from types import SimpleNamespace

import exact
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from support import SIGMAS, assert_close, compilations

import jaxis as jx
from jaxis._cross_entropy import recording
from jaxis._cross_entropy.capacity import free_weights
from jaxis._cross_entropy.exploring import Explorer
from jaxis._cross_entropy.ladder import Directions, build_ladder, rung_count
from jaxis._cross_entropy.pilots import tempered
from jaxis._draws.draw import LIFT, LOGIT, SHIFT, SPREAD
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import EXPIRED, HIT
from jaxis._splitting.lateness import log_late

MODEL, EVENT = jx.examples.cusum(15, horizon=60)
TRUTH = exact.first_passage(*exact.cusum(15), 60)
KEY = np.ones(2, np.uint32)


@pytest.fixture(scope="module")
def tilts():
    return jx.proposals.learned(MODEL, EVENT, 0, rel_error=0.005)


def test_tempering_keeps_an_effective_sample():
    logs = np.append(np.random.default_rng(0).normal(0, 20, 1000), -np.inf)
    weights, power = tempered(logs)
    assert 80 <= 1 / (weights @ weights) < 130 and weights[-1] == 0 and power < 0.2
    assert tempered(logs / 100)[1] == 1


def test_the_ladder_pushes_every_slot_both_ways():
    kinds = (SHIFT,) * 12 + (SPREAD,) * 12 + (LOGIT,) * 3 + (LIFT,)
    none = np.zeros((0, len(kinds)))
    ladder = build_ladder(
        kinds,
        count := rung_count(kinds, False),
        Directions(np.eye(len(kinds))[:1], none, none),
        none,
        100,
        np.random.default_rng(0),
    )
    alone = ladder.tilts[np.count_nonzero(ladder.tilts[:, :-1], axis=1) == 1]
    assert len(ladder.prior) == count and ladder.prior.sum() == pytest.approx(1)
    assert (alone[:, :12].max(0) > 1).all() and (alone[:, :12].min(0) < -1).all() and (alone[:, 24:27].max(0) > 2).all()


@pytest.mark.parametrize(
    ("law", "most"), [(stats.pareto(1.0, scale=20), 2), (stats.expon(scale=200), 30)], ids=["power", "light"]
)
def test_late_arrivals_are_overestimated_but_not_wildly(law, most):
    times = np.ceil(law.rvs(2_000_000, random_state=0))
    status = np.where(times <= 1000, HIT, EXPIRED)
    # Stopped paths get a large weight, as hopeless ones do, so that the bound by their weight does not decide.
    ends = Batch((), (), (), Position((), (), np.minimum(times, 1000), status), np.where(status == HIT, -10.0, 0.0))
    assert 1 <= np.exp(log_late(ends, 1, 1000) + 10) / law.sf(1000) < most


def test_arrivals_that_do_not_fall_count_for_all_the_stopped_paths():
    times = np.arange(1, 2001)
    ends = Batch(
        (), (), (), Position((), (), np.minimum(times, 1000), np.where(times <= 1000, HIT, EXPIRED)), 0.0 * times
    )
    assert np.exp(log_late(ends, 1, 1000)) == pytest.approx(0.5)


def test_exploring_paths_alone_are_unbiased():
    problem = Problem(*jx.examples.cusum(4, horizon=16))
    paths = jx.simulate(problem.model, problem.event, Explorer(problem, KEY).untrained(None, KEY), 0, 200_000)
    terms = paths.hit * np.exp(paths.log_weight) / exact.first_passage(*exact.cusum(4), 16)
    error = terms.std() / len(terms) ** 0.5
    assert error < 0.01 and abs(terms.mean() - 1) < SIGMAS * error


def test_a_thinned_recording_still_counts_every_turn(tilts, monkeypatch):
    monkeypatch.setattr(recording, "_MOST_TURNS", 5000)
    pilot = recording.record(Problem(MODEL, EVENT).stride_runner(Plan(tilts, None)), KEY, 4064)
    assert len(pilot.kept) <= 10_000
    assert np.sum(1 / pilot.kept) == pytest.approx(np.sum(pilot.ends.position.time + 1), rel=0.05)


def test_learned_tilts_give_the_exact_value_with_a_small_variance(tilts):
    result = jx.estimate(MODEL, EVENT, 1, proposal=tilts, rel_error=0.004)
    assert_close(result, TRUTH)
    assert result.relative_variance < 1


def test_they_stay_unbiased_for_other_numbers(tilts):
    result = jx.estimate(*jx.examples.cusum(13, -0.55, 60), 0, proposal=tilts, rel_error=0.006)
    assert_close(result, exact.first_passage(*exact.cusum(13, -0.55), 60))


def test_training_depends_on_the_key_alone(tilts, monkeypatch, capsys):
    monkeypatch.setattr("jaxis._simulation.layout.cores", lambda: 1)
    again = jx.proposals.learned(MODEL, EVENT, 0, rel_error=0.005, progress=True)
    jax.tree.map(np.testing.assert_array_equal, tilts, again)
    assert "training" in capsys.readouterr().err


def test_saved_tilts_give_the_same_paths(tilts, tmp_path):
    jx.proposals.save(tilts, tmp_path / "tilts.json")
    first, second = (
        jx.simulate(MODEL, EVENT, one, 0, 500) for one in (tilts, jx.proposals.load(tmp_path / "tilts.json"))
    )
    np.testing.assert_array_equal(first.log_weight, second.log_weight)


def test_tilts_for_other_draws_are_refused(tilts):
    with pytest.raises(jx.JaxisError, match="other draws"):
        jx.estimate(jx.Process(0.0, jx.Poisson(1.0)), EVENT, 0, proposal=tilts)


def test_shards_and_checkpoints_add_up_to_the_unbroken_run(tilts, tmp_path):
    whole = jx.estimate(MODEL, EVENT, 3, proposal=tilts, paths=20_000)
    for shard, paths in [(0, 10_000), (0, 20_000), (1, 20_000)]:
        jx.batch.run(MODEL, EVENT, 3, proposal=tilts, paths=paths, shard=(shard, 2), checkpoint=tmp_path / str(shard))
    assert jx.batch.merge(tmp_path).log_probability == pytest.approx(whole.log_probability, abs=1e-6)


@pytest.mark.parametrize("versions", ["same", "later"])
@pytest.mark.slow
def test_a_checkpoint_notices_an_edited_process(tilts, tmp_path, monkeypatch, versions):
    build = lambda floor, drift: jx.Process(
        0.0, lambda x, n: jx.Normal(drift, 1.0), lambda x, e, n: jnp.maximum(x + e, floor)
    )
    run = lambda *numbers: jx.batch.run(build(*numbers), EVENT, 0, proposal=tilts, paths=9000, checkpoint=tmp_path)
    run(0.0, -0.5)
    if versions == "later":
        monkeypatch.setattr("jaxis._batch.fingerprint.__version__", "a later release")
    assert run(0.0, -0.5).paths == 9000
    for edited in [(0.1, -0.5), (0.0, -0.51)]:
        with pytest.raises(jx.JaxisError, match="since been edited"):
            run(*edited)


def test_plots(tilts):
    axes = jx.plot.report(MODEL, EVENT, jx.estimate(MODEL, EVENT, 0, proposal=tilts))
    assert axes.flat[1].get_ylabel() == "size of the tilt" and len(axes.flat[2].lines) == 30


@pytest.mark.slow
def test_simulate_under_jit_matches_the_direct_call(tilts):
    direct = jx.simulate(MODEL, EVENT, tilts, 1, 300)
    with jax.enable_x64():
        traced = jax.tree.map(np.asarray, jax.jit(lambda key: jx.simulate(MODEL, EVENT, tilts, key, 300))(1))
    np.testing.assert_array_equal(traced.time, direct.time)
    np.testing.assert_allclose(traced.log_weight, direct.log_weight, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.003)], ids=["default", "adam"])
def test_tuning_adapts_tilts_to_another_model(tilts, optimizer):
    model, event = jx.examples.cusum(10, -0.9, 60)
    tuned, history = jx.tune(model, event, tilts, 0, steps=600, optimizer=optimizer)
    assert len(history) == 600 and history[-1] < history[0] / 3
    result = jx.estimate(model, event, 0, proposal=tuned, rel_error=0.006)
    assert_close(result, exact.first_passage(*exact.cusum(10, -0.9), 60))
    assert result.relative_variance < history[0] / 3


def test_the_ladder_follows_a_hint_that_no_pair_of_pushes_would():
    kinds, theta = (SHIFT,) * 6, np.array([[3.0, -3, 3, -3, 3, -3]])
    directions = Directions(np.eye(6)[:1], np.eye(6)[1:], np.eye(6))
    ladders = (
        build_ladder(kinds, rung_count(kinds, True), directions, hints, 1, np.random.default_rng(0))
        for hints in (theta, theta[:0])
    )
    followed, unaided = (np.linalg.norm(ladder.tilts - theta, axis=1).min() for ladder in ladders)
    assert followed < 2.3 < unaided


def test_a_wide_policy_frees_its_weights_as_paths_allow():
    model = jx.Process(np.zeros(30), jx.Normal(np.zeros(30), 1.0))
    blank = Explorer(Problem(model, jx.Passage(lambda x, n: x.max() - 8, n1=10)), KEY).blank

    def free(paths, heading=1.0):
        turns = SimpleNamespace(lesson=SimpleNamespace(heading=np.full((5, 60), heading)))
        return free_weights(blank, turns, paths, 10)

    tilt_weights = lambda free: int(free.output[1:61].sum() + free.direct[1:61].sum())
    counts = [tilt_weights(free(paths)) for paths in (10, 300, 1000, 10_000)]
    assert counts == [0, 60, 60 * 16, 60 * sum(blank.network.first.shape)]
    assert free(10).gains[:, -1].all() and tilt_weights(free(10, heading=0.0)) == counts[-1]


@pytest.mark.slowest
@pytest.mark.parametrize("key", range(3))
def test_a_policy_that_misses_what_it_was_taught_gets_more_weights(key):
    """Which items to take shows only in their scores, and a climb has too few paths to free the weights on them."""
    scores, size, level = np.rint(np.random.default_rng(3).exponential(10, 200)).astype(int), 30, 620
    ways = np.zeros((size + 1, scores.sum() + 1))
    ways[0, 0] = 1
    for score in scores:
        ways[1:] += np.roll(ways[:-1], score, 1)
    noise = lambda x, n: jx.Bernoulli((size - x["taken"]) / (len(scores) - n + 1))
    update = lambda x, e, n: {"taken": x["taken"] + e, "sum": x["sum"] + e * jnp.asarray(scores)[n - 1]}
    model = jx.Process({"taken": 0.0, "sum": 0.0}, noise, update)
    result = jx.estimate(model, jx.Passage(lambda x, n: x["sum"] - level, looks=[len(scores)]), key)
    assert_close(result, ways[size, level:].sum() / ways[size].sum(), rel_error=0.01)


@pytest.mark.slowest
def test_a_long_horizon_is_rehearsed_and_then_run_to_its_end():
    result = jx.estimate(*jx.examples.cusum(18, horizon=1500), 0)
    assert_close(result, exact.first_passage(*exact.cusum(18), 1500), rel_error=0.01)
    assert result.relative_variance < 5 and result.truncated == 0


@pytest.mark.slow
def test_a_step_with_no_meaning_is_never_the_nearest_that_a_path_came():
    """Exploring paths make the outcome of chance 1e-300 happen, after which the chances are no chances."""

    def noise(x, n):
        chance = 0.1 * (2 - x) + 1e-300
        return jx.Discrete([0, 1], jnp.stack([1 - chance, chance]))

    problem = Problem(jx.Process(0.0, noise), jx.Passage(lambda x, n: n / 100 - 1, n1=12))
    pilot = recording.record(problem.stride_runner(Plan(Explorer(problem, KEY).untrained(None, KEY), None)), KEY, 2032)
    assert np.any(pilot.ends.position.sum == 3) and np.isfinite(pilot.peak_log_ratios).all()


@pytest.mark.slow
@pytest.mark.usefixtures("room")
def test_one_kernel_serves_exploring_teaching_training_and_the_run():
    model = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.abs(x + e))
    with compilations() as seen:
        jx.estimate(model, jx.Ruin(12, horizon=30), 0, method="tilts", rel_error=0.05)
    assert seen.count("jit(stride)") == 1
