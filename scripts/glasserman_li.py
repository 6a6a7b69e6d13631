"""The 21-factor portfolio of Glasserman and Li (2005, Table 1). Run: python scripts/glasserman_li.py

It prints the factor by which the variance of plain simulation, p (1 - p), is reduced, beside the one that they give.
Learned tilts must beat theirs. The default call is shown too: it takes the method that ends soonest, design included.
"""

import sys
import time

import numpy as np
from jax.scipy.special import ndtr
from scipy import stats

import jaxis as jx

PRINTED = {10_000: 33, 22_000: 125, 40_000: 977}


def portfolio():
    k = np.arange(1, 1001)
    exposures, cuts = np.linspace(1, 100, 1000), stats.norm.ppf(0.01 * (1 + np.sin(16 * np.pi * k / 1000)))
    industry, region = (k - 1) // 100, (k - 1) // 10 % 10
    loadings = np.column_stack([np.full(1000, 0.8), 0.4 * np.eye(10)[industry], 0.4 * np.eye(10)[region]])
    return jx.Process(
        start={"factors": jx.Normal(np.zeros(21), 1.0), "loss": 0.0},
        noise=lambda x, n: exposures @ jx.Bernoulli(ndtr((cuts + loadings @ x["factors"]) / 0.2)),
        update=lambda x, e, n: x | {"loss": e},
    )


def reduction(loss, is_learned):
    began, event = time.perf_counter(), jx.Passage(lambda x, n: x["loss"] - loss, n1=1)
    proposal = jx.proposals.learned(portfolio(), event, 0, rel_error=0.02) if is_learned else None
    result = jx.estimate(portfolio(), event, 0, proposal=proposal, rel_error=0.02, paths=20_000)
    factor, seconds = (1 / result.probability - 1) / result.relative_variance, time.perf_counter() - began
    print(f"  {result!r} in {seconds:.0f} s, variance reduced {factor:.0f} times, by {result.proposal!r}", flush=True)
    return factor


def main():
    short = 0
    for loss, printed in PRINTED.items():
        print(f"loss {loss:,}, where they reduce the variance {printed} times")
        short += reduction(loss, is_learned=True) < printed
        reduction(loss, is_learned=False)
    return int(short > 0)


if __name__ == "__main__":
    sys.exit(main())
