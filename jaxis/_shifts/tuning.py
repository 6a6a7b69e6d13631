"""Tuning a mixture in normal scores by gradient.

The optimiser lowers the log second moment, log Σ m w, over hits of mass m that the starting mixture drew, where w is
their weight under the mixture so far.
"""

from typing import Any

import jax
import numpy as np
from jax.nn import logsumexp

from jaxis._mixtures.optimising import descend, floored
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._proposals.scores import ScoreMixture
from jaxis._splitting.hits import Hits


def _placed(start: ScoreMixture, parameters: Tree) -> ScoreMixture:
    log_weights = floored(parameters["logits"], start.log_weights)
    shifts, means = start.shifts + parameters.get("shifts", 0), start.means + parameters.get("means", 0)
    return start._replace(log_weights=log_weights, shifts=shifts.astype(np.float32), means=means)


def _objective(parameters: Tree, start: ScoreMixture, z: Array, log_masses: Array) -> Array:
    return logsumexp(log_masses - _placed(start, parameters).log_ratio(z))


def tune_scores(
    start: ScoreMixture, hits: Hits, optimizer: Any, steps: int, *, locations: bool
) -> tuple[ScoreMixture, np.ndarray]:
    """The best mixture met, and at each step the relative variance that `hits` give it."""
    assert hits.scores is not None
    start = start._replace(log_weights=np.maximum(start.log_weights, -1e4))
    parameters = {"logits": start.log_weights}
    if locations:
        parameters |= {"shifts": np.zeros(start.shifts.shape), "means": np.zeros(start.means.shape)}
    with using(np.float64):
        state, data = optimizer.init(parameters), jax.device_put((start, hits.scores.T.astype(float), hits.log_masses))
        best, _, values = descend(optimizer, _objective, parameters, state, data, steps)
        tuned = jax.tree.map(np.asarray, _placed(start, best))._replace(last=start.last)
    return tuned, np.expm1(np.minimum(np.array(values) - 2 * hits.log_total, 700))
