"""How much float32 would disturb a problem."""

import math

import jax
import numpy as np

from jaxis._design.search import Survey
from jaxis._design.terrain import Terrain
from jaxis._models.base import Law
from jaxis._simulation.rule import Rule

_UNIT = 2.0**-24


@np.errstate(all="ignore")
def float32_error(terrain: Terrain, found: Survey, rule: Rule) -> float:
    """About the largest error in a log weight, or its equivalent in where the event begins. `rule` is in float32."""
    points, landscape = found.relevant(6).at(slice(256)), terrain.landscape
    sums = terrain.sums(points.mean, points.time)
    sizes = np.abs(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(landscape.model)] + [np.ones(1)]))
    spans = np.concatenate([sizes, np.abs(landscape.axes).max(axis=1, initial=0)])
    if not points.size or np.any((spans > 1e12) | ((spans < 1e-12) & (spans > 0))) or np.abs(sums).max() > 1e15:
        return math.inf
    # Sums lose digits against the spread of a step even with no tilt, and more so the more steps are added.
    sharpness = np.abs(points.theta) + np.abs(landscape.basis).sum(1) / np.sqrt(points.time)[:, None]
    additions = 1 if rule.leaps and isinstance(landscape.model, Law) else np.maximum(points.time / 2**10, 1)
    weights = _UNIT * ((sharpness * np.abs(sums)).sum(1) * additions + points.time * np.abs(points.psi))
    further = landscape.mean + (points.mean - landscape.mean) * (1 + 0.5 / np.maximum(points.cost, 1))[:, None]
    exact = terrain.margins(sums, points.time)[0]
    per_nat = np.abs(terrain.margins(terrain.sums(further, points.time), points.time)[0] - exact)
    rounded = np.nan_to_num(np.abs(terrain.margins(sums, points.time, rule)[0] - exact), nan=np.inf)
    shifts = (rounded / per_nat)[per_nat > 0]
    return float(max(weights.max(), np.quantile(shifts, 0.75, method="lower") if len(shifts) else 0))
