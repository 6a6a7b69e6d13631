"""Where the time goes in the benchmark, and how much any tuning could gain. Needs the extra `benchmark`.

Run: python scripts/profiles.py [table_2] [sweep] [cold] [learned]
"""

import collections
import contextlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import benchmark
import jax
import jax.numpy as jnp
import numpy as np
from rivals import CORES

import jaxis as jx
from jaxis._checks.witnesses import Witnesses
from jaxis._deviations import geometry
from jaxis._mixtures.pilot import ends_of
from jaxis._mixtures.ratios import atom_terms
from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import cast, using
from jaxis._numerics.stream import Stream
from jaxis._sampling import candidates
from jaxis._simulation import kernel
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.runner import QueueRunner

KEY = np.zeros(2, np.uint32)
LANES, TURNS = 1360, 2000


def seconds_a_turn(turn, dtype, *arguments, lanes=LANES):
    """Of one lane, with every core calling turn(index, total, *arguments) in a compiled loop."""

    def loop(*arguments):
        return jax.lax.fori_loop(0, TURNS, lambda k, total: turn(k, total, *arguments), np.zeros(lanes, np.float32))

    def call(_):
        with using(dtype):
            compiled(loop, "cpu")(*arguments).block_until_ready()

    with ThreadPoolExecutor(CORES) as pool:
        return min(benchmark.timed(lambda: list(pool.map(call, range(CORES))))[1] for _ in range(5)) / (
            CORES * TURNS * lanes
        )


def smoothed_variances(runner, redraws, count=20_000):
    """Of a path whose weight is averaged over its last step and those of so many `redraws` that would have hit too."""
    driver, rule, begun = runner.driver, runner.rule, runner.batch(KEY, 0, count)

    @jax.jit
    def weights():
        walks = kernel.trajectories(driver, rule, KEY, lanes=count, steps=int(rule.last), gap=np.int32(1))
        end = jax.tree.map(lambda leaf: leaf[-1], walks)
        before = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[end.time - 2, ..., np.arange(count)], 0, -1), walks)
        weigh = lambda total, state: jnp.exp(-driver.log_ratio(total, end.time, begun.start, state))

        def again(turn):
            state, step = driver.tilt(begun.choice).step(Stream(KEY + 1, begun.number, turn), before.state)
            return weigh(before.sum + step, state), rule.judge(before.sum + step, end.time) == HIT

        return weigh(end.sum, end.state), end.status == HIT, *jax.lax.map(again, jnp.arange(max(redraws)))

    with using(np.float64):
        own, hit, others, would = map(np.asarray, weights())
    values = [hit * (own + (others * would)[:k].sum(0)) / (1 + would[:k].sum(0)) for k in redraws]
    return {k: float(f"{one.var() / one.mean() ** 2:.2g}") for k, one in zip(redraws, values, strict=True)}


def table_2(paths=100_000):
    problem = jx.examples.regime_switching()
    proposal, where = jx.proposals.auto(*problem, 0), geometry.Geometry(Problem(*problem))
    runner = where.problem.runner(Plan(proposal, None))
    batch = runner.batch(KEY, 0, paths)

    def draw(step, total, numbers):
        stream = Stream(KEY, (numbers, numbers), step)
        return total + stream.uniform() + stream.normal() + stream.normal() + stream.normal()

    steps, whole = batch.position.time.mean(), benchmark.seconds_a_path(*problem, proposal, 2 * 10**6)
    drawing = steps * seconds_a_turn(draw, np.float32, np.arange(LANES, dtype=np.uint32))
    at, narrow = jax.tree.map(lambda leaf: leaf[..., :LANES], batch.position), cast(runner.driver, np.float32)
    weigh = lambda _, total, driver, at: 1e-9 * driver.log_ratio(at.sum + total, at.time, at.state, at.state)
    weighing = seconds_a_turn(weigh, np.float32, narrow, cast(at, np.float32))
    print(f"\nTable 2: a path of {steps:.0f} steps takes {whole * 1e6:.3f} µs;", end=" ")
    print(f"its random numbers {drawing * 1e6:.3f}, and its ratio {weighing * 1e6:.3f}")

    values = np.exp(batch.log_weight) * (batch.position.status == HIT)
    values /= values.mean()
    psis = where.rate_function.moments(proposal.thetas)[0]
    ratios = np.exp(atom_terms(where, proposal.thetas, psis, ends_of(batch)) + batch.log_weight).T  # each has mean 1
    strata = np.eye(len(proposal))[batch.choice]
    left = lambda columns: np.var(values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0])
    least = left(np.hstack([strata, ratios]))
    print(f"  relative variance {values.var():.3f}; with the atoms stratified {left(strata):.3f};", end=" ")
    print(f"and with their ratios as control variates {least:.3f}")
    gain = values.var() * whole / least / (drawing + weighing)
    print(f"  with both, and nothing to pay but the random numbers and the ratio: {gain:.1f} times")
    print(
        f"  relative variance by the count of further draws of the last step: {smoothed_variances(runner, (0, 8, 256))}"
    )


@contextlib.contextmanager
def stopwatches(**stages):
    """Seconds in each (owner, name of a function), less those in the others that it calls."""
    seconds, inner = collections.Counter(), [0.0]

    def watched(label, function):
        def call(*arguments, **options):
            if threading.current_thread() is not threading.main_thread():  # nobody waits for it meanwhile
                return function(*arguments, **options)
            inner.append(0.0)
            result, took = benchmark.timed(lambda: function(*arguments, **options))
            seconds[label] += took - inner.pop()
            inner[-1] += took
            return result

        return call

    with contextlib.ExitStack() as stack:
        for label, (owner, name) in stages.items():
            stack.enter_context(mock.patch.object(owner, name, watched(label, getattr(owner, name))))
        yield seconds


def sweep(points=100):
    print("\nA point of a sweep, in thousands of paths that would take as long")
    stages = {
        "the run": (QueueRunner, "summaries"), "pilots and exploring paths": (QueueRunner, "batch"),
        "tracing the event": (Problem, "_rule"), "searching": (geometry, "survey"), "carrying": (geometry, "carried"),
        "judging and fitting": (candidates, "design_from"), "weighing the evidence": (Witnesses, "verdict"),
    }  # fmt: skip
    for problem, name, values, paths in benchmark.sweeps(points):
        jx.batch.sweep(problem, {name: values[:5]}, 0)
        with stopwatches(**stages) as seconds:
            took = benchmark.timed(jx.batch.sweep, problem, {name: values}, 0)[1]
        seconds["the rest"] = took - seconds.total()
        unit = 1e3 * points * benchmark.seconds_a_path(*problem(), jx.estimate(*problem(), 0).proposal, paths)
        print(f"  {problem.__name__:18}", ", ".join(f"{label} {s / unit:.0f}" for label, s in seconds.items()))


def cold():
    bare = benchmark.fresh_process("")[0]
    call = "jx.estimate(*jx.examples.regime_switching(), 0, rel_error=0.001).seconds"
    first, second = benchmark.fresh_process(f"print({call}, {call})")[1]
    print(f"\nCold start: importing {bare:.1f} s, tracing and compiling {first - second:.1f}, the work {second:.1f}")


def learned(paths=50_000):
    problem = jx.examples.cusum()
    tilts = jx.proposals.learned(*problem, 0, rel_error=0.003)
    result = jx.estimate(*problem, 0, proposal=tilts, paths=paths, keep_paths=8000)
    steps, whole = result.sample.time.mean(), benchmark.seconds_a_path(*problem, tilts, paths)

    def policy(step, total, tilts, inputs):
        weights, shifts = tilts.mixture(inputs + total, None, step + np.zeros(len(total), np.int32))
        return 1e-3 * (weights[0] + shifts[0, 0])

    network = seconds_a_turn(policy, np.float64, tilts, np.ones((len(tilts.scaling.centre), 1016)), lanes=1016)
    print(f"\nCUSUM: relative variance {result.relative_variance:.2f}, {steps:.0f} steps a path,", end=" ")
    print(f"{whole / steps * 1e9:.0f} ns a step; the policy alone takes {network * 1e9:.0f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table_2, sweep, cold, learned)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
