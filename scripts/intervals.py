"""How often the default call's 95% interval holds the truth. Run: python scripts/intervals.py [keys]

Every key designs a proposal of its own and stops on rel_error, so any bias from either would show.
"""

import sys
import warnings

import exact
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxis as jx

PROBLEMS = {
    "Gaussian tail": (jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, 1.0, 25), stats.norm.sf(5)),
    "circle": (jx.Normal([0.0, 0.0], 1.0), jx.Tail(lambda mu: mu @ mu, 1.5, 20), stats.chi2.sf(30, 2)),
    "Poisson, two-sided": (
        jx.Poisson(2.0),
        jx.Tail(lambda mu: jnp.abs(mu - 2), 1.0, 50),
        stats.poisson.sf(149, 100) + stats.poisson.cdf(50, 100),
    ),
    "ruin": (*jx.examples.ruin(50), 0.8 * np.exp(-10)),
    "sequential test": (*jx.examples.sequential_test(), exact.normal_looks(5 * np.sqrt(np.arange(1, 11)), True)),
    "Table 1, n = 40": (*jx.examples.two_sided_markov(40), exact.table_1(40)),
}


def main(keys=1000):
    warnings.simplefilter("ignore", jx.JaxisWarning)
    outside = 0
    for name, (model, event, truth) in PROBLEMS.items():
        results = [jx.estimate(model, event, key) for key in range(keys)]
        covered = np.mean([low <= truth <= high for low, high in (result.interval() for result in results)])
        bias = np.mean([(result.probability - truth) / result.std_error for result in results])
        warned = sum(bool(result.warnings) for result in results)
        outside += not 0.93 <= covered <= 0.97
        print(
            f"{name:20} covered {covered:.1%}, mean error {bias:+.3f} ± {keys**-0.5:.3f} s.e., {warned} warned",
            flush=True,
        )
    return int(outside > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
