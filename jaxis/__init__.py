"""Tiny probabilities of random walks and Markov processes, by importance sampling on JAX."""

from jaxis import batch, examples, plot, proposals, regeneration
from jaxis._adapters import distributions as _distributions  # noqa: F401  (these register themselves)
from jaxis._adapters import frames as _frames  # noqa: F401
from jaxis._duality import adjustment_coefficient, cgf, eigenfunction, rate, tilt_for
from jaxis._errors import JaxisError, JaxisWarning
from jaxis._events import Crossing, LimitState, Passage, Ruin, Tail
from jaxis._laws import operators as _operators  # noqa: F401
from jaxis._laws.base import Law, Model
from jaxis._laws.combinations import Compound, Mixture
from jaxis._laws.copula import Copula
from jaxis._laws.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from jaxis._laws.discrete import Constant, Discrete
from jaxis._laws.gaussian import MultivariateNormal, Normal, NormalMoments
from jaxis._laws.heavy import LogNormal, Pareto, Weibull
from jaxis._laws.independent import Independent
from jaxis._laws.student import StudentT
from jaxis._laws.uniform import Uniform
from jaxis._laws.waiting import Exponential, Gamma, PhaseType
from jaxis._mixtures.second_moment import log_second_moment
from jaxis._numerics.settings import export as _export
from jaxis._processes.autoregressive import Autoregressive
from jaxis._processes.diffusion import Diffusion
from jaxis._processes.jumps import JumpProcess
from jaxis._processes.markov import MarkovAdditive
from jaxis._processes.process import Process
from jaxis._sampling.result import Estimate
from jaxis._simulation.paths import Paths, simulate
from jaxis._tasks.approximate import Approximation, approximate
from jaxis._tasks.calibrate import Calibration, calibrate
from jaxis._tasks.curve import curve
from jaxis._tasks.estimate import estimate
from jaxis._tasks.expectation import Expectation, expectation
from jaxis._tasks.hazard import RunLength
from jaxis._tasks.run_length import run_length
from jaxis._tasks.sensitivity import Sensitivity, sensitivity
from jaxis._tasks.steady_state import SteadyState, steady_state
from jaxis._tasks.tune import tune
from jaxis._tracing.external import external
from jaxis._version import __version__

__all__ = [
    "Approximation",
    "Autoregressive",
    "Bernoulli",
    "Binomial",
    "Calibration",
    "Compound",
    "Constant",
    "Copula",
    "Crossing",
    "Diffusion",
    "Discrete",
    "Estimate",
    "Expectation",
    "Exponential",
    "Gamma",
    "Independent",
    "JaxisError",
    "JaxisWarning",
    "JumpProcess",
    "Law",
    "LimitState",
    "LogNormal",
    "MarkovAdditive",
    "Mixture",
    "Model",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "NormalMoments",
    "Pareto",
    "Passage",
    "Paths",
    "PhaseType",
    "Poisson",
    "Process",
    "Ruin",
    "RunLength",
    "Sensitivity",
    "SteadyState",
    "StudentT",
    "Tail",
    "Uniform",
    "Weibull",
    "__version__",
    "adjustment_coefficient",
    "approximate",
    "batch",
    "calibrate",
    "cgf",
    "curve",
    "eigenfunction",
    "estimate",
    "examples",
    "expectation",
    "external",
    "log_second_moment",
    "plot",
    "proposals",
    "rate",
    "regeneration",
    "run_length",
    "sensitivity",
    "simulate",
    "steady_state",
    "tilt_for",
    "tune",
]

_export(globals())
