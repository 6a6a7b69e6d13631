"""SciPy's distributions as laws: a built-in one where there is one, and otherwise a table of quantiles.

This module is imported only once one of SciPy's objects is met. Known numbers never pass through JAX here, so a
distribution may be converted while a function is being traced.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from jaxis._adapters.lattice import ONE_BY_ONE, tabulate_counts
from jaxis._adapters.tabulation import ACCURACY, DEEPEST, Function, tabulate_continuous
from jaxis._errors import JaxisError
from jaxis._laws.arithmetic import Affine, Linear, Sum
from jaxis._laws.base import Law
from jaxis._laws.combinations import Compound, Mixture
from jaxis._laws.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from jaxis._laws.discrete import Constant, Discrete
from jaxis._laws.gaussian import MultivariateNormal, Normal
from jaxis._laws.heavy import LogNormal, Pareto, Weibull
from jaxis._laws.independent import Independent
from jaxis._laws.labels import label_by
from jaxis._laws.student import StudentT
from jaxis._laws.tabulated import Histogram, Quantiles, Tabulated, TabulatedCounts
from jaxis._laws.uniform import Uniform
from jaxis._laws.waiting import Exponential, Gamma
from jaxis._numerics.arguments import broadcast, is_traced, positive, real
from jaxis._numerics.pytree import Array

_QUARTILES = np.array([0.25, 0.5, 0.75])
# The absolute errors allowed in SciPy's tails: 1 - F has that of F, which may come from scipy.integrate.quad.
_ROUNDING, _QUADRATURE = 1e-13, 2e-8


def _log(x: Array) -> Array:
    return x.__array_namespace__().log(x)


def _difference(left: Law, right: Law) -> Law:
    return Sum(left, Affine(right, -1.0, 0.0))


# The built-in law of a family at loc = 0, from its scale and its shape parameters.
_BUILT_IN: dict[str, Callable[..., Law]] = {
    "expon": lambda scale: Exponential(1 / scale),
    "gamma": lambda scale, a: Gamma(a, 1 / scale),
    "erlang": lambda scale, a: Gamma(a, 1 / scale),
    "chi2": lambda scale, df: Gamma(df / 2, 0.5 / scale),
    "laplace": lambda scale: _difference(Exponential(1 / scale), Exponential(1 / scale)),
    "lognorm": lambda scale, s: LogNormal(_log(scale), s),
    "pareto": lambda scale, b: Pareto(b, scale),
    "weibull_min": lambda scale, c: Weibull(c, scale),
    "t": lambda scale, df: Affine(StudentT(df), scale, 0.0),
    "cauchy": lambda scale: Affine(StudentT(np.ones(scale.shape)), scale, 0.0),
    "bernoulli": lambda _, p: Bernoulli(p),
    "binom": lambda _, n, p: Binomial(n, p),
    "poisson": lambda _, mu: Poisson(mu),
    "nbinom": lambda _, n, p: NegativeBinomial(n, p),
    "geom": lambda _, p: Affine(NegativeBinomial(1.0, p), 1.0, 1.0),
    "skellam": lambda _, mu1, mu2: _difference(Poisson(mu1), Poisson(mu2)),
}


def from_scipy(distribution: Any) -> Law:
    law = _convert(distribution)
    if law.shape and hasattr(distribution, "dist"):
        label_by(law, **_arguments(distribution.dist, distribution.args, distribution.kwds))
    return law


def _convert(distribution: Any) -> Law:
    with warnings.catch_warnings():  # SciPy is probed far beyond where it is at ease
        warnings.simplefilter("ignore")
        if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
            if distribution.numargs:
                raise JaxisError(
                    f"scipy.stats.{distribution.name} is a family; call it with its parameters ({distribution.shapes})."
                )
            return _from_family(distribution, _arguments(distribution, (), {}))
        if isinstance(getattr(distribution, "dist", None), stats.rv_continuous | stats.rv_discrete):
            return _from_family(distribution.dist, _arguments(distribution.dist, distribution.args, distribution.kwds))
        if type(distribution).__name__ == "multivariate_normal_frozen":
            return MultivariateNormal(distribution.mean, distribution.cov)
        if type(distribution).__name__ == "multinomial_frozen" and np.ndim(distribution.p) == 1:
            return Compound(Constant(distribution.n), Discrete(np.eye(len(distribution.p)), distribution.p))
        if hasattr(distribution, "logccdf") and not isinstance(distribution, type):
            return _from_random_variable(distribution)
    raise JaxisError(
        f"jaxis cannot read SciPy's {type(distribution).__name__}; give a frozen distribution of one variable, such "
        "as scipy.stats.gamma(2.0), or build a vector with Independent and `matrix @ law`."
    )


def as_table(distribution: Any) -> Law:
    """A scalar distribution by its own quantiles, where `from_scipy` builds it as a sum or a mixture."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if hasattr(distribution, "logccdf"):
            return _table_of_variable(distribution)
        frozen = distribution if hasattr(distribution, "dist") else distribution()
        family, given = frozen.dist, _arguments(frozen.dist, frozen.args, frozen.kwds)
        if isinstance(family, stats.rv_discrete):
            return _counts(f"scipy.stats.{family.name}", frozen.logpmf, frozen.ppf, frozen.support())
        loc, scale, shapes = real("loc", given.pop("loc")), real("scale", given.pop("scale")), tuple(given.values())
        if isinstance(family, stats.rv_histogram):
            return _shifted(Histogram(family._hbins, family._hpdf[1:-1]), loc, scale)
        return _place(_of_own_family(family.name, shapes), loc, scale)


def _arguments(family: Any, args: Sequence[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """By name: loc, scale and the shape parameters, in that order."""
    names = [name.strip() for name in (family.shapes or "").split(",") if name]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip([*names, "loc", "scale"], args, strict=False)) | keywords
    return {name: given[name] for name in ["loc", "scale", *names]}


def _shifted(law: Law, loc: Array, scale: Array = 1.0) -> Law:
    unchanged = not is_traced(loc, scale) and np.all(loc == 0) and np.all(scale == 1)
    return law if unchanged else Affine(law, scale, loc)


def _from_family(family: Any, given: dict[str, Any]) -> Law:
    # A user's subclass may bear the name of one of SciPy's families.
    is_own = getattr(stats, str(family.name), None).__class__ is family.__class__
    name = family.name if is_own else None
    loc, scale = real("loc", given.pop("loc"), (0, 1)), positive("scale", given.pop("scale"), (0, 1))
    if name == "poisson_binom":
        law = Bernoulli(np.atleast_1d(given["p"]))
        return _shifted(Linear(law, np.ones(law.shape)), loc)
    shapes = {key: real(key, value, (0, 1), infinite=True) for key, value in given.items()}
    loc, scale, *values = broadcast(loc=loc, scale=scale, **shapes)
    if name == "norm" or (name == "t" and not is_traced(values) and np.isinf(values).all()):
        return Normal(loc, scale)
    if name == "uniform":
        return Uniform(loc, loc + scale)
    if name == "pearson3" and not is_traced(values) and np.all(values[0] != 0):  # SciPy does not say where it ends
        skew = values[0]
        return Affine(Gamma(4 / skew**2, 1.0), scale * skew / 2, loc - 2 * scale / skew)
    if name in _BUILT_IN:
        return _shifted(_BUILT_IN[name](scale, *values), loc)
    if is_traced(shapes):
        raise JaxisError(
            f"The shape parameters of scipy.stats.{family.name} must be plain numbers, since its quantiles are "
            "tabulated once; only loc and scale may be traced."
        )
    if name == "levy_stable":
        loc = loc + _stable_shift(family.parameterization, scale, *values)
    members = list(zip(*(np.broadcast_to(value, loc.shape).ravel().tolist() for value in shapes.values()), strict=True))
    standard = lambda row: _of_own_family(name, row) if name else _standard(family, row)
    if len(set(members)) <= 1:
        return _place(standard(members[0] if members else ()), loc, scale)
    return Independent([_place(standard(row), loc[k], scale[k]) for k, row in enumerate(members)])


def _stable_shift(parameterization: str, scale: Array, alpha: np.ndarray, beta: np.ndarray) -> Array:
    """What to add to `loc` for a stable law to be loc + scale X, with X standard in Nolan's parameterization S1."""
    if parameterization == "S0":
        return -scale * np.where(alpha == 1, 0, beta * np.tan(np.pi * alpha / 2))
    return scale * _log(scale) * np.where(alpha == 1, 2 * beta / np.pi, 0)


def _place(standard: Law, loc: Array, scale: Array) -> Law:
    """Independent copies of `standard`, one for each entry of `loc`, scaled and shifted."""
    if isinstance(standard, Tabulated):
        return standard._replace(loc=loc, scale=scale)
    return _shifted(Independent([standard] * len(loc)) if loc.shape else standard, loc, scale)


@functools.lru_cache(maxsize=256)
def _of_own_family(name: str, shapes: tuple[float, ...]) -> Law:
    """The standard member of one of SciPy's own families, which depends on nothing else."""
    if name == "levy_stable":
        family = type(stats.levy_stable)(name=name)
        family.parameterization = "S1"
        return _standard(family, shapes) if shapes[0] == 1 else _stable(family, *shapes)
    # SciPy repeats the density of vonmises along the whole line.
    return _standard(getattr(stats, "vonmises_line" if name == "vonmises" else name), shapes)


def _stable(family: stats.rv_continuous, alpha: float, beta: float) -> Law:
    """SciPy's stable tails drop to 0 at about 1e-5, so far out the density comes from Bergström's (1952) series."""
    label = f"scipy.stats.levy_stable({alpha:g}, {beta:g})"
    support = _read_support(label, family.support(alpha, beta))
    if alpha == 2:
        return Normal(0.0, math.sqrt(2))
    if alpha < 1 and abs(beta) == 1:
        support = (0.0, math.inf) if beta > 0 else (-math.inf, 0.0)
    skew, k = beta * math.tan(math.pi * alpha / 2), np.arange(1, 41)
    log_sizes = special.gammaln(k * alpha + 1) - special.gammaln(k + 1) + k * math.log1p(skew**2) / 2

    def log_density(x: np.ndarray) -> np.ndarray:
        side, log_x = np.sign(x)[:, None], np.log(np.abs(x))[:, None]
        sizes = np.exp(log_sizes - (k - 1) * alpha * log_x)
        total = np.sum((-1) ** (k + 1) * np.sin(k * (np.pi * alpha / 2 + np.arctan(side * skew))) * sizes, axis=1)
        converged = (sizes[:, -1] < 1e-12 * total) & (sizes.max(1) < 1e5 * total)
        values = np.log(total / np.pi) - (alpha + 1) * log_x[:, 0]
        values[~converged] = family.logpdf(x[~converged], alpha, beta)
        return values

    tails = _guarded(lambda x: family.logcdf(x, alpha, beta)), _guarded(lambda x: family.logsf(x, alpha, beta))
    table = tabulate_continuous(_guarded(log_density), tails, family.ppf(_QUARTILES, alpha, beta), support, None)
    return Tabulated(_require_table(label, table))


def _standard(family: Any, shapes: tuple[float, ...]) -> Law:
    """The member of `family` with these shape parameters, loc = 0 and scale = 1."""
    if hasattr(family, "xk"):  # rv_discrete(values=...)
        return Discrete(family.xk, family.pk)
    if isinstance(family, stats.rv_histogram):
        return _histogram(family._hbins, family._hpdf[1:-1])
    label = f"scipy.stats.{family.name}({', '.join(f'{value:g}' for value in shapes)})"
    method = lambda name: lambda x: getattr(family, name)(x, *shapes)
    support = _read_support(label, family.support(*shapes))
    if isinstance(family, stats.rv_discrete):
        return _counts(label, method("logpmf"), method("ppf"), support)
    tails = _guarded(method("logcdf")), _guarded(method("logsf"))
    defines = lambda name: getattr(type(family), name) is not getattr(stats.rv_continuous, name)
    noise = (_ROUNDING, _ROUNDING if defines("_sf") else _QUADRATURE) if defines("_cdf") else None
    quartiles = _guarded(method("ppf"))(_QUARTILES)
    table = tabulate_continuous(_guarded(method("logpdf")), tails, quartiles, support, noise)
    return Tabulated(_require_table(label, table))


def _from_random_variable(variable: Any) -> Law:
    """From the newer interface: scipy.stats.Normal, make_distribution, truncate, Mixture and their like."""
    if isinstance(variable, stats.Normal):
        return Normal(variable.mu, variable.sigma)
    if type(variable) is stats.Uniform:
        return Uniform(variable.a, variable.b)
    if type(variable) is getattr(stats, "Binomial", None):
        return Binomial(variable.n, variable.p)
    if type(variable) is stats.Mixture:
        return Mixture([_from_random_variable(part) for part in variable.components], variable.weights)
    return _table_of_variable(variable)


def _table_of_variable(variable: Any) -> Law:
    label = f"{variable!s:.80}"
    if np.ndim(variable.support()[0]):
        raise JaxisError(f"{label} has arrays as parameters; make one variable for each, and pass them to Independent.")
    support = _read_support(label, variable.support())
    if any(base.__name__ == "DiscreteDistribution" for base in type(variable).__mro__):
        return _counts(label, variable.logpmf, variable.icdf, support)
    tails = _guarded(lambda x: np.log(variable.cdf(x))), _guarded(lambda x: np.log(variable.ccdf(x)))
    quartiles = _guarded(variable.icdf)(_QUARTILES)
    table = tabulate_continuous(_guarded(variable.logpdf), tails, quartiles, support, (_QUADRATURE, _QUADRATURE))
    return Tabulated(_require_table(label, table))


def _histogram(edges: np.ndarray, heights: np.ndarray) -> Law:
    widths = np.diff(edges)
    used = heights > 0
    probs = (heights * widths / (heights @ widths))[used]
    if np.ptp(widths) < 1e-9 * widths.mean():
        return Sum(Discrete(edges[:-1][used], probs), Uniform(0.0, widths.mean()))
    bins = [Uniform(low, high) for low, high in zip(edges[:-1][used], edges[1:][used], strict=True)]
    return Mixture(bins, probs)


def _counts(label: str, log_mass: Function, quantile: Function, support: tuple[float, float]) -> Law:
    """A law on whole numbers: a `Discrete` if it is short and no mass underflows, so that it has tilts."""
    low, high = support
    log_mass, centre = _guarded(log_mass), math.nan
    if math.isfinite(low):
        values = np.arange(low, min(high, low + ONE_BY_ONE) + 1)
        log_masses = log_mass(values)
        masses = np.exp(log_masses)
        underflows = np.any(np.isfinite(log_masses) & (log_masses < -DEEPEST / 2)) and masses.min() < math.exp(-DEEPEST)
        if values[-1] == high and not underflows and abs(masses.sum() - 1) < ACCURACY / 10:
            return Discrete(values[masses > 0], masses[masses > 0] / masses.sum())
        if masses.sum() > 0.01:  # SciPy finds the median of a long tail by adding up every mass below it
            centre = values[np.argmax(np.cumsum(masses) >= masses.sum() / 2)]
    if math.isnan(centre):
        centre = float(_guarded(quantile)(np.array([0.5]))[0])
    table = tabulate_counts(log_mass, min(centre, high - 1), support) if math.isfinite(centre) else None
    return TabulatedCounts(_require_table(label, table))


def _guarded(function: Function) -> Function:
    """Gives NaN where SciPy raises, as some of its special functions do when they overflow."""

    def call(x: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(function(x), float)
        except (ArithmeticError, RuntimeError, ValueError):
            return np.full(np.shape(x), np.nan)

    return call


def _read_support(label: str, ends: tuple[float, float]) -> tuple[float, float]:
    if np.isnan(ends).any():
        raise JaxisError(f"{label} has parameters that SciPy does not allow; correct them.")
    return float(ends[0]), float(ends[1])


def _require_table(label: str, table: Quantiles | None) -> Quantiles:
    if table is None:
        raise JaxisError(
            f"{label} cannot be tabulated: what SciPy gives for it is too rough, or does not add up to 1. "
            "Build the law from jaxis's own, or subclass Law."
        )
    return table
