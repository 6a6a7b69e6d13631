"""A long-lived process must not run out of room for compiled code."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys, jax, jaxis as jx
from jaxis._numerics import compiling
maps = lambda: len(open("/proc/self/maps").readlines())
tail = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
first = jx.estimate(*tail, 0)
jx.estimate(jx.Poisson(1.0) - 2, jx.Ruin(10), 0)
traces = []
users = jax.jit(lambda x: traces.append(x) or x + 1)
users(0)
before = maps()
compiling._CROWDED = float(sys.argv[1]) * before / int(open("/proc/sys/vm/max_map_count").read())
compiling._forget_if_crowded.cache_clear()
compiling.make_room()
users(0)
print(before - maps(), jx.estimate(*tail, 0).probability == first.probability, len(traces))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize(("limit", "forgets"), [(0.9, True), (2, False)])
def test_jaxis_forgets_only_its_own_code_and_only_near_the_limit_on_memory_maps(limit, forgets):
    done = subprocess.run([sys.executable, "-c", PROGRAM, str(limit)], capture_output=True, text=True, check=True)
    freed, same, traces = done.stdout.split()
    assert (int(freed) > 100) == forgets and same == "True" and traces == "1"
