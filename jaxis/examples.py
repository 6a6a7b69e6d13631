"""Bundled problems. Each returns `(model, event)`, and is a job for `jaxis run` under its name with hyphens."""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxis._events import Crossing, Passage, Ruin, Tail
from jaxis._laws.base import Law, Model
from jaxis._laws.counts import Bernoulli
from jaxis._laws.discrete import Constant, Discrete
from jaxis._laws.gaussian import Normal
from jaxis._laws.waiting import Exponential
from jaxis._numerics.arguments import positive, real, require, whole
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.markov import MarkovAdditive
from jaxis._processes.process import Process

__all__ = ["cusum", "loan_book", "regime_switching", "ruin", "sequential_test", "tandem_queues", "two_sided_markov"]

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


def cusum(limit: float = 20.0, drift: float = -0.5, horizon: int | None = 200) -> tuple[Model, Passage]:
    """A CUSUM chart of normal scores, with mean `drift` and variance 1, reaches its limit within the horizon."""
    return Process(0.0, Normal(drift, 1.0), lambda x, e, n: jnp.maximum(x + e, 0)), Ruin(limit, horizon=horizon)


def tandem_queues(buffer: int = 25, arrival: float = 1.0, service: float = 4.5) -> tuple[Model, Passage]:
    """Two queues in series, each served at the rate `service`, fill a shared buffer before both are empty again."""
    rates = np.array([positive("arrival", arrival), *[positive("service", service)] * 2])
    moves = Discrete([[1, 0], [-1, 1], [0, -1]], rates / rates.sum())
    model = Process([1.0, 0.0], moves, lambda x, e, n: jnp.where((x + e).min() >= 0, x + e, x))
    return model, Passage(lambda x, n: x.sum() - buffer, give_up=lambda x, n: -x.sum())


def loan_book(
    loss: float = 300.0, loans: int = 50, chance: float = 0.01, loading: float = 0.4
) -> tuple[Model, Passage]:
    """Loans of sizes from 1 to 20, which default with the given chance and share one normal factor, lose `loss`."""
    within = lambda name, value: require(name, real(name, value), lambda x: 0 < x < 1, "between 0 and 1")
    sizes, cut = np.linspace(1, 20, whole("loans", loans, 2)), NormalDist().inv_cdf(within("chance", chance))
    own_share = np.sqrt(1 - within("loading", loading) ** 2)

    def losses(x: Tree, n: Array) -> Law:
        defaults = Bernoulli(jnp.full(len(sizes), ndtr((cut + loading * x["factor"]) / own_share)))
        return defaults @ sizes

    model = Process({"factor": Normal(0.0, 1.0), "loss": 0.0}, losses, lambda x, e, n: x | {"loss": e})
    return model, Passage(lambda x, n: x["loss"] - loss, n1=1)
