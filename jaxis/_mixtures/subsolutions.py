"""The tables of the dynamic tilt.

The event is covered by half-spaces θ_j'S ≥ n θ_j'μ_j. A path aims at one of them, and at each step takes the multiple
m of θ_j whose drift θ_j'∇ψ(mθ_j) would just get there. The table gives m at evenly spaced drifts, its rungs.
"""

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._deviations.straight_paths import join
from jaxis._errors import JaxisError
from jaxis._mixtures.cover import cover
from jaxis._mixtures.dominating import dominating_points, require_points
from jaxis._proposals.dynamic import DynamicTilting, check_dynamic

_MOST = 64  # half-spaces; every step of every path weighs them all
_RUNGS = 96


def dynamic(geometry: Geometry) -> DynamicTilting:
    check_dynamic(geometry.model)
    if not geometry.rule.once:
        raise JaxisError(
            "proposals.dynamic is for an event at one time, such as a Tail; use proposals.auto or dominating."
        )
    require_points(geometry, "proposals.dynamic")
    rate_function, minima = geometry.rate_function, dominating_points(geometry)[0]
    points = join([minima, geometry.survey.points])
    points = points.at(cover(points, minima.cost[0], _MOST))
    if points.size == _MOST or geometry.survey.held_out.size:
        raise JaxisError(
            f"The event needs over {_MOST} half-spaces; use proposals.auto, or conjugate for Gaussian steps."
        )
    if points.cost[0] < 1e-6:
        raise JaxisError(
            "The model's own mean lies in the event, so there is nothing to steer to; use proposals.direct."
        )
    # Tilts go up to twice the static one, but no more than half of the way from it to the edge of Θ.
    u = points.theta @ rate_function.axes
    top = np.minimum(2, (1 + rate_function.reach(u, 1e9)) / 2)
    knots = top[:, None] * np.linspace(0, 1, 256)
    means = rate_function.moments((knots[..., None] * points.theta[:, None]).reshape(-1, rate_function.dimension))[1]
    along = np.maximum.accumulate(np.einsum("jkd,jd->jk", means.reshape(*knots.shape, -1), points.theta), axis=1)
    gaps = (along[:, -1] - along[:, 0]) / (_RUNGS - 1)
    rungs = along[:, :1] + gaps[:, None] * np.arange(_RUNGS)
    multiples = np.array([np.interp(*row) for row in zip(rungs, along, knots, strict=True)])
    return DynamicTilting(
        points.theta.reshape(-1, *geometry.model.shape), (points.theta * points.mean).sum(1), -points.cost, multiples,
        along[:, 0], gaps, np.float64(geometry.event.n0),
    )  # fmt: skip
