"""Tiny probabilities of random walks and Markov processes, by importance sampling on JAX."""

from jaxis import batch, examples, plot, proposals, regeneration
from jaxis._design.second_moment import log_second_moment
from jaxis._duality import adjustment_coefficient, cgf, eigenfunction, rate, tilt_for
from jaxis._errors import JaxisError, JaxisWarning
from jaxis._estimation.approximate import Approximation, approximate
from jaxis._estimation.calibrate import Calibration, calibrate
from jaxis._estimation.curve import curve
from jaxis._estimation.estimate import estimate
from jaxis._estimation.expectation import Expectation, expectation
from jaxis._estimation.result import Estimate
from jaxis._estimation.run_length import RunLength, run_length
from jaxis._estimation.sensitivity import Sensitivity, sensitivity
from jaxis._estimation.tune import tune
from jaxis._events import Crossing, Passage, Ruin, Tail
from jaxis._models.autoregressive import Autoregressive
from jaxis._models.base import Law, Model
from jaxis._models.combinations import Compound, Independent, Mixture
from jaxis._models.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from jaxis._models.discrete import Constant, Discrete
from jaxis._models.gaussian import MultivariateNormal, Normal, NormalMoments
from jaxis._models.heavy import LogNormal, Pareto, Weibull
from jaxis._models.markov import MarkovAdditive
from jaxis._models.process import Process
from jaxis._models.student import StudentT
from jaxis._models.uniform import Uniform
from jaxis._models.waiting import Exponential, Gamma, PhaseType
from jaxis._numerics.settings import export as _export
from jaxis._simulation.paths import Paths, simulate
from jaxis._version import __version__

__all__ = [
    "Approximation",
    "Autoregressive",
    "Bernoulli",
    "Binomial",
    "Calibration",
    "Compound",
    "Constant",
    "Crossing",
    "Discrete",
    "Estimate",
    "Expectation",
    "Exponential",
    "Gamma",
    "Independent",
    "JaxisError",
    "JaxisWarning",
    "Law",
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
    "log_second_moment",
    "plot",
    "proposals",
    "rate",
    "regeneration",
    "run_length",
    "sensitivity",
    "simulate",
    "tilt_for",
    "tune",
]

_export(globals())
