"""What several test files share."""

import contextlib
import math

import jax
import pytest

import jaxis as jx

SIGMAS = 4  # a sound estimate is further than this from the truth once in 16,000 runs


def score(result, truth=None, *, log_truth=None):
    """The distance from the truth in standard errors."""
    log_truth = math.log(truth) if log_truth is None else log_truth
    return math.expm1(result.log_probability - log_truth) / result.rel_error


def assert_close(result, truth=None, *, log_truth=None, rel_error=0.006):
    """Within four standard errors, which are small enough that a bias of 3% fails."""
    assert result.rel_error <= rel_error
    assert abs(score(result, truth, log_truth=log_truth)) < SIGMAS
    assert result.warnings == ()


def slow_except(cases, quick):
    """Parameters for a test, of which only those in `quick` run in the quick tier."""
    assert set(quick) <= set(cases)
    values = lambda case: case if isinstance(case, tuple) else (case,)
    return [pytest.param(*values(case), marks=() if case in quick else pytest.mark.slow) for case in cases]


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each function that JAX traces and compiles."""
    seen = []

    def listen(event, _seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Careless(jx.Law):
    """A normal law whose sampler is tilted 3% less than its cgf says."""

    def cgf(self, theta):
        return theta**2 / 2

    def sample(self, key, theta):
        return 0.97 * theta + jax.random.normal(key)
