"""How often the default call's 95% interval holds the truth.

Run: python scripts/intervals.py [keys] [hard] [part of a name ...]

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

FAILURES = np.array([[1 - 2e-7, 2e-7, 0], [0.1, 0.9 - 1e-7, 1e-7], [0, 0.1, 0.9]])
SPREAD = np.linalg.norm(np.cumsum(0.95 ** np.arange(20)))
HARD = {
    "duplex": (
        jx.MarkovAdditive(FAILURES, [jx.Constant(k) for k in (0, 0, 1)], initial=0),
        jx.Ruin(1, horizon=100),
        exact.first_passage(FAILURES[:2, :2], FAILURES[:2, 2], 100),
    ),
    "noise or one jump": (
        jx.Normal(0, 1) + 1000 * jx.Bernoulli(1e-6),
        jx.Tail(lambda mu: mu, 4.75, 1),
        1e-6 + stats.norm.sf(4.75),
    ),
    "any claim at all": (
        jx.Compound(jx.Poisson(1e-6), jx.Discrete([1, 2, 100], [0.7, 0.2, 0.1])),
        jx.Tail(lambda mu: mu, 1, 1),
        -np.expm1(-1e-6),
    ),
    "autoregression": (
        jx.Autoregressive(0.95, jx.Normal(0.0, 1.0)),
        jx.Tail(lambda mu: mu, 8 * SPREAD / 20, 20),
        stats.norm.sf(8),
    ),
}
KEYS_FOR_A_DESIGN = 40


def run_hard(model, event, keys):
    """Training takes seconds, so several keys share each proposal. Each has its own run and checks."""
    for first in range(0, keys, KEYS_FOR_A_DESIGN):
        proposal = jx.proposals.auto(model, event, first, rel_error=0.01)
        for key in range(first, min(first + KEYS_FOR_A_DESIGN, keys)):
            yield jx.estimate(model, event, key, proposal=proposal)


def main(keys=400, hard=False, patterns=()):
    warnings.simplefilter("ignore", jx.JaxisWarning)
    outside = 0
    for name, (model, event, truth) in (HARD if hard else PROBLEMS).items():
        if patterns and not any(pattern in name for pattern in patterns):
            continue
        results = (
            list(run_hard(model, event, keys)) if hard else [jx.estimate(model, event, key) for key in range(keys)]
        )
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
    patterns = [word for word in sys.argv[2:] if word != "hard"]
    sys.exit(main(*map(int, sys.argv[1:2]), hard="hard" in sys.argv, patterns=patterns))
