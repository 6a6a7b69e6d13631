"""Running `estimate`, with no proposal given, on problems whose answer is known."""

import math
import secrets
import sys
import time
import warnings
from collections import Counter
from unittest import mock

import jaxis as jx

SIGMAS = 4.5  # a sound estimate is further than this from the truth once in 150,000 runs


def without_tables():
    """A context in which a process with few states is left to the methods that one with many gets."""
    return mock.patch("jaxis._checks.witnesses.solve", lambda problem: None)


def seeds(count):
    """From the arguments [count] [first seed] [no_tables], of which the last holds from then on."""
    if "no_tables" in sys.argv:
        without_tables().start()
    given = [int(word) for word in sys.argv[1:] if word.isdigit()]
    count, first = [*given, *[count, secrets.randbits(30)][len(given) :]]
    return range(first, first + count)


def verdict(model, event, truth, key, rel_error, seconds):
    """One of "right", "slow", "warned" and "WRONG", which is wrong with no warning; and the figures."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jx.JaxisWarning)
        try:
            result = jx.estimate(model, event, key, rel_error=rel_error, max_seconds=seconds)
        except jx.JaxisError as error:
            return "warned", str(error)
    errors = math.expm1(result.log_probability - math.log(truth)) / result.rel_error
    figures = f"p {truth:.1e} {errors:+5.1f} s.e. variance {result.relative_variance:<7.3g} {result.proposal}"
    if result.warnings:
        return "warned", f"{figures} {result.warnings[0]}"
    if not abs(errors) < SIGMAS:
        return "WRONG", figures
    return "right" if result.rel_error <= 1.05 * rel_error else "slow", figures


def judge(problems, rel_error, seconds=60):
    """Prints a line for each (name, model, event, truth), with a fresh key. The status is 1 if any is wrong."""
    outcomes = Counter()
    for name, *problem in problems:
        key, began = secrets.randbits(31), time.perf_counter()
        outcome, figures = verdict(*problem, key, rel_error, seconds)
        outcomes[outcome] += 1
        print(f"{outcome:6} {name:30} key {key:<10} {time.perf_counter() - began:5.1f} s {figures}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    return int(outcomes["WRONG"] > 0)
