import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIGMAS, compilations

import jaxis as jx
from jaxis._numerics import compiling
from jaxis._sampling.loop import Tally
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import EXPIRED, HIT
from jaxis._simulation.summary import from_blocks, reduce_blocks, summarise, summarise_blocks

MODEL, EVENT = jx.examples.regime_switching(20, 5, 50)
MIXTURE = jx.proposals.FiniteMixture(0.6 * np.vstack([np.eye(3), -np.eye(3)]), np.zeros(6))
RUIN, SIEGMUND = jx.examples.ruin(20), jx.proposals.FiniteMixture([0.2], [0.0])
KEY = np.zeros(2, np.uint32)


def exported(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()


@pytest.mark.parametrize(
    "function",
    [
        lambda model, x: jx.simulate(model, EVENT, MIXTURE._replace(thetas=x * MIXTURE.thetas), 0, 512),
        lambda model, x: jax.grad(jx.rate, 1)(model, x),
        lambda model, x: jx.simulate(jx.Poisson(x[0]) - jx.Gamma(x[1], 1.0), jx.Ruin(5.0), SIEGMUND, 0, 512),
        lambda model, x: jx.adjustment_coefficient(jx.Normal(-x[0], 1.0)),
    ],
    ids=["kernel", "dual", "samplers", "root"],
)
def test_exports_for_accelerators_in_float32(function):
    text = exported(function, MODEL, jnp.ones(3))
    assert "callback" not in text and "f64" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot" in line)


def test_simulate_under_jit_and_vmap_matches_the_direct_call():
    direct = jx.simulate(*RUIN, SIEGMUND, 1, 500, dtype="float32")
    mapped = jax.jit(jax.vmap(lambda key: jx.simulate(*RUIN, SIEGMUND, key, 500)))(jnp.arange(2))
    chex.assert_shape([mapped.hit, mapped.time, mapped.sum, mapped.log_weight], (2, 500))
    np.testing.assert_array_equal(mapped.time[1], direct.time)
    np.testing.assert_allclose(mapped.log_weight[1], direct.log_weight, atol=1e-4)
    assert not np.array_equal(mapped.time[0], direct.time)


def test_weights_of_all_paths_have_mean_one():
    weights = np.exp(jx.simulate(MODEL, jx.Crossing(lambda mu: mu @ mu, 8, 2, 4), MIXTURE, 0, 200_000).log_weight)
    error = weights.std() / np.sqrt(len(weights))
    assert error < 0.003 and abs(weights.mean() - 1) < SIGMAS * error


@pytest.mark.parametrize("first", [0, 2**32 - 701, 2**40 + 6])  # one in each of three shards
def test_a_path_depends_only_on_its_number(first):
    runner = Problem(*RUIN).runner(Plan(SIEGMUND, None))
    whole = runner.batch(KEY, first, 9000).position
    np.testing.assert_array_equal(runner.batch(KEY, first + 1234, 50).position.sum, whole.sum[1234:1284])
    assert np.mean(runner.batch(KEY, first + 2**32, 9000).position.sum == whole.sum) < 0.001
    runner.shard = (first % 3, 3)
    np.testing.assert_array_equal(runner.batch(KEY, first // 3, 3000).position.sum, whole.sum[::3])


@pytest.mark.parametrize("seed", range(10))
def test_summaries_merge_in_any_order(seed):
    rng = np.random.default_rng(seed)
    logs = rng.normal(-5000 * (seed % 2), 10 ** rng.uniform(-6, 1), 400)
    status, times = np.where(rng.random(400) < rng.uniform(0.05, 1.5), HIT, EXPIRED), np.ones(400)
    parts = np.split(rng.permutation(400), np.sort(rng.choice(np.arange(1, 400), 30, replace=False)))
    merged = Tally().add([summarise(logs[part], status[part], times[part]) for part in parts]).summary
    values = np.exp(logs - logs.max()) * (status == HIT)
    assert merged.log_mean == pytest.approx(np.log(values.mean()) + logs.max(), abs=1e-9)
    assert merged.relative_variance == pytest.approx(values.var(ddof=1) / values.mean() ** 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_host_and_a_device_sum_blocks_alike(seed):
    """With blocks so short that many have no hit, and a last one that is not full."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(-900, 5, 200), rng.integers(1, 5, 200), rng.integers(1, 99, 200)
    with jax.enable_x64():
        rows = jax.jit(reduce_blocks)(*(column.reshape(-1, 4) for column in (*columns, np.arange(200) < 197)))
        expected = from_blocks(np.asarray(rows))
    np.testing.assert_allclose(summarise_blocks(*(column[:197] for column in columns), 4), expected, rtol=1e-12)


def test_a_compiler_option_that_xla_lacks_does_not_cost_the_others(monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_retired_option", 1)
    options = compiling._options.__wrapped__("cpu", False)
    assert "xla_disable_hlo_passes" in options and "xla_retired_option" not in options


@pytest.mark.slow
@pytest.mark.usefixtures("room")
def test_other_numbers_compile_nothing():
    def problem(stay, std, c, n1):
        chain = stay * np.eye(2) + (1 - stay) * np.eye(2)[::-1]
        return jx.MarkovAdditive(chain, [jx.Normal(-1, std), jx.Normal(0.5, std)]), jx.Crossing(
            lambda mu: mu**2, c, 3, n1
        )

    jx.estimate(*problem(0.6, 1.0, 30, 50), 0, rel_error=0.003)
    with compilations() as seen:
        jx.estimate(*problem(0.7, 1.3, 45, 80), 1, paths=123_456)
        jx.estimate(*problem(0.2, 0.7, 12, 20), 2, rel_error=0.01)
    assert seen == []
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1)
    assert len(seen) == 1  # the counter does count
