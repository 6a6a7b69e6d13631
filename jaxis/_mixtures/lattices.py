"""The paper's mixing densities on a lattice: as atoms, (4.4) and (4.10), or spread out, (2.1) and (2.13).

All weight a mean μ by n^(d/2) exp(-n φ(μ)), where n is the first time at which the line nμ reaches the event. For a
crossing that time is c / g(μ), or n0, which gives (2.1); for a tail it gives (2.13).
"""

import math
from typing import Any

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._deviations.straight_paths import Points
from jaxis._duality import solve_duals
from jaxis._errors import JaxisError
from jaxis._mixtures.cover import APART, patch
from jaxis._mixtures.dominating import require_points
from jaxis._mixtures.mixtures import flat, mixture_of
from jaxis._mixtures.pilot import Ends, run_pilot
from jaxis._mixtures.ratios import log_ratio
from jaxis._numerics.arguments import positive
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.stream import derive
from jaxis._proposals.continuous import ContinuousMixture, quadrature
from jaxis._proposals.finite import FiniteMixture

MOST_POINTS = 2**21
_DEPTH = 14  # points are kept down to exp(-_DEPTH) of the heaviest
_RATIO_ERROR = 2e-5  # of the quadrature: far below the precision of any run
_MOST_NODES = 2**16  # every path weighs them all
_SMALL_PILOT = 1024  # enough for a typical weight
_KEY = derive(np.zeros(2), "lattice")


def _resolution(geometry: Geometry, name: str) -> tuple[Points, np.ndarray, np.ndarray]:
    """The points to enclose, and spacings in μ and in θ of at most a standard deviation, as the paper's c^(-1/2) is."""
    rate_function, found = geometry.rate_function, geometry.survey
    require_points(geometry, name)
    if rate_function.rank < rate_function.dimension or found.held_out.size:
        raise JaxisError(
            f"{name} needs a few dimensions and a covariance that is not singular; "
            "use proposals.auto, or proposals.conjugate for Gaussian steps."
        )
    main = found.relevant(2).at(slice(512))
    curvature = rate_function.curvature(main.theta) * main.time[:, None, None]
    precision = np.einsum("ia,kab,ib->ki", rate_function.basis, np.linalg.inv(curvature), rate_function.basis)
    information = np.einsum("ia,kab,ib->ki", rate_function.axes, curvature, rate_function.axes)
    # A tail's density falls off within 1 / sqrt(2 cost) standard deviations of the boundary.
    fineness = min(1, 1.5 / math.sqrt(2 * found.floor + 1e-9)) if geometry.rule.once and rate_function.rank < 3 else 1
    in_mean = np.quantile(1 / np.sqrt(precision) / main.time[:, None], 0.1, axis=0)
    return found.relevant(_DEPTH), fineness * in_mean, fineness / np.sqrt(np.quantile(information, 0.9, axis=0))


def _lattice(name: str, around: np.ndarray, border: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The multiples of `spacing` in a box that holds `around`."""
    with np.errstate(over="ignore"):
        low, high = np.floor((around.min(0) - border) / spacing), np.ceil((around.max(0) + border) / spacing)
        size = np.prod(high - low + 1)
    if not size <= MOST_POINTS:
        raise JaxisError(
            f"{name} would need {size:.3g} points, more than its limit of {MOST_POINTS:,}; "
            "use a wider spacing, proposals.auto, or proposals.conjugate for Gaussian steps."
        )
    shape = tuple((high - low + 1).astype(int))
    return (low + np.indices(shape).reshape(len(shape), -1).T) * spacing


def _arrival(geometry: Geometry, means: np.ndarray) -> np.ndarray:
    return geometry.lines.arrival(means, geometry.horizon.last or geometry.lines.times.last)


def _typical(geometry: Geometry, mixture: FiniteMixture) -> float:
    logs = run_pilot(geometry, mixture, _KEY, _SMALL_PILOT).hits.log_weight
    return float(np.average(logs, weights=np.exp(logs - logs.max()))) if len(logs) else -geometry.survey.floor


def _require_some(name: str, usable: np.ndarray) -> None:
    if not usable.any():
        raise JaxisError(f"No point of {name} lies in the event; use a finer spacing, or proposals.auto.")


def _heavy(name: str, log_weights: np.ndarray) -> np.ndarray:
    _require_some(name, np.isfinite(log_weights))
    return log_weights > log_weights.max() - _DEPTH


def grid(geometry: Geometry, spacing: Any) -> FiniteMixture:
    name, rate_function = "proposals.grid", geometry.rate_function
    points, natural, _ = _resolution(geometry, name)
    spacing = natural if spacing is None else positive("spacing", spacing, (0, 1))
    if spacing.shape not in ((), natural.shape):
        raise JaxisError(f"spacing must be a number, or one for each of the {rate_function.dimension} coordinates.")
    depth = 3 * natural if not geometry.rule.once else 12 * natural / math.sqrt(rate_function.rank) ** 3
    means = _lattice(name, points.mean, depth + spacing, spacing)
    time = _arrival(geometry, means)
    bounds = np.zeros(len(means))  # on the rate, which spare most of the solves
    for k in points.spaced(APART, 256):
        bounds = np.maximum(bounds, means @ points.theta[k] - points.psi[k])
    hopeful = bounds * np.minimum(time, 2.0**31) < geometry.survey.floor + _DEPTH + 3
    time = np.where(hopeful, time, np.inf)
    _require_some(name, time < np.inf)
    means, time = means[time < np.inf], time[time < np.inf]
    thetas, rates, status = solve_duals(geometry.model, means)
    log_weights = np.where(status == 0, rate_function.dimension / 2 * np.log(time) - time * rates, -np.inf)
    kept = _heavy(name, log_weights)
    mixture = mixture_of(geometry, thetas[kept], log_weights[kept])
    return patch(geometry, mixture, _typical(geometry, mixture))  # for parts of the event that fall between the points


def continuous(geometry: Geometry) -> ContinuousMixture:
    name, rate_function = "proposals.continuous", geometry.rate_function
    if rate_function.dimension > 3:
        raise JaxisError(f"{name} works in at most three dimensions; use proposals.auto or proposals.conjugate.")
    points, _, spacing = _resolution(geometry, name)
    thetas = _lattice(
        name, points.theta, (3 if not geometry.rule.once else 12 / rate_function.rank**1.5) * spacing, spacing
    )
    _, means, rates = rate_function.moments(thetas)
    time = np.full(len(thetas), np.inf)
    time[rates < np.inf] = _arrival(geometry, means[rates < np.inf])
    thetas, rates, time = (array[time < np.inf] for array in (thetas, rates, time))
    log_weights = rate_function.dimension / 2 * np.log(time) - time * rates
    kept = _heavy(name, log_weights)
    log_weights = log_weights[kept] + np.linalg.slogdet(rate_function.curvature(thetas[kept]))[1]  # dμ = |∇²ψ| dθ
    atoms = mixture_of(geometry, thetas[kept], log_weights)
    atoms = patch(geometry, atoms, _typical(geometry, atoms))
    cells, log_weights = np.round(flat(atoms) / spacing).astype(np.int64), atoms.log_weights
    corners = 4 * np.indices((2,) * rate_function.dimension).reshape(rate_function.dimension, -1).T - 2
    inside = np.all([rate_function.moments((cells + corner) * spacing)[2] < np.inf for corner in corners], axis=0)
    _require_some(name, inside)
    mixture = ContinuousMixture(
        cells[inside], log_weights[inside], spacing.reshape(geometry.model.shape), 1, 0.0, _constants(geometry)
    )
    return _control_error(geometry, mixture, mixture_of(geometry, flat(atoms)[inside], log_weights[inside]))


def _constants(geometry: Geometry) -> dict[str, float]:
    """r, δ and a of (A1), or r of (B1)."""
    event, floor = geometry.event, geometry.survey.floor
    if hasattr(event, "c") and floor > 0 and event.c > 0:
        return {
            "r": float(event.c) / floor,
            "delta": event.n0 / float(event.c),
            "a": (event.n1 or np.inf) / float(event.c),
        }
    return {"r": float(event.b) * event.n0 / floor} if hasattr(event, "b") and floor > 0 else {}


def _control_error(geometry: Geometry, mixture: ContinuousMixture, atoms: FiniteMixture) -> ContinuousMixture:
    """Halves the step of the quadrature until that no longer moves the weights of a pilot, or the nodes run out."""
    hits = run_pilot(geometry, atoms, _KEY, _SMALL_PILOT).hits
    ends = Ends(hits.ends.sum[:256], hits.ends.time[:256])
    shares = np.exp(hits.log_weight[:256] - log_sum_exp(hits.log_weight[:256]))
    ratio = log_ratio(geometry, quadrature(mixture), ends)
    while True:
        finer = mixture._replace(refinement=2 * mixture.refinement)
        nodes = quadrature(finer)
        ratio, coarse = log_ratio(geometry, nodes, ends), ratio
        mixture = mixture._replace(error=float(shares @ np.abs(np.expm1(coarse - ratio))))
        if mixture.error < _RATIO_ERROR or len(nodes) > _MOST_NODES:
            return mixture
        mixture = finer
