"""The paper's claims on the second moment, and all proposals by variance times cost.

Run: python scripts/claims.py [growth] [comparison]
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np

import jaxis as jx
from jaxis import proposals

NORMAL, PLANE = jx.Normal(0.0, 1.0), jx.Normal([0.0, 0.0], 1.0)
CHAIN = jx.examples.two_sided_markov()[0]
SWITCHING = jx.MarkovAdditive(CHAIN.transition, [jx.Normal(drift, 1.0) for drift in (-1.0, 0.0, 1.0)])
FALLING, FALLING_PLANE = jx.Autoregressive(0.5, jx.Normal(-1.0, 1.0)), jx.Normal([-1.0, -1.2], 1.0)
square, norm = lambda mu: mu**2, lambda mu: mu @ mu

# claim: the expected exponent, the proposal, and the problem at the scale k
CLAIMS = {
    "Theorem 1": (0, proposals.continuous, lambda k: (PLANE, jx.Crossing(norm, 20 * k, 5 * k, 40 * k))),
    "Theorem 5": (0, proposals.continuous, lambda k: (SWITCHING, jx.Crossing(square, 20 * k, 5 * k, 40 * k))),
    "Corollary 1": (0, proposals.dominating, lambda k: (FALLING, jx.Ruin(20 * k))),
    "Corollary 2": (0, proposals.dominating, lambda k: (FALLING_PLANE, jx.Passage(lambda s, n: jnp.sum(s) - 8 * k))),
    "Corollary 3": (0, proposals.dominating, lambda k: (FALLING_PLANE, jx.Passage(lambda s, n: jnp.max(s) - 8 * k))),
    "Theorem 2": (0.5, proposals.continuous, lambda k: (PLANE, jx.Tail(norm, 1.0, 40 * k))),
    "Theorems 6, 7": (0.5, proposals.continuous, lambda k: (SWITCHING, jx.Tail(square, 2.0, 40 * k))),
    "Corollary 4": (0.5, proposals.dominating, lambda k: jx.examples.two_sided_markov(80 * k)),
}
PROBLEMS = {
    "Gaussian tail": (NORMAL, jx.Tail(lambda mu: mu, 1.0, 25)),
    "Table 1, n = 100": jx.examples.two_sided_markov(100),
    "circle": (PLANE, jx.Tail(norm, 1.5, 20)),
    "sphere, d = 12": (jx.Normal(np.zeros(12), 1.0), jx.Tail(norm, 3.0, 20)),
    "repeated test": (NORMAL, jx.Crossing(square, 25, 1, 100)),
    "ruin": jx.examples.ruin(50),
    "Table 2, last row": jx.examples.regime_switching(),
}
KINDS = ["auto", "dominating", "grid", "continuous", "conjugate", "universal", "dynamic"]


def growth(scales=(1, 2, 4, 8, 16)):
    print(f"E[L²] / p² as c or n grows {scales} times, and its exponent from the last three")
    for claim, (expected, build, problem) in CLAIMS.items():
        runs = [jx.estimate(*problem(k), k, proposal=build(*problem(k)), paths=200_000) for k in scales]
        moments = [1 + run.relative_variance for run in runs]
        slope = np.polyfit(np.log(scales[-3:]), np.log(moments[-3:]), 1)[0]
        cells = "".join(f"{moment:8.2f}" for moment in moments)
        print(f"  {claim:14}{build.__name__:11}{cells}   {slope:+.2f} (claimed {expected})", flush=True)


def work_of(model, event, proposal, paths=10_000):
    """Variance times cost, and any warnings. The cost is the slope between two runs, which leaves out the checks."""
    run = lambda paths: jx.estimate(model, event, 1, proposal=proposal, paths=paths, dtype="float64")
    run(paths)  # compiles
    short = long = run(paths)
    while long.seconds < short.seconds + 1:
        long = run(3 * long.paths)
    return long.relative_variance * (long.seconds - short.seconds) / (long.paths - short.paths), long.warnings


def comparison():
    print(
        f"\nVariance times cost, over the best in the row; - is refused, and * warned\n{'':20}",
        *map("{:>10}".format, KINDS),
    )
    for name, (model, event) in PROBLEMS.items():
        works, marks = np.full(len(KINDS), np.nan), [" "] * len(KINDS)
        for k, kind in enumerate(KINDS):
            try:
                proposal = getattr(proposals, kind)(model, event, *[0] * (kind == "auto"))
            except jx.JaxisError:
                continue
            works[k], warned = work_of(model, event, proposal)
            marks[k] = " *"[bool(warned)]
        cells = [
            "- " if np.isnan(work) else f"{work / np.nanmin(works):.3g}{mark}"
            for work, mark in zip(works, marks, strict=True)
        ]
        print(f"{name:20}", *map("{:>10}".format, cells), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jx.JaxisWarning)
    for chosen in sys.argv[1:] or ["growth", "comparison"]:
        {"growth": growth, "comparison": comparison}[chosen]()
