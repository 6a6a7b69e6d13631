"""The parts of the benchmark that time a whole call, design and checks included, against what else a user could run."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import rivals
from jump_races import RACES
from scipy import stats

import jaxis as jx

LIMIT_STATES = {  # the count of standard normal inputs, and g, which NumPy can run too
    "a plane": (10, lambda z: 5 - z.sum(0) / 10**0.5),
    "four hyperbolas": (2, lambda z: 12.5 - abs(z[0] * z[1])),
    "a paraboloid": (50, lambda z: 0.05 * (z[1:] ** 2).sum(0) + 1.5 - z[0]),
    "strength less load": (6, lambda z: (1.1 ** z[:4]).sum(0) - 1.2 * (1.25 ** z[4:]).sum(0)),
}
FIRST_CALLS = {  # the problem and the error
    "Table 2": ("*jx.examples.regime_switching()", 0.001),
    "a CUSUM": ("*jx.examples.cusum()", 0.02),
    "births and deaths": ("jx.JumpProcess(40, [1, -1], lambda x: [1, x / 40]), jx.Ruin(80, horizon=100)", 0.02),
    "six lognormals": ("jx.LogNormal([0.0] * 6, 0.2), jx.LimitState(lambda x: 12 - x[0] * x[1:].sum())", 0.02),
}
RELEASE = "0d6a3e7"  # the latest
PAPERS_EXAMPLES = ("regime_switching()", "two_sided_markov(100)", "ruin(100)")


def fresh_process(code, folder=None):
    """The seconds that it takes, and the numbers that it prints. It imports any jaxis that is in `folder`."""
    began, env = time.perf_counter(), os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", "import jaxis as jx\n" + code]
    out = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, check=True)
    return time.perf_counter() - began, [float(word) for word in out.stdout.split()]


def _race(name, problem, errors, rival, runs, workers):
    """`rival(seed)` is one estimate, and its time to an error is its variance × time. Returns each ratio."""
    rival(0)
    began = time.perf_counter()
    with ThreadPoolExecutor(workers) as pool:
        estimates = np.array(list(pool.map(rival, range(runs))))
    theirs = estimates.var(ddof=1) / estimates.mean() ** 2 * (time.perf_counter() - began) / runs
    jx.estimate(*problem, 0, rel_error=errors[0])
    ratios = []
    for error in errors:
        ours, seconds = jx.estimate(*problem, 1, rel_error=error), theirs / error**2
        gap = (ours.probability - estimates.mean()) / np.hypot(ours.std_error, estimates.std() / runs**0.5)
        assert abs(gap) < 5 and not ours.warnings
        ratios.append(seconds / ours.seconds)
        print(f"  {name:18} to {error:.1%}: {ours.seconds:.2f} against {seconds:.3g}, {ratios[-1]:.3g}x")
    return ratios


def jumps(runs=200):
    print("\nJump processes, once compiled: seconds, and those of splitting in Numba")
    errors = 0.02, 0.002
    ratios = [_race(name, one.problem(), errors, one.splitting(), runs, rivals.CORES) for name, one in RACES.items()]
    print("  geometric means {:.1f}x and {:.0f}x".format(*stats.gmean(ratios)))


def limit_states(runs=60):
    print("\nLimit states, once compiled: seconds, and those of the subset sampling of OpenTURNS")
    ratios = []
    for name, (size, g) in LIMIT_STATES.items():
        rival = lambda seed: rivals.subset_sampling(size, lambda z: -g(z.T), seed)[0]  # noqa: B023
        ratios += _race(name, (jx.Normal(np.zeros(size), 1.0), jx.LimitState(g)), (0.01,), rival, runs, 1)
    print(f"  geometric mean {stats.gmean(ratios):.0f}x")


def specialist(repeats=200):
    """R's package spc solves the CUSUM's integral equation, which 60 nodes do to five digits."""
    print("\nThe run length of a CUSUM, once compiled: seconds to 1%, and those of spc in R")
    if not shutil.which("Rscript"):
        print("  skipped: install R and its package spc")
        return
    loop = f"for (i in 1:{repeats}) mean <- xcusum.arl(0.5, 20, 0, r = 60)"
    code = f"library(spc); took <- system.time({loop}); cat(mean, took[[3]] / {repeats})"
    mean, theirs = map(float, subprocess.check_output(["Rscript", "-e", code]).split())
    cusum = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
    jx.run_length(cusum, jx.Ruin(20), 0)
    began, ours = time.perf_counter(), jx.run_length(cusum, jx.Ruin(20), 1)
    seconds = time.perf_counter() - began
    assert abs(ours.mean - mean) < 5 * ours.std_error and not ours.warnings
    print(f"  {seconds:.2f} against {theirs:.2g}, {theirs / seconds:.1g}x")


def first_calls(rounds=3):
    print("\nSeconds of a new process with no disk cache")
    calls = [f"jx.estimate({problem}, 0, rel_error={error})" for problem, error in FIRST_CALLS.values()]
    times = [[fresh_process(call)[0] for call in calls] for _ in range(rounds)]
    for name, seconds in zip(FIRST_CALLS, medians := np.median(times, axis=0), strict=True):
        print(f"  {name:18} {seconds:4.1f}, {seconds / medians[0]:.2f} times the first")


def release(rounds=3):
    """It needs a clone, from whose history it takes the release."""
    print(f"\nSeconds to 0.1%, here and at {RELEASE}: the first call of a process, and the median of five more")
    with tempfile.TemporaryDirectory() as released:
        clone = Path(__file__).parents[1]
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxis"], cwd=clone)
        subprocess.run(["tar", "x"], input=archive, cwd=released, check=True)
        for example in PAPERS_EXAMPLES:
            code = f"for key in range(6): print(jx.estimate(*jx.examples.{example}, key, rel_error=0.001).seconds)"
            times = np.array([[fresh_process(code, folder)[1] for folder in (clone, released)] for _ in range(rounds)])
            first, later = np.median(times[..., 0], axis=0), np.median(times[..., 1:], axis=(0, 2))
            print("  {:22} first {:.2f} against {:.2f}, later {:.2f} against {:.2f}".format(example, *first, *later))
