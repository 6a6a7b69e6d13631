"""The failures (1.7) and (1.10) of a single tilt, and their cure. Run: python scripts/glasserman_wang.py

The second moments are exact, by recursion over the lattice, since no sample can show them.
"""

import warnings

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxis as jx

KEYS = 100


def row(label, model, event, truth, proposals, second_moments):
    cells = []
    for proposal, moment in zip(proposals, second_moments, strict=True):
        results = [jx.estimate(model, event, key, proposal=proposal, paths=10_000) for key in range(KEYS)]
        covered = sum(result.interval()[0] <= truth <= result.interval()[1] for result in results)
        warned = sum(bool(result.warnings) for result in results)
        median = np.median([result.probability for result in results]) / truth
        cells.append(f"{moment:9.2e} {median:7.3f} {covered:7d} {warned:6d}")
    print(f"{label:8} {truth:9.2e} | " + " | ".join(cells), flush=True)


def header(title):
    columns = f"{'E[L²]':>9} {'median':>7} {'covered':>7} {'warned':>6}"
    print(f"\n{title}\n{'':18} | {'the tilt to the likelier side':32} | the mixture")
    print(f"{'':8} {'p':>9} | {columns} | {columns}")


def two_sided_tail():
    header("(1.7): |S_n| >= 0.5 n for steps of ±1, up with probability 0.49; the median is of estimate / p")
    model = jx.Discrete([-1, 1], [0.51, 0.49])
    for n in (20, 40, 80, 160):
        event, sums = jx.Tail(jnp.abs, 0.5, n), 2 * np.arange(n + 1) - n
        mass = stats.binom.pmf(np.arange(n + 1), n, 0.49) * (np.abs(sums) >= n / 2)
        proposals = jx.proposals.finite(model, [-0.5]), jx.proposals.dominating(model, event)
        ratio = lambda q, n=n, sums=sums: q.weights @ np.exp([t * sums - n * jx.cgf(model, t) for t in q.thetas])
        row(f"n = {n}", model, event, mass.sum(), proposals, [np.sum(mass / ratio(q)) for q in proposals])


def exit_law(steps, probs, level, depth=400):
    """The probability of first reaching max(S) = level at each point of the plane, for steps of -1, 0 or 1."""
    size = depth + level + 1
    law, absorbed = np.zeros((size, size)), np.zeros((size, size))
    law[depth, depth] = 1
    for _ in range(depth):
        law = sum(p * np.roll(law, step, (0, 1)) for step, p in zip(steps, probs, strict=True))
        absorbed[-1], absorbed[:-1, -1] = absorbed[-1] + law[-1], absorbed[:-1, -1] + law[:-1, -1]
        law[-1] = law[:, -1] = 0
    return np.argwhere(absorbed > 0) - depth, absorbed[absorbed > 0]


def two_barriers():
    header("(1.10): either of two opposed walks ever reaches c; E[L²] counts the first 400 steps")
    steps, probs = [(1, -1), (-1, 1), (-1, -1)], [0.25, 0.24, 0.51]
    model = jx.Discrete(steps, probs)
    for level in (4, 8, 16):
        event, (ends, mass) = jx.Passage(lambda s, n, c=level: jnp.max(s) - c), exit_law(steps, probs, level)
        roots = np.diag(np.log([0.75 / 0.25, 0.76 / 0.24]))  # ψ = 0 at both
        single = jx.proposals.FiniteMixture(roots[:1], [0.0])
        proposals = single, jx.proposals.FiniteMixture(roots, -level * np.diag(roots))
        moments = [np.sum(mass / (q.weights @ np.exp(q.thetas @ ends.T))) for q in proposals]
        row(f"c = {level}", model, event, mass.sum(), proposals, moments)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jx.JaxisWarning)
    print(f"Each row is {KEYS} runs of 10,000 paths.")
    two_sided_tail()
    two_barriers()
