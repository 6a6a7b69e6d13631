"""Tuning a mixture in normal scores by gradient.

The optimiser lowers the log second moment, log Σ m w, over hits of mass m that the starting mixture drew, where w is
their weight under the mixture so far. Each law keeps the share ε of its weight.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp

from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._proposals.scores import ScoreMixture
from jaxis._splitting.hits import Hits

_FLOOR = 0.01  # ε


def _placed(start: ScoreMixture, parameters: Tree) -> ScoreMixture:
    floor = math.log(_FLOOR) + log_softmax(start.log_weights)
    log_weights = jnp.logaddexp(math.log1p(-_FLOOR) + log_softmax(parameters["logits"]), floor)
    shifts, means = start.shifts + parameters.get("shifts", 0), start.means + parameters.get("means", 0)
    return start._replace(log_weights=log_weights, shifts=shifts.astype(np.float32), means=means)


def tune_scores(
    start: ScoreMixture, hits: Hits, optimizer: Any, steps: int, *, locations: bool
) -> tuple[ScoreMixture, np.ndarray]:
    """The best mixture met, and at each step the relative variance that `hits` give it."""
    assert hits.scores is not None

    @jax.jit
    def step(parameters: Tree, state: Tree, start: ScoreMixture, z: Array, log_masses: Array) -> Tree:
        loss = lambda parameters: logsumexp(log_masses - _placed(start, parameters).log_ratio(z))
        value, grad = jax.value_and_grad(loss)(parameters)
        updates, state = optimizer.update(grad, state, parameters, value=value, grad=grad, value_fn=loss)
        return value, jax.tree.map(jnp.add, parameters, updates), state

    start = start._replace(log_weights=np.maximum(start.log_weights, -1e4))
    parameters = {"logits": start.log_weights}
    if locations:
        parameters |= {"shifts": np.zeros(start.shifts.shape), "means": np.zeros(start.means.shape)}
    best, values = parameters, [math.inf]
    with using(np.float64):
        state, data = optimizer.init(parameters), jax.device_put((start, hits.scores.T.astype(float), hits.log_masses))
        for _ in range(steps):
            value, following, state = step(parameters, state, *data)
            best, parameters = parameters if float(value) < min(values) else best, following
            values.append(float(value) if np.isfinite(value) else math.inf)
        tuned = jax.tree.map(np.asarray, _placed(start, best))._replace(last=start.last)
    return tuned, np.expm1(np.minimum(np.array(values[1:]) - 2 * hits.log_total, 700))
