"""A long-lived process must not run out of room for compiled code."""

import subprocess
import sys

import pytest

PROGRAM = """
import sys, jaxis as jx
from jaxis._numerics import compiling
maps = lambda: len(open("/proc/self/maps").readlines())
tail = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
first = jx.estimate(*tail, 0)
before = maps()
compiling._CROWDED = float(sys.argv[1]) * before / int(open("/proc/sys/vm/max_map_count").read())
compiling._forget_if_crowded.cache_clear()
compiling.make_room()
print(before - maps(), jx.estimate(*tail, 0).probability == first.probability)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize(("limit", "forgets"), [(0.9, True), (2, False)])
def test_compiled_code_is_forgotten_only_near_the_limit_on_memory_maps(limit, forgets):
    done = subprocess.run([sys.executable, "-c", PROGRAM, str(limit)], capture_output=True, text=True, check=True)
    freed, same = done.stdout.split()
    assert (int(freed) > 100) == forgets and same == "True"
