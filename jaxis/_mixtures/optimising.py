"""Lowering the second moment of a mixture with an optax optimiser, whatever its components are.

Every starting component keeps the share ε of its weight, so no path's weight can rise by more than the factor 1 / ε.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax

from jaxis._numerics.compiling import compiled
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.settings import chosen_devices

FLOOR = 0.01  # ε
_HALVINGS = 30


def floored(logits: Array, log_start: Array) -> Array:
    """The log weights of the components."""
    return jnp.logaddexp(math.log1p(-FLOOR) + log_softmax(logits), math.log(FLOOR) + log_softmax(log_start))


@functools.lru_cache(8)
def optimizer_for(given: Any, steps: int) -> Any:
    import optax  # slow to import, and needed only here

    if given is None:
        return optax.with_extra_args_support(optax.adam(optax.cosine_decay_schedule(0.2, steps, 0.05), b2=0.9))
    return optax.with_extra_args_support(given)


def _step(
    optimizer: Any, objective: Callable[..., Array], parameters: Tree, state: Tree, data: Tree
) -> tuple[Array, Tree, Tree]:
    loss = lambda parameters: objective(parameters, *data)
    value, grad = jax.value_and_grad(loss)(parameters)
    updates, state = optimizer.update(grad, state, parameters, value=value, grad=grad, value_fn=loss)
    return value, jax.tree.map(jnp.add, parameters, updates), state


def descend(
    optimizer: Any, objective: Callable[..., Array], parameters: Tree, state: Tree, data: Tree, steps: int
) -> tuple[Tree, Tree, list[float]]:
    """The best parameters met for `objective(parameters, *data)`, the state, and the value at each step.

    A step after which that is not finite, as outside Θ, is halved until it is.
    """
    step = compiled(_step, chosen_devices()[0].platform, static_argnums=(0, 1))
    halfway = lambda new, old: jnp.where(jnp.isfinite(new), (new + old) / 2, old)
    best = last = parameters
    values: list[float] = []
    for _ in range(steps):
        for _ in range(_HALVINGS):
            value, following, new_state = step(optimizer, objective, parameters, state, data)
            if finite := bool(np.isfinite(value)):
                break
            parameters = jax.tree.map(halfway, parameters, last)
        if not finite:
            values.append(values[-1] if values else math.inf)
            parameters = best
            continue
        best = parameters if float(value) <= min(values, default=math.inf) else best
        values.append(float(value))
        last, parameters, state = parameters, following, new_state
    return best, state, values
