"""Jump processes against matrix exponentials."""

import tracemalloc

import exact
import matplotlib.pyplot as plt
import numpy as np
import pytest
import random_jumps
from scipy import stats
from support import SIGMAS, assert_close

import jaxis as jx

pytestmark = pytest.mark.slow


def counter(up, down):
    return jx.JumpProcess(0, [1, -1], lambda x: [up, down * x])


def plain(model, event, paths=40_000):
    return jx.simulate(model, event, jx.proposals.direct(model), 0, paths)


def assert_share(hit, truth):
    assert abs(hit.mean() - truth) < SIGMAS * np.sqrt(truth * (1 - truth) / len(hit))


@pytest.mark.parametrize(("up", "down", "level", "until"), [(0.081, 56.0, 4, 1.0), (1e-9, 1.0, 2, 0.5)])
def test_a_level_by_a_time_with_no_table(up, down, level, until, no_tables):
    truth = exact.reached_by(exact.birth_and_death(lambda x: up, lambda x: down * x, level), 0, until)
    assert_close(jx.estimate(counter(up, down), jx.Ruin(level, horizon=until), 0, rel_error=0.006), truth)


def test_looks_see_only_their_own_times():
    paths = plain(counter(3.0, 1.0), jx.Passage(lambda x, t: x - 4, looks=[0.5, 2.5]))
    assert set(paths.time[paths.hit]) == {0.5, 2.5} and not paths.start.any()
    assert_share(paths.time == 0.5, stats.poisson.sf(3, -3 * np.expm1(-0.5)))


def test_a_boundary_that_dips_between_jumps_is_met_at_the_right_time():
    paths = plain(counter(0.2, 0.0), jx.Passage(lambda x, t: x - 0.75 - (t - 2) ** 2, until=2.9))
    assert_share(np.isclose(paths.time, 1.5) & (paths.sum == 1), stats.poisson.pmf(1, 0.3))
    assert np.all((paths.sum - 0.75 - (paths.time - 2) ** 2)[paths.hit] > -1e-9)


def test_all_rates_may_vanish():
    model = jx.JumpProcess(
        {"ill": 1, "all": 1}, [{"ill": 1, "all": 1}, {"ill": -1}], lambda x: [x["ill"], 2 * x["ill"]]
    )
    paths = plain(model, jx.Passage(lambda x, t: x["ill"] - 3))
    assert not paths.truncated.any() and np.isfinite(paths.time).all()
    assert_share(paths.hit, 1 / 7)


def test_memory_does_not_grow_with_the_jumps():
    def peak(jumps):
        tracemalloc.start()
        paths = plain(counter(1.0, 0.0), jx.Ruin(10**6, horizon=jumps), 500)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert abs(paths.sum.mean() - jumps) < SIGMAS * np.sqrt(jumps / 500)
        return most

    plain(counter(1.0, 0.0), jx.Ruin(10**6, horizon=10), 500)
    assert peak(10_000) < 1.5 * peak(1_000)


def test_typical_paths_are_drawn_by_name_against_real_time():
    model = jx.JumpProcess({"down": 0}, [{"down": 1}, {"down": -1}], lambda x: [1.0, 5.0 * x["down"]])
    ax = jx.plot.paths(model, jx.Passage(lambda x, t: x["down"] - 5, until=2.5), jx.proposals.direct(model), 0, count=5)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["down"]
    assert all(line.get_ydata()[-1] == 5 and 0 < line.get_xdata()[-1] <= 2.5 for line in ax.lines)
    plt.close("all")


def test_a_slice_of_the_random_processes(no_tables):
    assert [random_jumps.verdict(seed, seed, 0.05, None)[0] for seed in range(3, 7)] == ["right"] * 4


def test_many_jumps_keep_their_rates():
    rates = np.linspace(0.1, 1, 15)
    model = jx.JumpProcess([0] * 15, np.eye(15, dtype=int), lambda x: rates)
    paths = plain(model, jx.Passage(lambda x, t: x[:4].sum() - x[4:9].sum() - 100, until=0.7))
    assert np.all(np.abs(paths.sum.mean(0) - 0.7 * rates) < SIGMAS * np.sqrt(0.7 * rates / len(paths.hit)))
