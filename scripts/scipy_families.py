"""Frozen SciPy distributions as models: the tail of one draw, and of a sum of two, near 1e-9.

The truths come from SciPy's distribution functions, by quadrature for a sum, and never from jaxis's tables.
Run: python scripts/scipy_families.py [--rel-error 0.02] [family ...]. The exit status is 1 if any answer is wrong
without a warning.
"""

import argparse
import sys
import time
import warnings

import numpy as np
from scipy import special, stats

import jaxis as jx

TARGET = 1e-9
SIGMAS = 4  # a sound estimate is further than this from the truth once in 16,000 runs
RIGHT, LEFT = 1, -1

FAMILIES = {
    "levy": (stats.levy(1, 2), RIGHT),
    "cauchy": (stats.cauchy(0, 3), LEFT),
    "t": (stats.t(2.5, 1, 2), RIGHT),
    "lognorm": (stats.lognorm(1.5, scale=1e4), RIGHT),
    "lomax": (stats.lomax(1.2), RIGHT),
    "genpareto": (stats.genpareto(0.4, scale=10), RIGHT),
    "genextreme": (stats.genextreme(-0.3), RIGHT),
    "burr12": (stats.burr12(2, 1.5), RIGHT),
    "fisk": (stats.fisk(3), RIGHT),
    "f": (stats.f(5, 8), RIGHT),
    "invgamma": (stats.invgamma(3), LEFT),
    "invgauss": (stats.invgauss(0.5), RIGHT),
    "johnsonsu": (stats.johnsonsu(1, 2), LEFT),
    "gumbel_r": (stats.gumbel_r(5, 2), RIGHT),
    "logistic": (stats.logistic(), LEFT),
    "gennorm": (stats.gennorm(0.7), RIGHT),
    "nakagami": (stats.nakagami(2.0), LEFT),
    "rayleigh": (stats.rayleigh(scale=1e-6), RIGHT),
    "ncx2": (stats.ncx2(4, 10), RIGHT),
    "dweibull": (stats.dweibull(2), RIGHT),
    "beta": (stats.beta(2, 5), RIGHT),
    "triang": (stats.triang(0.3), LEFT),
    "truncnorm": (stats.truncnorm(1, np.inf), RIGHT),
    "laplace": (stats.laplace(1, 2), RIGHT),
    "zipf": (stats.zipf(3.5), RIGHT),
    "yulesimon": (stats.yulesimon(4), RIGHT),
    "logser": (stats.logser(0.9, loc=2), RIGHT),
    "hypergeom": (stats.hypergeom(500, 100, 60), RIGHT),
}


def tails(law, side):
    """P(side × X ≥ x) and P(side × X1 + side × X2 ≥ x) as functions of x."""
    if hasattr(law, "pmf"):
        values = np.arange(law.support()[0], 200_000)
        masses = law.pmf(values)
        beyond = np.cumsum(masses[::-1])[::-1]
        one = lambda x: np.interp(np.ceil(x), values, beyond)
        return one, lambda x: masses @ one(x - values)
    one = law.sf if side == RIGHT else lambda x: law.cdf(-x)
    levels = special.ndtr(-np.linspace(0, 7.5, 1500))
    edges = np.sort(side * np.append(law.ppf(levels), law.isf(levels[1:])))

    def two(x):
        """Either both terms exceed x / 2, or one does not and the other makes up the rest."""
        below = np.append(edges[edges < x / 2], x / 2)
        return one(x / 2) ** 2 + 2 * -np.diff(one(below)) @ one(x - (below[1:] + below[:-1]) / 2)

    return one, two


def threshold(tail):
    """Where `tail` passes the target, by bisection on a scale that suits any units."""
    low, high = -100.0, 100.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if tail(1e-12 * np.sinh(middle)) > TARGET else (low, middle)
    return 1e-12 * np.sinh(low)


def trial(name, terms, rel_error):
    """The truth, the estimate, and a verdict: right, warned or wrong."""
    law, side = FAMILIES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tail = tails(law, side)[terms - 1]
        level = threshold(tail)
        level = np.round(level) if hasattr(law, "pmf") else level
        truth = float(tail(level))
        event = jx.Tail(lambda mu: side * mu, level / terms, terms)
        result = jx.estimate(law, event, key=terms, rel_error=rel_error, progress=False)
    close = abs(result.probability - truth) < SIGMAS * result.std_error
    return truth, result, "warned" if result.warnings else "right" if close else "wrong"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--rel-error", type=float, default=0.02)
    arguments, verdicts = parser.parse_args(), []
    for name in arguments.families:
        for terms in (1, 2):
            began = time.monotonic()
            truth, result, verdict = trial(name, terms, arguments.rel_error)
            verdicts.append(verdict)
            print(
                f"{name:12} n={terms} truth {truth:.3e}  ratio {result.probability / truth:.3f} ± "
                f"{result.rel_error:.3f}  {time.monotonic() - began:5.1f} s  {verdict}",
                *result.warnings,
                flush=True,
            )
    print(", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in ("right", "warned", "wrong")))
    return int("wrong" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
