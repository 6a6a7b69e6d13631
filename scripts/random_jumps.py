"""Random jump processes on 12 states. Run: python scripts/random_jumps.py [count] [first seed] [no_tables]

They are plain, stiff, absorbing or bistable, and the margin follows the state or is flat. Each asks for the last state:
by a time, its mean time, or its long-run share.
"""

import secrets
import sys
import time
import warnings
from collections import Counter

import exact
import numpy as np
from judging import SIGMAS, seeds

import jaxis as jx

STATES, CHANGES, START = 12, [1, -1, 3], 1
QUESTIONS, KINDS = ("by a time", "mean time", "long run"), ("plain", "stiff", "absorbing", "bistable")


def _table(rng, kind):
    """The rate of each change in each state."""
    states, down = np.arange(STATES), rng.uniform(1, 3, STATES)
    up = down * rng.uniform(0.1, 0.5) * rng.uniform(0.5, 1.5, STATES)
    leap = down * 10 ** -rng.uniform(3, 9, STATES) * (rng.random(STATES) < 0.3)
    if kind == "bistable":  # a second well, at 5
        up[3:5], down[4:6] = 1.5 * down[4:6], 0.5 * down[4:6]
        up[6:] *= 0.2
    table = np.column_stack([up, down, leap]) * np.isin(states[:, None] + CHANGES, states)
    if kind == "stiff":
        table *= 10 ** rng.uniform(0, 3, (STATES, 1))
        table[0] *= 10 ** -rng.uniform(3, 9)
    return table * 10 ** rng.uniform(-3, 3)


def generate(seed):
    """The name, a function from the options to the result, the field of the answer, and the truth."""
    rng, question, kind = np.random.default_rng(seed), QUESTIONS[seed % 3], KINDS[seed // 3 % 4]
    kind = "plain" if kind == "absorbing" and question != "by a time" else kind  # it would have no answer
    table, states, is_flat = _table(rng, kind), np.arange(STATES), rng.random() < 0.3
    table[0] *= kind != "absorbing"
    rates = sum(np.eye(STATES, k=change) * table[:, [k]] for k, change in enumerate(CHANGES))
    margins = np.append(-np.ones(STATES - 1) if is_flat else states[:-1] - STATES + 1.0, 0.0)
    model, reach = jx.JumpProcess(START, CHANGES, lambda x: table[x]), lambda x, t=None: margins[x]
    name = f"{seed}, {kind}, {question}{', flat' * is_flat}"
    if question == "mean time":
        return (
            name,
            lambda **options: jx.run_length(model, jx.Passage(reach), **options),
            "mean",
            exact.mean_time(rates, START),
        )
    if question == "long run":
        return (
            name,
            lambda **options: jx.steady_state(model, reach, **options),
            "probability",
            exact.long_run_law(rates)[-1],
        )
    until = 10 ** rng.uniform(0, 2) / table[START].sum()
    event, truth = jx.Passage(reach, until=until), exact.reached_by(rates, START, until)
    return name, lambda **options: jx.estimate(model, event, **options), "probability", truth


def verdict(seed, key, rel_error=0.03, seconds=120):
    """One of "right", "slow", "warned" and "WRONG", which is wrong with no warning; and the figures."""
    name, solve, field, truth = generate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jx.JaxisWarning)
        try:
            result = solve(key=key, rel_error=rel_error, max_seconds=seconds)
        except jx.JaxisError as error:
            return "warned", f"{name}: {error}"
    value = getattr(result, field)
    if result.warnings:
        return "warned", f"{name}: {value:.3g} for {truth:.3g}. {result.warnings[0]}"
    figures = f"{name}: {truth:.1e} {(value - truth) / result.std_error:+5.1f} s.e."
    if not abs(value - truth) < SIGMAS * result.std_error:
        return "WRONG", figures
    return "right" if result.std_error <= 1.05 * rel_error * value else "slow", figures


if __name__ == "__main__":
    outcomes = Counter()
    for seed in seeds(150):
        key, began = secrets.randbits(31), time.perf_counter()
        outcome, figures = verdict(seed, key)
        outcomes[outcome] += 1
        print(f"{outcome:6} key {key:<10} {time.perf_counter() - began:5.1f} s {figures}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    sys.exit(outcomes["WRONG"] > 0)
