"""A billion paths against exact values, which shows a bias of 1e-4. Run: python scripts/long_run.py [paths]"""

import resource
import sys
import tempfile
from pathlib import Path

import exact
import numpy as np

import jaxis as jx

PROBLEMS = {
    "five looks, float32": (
        jx.Normal(0.0, 1.0),
        jx.Crossing(lambda mu: mu**2, 25, 1, 5),
        exact.normal_looks(5 * np.sqrt(np.arange(1, 6)), two_sided=True),
    ),
    "Table 1, n = 10": (*jx.examples.two_sided_markov(10), exact.table_1(10)),
}


def peak_mib():
    """Of this process alone: on Linux, ru_maxrss starts from the parent's peak."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def main(paths=1e9):
    worst = 0.0
    for name, (model, event, truth) in PROBLEMS.items():
        proposal = jx.proposals.auto(model, event, 0)
        with tempfile.TemporaryDirectory() as directory:
            for count in (paths / 100, paths / 10, paths):  # each extends the last
                result = jx.batch.run(model, event, 0, proposal=proposal, paths=count, checkpoint=directory)
                score = (result.probability - truth) / result.std_error
                print(
                    f"{name:20} {count:.0e} paths: {score:+.2f} s.e. of {result.rel_error:.1e}, "
                    f"{peak_mib():.0f} MiB, {result.seconds:.0f} s"
                )
        worst = max(worst, abs(score))
    return int(worst > 4)


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
