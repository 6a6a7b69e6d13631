"""What the benchmark measures jaxis against: code written by hand for one problem, and OpenTURNS.

Each sampler takes a count of paths and a seed, and returns the sums of the estimator and of its square.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from exact import CHAIN

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
DRIFTS = np.array([-1.0, 0.0, 1.0])
kernel = numba.njit(nogil=True, fastmath=True)


def threaded(function, *arguments):
    def sampler(paths, seed):
        generators = [np.random.Generator(np.random.SFC64([seed, k])) for k in range(CORES)]
        with ThreadPoolExecutor(CORES) as pool:
            return np.sum(list(pool.map(lambda rng: function(rng, paths // CORES, *arguments), generators)), axis=0)

    return sampler


def chain_tables(tilts, steps):
    """For each tilt of a chain that adds steps[y]: the log root, log r, and the cumulative tilted rows."""
    kernels = CHAIN * np.exp(np.multiply.outer(tilts, steps))[:, None]
    values, vectors = np.linalg.eig(kernels)
    top = values.real.argmax(1)
    r = np.abs(vectors[np.arange(len(top)), :, top])
    rows = kernels * r[:, None]
    return np.log(values.real.max(1)), np.log(r), np.cumsum(rows / rows.sum(2, keepdims=True), axis=2)


def table_2_tables(thetas, weights):
    log_root, log_r, rows = chain_tables(thetas[:, 0], DRIFTS)
    return thetas, np.log(weights), np.cumsum(weights), log_root + (thetas**2).sum(1) / 2, log_r, rows


def papers_grid(c=70, n0=10, n1=100):
    """The tilts and weights of (4.10), out to |μ|² = c / n0 as in the paper."""
    line = np.arange(-int(c / n0**0.5) - 1, int(c / n0**0.5) + 2) / c**0.5
    fine = np.linspace(-4, 4, 8001)
    psi = chain_tables(fine, DRIFTS)[0] + fine**2 / 2
    means = np.stack(np.meshgrid(line, line, line), -1).reshape(-1, 3)
    g = (means**2).sum(1)
    means, g = means[(g > c / n1) & (g <= c / n0)], g[(g > c / n1) & (g <= c / n0)]
    thetas = np.column_stack([np.interp(means[:, 0], np.gradient(psi, fine), fine), means[:, 1:]])
    rate = (thetas * means).sum(1) - np.interp(thetas[:, 0], fine, psi) - (means[:, 1:] ** 2).sum(1) / 2
    weights = g**-1.5 * np.exp(-c * rate / g)
    return thetas, weights / weights.sum()


@kernel
def numba_table_2(rng, paths, thetas, log_weights, bounds, psis, log_r, rows):
    first = second = 0.0
    terms = np.empty(len(psis))
    for _ in range(paths):
        k = min(np.searchsorted(bounds, rng.random()), len(psis) - 1)
        state = start = int(3 * rng.random())
        x = y = z = 0.0
        for n in range(1, 101):
            u = rng.random()
            state = int(u > rows[k, state, 0]) + int(u > rows[k, state, 1])
            x += state - 1 + thetas[k, 0] + rng.standard_normal()
            y += thetas[k, 1] + rng.standard_normal()
            z += thetas[k, 2] + rng.standard_normal()
            if n >= 10 and x * x + y * y + z * z >= 70 * n:
                for j in range(len(psis)):
                    terms[j] = log_weights[j] + thetas[j, 0] * x + thetas[j, 1] * y + thetas[j, 2] * z
                    terms[j] += log_r[j, state] - log_r[j, start] - n * psis[j]
                total = 0.0
                for term in terms:
                    total += np.exp(term)
                first, second = first + 1 / total, second + 1 / total**2
                break
    return first, second


@kernel
def numba_table_1(rng, paths, thetas, weights, psis, log_r, rows):
    first = second = 0.0
    for _ in range(paths):
        k, total = int(rng.random() > weights[0]), 100
        state = start = int(3 * rng.random())
        for _ in range(100):
            u = rng.random()
            state = int(u > rows[k, state, 0]) + int(u > rows[k, state, 1])
            total += state
        if total <= 150 or total >= 270:
            ratio = 0.0
            for j in range(2):
                ratio += weights[j] * np.exp(thetas[j] * total - 100 * psis[j] + log_r[j, state] - log_r[j, start])
            first, second = first + 1 / ratio, second + 1 / ratio**2
    return first, second


@kernel
def numba_ruin(rng, paths):
    """Claims of mean 1 against a premium of 1.25, from a capital of 100; Siegmund's tilt 0.2 swaps the two."""
    first = second = 0.0
    for _ in range(paths):
        total = 0.0
        while total < 100:
            total += 1.25 * rng.standard_exponential() - rng.standard_exponential()
        weight = np.exp(-0.2 * total)
        first, second = first + weight, second + weight * weight
    return first, second


@kernel
def numba_lattice(rng, paths, trials, p):
    """At least 3,500 successes in 10,000 trials of 0.3, from one binomial draw a path."""
    first = second = 0.0
    for _ in range(paths):
        total = rng.binomial(trials, p)
        if total >= 3500:
            weight = np.exp(total * np.log(0.3 / 0.35) + (10_000 - total) * np.log(0.7 / 0.65))
            first, second = first + weight, second + weight * weight
    return first, second


def numpy_table_2(rng, paths, thetas, log_weights, bounds, psis, log_r, rows):
    """Walks only the paths that still run, and takes the ratio by float32 matrix products in cache-sized blocks."""
    atom = np.minimum(np.searchsorted(bounds, rng.random(paths)), len(psis) - 1)
    start = state = rng.integers(3, size=paths)
    sums, ends = np.zeros((paths, 3)), []
    for n in range(1, 101):
        state = (rng.random(len(atom))[:, None] > rows[atom, state, :2]).sum(1)
        sums += thetas[atom] + rng.standard_normal(sums.shape)
        sums[:, 0] += state - 1
        if n >= 10 and (hit := np.einsum("ij,ij->i", sums, sums) >= 70 * n).any():
            ends.append(
                np.column_stack(
                    [sums[hit], np.full((hit.sum(), 2), [n, 1]), np.eye(3)[state[hit]] - np.eye(3)[start[hit]]]
                )
            )
            atom, start, state, sums = atom[~hit], start[~hit], state[~hit], sums[~hit]
    ends, atoms = (
        np.vstack(ends).astype(np.float32),
        np.column_stack([thetas, -psis, log_weights, log_r]).astype(np.float32),
    )
    size = max(2**18 // len(psis), 1)
    ratios = [np.exp(np.maximum(ends[at : at + size] @ atoms.T, -80)).sum(1) for at in range(0, len(ends), size)]
    weights = 1 / np.concatenate(ratios, dtype=float)
    return weights.sum(), (weights**2).sum()


def subset_sampling(dimension, margin, seed):
    """OpenTURNS on P{margin(z) >= 0} for standard normal z. Returns the estimate and the error that it claims."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(dimension, 1, func_sample=lambda z: margin(np.asarray(z))[:, None])
    vector = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(vector, ot.GreaterOrEqual(), 0.0))
    algorithm.setBlockSize(500)
    algorithm.setMaximumOuterSampling(4)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), algorithm.getResult().getCoefficientOfVariation()


def chain_from_normals(z):
    from scipy.special import ndtr

    u, rows = ndtr(z), np.cumsum(CHAIN, axis=1)
    states = [(3 * u[:, 0]).astype(int).clip(0, 2)]
    for column in u.T[1:]:
        states.append((column[:, None] > rows[states[-1], :2]).sum(1))
    return np.array(states[1:]).T


def table_2_margin(z):
    steps = z[:, 101:].reshape(-1, 100, 3).copy()
    steps[..., 0] += chain_from_normals(z[:, :101]) - 1
    return ((steps.cumsum(1) ** 2).sum(2) / np.arange(1, 101))[:, 9:].max(1) - 70


def table_1_margin(z):
    """The last coordinate breaks ties, on which subset sampling would stall."""
    return np.abs(chain_from_normals(z[:, :101]).sum(1) - 110) - 59.5 + 0.4 * np.tanh(z[:, 101])


@kernel
def numba_splitting(rng, effort, limit, last, levels):
    """One run of fixed-effort splitting for the CUSUM of normal scores of mean -1/2, with evenly spaced levels."""
    heights, times, size, estimate = np.zeros(effort), np.zeros(effort, np.int64), 1, 1.0
    for level in range(1, levels + 1):
        new_heights, new_times, passed, aim = np.empty(effort), np.empty(effort, np.int64), 0, limit * level / levels
        for k in range(effort):
            x, n = heights[k % size], times[k % size]
            while x < aim and n < last:
                x, n = max(x + rng.standard_normal() - 0.5, 0.0), n + 1
            if x >= aim:
                new_heights[passed], new_times[passed] = x, n
                passed += 1
        if not passed:
            return 0.0
        order = rng.permutation(passed)
        heights, times, size, estimate = new_heights[order], new_times[order], passed, estimate * passed / effort
    return estimate
