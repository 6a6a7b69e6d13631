"""Telling whether stored paths belong to a problem.

The traced operations of the user's functions show any edit, but their text changes between versions of JAX. So the
values of those functions at stored points are kept too, and decide alone once the versions differ. They are also all
that is known of what a callback computes.
"""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from jaxis._checks.witnesses import Witnesses
from jaxis._deviations.geometry import Geometry
from jaxis._draws.lanes import flat
from jaxis._laws.base import Model
from jaxis._laws.custom import custom_parts
from jaxis._numerics.precision import cast, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.interface import noise_form, observed_form, parts_of, step_functions
from jaxis._processes.process import Process
from jaxis._sampling.methods import is_one_step, starts_with_straight_paths
from jaxis._simulation.problem import Plan, Problem
from jaxis._tracing.traced import Traced
from jaxis._version import __version__

_TRACING = 2  # counts the ways in which jaxis has traced and digested functions; the first was not stored
_PROBES = 24
_KEY = np.zeros(2, np.uint32)
_WIDEST = 4.0  # the spread of the scores of the farthest probe
_MOST_NUMBERS = 64  # kept of each array


def versions() -> dict[str, str]:
    return {"jaxis": __version__, "jax": jax.__version__, "numpy": np.__version__}


def _digest(*trees: Any) -> str:
    """Of the numbers in pytrees."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.asarray(leaf)
        total.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    return total.hexdigest()


def _operations(problem: Problem) -> str:
    def trace(part: Model) -> Traced:
        def first_step(theta: Array) -> Tree:
            state, increment = part.step(key := jax.random.key(0), part.start(key), theta)
            return part.cgf(theta), part.log_eigenfunction(state, theta), increment

        return Traced(first_step, jax.ShapeDtypeStruct(part.shape, np.float64))

    model = problem.model
    with using(np.float64):
        traced = [*problem.rule.margins, *(trace(cast(part)) for part in custom_parts(model))]
        traced += filter(None, step_functions(model))
    programs = [item.program.operations for item in traced]
    kinds = [type(part).__name__ for part in parts_of(model)]
    return hashlib.sha256(repr((kinds, programs, _digest(model, traced))).encode()).hexdigest()


def _straight_probes(geometry: Geometry) -> dict[str, Any]:
    """Tilts, and places on both sides of the event's boundary."""
    rate_function, found, rng = geometry.rate_function, geometry.survey.relevant(10), np.random.default_rng(0)
    points = found.at(np.unique(np.linspace(0, found.size - 1, min(found.size, _PROBES)).astype(int)))
    near = rate_function.mean + (points.mean - rate_function.mean) * rng.uniform(0.7, 1.3, (points.size, 1))
    means = np.vstack([near, rate_function.mean + rng.normal(size=(8, rate_function.rank)) @ rate_function.axes.T])
    times = np.append(points.time, np.full(8, geometry.event.n0))
    thetas = np.vstack([points.theta, 0.05 * rate_function.basis.T[:4], np.zeros(rate_function.dimension)])
    return {"thetas": thetas.tolist(), "sums": (means * times[:, None]).tolist(), "times": times.tolist()}


def _straight_values(geometry: Geometry, probes: dict[str, Any]) -> list[np.ndarray]:
    margins = geometry.lines.margins(np.array(probes["sums"]), np.array(probes["times"]))
    return [geometry.rate_function.moments(np.array(probes["thetas"]))[0], *margins]


def _drawn_probes(problem: Problem) -> dict[str, Any]:
    """For one step: draws at scores that go from usual to far out."""
    walker = problem.score_walker(None)
    z = np.random.default_rng(0).standard_normal((_PROBES, walker.size)) * np.linspace(1, _WIDEST, _PROBES)[:, None]
    return _as_probes(walker.walk(z).batch(np.zeros(_PROBES)).position.sum, [problem.event.n0] * _PROBES)


def _as_probes(seen: Tree, times: list[int]) -> dict[str, Any]:
    states = np.vstack([flat(leaf[..., :_PROBES]).astype(float) for leaf in jax.tree.leaves(seen)]).T
    return {"sums": np.clip(np.nan_to_num(states), -1e300, 1e300).tolist(), "times": times}


def _explored_probes(witnesses: Witnesses) -> dict[str, Any]:
    """For a model without tilts: states that exploring paths reach, at the times of looks."""
    problem, last = witnesses.problem, witnesses.explorer.first_last()
    runner = problem.stride_runner(Plan(witnesses.explorer.untrained(last, _KEY), last))
    reached = jax.tree.map(lambda leaf: leaf[-1], runner.walk(_KEY, 16).position.sum)
    event = problem.event
    looks = event.looks or range(event.n0, (event.n1 or event.n0 + 1000) + 1)
    return _as_probes(reached, [looks[k] for k in np.linspace(0, len(looks) - 1, _PROBES).astype(int)])


def _new_probes(witnesses: Witnesses) -> dict[str, Any]:
    """They follow from the problem alone, so that shards agree whichever method each has chosen."""
    if witnesses.problem.is_external:  # it is not called for this; `calls.py` checks it
        return {"sums": [[0.0] * math.prod(witnesses.problem.model.shape)], "times": [witnesses.problem.event.n0]}
    if starts_with_straight_paths(witnesses.problem):
        return _straight_probes(witnesses.geometry)
    return _drawn_probes(witnesses.problem) if is_one_step(witnesses.problem) else _explored_probes(witnesses)


def _explored_values(problem: Problem, probes: dict[str, Any]) -> list[np.ndarray]:
    """The model's numbers, and at the probes the margins, the law of the noise and the update."""
    model, rows = problem.model, np.array(probes["sums"])
    with using(np.float64):
        forms, structure = jax.tree.flatten(observed_form(model))
        parts = np.split(rows, np.cumsum([math.prod(form.shape) for form in forms])[:-1], axis=1)
        leaves = [part.reshape(-1, *form.shape).astype(form.dtype) for part, form in zip(parts, forms, strict=True)]
        noise, update = step_functions(model)

        def at(x: Tree, n: Array) -> Tree:
            values = [] if problem.is_external else [margin(x, n) for margin in problem.rule.margins]
            if isinstance(model, Process) and update is not None:
                form = noise_form(model)
                draws = [np.linspace(size, 2 * size, math.prod(form.shape)).reshape(form.shape) for size in (-1, 1, 5)]
                values += [noise and noise(x, n), *(update(x, e, n) for e in draws)]
            return values

        values = jax.jit(jax.vmap(at))(jax.tree.unflatten(structure, leaves), np.array(probes["times"]))
    columns = [np.ravel(leaf).astype(float) for leaf in jax.tree.leaves((model, values))]
    return [column[:: 1 + len(column) // _MOST_NUMBERS] for column in columns]


def fingerprint(witnesses: Witnesses, probes: dict[str, Any] | None = None) -> dict[str, Any]:
    """Plain data. To compare with a stored fingerprint, give its `probes`."""
    problem, event = witnesses.problem, witnesses.problem.event
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(observed_form(problem.model)))
    if probes is None or len(probes["sums"][0]) != size or ("thetas" in probes and not problem.has_tilts):
        probes = _new_probes(witnesses)
    values = _straight_values(witnesses.geometry, probes) if "thetas" in probes else _explored_values(problem, probes)
    return {
        "versions": versions(),
        "operations": _operations(problem),
        "tracing": _TRACING,
        "external": problem.is_external,
        "times": [event.n0, event.n1, list(event.looks or ())],
        "probes": probes,
        "values": [np.nan_to_num(row, posinf=0, neginf=0).tolist() for row in values],
    }


def same_problem(a: dict[str, Any], b: dict[str, Any]) -> bool:
    shapes = [[len(row) for row in one["values"]] for one in (a, b)]
    if a["times"] != b["times"] or shapes[0] != shapes[1]:
        return False
    traced_alike = (a["versions"], a.get("tracing")) == (b["versions"], b.get("tracing"))
    if (traced_alike or a.get("external") or b.get("external")) and a["operations"] != b["operations"]:
        return False
    rows = zip(a["values"], b["values"], strict=True)
    return all(np.allclose(x, y, rtol=1e-5, atol=1e-6 * np.median(np.abs(x)) + 1e-12) for x, y in rows)
