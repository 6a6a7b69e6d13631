"""jaxis against its rivals, side by side on all cores. Needs the extra `benchmark`, and takes 25 minutes.

Run: python scripts/benchmark.py [throughput] [efficiency] [sweep] [own_law] [splitting] [subset] [cold] [memory]
[inputs] [jumps] [limit_states] [specialist] [first_calls] [release]
"""

import functools
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import exact
import jax
import numpy as np
import rivals
from first_answers import first_calls, fresh_process, jumps, limit_states, release, specialist
from scipy import stats

import jaxis as jx

PROBLEMS = {
    "Table 2, last row": (*jx.examples.regime_switching(), 1.35944e-7),
    "Table 1, n = 100": (*jx.examples.two_sided_markov(100), exact.table_1(100)),
    "ruin, no horizon": (*jx.examples.ruin(100), 0.8 * np.exp(-20)),
    "lattice tail": (jx.Bernoulli(0.3), jx.Tail(lambda mu: mu, 0.35, 10_000), stats.binom.sf(3499, 10_000, 0.3)),
}
TABLE_2 = "Table 2, last row"
WIDTHS = ("float64", "float32")  # of a short run, and of a long one
FEW = 1000 * rivals.CORES  # paths


def jaxis_sampler(name, proposal):
    """Times the whole of `estimate`, with its checks."""

    def sampler(paths, seed):
        result = jx.estimate(*PROBLEMS[name][:2], seed, proposal=proposal, paths=paths)
        return paths * result.probability, paths * result.probability**2 * (1 + result.relative_variance)

    return sampler


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def race(name, samplers, seconds=3.0, rounds=3):
    """For each sampler the median seconds a path, and the relative variance. They take turns, to share any noise.

    The time of a run of a few paths is taken off, since the search and the checks do not grow with the paths.
    """
    counts, times, sums = [], [], np.zeros((len(samplers), 2))
    for sampler in samplers:
        sampler(FEW, 0)
        count, took, fixed = FEW, 0.0, timed(sampler, FEW, 0)[1]
        while took < seconds / 5:
            count *= 8 if took < seconds / 40 else 2
            took = timed(sampler, count, 0)[1] - fixed
        counts.append(int(count * seconds / min(took, timed(sampler, count, 0)[1] - fixed)) // FEW * FEW)
    for seed in range(1, rounds + 1):
        for k, sampler in enumerate(samplers):
            both, took = timed(sampler, counts[k], seed)
            sums[k] += both
            times.append((took - timed(sampler, FEW, seed)[1]) / (counts[k] - FEW))
    paths = rounds * np.array(counts)
    means, variances = sums[:, 0] / paths, sums[:, 1] * paths / sums[:, 0] ** 2 - 1
    assert np.all(np.abs(means / PROBLEMS[name][2] - 1) < 5 * np.sqrt(variances / paths)), f"wrong answer: {means}"
    return np.median(np.reshape(times, (rounds, -1)), axis=0), variances


def throughput():
    print("\nThe same mixture, µs a path")
    model, event, _ = PROBLEMS[TABLE_2]
    atoms = jx.proposals.compress(model, event, jx.proposals.auto(model, event, 0), 0, atoms=64)
    extra = np.arange(64) % len(atoms)  # exactly 64, even if fewer would do
    atoms = jx.proposals.FiniteMixture(atoms.thetas[extra], np.log(atoms.weights / np.bincount(extra))[extra])
    pair = jx.proposals.dominating(*PROBLEMS["Table 1, n = 100"][:2])
    loops = [
        (atoms, rivals.numba_table_2, *rivals.table_2_tables(atoms.thetas, atoms.weights)),
        (pair, rivals.numba_table_1, pair.thetas, pair.weights, *rivals.chain_tables(pair.thetas, np.arange(1, 4))),
        (jx.proposals.FiniteMixture([0.2], [0]), rivals.numba_ruin),
        (jx.proposals.FiniteMixture([np.log(0.35 * 0.7 / 0.3 / 0.65)], [0]), rivals.numba_lattice, 10_000, 0.35),
    ]
    for name, (proposal, *loop) in zip(PROBLEMS, loops, strict=True):
        (ours, theirs), _ = race(name, [jaxis_sampler(name, proposal), rivals.threaded(*loop)])
        print(f"  {name:18} jaxis {ours * 1e6:6.3f}  Numba {theirs * 1e6:6.3f}  ratio {theirs / ours:.2f}")
    both = jaxis_sampler(TABLE_2, atoms), rivals.threaded(*loops[0][1:])
    ours, theirs = np.median([[timed(one, 3 * 10**6, seed)[1] for one in both] for seed in range(5)], axis=0)
    print(f"  3e6 paths of Table 2, with the checks: {ours:.2f} s against {theirs:.2f}, ratio {theirs / ours:.2f}")


@functools.cache
def against_numpy():
    """Variance times seconds a path, for jaxis and for NumPy."""
    thetas, weights = rivals.papers_grid()
    numpy = rivals.threaded(rivals.numpy_table_2, *rivals.table_2_tables(thetas, weights))
    proposal = jx.proposals.auto(*PROBLEMS[TABLE_2][:2], 0)
    times, variances = race(TABLE_2, [jaxis_sampler(TABLE_2, proposal), numpy])
    print(f"\n{TABLE_2}")
    for label, *figures in zip(
        [f"auto, {len(proposal)} atoms", f"NumPy, {len(weights)} atoms"], times * 1e6, variances, strict=True
    ):
        print("  {:20} {:7.2f} µs a path, relative variance {:.2f}".format(label, *figures))
    return times * variances


def efficiency():
    ours, theirs = against_numpy()
    print(f"  auto is {theirs / ours:.0f} times as efficient")
    print("\nWarm seconds to 0.1%, against direct Monte Carlo on the same kernel (from its cost a path)")
    for name, (model, event, truth) in PROBLEMS.items():
        jx.estimate(model, event, 1, rel_error=0.001)
        seconds = jx.estimate(model, event, 2, rel_error=0.001).seconds
        options = {"proposal": jx.proposals.direct(model), "max_steps": 1000 if event.n1 is None else None}
        runs = [jx.estimate(model, event, 0, max_seconds=1, **options) for _ in range(2)]
        print(f"  {name:18} auto {seconds:5.2f}  direct {runs[1].seconds / runs[1].paths / truth / 1e-6:.1e}")


def seconds_a_path(model, event, proposal, paths, dtype=None, rounds=3):
    """The slope between two runs, which leaves out the search and the checks.

    Both are in one float width, by default that which the longer run would choose.
    """
    run = lambda count, dtype: jx.estimate(model, event, 0, proposal=proposal, paths=count, dtype=dtype)
    dtype = dtype or run(3 * paths, None).dtype
    run(FEW, dtype)
    return np.median([run(3 * paths, dtype).seconds - run(paths, dtype).seconds for _ in range(rounds)]) / (2 * paths)


def sweeps(points):
    """The problem, its parameter and the values, and paths enough to time."""
    return [
        (jx.examples.sequential_test, "z", np.linspace(4, 6, points), 4 * 10**6),
        (jx.examples.regime_switching, "c", np.linspace(50, 80, points), 10**6),
    ]


def sweep(points=100):
    print(f"\nA point of a warm sweep of {points}, at 1%")
    for problem, name, values, paths in sweeps(points):
        proposal = jx.estimate(*problem(), 0).proposal
        jx.batch.sweep(problem, {name: values[:5]}, 0)
        a_point = lambda key: timed(jx.batch.sweep, problem, {name: values}, key)[1] / points  # noqa: B023
        times = np.array([(a_point(key), seconds_a_path(*problem(), proposal, paths)) for key in range(3)])
        point, as_long = np.median(times[:, 0]), np.median(times[:, 0] / times[:, 1])
        print(f"  {problem.__name__:18} {point * 1e3:.0f} ms, as long as {as_long:,.0f} paths")


class OwnNormal(jx.Law):
    def cgf(self, theta):
        return theta**2 / 2

    def sample(self, key, theta):
        return theta + jax.random.normal(key)


def own_law(rounds=7):
    event, proposal = jx.Crossing(lambda mu: mu, 50.0, 1, 100), jx.proposals.FiniteMixture([0.5], [0])
    print("\nThe speed of a law of your own against the built-in one: the median of several turns, and their range")
    for dtype in WIDTHS:
        seconds = functools.partial(
            seconds_a_path, event=event, proposal=proposal, paths=2 * 10**6, dtype=dtype, rounds=1
        )
        ratios = [seconds(jx.Normal(0.0, 1.0)) / seconds(OwnNormal()) for _ in range(rounds)]
        print(f"  {dtype} {np.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


def splitting(runs=200, effort=3000, levels=14):
    truth, problem = exact.first_passage(*exact.cusum(20), 200), jx.examples.cusum()
    one = lambda seed: rivals.numba_splitting(np.random.default_rng(seed), effort, 20.0, 200, levels)
    one(0)
    began = time.perf_counter()
    with ThreadPoolExecutor(rivals.CORES) as pool:
        estimates = np.array(list(pool.map(one, range(runs)))) / truth
    theirs = estimates.var() * (time.perf_counter() - began) / runs
    assert abs(estimates.mean() - 1) < 5 * estimates.std() / runs**0.5
    tilts = jx.proposals.learned(*problem, 0, rel_error=0.003)
    variance = jx.estimate(*problem, 0, proposal=tilts, paths=50_000).relative_variance
    print(f"\nCUSUM, relative variance × µs: splitting {theirs * 1e6:.0f}")
    for dtype in WIDTHS:
        ours = variance * seconds_a_path(*problem, tilts, 100_000, dtype, rounds=5)
        print(f"  learned in {dtype} {ours * 1e6:.1f}, ratio {theirs / ours:.0f}")
    whole = np.median([jx.estimate(*problem, key).seconds for key in range(1, 4)])
    print(f"  to 1%, with training: {whole:.1f} s against {theirs / 1e-4:.1f} s")


def subset(runs=8):
    print(f"\nOpenTURNS subset sampling, {runs} runs of 2,000 paths a level; it needs a fixed count of inputs")
    for name, dimension, margin in [
        (TABLE_2, 401, rivals.table_2_margin),
        ("Table 1, n = 100", 102, rivals.table_1_margin),
    ]:
        model, event, truth = PROBLEMS[name]
        began = time.perf_counter()
        estimates, claimed = np.array([rivals.subset_sampling(dimension, margin, seed) for seed in range(runs)]).T
        seconds, error = (time.perf_counter() - began) / runs, np.sqrt(np.mean((estimates / truth - 1) ** 2))
        for key in range(2):
            ours = jx.estimate(model, event, key, rel_error=0.001)
        ratio = seconds * error**2 / (ours.seconds * ours.rel_error**2)
        print(f"  {name:18} {seconds:.1f} s, error {error:.0%} (claims {claimed.mean():.0%}); ratio {ratio:.0e}")


def cold():
    theirs = against_numpy()[1] / 0.001**2
    code = "jx.estimate(*jx.examples.regime_switching(), 0, rel_error=0.001)"
    ours = np.median([fresh_process(code)[0] for _ in range(3)])
    print(f"  cold process to 0.1%: {ours:.1f} s; NumPy needs {theirs:.0f} s, {theirs / ours:.1f} times as long")


def memory():
    print("\nPeak memory and time of a process, on Example 2")
    for paths, n1 in [(10**7, 100), (5 * 10**7, 100), (10**6, 10_000)]:
        code = (
            f"import sys; sys.path.append({os.path.dirname(__file__)!r}); from long_run import peak_mib\n"
            f"model, event = jx.examples.regime_switching(n1={n1})\n"
            "proposal = jx.estimate(model, event, 0).proposal\n"
            f"print(jx.estimate(model, event, 0, proposal=proposal, paths={paths}).seconds, peak_mib())"
        )
        seconds, peak = fresh_process(code)[1]
        print(f"  {paths:.0e} paths, n1 = {n1:<6} {peak:.0f} MiB  {seconds:.1f} s")
    print("The same on a CUSUM, with learned tilts")
    for paths, horizon in [(10**5, 100), (10**6, 100), (10**4, 1000), (10**4, 4000)]:
        code = (
            f"import sys; sys.path.append({os.path.dirname(__file__)!r}); from long_run import peak_mib\n"
            f"print(jx.estimate(*jx.examples.cusum(horizon={horizon}), 0, paths={paths}).seconds, peak_mib())"
        )
        seconds, peak = fresh_process(code)[1]
        print(f"  {paths:.0e} paths, horizon {horizon:<5} {peak:.0f} MiB  {seconds:.1f} s")


def inputs():
    print("A product of lognormals to 2%, in a new process")
    for size in (200, 2000):
        code = (
            f"import sys; sys.path.append({os.path.dirname(__file__)!r}); from long_run import peak_mib\n"
            f"import jax.numpy as jnp; model = jx.LogNormal([0.0] * {size}, 1.0)\n"
            f"event = jx.LimitState(lambda x: 5 - jnp.log(x).sum() / {size} ** 0.5)\n"
            "print([jx.estimate(model, event, key, rel_error=0.02).seconds for key in (0, 1)][1], peak_mib())"
        )
        seconds, peak = fresh_process(code)[1]
        print(f"  {size:>5} inputs  {peak:.0f} MiB  {seconds:.1f} s once compiled")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jx.JaxisWarning)  # direct Monte Carlo has no hits
    print(f"{jax.local_device_count()} x {jax.devices()[0].device_kind}, {rivals.CORES} cores, JAX {jax.__version__}")
    every = throughput, efficiency, sweep, own_law, splitting, subset, cold, memory, inputs
    every += jumps, limit_states, specialist, first_calls, release
    parts = {part.__name__: part for part in every}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
