import json
import subprocess
import sys

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import problems
import pytest
from scipy import stats
from support import SIGMAS, assert_close, slow_except

import jaxis as jx
from jaxis._sampling.loop import Sampler
from jaxis._simulation.clock import Clock

NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
AWKWARD = [  # one of each kind; the slow tier runs them all
    "thin_slab",
    "four_corners",
    "units_far_apart",
    "singular_covariance",
    "yes_or_no_function",
    "exactly_one_value",
    "near_the_edge_of_theta",
    "two_sided_t",
    "ruin_in_heavy_traffic",
    "give_up_cuts_the_likely_way",
    "periodic_chain",
    "twenty_states",
    "vector_autoregression",
    "own_law",
    "sphere_in_fifty_dimensions",
]


@pytest.mark.parametrize("n", [10, 20, 100])
def test_table_1(n):
    assert_close(jx.estimate(*jx.examples.two_sided_markov(n), 0, rel_error=0.003), exact.table_1(n))


@pytest.mark.parametrize(("row", "truth"), [((20, 5, 50), 2.93490e-2), ((70, 10, 100), 1.35944e-7)])
@pytest.mark.slow
def test_table_2(row, truth):
    assert_close(jx.estimate(*jx.examples.regime_switching(*row), 0, rel_error=0.003), truth)


@pytest.mark.parametrize("name", slow_except(problems.PROBLEMS, AWKWARD))
@pytest.mark.slow
def test_awkward_problem(name):
    model, event, log_truth = problems.PROBLEMS[name]()
    assert_close(jx.estimate(model, event, 0, rel_error=0.006), log_truth=log_truth)


@pytest.mark.slow
def test_bundled_sequential_test():
    result = jx.estimate(*jx.examples.sequential_test(), 0, rel_error=0.004)
    assert_close(result, exact.normal_looks(5 * np.sqrt(np.arange(1, 11)), two_sided=True))


@pytest.mark.parametrize("seed", range(6))
def test_random_lattice_walks_between_barriers(seed):
    rng = np.random.default_rng(seed)
    probs, level, lower, last = (
        rng.dirichlet([8, 6, 3, 2]),
        rng.integers(4, 25),
        -rng.integers(1, 9),
        rng.integers(20, 90),
    )
    truth = exact.iid_passage([-2, -1, 1, 3], probs, last, lambda s, n: s >= level, lambda s, n: s <= lower)
    assert_close(
        jx.estimate(jx.Discrete([-2, -1, 1, 3], probs), jx.Ruin(level, lower, last), seed, rel_error=0.006), truth
    )


def test_same_key_same_answer_with_or_without_x64():
    first = jx.estimate(NORMAL, TAIL, 3)
    with jax.enable_x64():
        second = jx.estimate(NORMAL, TAIL, jax.random.key(3))
    assert first.log_probability == second.log_probability != jx.estimate(NORMAL, TAIL, 4).log_probability


def test_no_global_setting_changes():
    script = (
        "import jax; before = dict(jax.config.values); import jaxis as jx;"
        "jx.estimate(jx.Poisson(1.0), jx.Tail(lambda mu: mu, 3, 9), 0); assert dict(jax.config.values) == before"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_limits():
    assert (result := jx.estimate(NORMAL, TAIL, 0, paths=12_345, rel_error=1e-4)).paths == 12_345
    assert result.stop_reason == "paths"
    assert jx.estimate(NORMAL, TAIL, 0, rel_error=1e-9, max_seconds=0.3).stop_reason == "max_seconds"
    assert (result := jx.estimate(NORMAL, TAIL, 0)).stop_reason == "rel_error" and result.rel_error <= 0.01


def test_an_interrupt_returns_the_estimate_so_far(monkeypatch):
    def interrupt(self, tally):
        if tally.summary.paths > 200_000:
            raise KeyboardInterrupt

    monkeypatch.setattr(Sampler, "record", interrupt)
    result = jx.estimate(NORMAL, TAIL, 0, paths=10**12)
    assert result.stop_reason == "interrupted"
    assert_close(result, stats.norm.sf(5))


def test_progress_is_silent_in_a_log_unless_asked_for(capsys):
    jx.estimate(NORMAL, TAIL, 0, max_seconds=2.5)
    assert capsys.readouterr() == ("", "")
    jx.estimate(NORMAL, TAIL, 0, progress=True)
    assert "paths" in capsys.readouterr().err


def test_a_probability_below_the_smallest_float():
    result = jx.estimate(NORMAL, jx.Tail(lambda mu: mu, 10.0, 100), 0, rel_error=0.005)
    assert_close(result, log_truth=stats.norm.logsf(100))
    assert result.probability == 0
    assert all("1.3" in text and "e-2174" in text for text in (str(result), repr(result), result._repr_html_()))


def test_results_make_a_table_and_strict_json():
    results = [jx.estimate(NORMAL, jx.Tail(lambda mu: mu, b, 25), 0) for b in (0.5, 1.0)]
    frame = pandas.DataFrame(result.to_dict() for result in results)
    assert list(frame.probability) == [result.probability for result in results]
    assert json.loads(json.dumps(results[0].to_dict(), allow_nan=False)) == results[0].to_dict()


def test_users_text_is_escaped():
    def g(mu):
        return mu

    g.__name__ = "<script>"
    assert "&lt;script&gt;" in jx.Tail(g, 1.0, 5)._repr_html_()


def test_kept_paths_give_the_law_given_the_event():
    sample = jx.estimate(*jx.examples.ruin(20), 0, paths=50_000, keep_paths=50_000).sample
    overshoot = sample.sum - 20  # exponential with mean 1
    error = np.sqrt(np.sum(sample.weights**2 * (overshoot - 1) ** 2))
    assert error < 0.006 and abs(sample.weights @ overshoot - 1) < SIGMAS * error


def test_a_changed_closure_is_not_read_from_a_stale_compilation():
    scale = jnp.array([1.0])
    g = lambda mu: mu * scale[0]
    jx.estimate(NORMAL, jx.Tail(g, 1.0, 25), 0)
    scale = jnp.array([2.0])
    assert_close(jx.estimate(NORMAL, jx.Tail(g, 1.0, 25), 0, rel_error=0.005), stats.norm.sf(2.5))


@pytest.mark.parametrize(("limit", "spent", "allowed"), [(20, 5, 20), (20, 30, 33), (2, 30, 30.3), (0, 30, 30)])
def test_paths_get_a_little_time_however_long_compilation_took(limit, spent, allowed, monkeypatch):
    monkeypatch.setattr(Clock, "elapsed", spent)
    (clock := Clock(limit)).leave_time_for_paths()
    assert clock.seconds == pytest.approx(allowed) and clock.spent() == (limit == 0)
