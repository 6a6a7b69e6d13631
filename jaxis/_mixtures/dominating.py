"""The dominating points of an event, found to full precision, and the proposals that are built on them."""

import numpy as np

from jaxis._deviations.descent import descend, slide
from jaxis._deviations.geometry import Geometry
from jaxis._deviations.lundberg import on_level_zero
from jaxis._deviations.search import unit_rows
from jaxis._deviations.straight_paths import Points, join
from jaxis._errors import JaxisError
from jaxis._mixtures.cover import cover
from jaxis._mixtures.mixtures import mixture_of
from jaxis._proposals.finite import FiniteMixture

_MOST = 200  # points; an event that needs more has a manifold of them
# Divergences between tilts, in nats; two standard deviations of S_n are 2.
_SAME_START = 0.02  # searches this close would end at one point
_SAME_MINIMUM = 0.3  # on a lattice or a flat boundary, searches for one minimum end this far apart
_ISOLATED = 2.0  # equally cheap minima that are closer lie on a ridge
_EQUALLY_CHEAP = 0.01  # in cost


def require_points(geometry: Geometry, name: str) -> None:
    if not geometry.survey.points.size:
        raise JaxisError(
            f"{name} found no mean of the model that lies in the event; check the event, or use proposals.auto."
        )


def _distinct(points: Points, distance: float) -> Points:
    """Drops each point that is within a divergence of `distance` of a cheaper one."""
    points = points.at(np.argsort(points.cost, kind="stable"))
    kept: list[int] = []
    for k in range(points.size):
        one = points.at(slice(k, k + 1))
        if np.all(one.cost - one.exponents(points.theta[kept], points.psi[kept])[:, 0] > distance):
            kept.append(k)
    return points.at(np.array(kept, int))


def dominating_points(geometry: Geometry) -> tuple[Points, bool]:
    """The local minima of the cost, cheapest first, and whether the cheapest are isolated."""
    found, lines = geometry.survey, geometry.lines
    points = found.minima.at(found.minima.constrained | ~found.minima.constrained.any())
    points = join([found.relevant(0).at(slice(1)), points.at(points.margin >= 0)])
    points = _distinct(points, _SAME_START).at(slice(_MOST))
    for _ in range(2):
        points = descend(lines, points, np.zeros(points.size, bool), np.random.default_rng(0), 1e-9, 90)[0]
    ones = np.ones(points.size)
    points = slide(lines, points, 0 * points.theta, points.theta, ones, 1e-6 * ones, points.time, trials=30)
    level = _distinct(points.at(points.cost < points.cost.min() + _EQUALLY_CHEAP), _SAME_START)
    crowded = level.size > 2 and _distinct(level, _ISOLATED).size < level.size and geometry.rate_function.rank > 1
    minima = _distinct(points, _SAME_MINIMUM)
    if geometry.event.n1 is None:
        minima = on_level_zero(lines, minima)
    return _distinct(minima, _SAME_MINIMUM), not (crowded or found.held_out.size)


def dominating(geometry: Geometry) -> FiniteMixture:
    require_points(geometry, "proposals.dominating")
    minima, isolated = dominating_points(geometry)
    points = join([minima, geometry.survey.points])
    chosen = cover(points, minima.cost[0], _MOST)
    if not isolated or len(chosen) == _MOST:
        raise JaxisError(
            "The event's dominating points are not isolated, so no short list of tilts covers it; "
            "use proposals.auto, or proposals.conjugate for Gaussian steps."
        )
    if minima.size == 2 and geometry.event.n0 == geometry.event.n1 and geometry.rate_function.rank == 1:
        chosen = np.union1d(chosen, [0, 1])  # both sides of a two-sided tail, however unequal
    return mixture_of(geometry, points.theta[chosen], -np.maximum(points.cost[chosen], minima.cost[0]))


def _even_rays(rank: int) -> np.ndarray:
    if rank == 1:
        return np.array([[1.0], [-1.0]])
    if rank == 2:
        angle = np.arange(256) * (2 * np.pi / 256)
        return np.column_stack([np.cos(angle), np.sin(angle)])
    height, angle = np.linspace(-1, 1, 4097)[1::2], np.arange(2048) * np.pi * (3 - np.sqrt(5))
    return unit_rows(np.column_stack([height, *(np.sqrt(1 - height**2) * f(angle) for f in (np.cos, np.sin))]))


def universal(geometry: Geometry) -> FiniteMixture:
    """`geometry` is a tail at n = 1, so that the mixture cannot depend on n."""
    rate_function, lines = geometry.rate_function, geometry.lines
    if not 1 <= rate_function.rank <= 3:
        raise JaxisError(
            "proposals.universal needs one to three dimensions; use proposals.auto or proposals.conjugate."
        )
    rays = _even_rays(rate_function.rank)
    edges = rate_function.reach(rays, 1e4)[:, None] * rays @ rate_function.basis.T
    inside = lambda thetas: lines.visit(thetas, np.ones(len(thetas), int), np.zeros(len(thetas), bool)).margin >= 0
    if inside(np.zeros((1, rate_function.dimension)))[0]:
        raise JaxisError(
            "proposals.universal needs b above g at the model's mean; use proposals.direct or proposals.auto."
        )
    low, high = np.zeros(len(rays)), np.full(len(rays), np.inf)
    for share in 1 / (1 + np.exp(-np.linspace(-18, 12, 120))):
        rows = np.flatnonzero(high == np.inf)
        entered = inside(share * edges[rows])
        high[rows[entered]], low[rows[~entered]] = share, share
    edges, low, high = (array[high < np.inf] for array in (edges, low, high))
    if not len(edges):
        raise JaxisError("proposals.universal found no point with g = b along its rays; use proposals.auto.")
    for _ in range(40):
        middle = (low + high) / 2
        low, high = np.where(inside(middle[:, None] * edges), (low, middle), (middle, high))
    return mixture_of(geometry, high[:, None] * edges, np.zeros(len(edges)))
