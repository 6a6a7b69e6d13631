"""What a run asks of a proposal, and how a proposal is expected to do."""

import math
from typing import NamedTuple

import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.weights import effective_sample_size, shares_of

_LARGEST_LOG = 300.0  # of a variance, so that products of it stay finite
_SMALL_VARIANCE = 0.5  # below it, the second moment follows the noise in a pilot's mean density
_SUPPORT = 25  # the fewest effective paths on which a forecast is reliable
_LOG_FLUKE = math.log(1e3)  # the further factor by which one lucky path may overstate a probability
# What a run adds for its checks: up to these paths, a few seconds of a policy, or this factor, a quarter of the error.
_LONGEST_DETOUR = (2**19, 16)
SIGMAS = 5.0  # standard errors by which two estimates must differ to contradict each other
USUAL_ERROR = 0.01
FIRST_ROUND = 8160  # the paths of a run's first round
DEAR_ROUND = 2040  # where a policy drives them through many steps
SHORT_ROUND = 496  # and where they are long and their weights light: two for each lane that carries long paths on


def longest_run(for_precision: float) -> float:
    """The most paths that a run takes because the evidence asks for them, where its precision alone needs so many."""
    return max(_LONGEST_DETOUR[0], _LONGEST_DETOUR[1] * for_precision)


def _log_leeway(support: float) -> float:
    return math.log1p(SIGMAS / math.sqrt(max(support, 1)))


def log_lower_bound(log_mean: float, support: float) -> float:
    """On a log probability: an estimate from s effective paths, over (1 + 5 / √s) 1000^(1/s).

    An unbiased estimate can be far too small, but by Markov's inequality it is K times too large with a chance of
    at most 1 / K. So the divisor is 6,000 for one path, and comes to five standard errors for many. Between
    those ends it is an interpolation, and no proof.
    """
    return log_mean - _log_leeway(support) - _LOG_FLUKE / max(support, 1)


class Forecast(NamedTuple):
    """How a proposal would do, judged on a pilot."""

    relative_variance: float
    cost: float  # of a path, in nanoseconds
    typical: float  # the mean log weight, given the event
    support: float  # the effective number of pilot paths behind the second moment
    log_mean: float  # of the probability

    @classmethod
    def of(cls, log_masses: np.ndarray, log_weights: np.ndarray, cost: float, control: float = 0.0) -> "Forecast":
        """From hits of masses m, to which it gives the weights w: its relative variance is Σ m w / (Σ m)² - 1.

        `control` has the mean 0, and is added where that is small.
        """
        log_mean = float(log_sum_exp(log_masses))
        parts = log_masses + log_weights - 2 * log_mean
        variance = math.expm1(min(log_sum_exp(parts), _LARGEST_LOG))
        variance = max(variance + (control if variance < _SMALL_VARIANCE else 0.0), 0.0)
        return cls(variance, cost, float(shares_of(log_masses) @ log_weights), effective_sample_size(parts), log_mean)

    @property
    def reliable(self) -> bool:
        return self.support >= _SUPPORT

    @property
    def divergence(self) -> float:
        """Kullback and Leibler's, of the proposal from the model given the event."""
        return min(self.typical - self.log_mean, _LARGEST_LOG)

    def falls_short_of(self, other: "Forecast") -> bool:
        """Whether the pilot missed probability that the other has shown to be there."""
        return self.log_mean + _log_leeway(self.support) < log_lower_bound(other.log_mean, other.support)

    @property
    def work(self) -> float:
        """The floor keeps noise from deciding among proposals that have almost no variance."""
        return (self.relative_variance + 0.01) * self.cost


class ExpectedRun(NamedTuple):
    """The figures of a run that has yet to be made, under the names that a `Summary` has for them."""

    paths: float
    log_mean: float
    rel_error: float
    typical: float


class Budget(NamedTuple):
    """The run that a proposal is for, which decides how much design repays."""

    rel_error: float | None = 0.001
    paths: int | None = None
    seconds: float | None = None
    deadline: float = math.inf  # on the monotonic clock
    runs: int = 1  # how many such runs a design is expected to serve, as in a sweep
    is_narrow: bool = False  # whether it serves only this probability, and neither nearby events nor a function's mean

    def nanoseconds(self, expected: Forecast) -> float:
        for_precision = expected.relative_variance / self.rel_error**2 if self.rel_error else math.inf
        return min(min(self.paths or math.inf, for_precision) * expected.cost, (self.seconds or math.inf) * 1e9)

    def expected_run(self, expected: Forecast) -> ExpectedRun:
        """A run that time would cut short of 1% is judged as if it went on, so that no fault hides in its error."""
        paths = max(min(self.nanoseconds(expected) / expected.cost, 1e18), min(self.paths or math.inf, FIRST_ROUND))
        error = math.sqrt(expected.relative_variance / paths + paths**-2)
        return ExpectedRun(
            paths, expected.log_mean, min(error, max(self.rel_error or 0, USUAL_ERROR)), expected.typical
        )
