"""`sensitivity`: the gradient of log p in a model's parameters.

It is a fourth-order central difference of estimates that share a proposal and their random numbers. Unlike a score
function, that needs no density, and stays right when a parameter moves the support of a continuous law.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._design.geometry import Geometry
from jaxis._design.landscape import Landscape
from jaxis._design.pilot import PILOT
from jaxis._errors import JaxisError, warn
from jaxis._estimation.estimate import choose_proposal, complete
from jaxis._estimation.limits import Limits
from jaxis._estimation.result import Estimate
from jaxis._estimation.sampling import Sampler, Tally
from jaxis._events import Passage
from jaxis._io.text import Tabular
from jaxis._models.base import Model
from jaxis._models.checks import check_model
from jaxis._numerics.arguments import real
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import derive, key_words
from jaxis._proposals.base import Proposal
from jaxis._simulation.rule import HIT
from jaxis._simulation.runner import Runner

_OFFSETS, _STENCIL = (-2, -1, 1, 2), np.array([1, -8, 8, -1]) / 12
_MOST_PATHS = 2**25


@dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """The gradient of log p and its standard errors, both shaped like the parameters, and the `estimate` of p."""

    gradient: Any
    std_error: Any
    estimate: Estimate
    warnings: tuple[str, ...]

    def _rows(self) -> dict[str, str]:
        text = lambda tree, digits: str(jax.tree.map(lambda x: np.array2string(np.asarray(x), precision=digits), tree))
        shown = {"gradient": text(self.gradient, 5), "std_error": text(self.std_error, 5)}
        return {name: value.replace("'", "") for name, value in shown.items()} | {
            "probability": self.estimate._headline()
        }


def _step(problem: Geometry, proposal: Proposal, moved: Callable[[float], Model], size: float, key: Array) -> float:
    """A step that changes the paths that matter by a small part of their spread, far inside the model's own limits."""
    points, base = problem.survey.relevant(3).at(slice(8)), problem.runner(proposal).batch(key, 0, PILOT)
    step, failure = size / 12, ""
    for _ in range(24):
        try:
            for far in (-6, 6):
                psi, mean, _ = (landscape := Landscape(moved(far * step))).moments(points.theta)
                shift = np.linalg.norm((mean - points.mean) @ problem.landscape.basis, axis=1) * np.sqrt(points.time)
                local = np.sqrt(np.linalg.eigvalsh(problem.landscape.curvature(points.theta))[:, -1])
                if not np.all(np.abs(psi - points.psi) * points.time + shift / local < 3):
                    raise JaxisError("the model changes too fast.")
                proposal._driver(landscape.model)
            break
        except JaxisError as error:
            step, failure = step / 2, str(error)
    if step < 1e-6 * size and "too fast" not in failure:
        raise JaxisError(
            f"A parameter cannot be moved both ways: {failure} Choose free parameters, "
            "for example by normalising rows inside model_at, and keep them off the edge of their range."
        )
    _refuse_moving_atoms(
        base.position.sum,
        problem.runner(proposal, model=moved(step / 1e3)).batch(key, 0, PILOT).position.sum,
        base.position.status == HIT,
    )
    return step


def _refuse_moving_atoms(sums: np.ndarray, nudged: np.ndarray, hit: np.ndarray) -> None:
    for before, after in zip(sums.reshape(-1, len(hit))[:, hit], nudged.reshape(-1, len(hit))[:, hit], strict=True):
        _, index, counts = np.unique(before, return_inverse=True, return_counts=True)
        if np.sum((counts[index] > 2) & (before != after)) > 0.2 * len(before):
            raise JaxisError(
                "A parameter moves the values of a discrete law, so the probability is a step function of it and has "
                "no gradient; compare two estimates instead."
            )


def _differences(runners: list[Runner], key: Array, first: int, count: int, log_scale: float) -> np.ndarray:
    """The sums, and the sums of products, of the four estimators."""
    batches = [runner.batch(key, first, count) for runner in runners]
    values = np.array([np.exp(np.where(b.position.status == HIT, b.log_weight - log_scale, -np.inf)) for b in batches])
    return np.vstack([values.sum(1), values @ values.T])


def sensitivity(
    model_at: Callable[[Any], Model], parameters: Any, event: Passage, key: Any, *, rel_error: float | None = None
) -> Sensitivity:
    """The gradient of log p in `parameters`: a number, an array, or a dictionary or tuple of those.

    `rel_error`, 1% by default, bounds the standard errors against the largest component, with each parameter
    measured on its own scale. A parameter that moves the values of a discrete law is refused.

    >>> found = jx.sensitivity(lambda mean: jx.Normal(mean, 1.0), 0.0, jx.Tail(lambda mu: mu, b=1.0, n=25), key=0)
    >>> print(f"{found.gradient:.0e}")
    3e+01
    """
    began, key, limits = time.monotonic(), key_words(key), Limits.read(None, rel_error, None)
    if not callable(model_at):
        raise JaxisError(f"model_at must be a function from the parameters to a model; got {model_at!r:.80}.")
    leaves, structure = jax.tree.flatten(parameters, is_leaf=lambda node: isinstance(node, list))
    arrays = [real("parameters", leaf, (0, 1, 2)) for leaf in leaves or [None]]
    centre, precision = np.concatenate([array.ravel() for array in arrays]), limits.rel_error or 0.01

    def shaped(vector: np.ndarray) -> Tree:
        parts = np.split(vector, np.cumsum([array.size for array in arrays])[:-1])
        return jax.tree.unflatten(
            structure, [part.reshape(array.shape)[()] for part, array in zip(parts, arrays, strict=True)]
        )

    def model(axis: Any, distance: float) -> Model:
        with using(np.float64):
            return check_model(model_at(jax.tree.map(jnp.asarray, shaped(centre + distance * axis))))

    problem, axes = Geometry(model(0, 0), event, dtype="float64"), np.eye(len(centre))
    proposal, key = choose_proposal(problem, None, key, limits, began), derive(key, "paths")
    result = complete(problem, proposal, Sampler(problem.runner(proposal), key), limits, Tally(), began)
    if not result.hits or not problem.survey.points.size:
        raise JaxisError("The event was not found, so log p has no gradient here; check the event with estimate.")
    sizes = np.where(centre == 0, np.abs(problem.landscape.axes).max(initial=1), np.abs(centre))
    steps = np.array([
        _step(problem, proposal, lambda h, axis=axis: model(axis, h), size, key)  # type: ignore[misc]
        for axis, size in zip(axes, sizes, strict=True)
    ])  # fmt: skip
    runners = [
        [problem.runner(proposal, model=model(a, k * h)) for k in _OFFSETS] for a, h in zip(axes, steps, strict=True)
    ]
    totals, paths, errors = np.zeros((len(centre), 5, 4)), np.zeros(len(centre), int), np.zeros(len(centre))
    changes, open_ = np.zeros(len(centre)), np.ones(len(centre), bool)
    while (open_ & (paths < _MOST_PATHS)).any():
        for k in np.flatnonzero(open_ & (paths < _MOST_PATHS)):
            count = int(np.clip(paths[k] // 2, 4 * PILOT, 32 * PILOT))
            totals[k] += _differences(runners[k], key, int(paths[k]), count, result.log_probability)
            paths[k] += count
            slopes = _STENCIL / totals[k, 0]
            changes[k], errors[k] = _STENCIL @ np.log(totals[k, 0]), np.sqrt(max(slopes @ totals[k, 1:] @ slopes, 0))
        open_ = errors > precision * np.abs(changes).max()
    short = ("The gradient is too close to 0 to reach rel_error; its standard errors are right.",) * bool(open_.any())
    warn(result.warnings + short)
    return Sensitivity(shaped(changes / steps), shaped(errors / steps), result, result.warnings + short)
