"""jaxis works under a user's strict settings of JAX, leaves them as they were, and runs on the default device."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import jaxis as jx
from jaxis._numerics.settings import own_threads

CHAIN = jx.MarkovAdditive([[0.9, 0.1], [0.5, 0.5]], [jx.Constant(0), jx.Poisson(3.0)])


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.slow
def test_pure_functions_under_strict_promotion():
    key = jax.random.key(0)
    with strict():
        with jax.transfer_guard("disallow"), jax.debug_nans(), jax.debug_infs():
            assert jx.rate(jx.Exponential(1.0), 3.0) == pytest.approx(2 - np.log(3))
        assert jax.grad(jax.jit(jx.cgf), argnums=1)(CHAIN, 0.0) == pytest.approx(0.5, rel=1e-5)
        assert jax.grad(jax.jit(lambda mu: jx.rate(jx.Normal(0.0, 1.0), mu)))(2.0) == pytest.approx(2, rel=1e-5)
        assert CHAIN.step(key, 0, 0.1)[0] in (0, 1)
        with pytest.raises(ValueError, match="broadcast"):
            jax.numpy.ones((2, 2)) + jax.numpy.ones(2)


def test_public_functions_still_pickle_and_warn_from_the_callers_line():
    assert pickle.loads(pickle.dumps([jx.estimate, jx.proposals.auto])) == [jx.estimate, jx.proposals.auto]
    model = jx.MarkovAdditive([[1 - 1e-9, 1e-9], [0.1, 0.9]], [jx.Constant(0), jx.Constant(1)])
    with pytest.warns(jx.JaxisWarning) as seen:
        jx.regeneration.cgf(model, jx.regeneration.at_state(0), 0.5, 0, 1000)
    assert seen[0].filename == __file__


GLOBAL_SETTINGS = """
import jax, jax.numpy as jnp, jaxis as jx
from scipy import stats
from support import assert_close

jax.config.update("jax_num_cpu_devices", 2)
table = jnp.array([2.5])
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_transfer_guard", "disallow")
jax.set_mesh(jax.make_mesh((2,), ("x",)))
model, event = jx.Normal([0.0, 0.0], 1.0), jx.Passage(lambda s, n: s[0] / 10 - table[0], looks=[25])
assert_close(jx.estimate(model, event, 0, rel_error=0.005), stats.norm.sf(5))

from jaxis._simulation.runner import QueueRunner
used, call = set(), QueueRunner._call

def watched(*args):
    result = call(*args)
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
    return result

QueueRunner._call = watched
cusum = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
with jax.default_device(jax.devices()[1]):
    assert_close(jx.estimate(model, event, 0, rel_error=0.005), stats.norm.sf(5))
    first_alarm = jx.estimate(cusum, jx.Ruin(4, horizon=1), 0, rel_error=0.005)
    assert_close(first_alarm, stats.norm.sf(4.5))
assert used == {jax.devices()[1]}, used
assert jax.config.jax_numpy_rank_promotion == "raise" and not jax.sharding.get_abstract_mesh().empty
"""


@pytest.mark.slow
def test_estimate_under_global_settings_on_two_devices():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", GLOBAL_SETTINGS], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_thread_keeps_its_workers_and_they_end_with_it():
    workers = []

    def call_twice():
        workers.extend(own_threads(1).submit(threading.current_thread).result() for _ in range(2))

    (caller := threading.Thread(target=call_twice)).start()
    caller.join()
    workers[0].join(60)
    assert workers[0] is workers[1] and not workers[0].is_alive()
