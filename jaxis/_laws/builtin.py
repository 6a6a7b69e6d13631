"""The bases of the models that ship with jaxis, which sample through their `_tilt`."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxis._laws.base import Law, Model
from jaxis._numerics.precision import cast
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import single_stream
from jaxis._numerics.tables import one_lane

# The one-path methods are called several times in a trace, and this traces a chain's eigenproblem only once.
_tilt_of = jax.jit(lambda model, theta: model._tilt(theta))


class BuiltinLaw(Law):
    """A law that defines `_tilt`, from which `sample` follows."""

    def sample(self, key: Array, theta: Array) -> Array:
        return one_lane(_tilt_of(cast(self), cast(theta * 1.0))).draw(single_stream(key))[..., 0]

    def _tie_scale(self) -> Array | None:
        return None


class BuiltinModel(Model):
    """A model that defines `_tilt`, from which the sampling methods follow."""

    def log_eigenfunction(self, state: Tree, theta: Array) -> Array:
        return _tilt_of(cast(self), theta).log_r(jnp.asarray(state)[..., None])[0]

    def start(self, key: Array) -> Tree:
        return one_lane(_tilt_of(cast(self), jnp.zeros(self.shape))).start(single_stream(key))[..., 0]

    def step(self, key: Array, state: Tree, theta: Array) -> tuple[Tree, Array]:
        state, increment = one_lane(_tilt_of(cast(self), theta)).step(single_stream(key), jnp.asarray(state)[..., None])
        return state[..., 0], increment[..., 0]


def largest_tie_scale(models: Any) -> Array | None:
    """A bound on the scales of those `models` that have ties."""
    scales = [scale for model in models if (scale := model._tie_scale()) is not None]
    return sum(scales) if scales else None
