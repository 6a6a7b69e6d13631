"""Bundled problems. Each returns `(model, event)`, and is a job for `jaxis run` under its name with hyphens."""

import jax.numpy as jnp

from jaxis._events import Crossing, Passage, Ruin, Tail
from jaxis._models.base import Model
from jaxis._models.discrete import Constant
from jaxis._models.gaussian import Normal
from jaxis._models.markov import MarkovAdditive
from jaxis._models.waiting import Exponential
from jaxis._numerics.arguments import positive, whole

__all__ = ["regime_switching", "ruin", "sequential_test", "two_sided_markov"]

_CHAIN = [[0.5, 0.3, 0.2], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]]


def two_sided_markov(n: int = 20) -> tuple[Model, Passage]:
    """Example 1 of Chan and Lai: a chain on 1, 2, 3 averages at least 2.7 or at most 1.5 over n steps."""
    return MarkovAdditive(_CHAIN, [Constant(value) for value in (1, 2, 3)]), Tail(lambda mu: (mu - 2.1) ** 2, 0.36, n)


def regime_switching(c: float = 70.0, n0: int = 10, n1: int | None = 100) -> tuple[Model, Passage]:
    """Example 2 of Chan and Lai: a Gaussian walk with a switching drift has |S_n|² >= c n for some n0 <= n <= n1."""
    model = MarkovAdditive(_CHAIN, [Normal([drift, 0.0, 0.0], 1.0) for drift in (-1.0, 0.0, 1.0)])
    return model, Crossing(lambda mu: mu @ mu, c, n0, n1)


def ruin(
    capital: float = 100.0, premium: float = 1.25, claim_rate: float = 1.0, mean_claim: float = 1.0
) -> tuple[Model, Passage]:
    """An insurer with Poisson claims of exponential size, and a steady premium, ever loses its capital."""
    waits = positive("premium", premium) * Exponential(positive("claim_rate", claim_rate))
    return Exponential(1 / positive("mean_claim", mean_claim)) - waits, Ruin(capital)


def sequential_test(z: float = 5.0, looks: int = 10, group: int = 20) -> tuple[Model, Passage]:
    """A two-sided z test, repeated after each of `looks` groups of observations, raises a false alarm: |Z| >= z."""
    group = whole("group", group)
    times = range(group, group * whole("looks", looks) + 1, group)
    return Normal(0.0, 1.0), Passage(lambda s, n: jnp.abs(s) / jnp.sqrt(n) - z, looks=times)
