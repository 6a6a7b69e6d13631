"""`approximate`: the large-deviation exponent, the dominating points and the saddlepoint approximation."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._deviations.straight_paths import Points
from jaxis._duality import solve_duals
from jaxis._errors import JaxisWarning, warn
from jaxis._events import Passage
from jaxis._io.text import Tabular, from_log
from jaxis._laws.base import Model
from jaxis._mixtures.dominating import dominating_points, require_points
from jaxis._mixtures.mixtures import mixture_of
from jaxis._mixtures.pilot import PILOT, run_pilot
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.stream import derive
from jaxis._processes.interface import tie_scale
from jaxis._tasks.estimate import estimate

_KEY = derive(np.zeros(2), "approximate")
_TERMS = 2048  # lattice points summed on each side of a dominating point
_TRUSTED = 0.1  # the relative error of a saddlepoint approximation beyond which there is a warning
_CHECK_ERROR = 0.01  # the relative error that the run which checks it aims at
_CHECK_PATHS = 2**19  # and the most paths that it takes


@dataclass(frozen=True, repr=False)
class Approximation(Tabular):
    """What large deviations say of an event. It has no error bar: use it to cross-check an estimate.

    Attributes:
        exponent: the least n φ(μ) at which a line nμ meets the event, so that log p is about -exponent.
        means, thetas, times, exponents: μ, θ_μ, n and n φ(μ) of each dominating point, cheapest first.
        isolated: false if the cheapest points form a manifold, of which those listed are a sample.
        log_probability: the saddlepoint approximation, for a scalar walk at one time; else None.
        warnings: why that approximation cannot be trusted, if a short simulation does not bear it out.
    """

    exponent: float
    means: np.ndarray
    thetas: np.ndarray
    times: np.ndarray
    exponents: np.ndarray
    isolated: bool
    log_probability: float | None
    warnings: tuple[str, ...] = ()

    @property
    def probability(self) -> float | None:
        return None if self.log_probability is None else math.exp(self.log_probability)

    def _rows(self) -> dict[str, str]:
        rows = {"exponent": f"{self.exponent:.6g}, so p is of the order of {from_log(-self.exponent, 1)}"}
        for k in range(min(len(self.means), 4)):
            mean = np.array2string(self.means[k], precision=4, threshold=8, suppress_small=True)
            rows[f"point {k}"] = f"S_n/n = {mean} at n = {self.times[k]:.6g}, exponent {self.exponents[k]:.6g}"
        if not self.isolated or len(self.means) > 4:
            rows["and"] = f"{len(self.means) - 4} more" if self.isolated else "a manifold of such points"
        return rows | ({} if self.log_probability is None else {"saddlepoint": from_log(self.log_probability, 4)})


def _variances(geometry: Geometry, thetas: np.ndarray) -> np.ndarray:
    """Of S_n under each tilt."""
    return (
        geometry.event.n0 * geometry.rate_function.curvature(thetas)[:, 0, 0] * geometry.rate_function.axes.item() ** 2
    )


def _lattice(geometry: Geometry, points: Points) -> tuple[float, float]:
    """The span of the values that S_n takes, or 0 if they form no lattice, and one of those values."""
    if tie_scale(geometry.model) is None:
        return 0.0, 0.0
    thetas = np.vstack([share * points.theta for share in (0, 0.05, 0.25, 1)])
    sums = np.sort(run_pilot(geometry, mixture_of(geometry, thetas, np.zeros(len(thetas))), _KEY).ends.sum[:, 0])
    gaps = np.diff(sums)[np.diff(sums) > 1e-12 * np.abs(sums).max()]
    steps = gaps[gaps < 100 * gaps.min(initial=np.inf)] / gaps.min(initial=np.inf)
    regular = np.mean(steps < 1.5) > 0.05 if len(steps) > 50 else len(steps) > len(gaps) / 2
    return (gaps.min() if regular and np.abs(steps - np.round(steps)).max() < 0.01 else 0.0), sums[len(sums) // 2]


def _log_prefactor(geometry: Geometry, point: Points) -> float:
    """log E_θ[r(X_0) / r(X_n)], by which a chain's tail differs from a law's; NaN if it cannot be pinned down."""
    if geometry.is_iid:
        return 0.0
    pilot = run_pilot(geometry, mixture_of(geometry, point.theta, np.zeros(1)), _KEY, 8 * PILOT)
    transient = geometry.lines.sums(point.mean, point.time) - point.mean * point.time
    logs = pilot.log_weight + (pilot.ends.sum - transient) @ point.theta[0] - point.time * point.psi
    total = log_sum_exp(logs)
    return total - math.log(len(logs)) if log_sum_exp(2 * logs) - 2 * total < math.log(0.05**2) else math.nan


def _integrand(geometry: Geometry, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """Tilts, and the log of the mass that the saddlepoint density gives to the cell of each."""
    offsets = np.geomspace(1e-8, 30, 4000) / np.sqrt(_variances(geometry, points.theta))[:, None]
    edges = np.unique([points.theta + offsets, points.theta - offsets])
    thetas, widths = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)
    cells = geometry.lines.visit(thetas, np.full(len(thetas), geometry.event.n0), np.zeros(len(thetas), bool))
    inside = cells.margin >= 0
    density = np.log(_variances(geometry, thetas[inside]) / (2 * np.pi)) / 2 - cells.cost[inside]
    return thetas[inside], density + np.log(widths[inside])


def _summand(geometry: Geometry, points: Points, span: float, origin: float) -> tuple[np.ndarray, np.ndarray]:
    """Tilts, and the log of the mass that the saddlepoint formula gives to the lattice point of each."""
    n, nearest = geometry.event.n0, np.round((points.mean * geometry.event.n0 - origin) / span)
    sums = origin + span * np.unique(nearest + np.arange(-_TERMS, _TERMS))[:, None]
    sums = sums[geometry.lines.margins(sums, np.full(len(sums), n))[0] >= 0]
    if not len(sums):
        return sums, np.zeros(0)
    thetas, rates, status = solve_duals(geometry.model, sums / n)
    thetas, rates = thetas[status == 0].reshape(-1, 1), rates[status == 0]
    # On the edge of the range the variance vanishes, and the one value there takes all of the tilted mass.
    return thetas, np.minimum(math.log(span) - np.log(2 * np.pi * _variances(geometry, thetas)) / 2, 0) - n * rates


def _saddlepoint(geometry: Geometry, points: Points) -> float | None:
    if not (geometry.rule.once and geometry.rate_function.dimension == geometry.rate_function.rank == 1):
        return None
    points = points.at(points.cost < points.cost[0] + 20).at(slice(16))
    points = points._replace(time=np.full(points.size, geometry.event.n0))
    span, origin = _lattice(geometry, points)
    decay = np.maximum(np.abs(points.theta[:, 0]), _variances(geometry, points.theta) ** -0.5).max()
    coarse = span * decay * _TERMS > 10
    thetas, logs = _summand(geometry, points, span, origin) if coarse else _integrand(geometry, points)
    prefactors = np.array([_log_prefactor(geometry, points.at(slice(k, k + 1))) for k in range(points.size)])
    total = float(log_sum_exp(logs + prefactors[np.abs(thetas - points.theta.T).argmin(axis=1)]))
    return min(total, 0.0) if math.isfinite(total) else None


def _doubts(model: Model, event: Passage, saddlepoint: float) -> tuple[str, ...]:
    """The saddlepoint takes the tilted sum to be nearly normal, which few, unlike or rarely large terms are not."""
    with warnings.catch_warnings(action="ignore", category=JaxisWarning):
        check = estimate(model, event, 0, rel_error=_CHECK_ERROR, paths=_CHECK_PATHS, progress=False)
    if check.warnings or not 3 * check.rel_error < _TRUSTED:
        return ("A short simulation could not confirm the saddlepoint approximation; use estimate.",)
    if abs(saddlepoint - check.log_probability) < math.log1p(_TRUSTED):
        return ()
    sentence = (
        f"The saddlepoint approximation {from_log(saddlepoint, 2)} cannot be trusted: a short simulation gives "
        f"{from_log(check.log_probability, 2)}. The sum is far from normal near the event, as when it has few terms or "
        "rare large ones; use estimate."
    )
    return (sentence,)


def approximate(model: Model, event: Passage) -> Approximation:
    """The exponent and the dominating points of any event, and for a scalar tail the saddlepoint approximation.

    That is the density √(n / 2πψ'') exp(-nφ(μ)) of S_n / n, integrated over the event or summed on a lattice, with a
    relative error of order 1/n. The span of a lattice and a chain's constant factor are read from a short run with a
    fixed key. Another checks the result, and there is a warning if they differ by more than 10%.

    >>> found = jx.approximate(jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, b=1.0, n=25))
    >>> print(f"{found.exponent:.4f} {found.probability:.2e}")
    12.5000 2.87e-07
    """
    geometry = Geometry.of(model, event, "approximate")
    model = geometry.model
    require_points(geometry, "approximate")
    points, isolated = dominating_points(geometry)
    means, thetas = (rows.reshape(-1, *model.shape) for rows in (points.mean, points.theta))
    saddlepoint = _saddlepoint(geometry, points)
    doubts = () if saddlepoint is None else _doubts(geometry.model, event, saddlepoint)
    warn(doubts)
    exponent = float(points.cost[0])
    return Approximation(exponent, means, thetas, points.time, points.cost, bool(isolated), saddlepoint, doubts)
