"""Telling whether stored paths belong to a problem.

The traced operations of the user's functions show any edit, but their text changes between versions of JAX. So the
values of those functions at stored points are kept too, and decide alone once the versions differ.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxis._design.geometry import Geometry, digest
from jaxis._models.base import Model
from jaxis._numerics.precision import cast, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.traced import Traced
from jaxis._simulation.validation import custom_parts
from jaxis._version import __version__


def versions() -> dict[str, str]:
    return {"jaxis": __version__, "jax": jax.__version__, "numpy": np.__version__}


def _operations(problem: Geometry) -> str:
    def trace(part: Model) -> Traced:
        def first_step(theta: Array) -> Tree:
            state, increment = part.step(key := jax.random.key(0), part.start(key), theta)
            return part.cgf(theta), part.log_eigenfunction(state, theta), increment

        return Traced(first_step, jax.ShapeDtypeStruct(part.shape, np.float64))

    with using(np.float64):
        traced = [*problem.rule.margins, *(trace(cast(part)) for part in custom_parts(problem.model))]
    # A host callback is known by an address, which changes from run to run.
    programs = [item.program.digest for item in traced if "callback" not in str(item.program.jaxpr)]
    kinds = [type(part).__name__ for part in problem.model._parts()]
    return hashlib.sha256(repr((kinds, programs, digest(problem.model, traced))).encode()).hexdigest()


def _probes(problem: Geometry) -> dict[str, Any]:
    """Tilts, and places on both sides of the event's boundary."""
    landscape, found, rng = problem.landscape, problem.survey.relevant(10), np.random.default_rng(0)
    points = found.at(np.unique(np.linspace(0, found.size - 1, min(found.size, 24)).astype(int)))
    near = landscape.mean + (points.mean - landscape.mean) * rng.uniform(0.7, 1.3, (points.size, 1))
    means = np.vstack([near, landscape.mean + rng.normal(size=(8, landscape.rank)) @ landscape.axes.T])
    times = np.append(points.time, np.full(8, problem.event.n0))
    thetas = np.vstack([points.theta, 0.05 * landscape.basis.T[:4], np.zeros(landscape.dimension)])
    return {"thetas": thetas.tolist(), "sums": (means * times[:, None]).tolist(), "times": times.tolist()}


def fingerprint(problem: Geometry, probes: dict[str, Any] | None = None) -> dict[str, Any]:
    """Plain data. To compare with a stored fingerprint, give its `probes`."""
    if probes is None or len(probes["sums"][0]) != problem.landscape.dimension:
        probes = _probes(problem)
    event, margins = problem.event, problem.terrain.margins(np.array(probes["sums"]), np.array(probes["times"]))
    values = [problem.landscape.moments(np.array(probes["thetas"]))[0], *margins]
    return {
        "versions": versions(),
        "operations": _operations(problem),
        "times": [event.n0, event.n1, list(event.looks or ())],
        "probes": probes,
        "values": [np.nan_to_num(row, posinf=0, neginf=0).tolist() for row in values],
    }


def same_problem(a: dict[str, Any], b: dict[str, Any]) -> bool:
    shapes = [[len(row) for row in one["values"]] for one in (a, b)]
    if a["times"] != b["times"] or shapes[0] != shapes[1]:
        return False
    if a["versions"] == b["versions"] and a["operations"] != b["operations"]:
        return False
    rows = zip(a["values"], b["values"], strict=True)
    return all(np.allclose(x, y, rtol=1e-5, atol=1e-6 * np.median(np.abs(x)) + 1e-12) for x, y in rows)
