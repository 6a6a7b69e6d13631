"""Whether error bars are honest on hard problems. Run: python scripts/pooled_errors.py [keys] [splitting]

Every key makes a design of its own. The errors of all problems are pooled, in their own standard errors, since a bias
of a few percent hides inside any one error bar. No process gets a table of its states, which would leave it no error.
"""

import secrets
import sys
import warnings

import numpy as np
import random_limit_states
import random_processes
import random_walks
from judging import without_tables

import jaxis as jx

FAMILIES = {random_limit_states: 8, random_processes: 6, random_walks: 6}  # and how many problems of each
LARGEST_MEAN, COVERAGE = 0.25, (0.92, 0.98)


def errors(model, event, truth, keys, **options):
    """Of the runs that did not warn, by their keys."""
    fresh = [secrets.randbits(31) for _ in range(keys)]
    results = {key: jx.estimate(model, event, key, max_seconds=60, **options) for key in fresh}
    return {key: (one.probability - truth) / one.std_error for key, one in results.items() if not one.warnings}


@without_tables()
def main(keys=10, splitting=False):
    warnings.simplefilter("ignore", jx.JaxisWarning)
    problems = [family.generate(seed) for family, count in FAMILIES.items() for seed in range(count)]
    options = {"method": "splitting", "rel_error": 0.05} if splitting else {"rel_error": 0.02}
    pooled = []
    for name, *problem in problems[:: 4 if splitting else 1]:
        own = errors(*problem, keys, **options)
        pooled += own.values()
        print(f"{name:36} {keys - len(own)} warned", *(f"{key}: {z:+.1f}" for key, z in own.items()), flush=True)
    mean, covered = np.mean(pooled), np.mean(np.abs(pooled) < 1.96)
    print(f"{len(pooled)} runs: mean error {mean:+.2f} s.e., and {covered:.1%} of the 95% intervals hold the truth")
    return int(abs(mean) > LARGEST_MEAN or not COVERAGE[0] <= covered <= COVERAGE[1])


if __name__ == "__main__":
    sys.exit(main(*(int(word) for word in sys.argv[1:] if word.isdigit()), splitting="splitting" in sys.argv))
