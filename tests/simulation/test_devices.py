"""The shapes and the code paths of an accelerator, run on the CPU, give the CPU's answers."""

import contextlib
import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, slow_except

import jaxis as jx
from jaxis._numerics import loops
from jaxis._numerics.compiling import unfused
from jaxis._proposals.finite import _log_sum_in_one_pass
from jaxis._sampling.loop import Tally
from jaxis._simulation import layout, runner
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.stride_runner import TAPE, Lanes
from jaxis.proposals import FiniteMixture

KEY, WIDE = np.zeros(2, np.uint32), np.dtype(np.float64)
NORMAL, TAIL = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
RUIN, SIEGMUND = jx.examples.ruin(20), FiniteMixture([0.2], [0.0])
CUSUM = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0)), jx.Ruin(8, horizon=40)
PHASES = jx.PhaseType([1, 0], [[-3, 3], [0, -3]])
CASES = {
    "ruin": lambda: (*RUIN, SIEGMUND),
    "many atoms": lambda: (NORMAL, TAIL, FiniteMixture(np.linspace(0.5, 1.5, 700), np.linspace(0, -9, 700))),
    "crossing": lambda: (*jx.examples.regime_switching(20, 5, 50), FiniteMixture(0.6 * np.eye(3), np.zeros(3))),
    "tail of a chain": lambda: (*jx.examples.two_sided_markov(37), FiniteMixture([-0.5, 0.8], np.zeros(2))),
    "rejection": lambda: (
        jx.Poisson(12.0) - jx.Gamma(13.0, 1.0) + jx.Binomial(9, 0.1),
        jx.Ruin(9, horizon=30),
        SIEGMUND,
    ),
    "phases": lambda: (PHASES - 0.8, jx.Ruin(3, horizon=30), SIEGMUND),
    "long paths": lambda: (NORMAL, jx.Passage(lambda s, n: jnp.abs(s) - 60, n1=20_000), FiniteMixture([0.0], [0.0])),
    "conjugate": lambda: (NORMAL, TAIL, jx.proposals.conjugate(NORMAL, TAIL)),
    "learned": lambda: (*CUSUM, jx.proposals.learned(*CUSUM, 0)),
}


@contextlib.contextmanager
def as_accelerator(memory=2e7):
    with (
        mock.patch.object(layout, "is_accelerator", return_value=True),
        mock.patch.object(layout, "memory_of", return_value=memory),
    ):
        yield


def runner_for(model, event, proposal, dtype=WIDE):
    return Problem(model, event).runner(Plan(proposal, None, dtype))


def assert_same_paths(host, device, count=6001, rounding=1e-9):
    expected, found = host.batch(KEY, 77, count), device.batch(KEY, 77, count)
    np.testing.assert_array_equal(found.position.time, expected.position.time)
    np.testing.assert_array_equal(found.position.status, expected.position.status)
    np.testing.assert_allclose(found.position.sum, expected.position.sum, rtol=1e-9, atol=rounding)
    np.testing.assert_allclose(found.log_weight, expected.log_weight, atol=rounding)
    sums = [Tally().add(one.summaries(KEY, 77, count)).summary for one in (host, device)]
    assert sums[0].hits > 100
    np.testing.assert_allclose(sums[1], sums[0], rtol=1e-8, atol=rounding)


@pytest.mark.parametrize("name", slow_except(CASES, ["many atoms"]))
def test_an_accelerator_runs_the_same_paths(name):
    case = CASES[name]()
    host = runner_for(*case)
    with as_accelerator():
        device = runner_for(*case)
        assert device.lanes != host.lanes
        # A policy and the ratio of each of its 40 steps are computed in float32, whatever the width of the paths.
        assert_same_paths(host, device, rounding=40 * 2.0**-22 if name == "learned" else 1e-9)


@pytest.mark.slow
def test_four_devices_run_the_same_paths_and_all_take_part():
    code = """if True:
        from test_devices import *
        with jax.default_device(jax.devices()[0]):
            host = runner_for(*RUIN, SIEGMUND)
        with as_accelerator():
            device = runner_for(*RUIN, SIEGMUND)
            assert (len(host.devices), len(device.devices)) == (1, 4)
            with mock.patch.object(device, "_call", wraps=device._call) as call:
                device.batch(KEY, 0, 1000)
            assert [count for _, count in call.call_args.args[1]] == [250] * 4
            assert_same_paths(host, device, 5 * device.capacity + 3)
    """
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], env=env, check=True, timeout=300)


@pytest.mark.slow
def test_a_whole_estimate_as_on_an_accelerator():
    with as_accelerator(2e8):
        assert_close(jx.estimate(*RUIN, 0, rel_error=0.002), 0.8 * np.exp(-4))
        traced = jax.jit(lambda key: jx.simulate(*RUIN, SIEGMUND, key, 500))(0)
    np.testing.assert_array_equal(traced.time, jx.simulate(*RUIN, SIEGMUND, 0, 500, dtype="float32").time)


@pytest.mark.slow
def test_an_accelerator_writes_a_tape_only_for_a_watcher():
    with as_accelerator():
        device = runner_for(*CUSUM, jx.proposals.direct(CUSUM[0]))
        moved = []
        for watched in (True, False):
            lanes = Lanes(device, 0, KEY, watched=watched)
            lanes.stride(np.arange(device.lanes, dtype=np.uint64), np.ones(device.lanes, bool), TAPE)
            moved.append(lanes.tape(TAPE).moved.mean())
    assert moved[0] > 0.99 and moved[1] == 0


def test_only_a_cpu_stores_what_is_unfused():
    stored = lambda: "optimization_barrier" in str(jax.make_jaxpr(lambda x: unfused(x + 1))(0.0))
    assert stored()
    with loops.shaped_for(True):
        assert not stored()


def test_a_pilot_copies_only_its_own_paths_from_the_device():
    with as_accelerator(2e8), mock.patch.object(runner, "_head", wraps=runner._head) as head:
        device = runner_for(*CASES["many atoms"]())
        device.batch(KEY, 0, 1000)
    assert device.capacity > 10_000 and len(head.call_args.args[0].log_weight) == 1024


@pytest.mark.parametrize("dimension", [1, 200, 4000])
def test_a_call_fits_the_device(dimension):
    model = jx.Normal(np.zeros(dimension), 1.0)
    with as_accelerator(16e9):
        device = runner_for(model, jx.Crossing(jnp.sum, 9, 1, 9), FiniteMixture(np.zeros((1, dimension)), [0.0]))
    assert device.capacity * 8 * dimension < 16e9 / 8
    assert device.capacity == 2**22 or device.capacity * 8 * dimension > 16e9 / 200


def test_a_cap_on_memory_shrinks_the_batch_and_keeps_the_paths(monkeypatch):
    free = runner_for(*CASES["many atoms"]())
    monkeypatch.setenv("JAXIS_MAX_MEMORY", "0.5 MB")
    capped = runner_for(*CASES["many atoms"]())
    assert capped.capacity * capped.workers * 40 < 5e5 < free.capacity * 40
    assert_same_paths(free, capped)


@pytest.mark.parametrize(("text", "message"), [("plenty", "such as 2GB"), ("0", "positive"), ("100", "raise JAXIS")])
def test_a_cap_that_cannot_be_kept_is_refused(text, message, monkeypatch):
    monkeypatch.setenv("JAXIS_MAX_MEMORY", text)
    with pytest.raises(jx.JaxisError, match=message):
        runner_for(*RUIN, SIEGMUND)


def test_one_pass_sums_terms_of_any_size():
    terms = np.array([[0, -np.inf, 900, -np.inf, np.nan], [0, -800, -900, -np.inf, 0], [1, -801, 900, -np.inf, 0]])
    with np.errstate(invalid="ignore"):
        expected = np.logaddexp.reduce(terms)
    np.testing.assert_allclose(jax.jit(_log_sum_in_one_pass)(terms), expected, rtol=1e-6)


def test_an_accelerator_tests_a_loop_once_in_sixteen_turns():
    turns = jax.jit(lambda count: loops.repeat(count, lambda _, taken: taken + 1, 0))
    assert turns(np.int32(17)) == 17
    with loops.shaped_for(True):
        assert turns(np.int32(17)) == 32
