"""Typical paths to the event, for a model in continuous time."""

import math
from typing import Any

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._processes.interface import coordinate_names, observed_form
from jaxis._processes.jumps import JumpProcess
from jaxis._simulation.particles import MOST_COORDINATES
from jaxis._simulation.problem import WIDE, Plan, Problem
from jaxis._splitting.ensemble import Ensemble
from jaxis._splitting.in_time import plain_ensemble


def _histories(ensemble: Ensemble, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The features of hits that are drawn by their mass, and of their ancestors: strides by features."""
    hits, tree, histories = ensemble.traced, ensemble.genealogy, []
    for leaf in rng.choice(tree.leaves, count, p=np.exp(hits.log_masses - hits.log_total)):
        line = [leaf]
        while (parent := tree.strides.parents[line[-1]]) >= 0:
            line.append(parent)
        histories.append(tree.strides.features[:, line[::-1]].T)
    return histories


def draw_paths(problem: Problem, plan: Plan, key: Array, count: int, ax: Any) -> Any:
    """Each coordinate against the real time, on paths given the event. They come from splitting, a few steps apart."""
    model = problem.given[0]
    with using(WIDE):
        sizes = {
            name: sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(part))
            for name, part in sorted(observed_form(problem.model).items())
        }
        names = coordinate_names(model)
    if sum(sizes.values()) > MOST_COORDINATES:
        raise JaxisError(f"The state has {len(names)} coordinates, which are too many to draw; use keep_paths instead.")
    ensemble = plain_ensemble(problem, plan.last, key)
    if not len(ensemble.hits.clans):
        raise JaxisError("No path reached the event, so there is none to draw; check it with estimate.")
    start = np.concatenate([[0.0], *map(np.ravel, jax.tree.leaves(vars(model)["initial"]))])
    style = {"linewidth": 0.7, "alpha": 0.6, "drawstyle": "steps-post" if isinstance(model, JumpProcess) else "default"}
    for number, history in enumerate(_histories(ensemble, count, np.random.default_rng(key))):
        times, *coordinates = np.vstack([start, history[:, -len(start) :]]).T  # "t" and "x" sort last
        for k, (name, values) in enumerate(zip(names, coordinates, strict=True)):
            ax.plot(times, values, color=f"C{k}", label=None if number else name, **style)
            ax.scatter(times[-1], values[-1], s=12, color=f"C{k}", zorder=3)
    ax.set(xlabel="$t$", ylabel="state, given the event")
    ax.legend(fontsize="small")
    return ax
