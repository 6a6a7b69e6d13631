"""Tuning a finite mixture by gradient.

The optimiser lowers log E_Q[w² 1_A] on a pilot, in stages that each draw a fresh pilot under the mixture so far.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._laws.base import Model
from jaxis._mixtures.compressing import MOST_ATOMS, compress, covering_pilot
from jaxis._mixtures.cover import greedy, patch
from jaxis._mixtures.forecasting import forecast
from jaxis._mixtures.mixtures import flat, mixture_of
from jaxis._mixtures.optimising import FLOOR, descend, floored, optimizer_for
from jaxis._mixtures.pilot import PILOT, Ends, Pilot
from jaxis._mixtures.ratios import log_ratio
from jaxis._mixtures.second_moment import pilot_objective, require_finite
from jaxis._numerics.blocks import pad
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import derive
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, log_chances
from jaxis._simulation.paths import Paths

_STAGES = 3  # each has a pilot of its own


def _place(parameters: Tree, start: FiniteMixture, scales: Array) -> FiniteMixture:
    """Parameters have no units: a move of 1 shifts an atom's S_n by a standard deviation."""
    log_weights = floored(parameters["logits"], start.log_weights)
    moves = jnp.sum(scales * parameters["moves"][:, None], axis=-1) if "moves" in parameters else 0 * scales[..., 0]
    return start._replace(thetas=start.thetas + moves.reshape(start.thetas.shape), log_weights=log_weights)


def _objective(parameters: Tree, model: Model, frame: Tree, pilot: Paths) -> Array:
    return pilot_objective(model, _place(parameters, *frame), pilot)


def _as_paths(geometry: Geometry, hits: Pilot, size: int) -> Paths:
    """At one size, so that every stage shares a compilation."""
    rows, ends = pad(np.arange(min(len(hits.hit), size)), size), hits.ends
    states = jax.tree.map(lambda leaf: np.moveaxis(leaf[..., ends.pair[rows]], -1, 0), ends.states) or ((), ())  # type: ignore[index]
    sums, used = ends.sum[rows].reshape(size, *geometry.model.shape), np.arange(size) < len(hits.hit)
    return Paths(used, ends.time[rows], sums, states[1], hits.log_weight[rows], states[0], ~used)


def _scales(geometry: Geometry, mixture: FiniteMixture, time: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(geometry.rate_function.curvature(flat(mixture)))
    return geometry.rate_function.basis @ (vectors / np.sqrt(time * np.maximum(values, 1e-4))[:, None])


def _keep_floor(geometry: Geometry, tuned: FiniteMixture, start: FiniteMixture, time: float) -> FiniteMixture:
    """Restores, at a small weight, each starting atom at whose mean the tuned density fell below ε of the old."""
    anchors = geometry.lines.visit(flat(start), np.full(len(start), round(time)), np.zeros(len(start), bool))
    have, had = (log_ratio(geometry, mixture, Ends.of(anchors)) for mixture in (tuned, start))
    offer = math.log(FLOOR) + log_chances(start)
    chosen = greedy(anchors, have, had + math.log(FLOOR), offer, len(start))
    return mixture_of(
        geometry, np.vstack([flat(tuned), anchors.theta[chosen]]), np.append(log_chances(tuned), offer[chosen])
    )


def tune_mixture(
    geometry: Geometry, proposal: Proposal, key: Array, optimizer: Any, steps: int, *, locations: bool
) -> tuple[FiniteMixture, np.ndarray]:
    model, optimizer = geometry.model, optimizer_for(optimizer, steps)
    given = require_finite(proposal, model)
    start = given if len(given) <= MOST_ATOMS else compress(geometry, given, key, None, locations=locations)
    start = mixture_of(geometry, flat(start), np.maximum(log_chances(start), -1e4))
    size = PILOT * int(np.clip(256 // len(start), 2, 4))
    parameters: Tree = {"logits": np.maximum(start.log_weights, -12)}
    parameters |= {"moves": np.zeros((len(start), geometry.rate_function.rank))} if locations else {}
    tuned, history, frame = start, [], None
    for stage, count in enumerate(map(len, np.array_split(range(steps), min(_STAGES, steps)))):
        hits = (pilot := covering_pilot(geometry, [tuned], derive(key, stage), 2 * size)).hits
        time = float(np.average(hits.ends.time, weights=np.exp(hits.log_weight - hits.log_weight.max())))
        paths, offset = _as_paths(geometry, hits, size), math.log(size / min(len(hits.hit), size) * pilot.hit.mean())
        with using(np.float64):
            if frame is None:
                frame, state = (start, _scales(geometry, start, time)), optimizer.init(parameters)
            parameters, state, values = descend(
                optimizer, _objective, parameters, state, (model, frame, jax.device_put(paths)), count
            )
            tuned = jax.tree.map(np.asarray, jax.jit(_place)(parameters, *frame))
        history += [math.expm1(min(value + offset - 2 * pilot.log_mean, 700)) for value in values]
    if locations:
        tuned = _keep_floor(geometry, patch(geometry, tuned, forecast(geometry, tuned, pilot, 0).typical), start, time)
    judge = covering_pilot(geometry, [start, tuned], derive(key, "judge"), PILOT * (8 if len(given) < 2000 else 1))
    variance = lambda mixture: forecast(geometry, mixture, judge, 0).relative_variance
    return min([given, tuned], key=variance), np.array(history)
