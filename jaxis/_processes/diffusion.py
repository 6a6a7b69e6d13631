"""A diffusion, given by its drift and its volatility, with jumps if it has any."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._laws.base import Law, LawLike
from jaxis._laws.checks import check_law
from jaxis._laws.names import by_name, listed
from jaxis._numerics.arguments import non_negative
from jaxis._numerics.precision import ambient, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.continuous import InContinuousTime
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.lookup import with_tables


class Diffusion(InContinuousTime):
    """The solution of dX = drift(X, t) dt + volatility(X, t) dW, in Itô's sense.

    Events see `(x, t)`, and their horizons and looks are real times. jaxis chooses the step, counts the crossings
    between steps, and checks the bias that remains.

    Args:
        start: a number, a list, an array, or a dictionary of those.
        drift: a function `(x, t)`, written in `jax.numpy`, that returns a number or the form of `start`; or that value.
        volatility: the same, for independent noise in each coordinate; or a matrix with a row for each coordinate, in
            the order of `start`, and a column for each Brownian motion.
        jumps: `(rate, law)` adds a compound Poisson process, whose jumps have that law.

    >>> brownian = jx.Diffusion(0.0, lambda x, t: 0.0, lambda x, t: 1.0)
    >>> print(f"{jx.estimate(brownian, jx.Ruin(5, horizon=1.0), key=0).probability:.0e}")
    6e-07
    """

    def __init__(
        self, start: Tree, drift: Callable[[Tree, Array], Any] | Tree, volatility: Callable[[Tree, Array], Any] | Tree,
        jumps: tuple[float, LawLike] | None = None,
    ) -> None:  # fmt: skip
        self._set_start(start)
        self.initial = jax.tree.map(lambda leaf: leaf.astype(float), self.initial)
        self.drift, self.volatility = drift, volatility
        self.jump_rate: Array = None
        self.jump_law: Law | None = None
        if jumps is not None:
            if not isinstance(jumps, tuple | list) or len(jumps) != 2:
                raise JaxisError(f"jumps must be (rate, law), such as (2.0, Exponential(1.0)); got {jumps!r:.80}.")
            if callable(jumps[0]):
                raise JaxisError("The rate of jumps must be a number; rates that vary are not supported.")
            self.jump_rate = non_negative("The rate of jumps", jumps[0])
            self.jump_law = check_law("The law of jumps", jumps[1])
        with using(np.float64):
            jax.eval_shape(lambda: self._check(flattened(self, self.initial), jnp.zeros(())))

    def _check(self, x: Array, t: Array) -> None:
        drift_at(self, x, t)
        volatility_at(self, x, t)
        if self.jump_law is not None:
            if (size := math.prod(self.jump_law.shape)) != len(x):
                raise JaxisError(
                    f"The law of jumps has {size} coordinates, but the state has {len(x)}; use Independent, with "
                    "Constant(0) for a coordinate that does not jump."
                )
            jump_from(self, x)

    def _shown(self) -> dict[str, Any]:
        jumps = {} if self.jump_law is None else {"jumps": (self.jump_rate, self.jump_law)}
        return {"start": self.initial, "drift": self.drift, "volatility": self.volatility, **jumps}


def _spread(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = jnp.asarray(value, ambient())
    if array.shape not in ((), shape) and not array.size == math.prod(shape) == 1:
        raise JaxisError(f"{name} has shape {array.shape}, but must be a number or have that of the state, {shape}.")
    return jnp.broadcast_to(array.ravel(), (math.prod(shape),))


def flattened(model: Diffusion, value: Any, name: str = "The state") -> Array:
    """A number, or a value in the form of the state, as a vector in the order of `start`."""
    if model.names is None:
        if isinstance(value, Mapping):
            raise JaxisError(f"{name} is a dictionary, but start is not; give both in the same form.")
        return _spread(name, value, model.initial.shape)
    if not isinstance(value, Mapping):
        return _spread(name, value, (sum(leaf.size for leaf in model.initial.values()),))
    if set(value) != set(model.names):
        raise JaxisError(f"{name} has the names {listed(value)}, but must have those of start, {listed(model.names)}.")
    return jnp.concatenate([_spread(f"{name}[{key!r}]", value[key], model.initial[key].shape) for key in model.names])


def unflattened(model: Diffusion, x: Array) -> Tree:
    if model.names is None:
        return x.reshape(model.initial.shape)
    starts = [model.initial[name] for name in model.names]
    parts = jnp.split(x, np.cumsum([start.size for start in starts])[:-1].tolist())
    return {name: part.reshape(start.shape) for name, part, start in zip(model.names, parts, starts, strict=True)}


def _given(model: Diffusion, name: str, x: Array, t: Array) -> Any:
    coefficient = getattr(model, name)
    value = with_tables(coefficient)(unflattened(model, x), t) if callable(coefficient) else coefficient
    if value is None:
        raise JaxisError(f"{name} gives None, but must give numbers; for no {name}, give 0.")
    return value


def drift_at(model: Diffusion, x: Array, t: Array) -> Array:
    """At the `flattened` state x, as a vector."""
    with explain_tracing("drift", "a state like start and a time t"):
        return flattened(model, _given(model, "drift", x, t), "drift")


def volatility_at(model: Diffusion, x: Array, t: Array) -> Array:
    """A matrix, or the vector on its diagonal."""
    with explain_tracing("volatility", "a state like start and a time t"):
        value = _given(model, "volatility", x, t)
        is_like_state = isinstance(value, Mapping) or getattr(model.initial, "ndim", 0) == 2
        if is_like_state or (matrix := jnp.asarray(value, ambient())).ndim != 2:
            return flattened(model, value, "volatility")
    if len(matrix) != len(x):
        raise JaxisError(f"volatility has {len(matrix)} rows, but must have one for each of the {len(x)} coordinates.")
    return matrix


def jump_from(model: Diffusion, draw: Array) -> Array:
    """The change in the flattened state, for a flat draw of the law of jumps, which may have names."""
    assert model.jump_law is not None
    names = model.jump_law._names()
    return draw if names is None else flattened(model, by_name(names, draw), "The law of jumps")
