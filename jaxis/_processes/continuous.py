"""What the models in continuous time share: a fixed start, which is a number, a vector or a dictionary of those."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._numerics.arguments import real
from jaxis._numerics.pytree import Array, Tree


def read_numbers(name: str, value: Any) -> np.ndarray:
    """Whole numbers stay whole."""
    if isinstance(value, Model) or callable(value):
        raise JaxisError(f"{name} must hold fixed numbers; got {value!r:.80}.")
    array = real(name, value, (0, 1, 2))
    if not isinstance(array, np.ndarray):
        raise JaxisError(f"{name} holds traced values; build a model in continuous time outside jit, vmap and grad.")
    return array.astype(np.int64) if np.asarray(value).dtype.kind in "biu" else array


class InContinuousTime(Model):
    """It has no steps of its own. `_continuous` makes a process in steps of it and an event."""

    static_fields = ("names",)

    def _set_start(self, start: Any) -> None:
        self.names = tuple(start) if isinstance(start, Mapping) else None  # in the user's order, which JAX forgets
        if self.names is None:
            self.initial: Tree = read_numbers("start", start)
        elif self.names:
            self.initial = {name: read_numbers(f"start[{name!r}]", start[name]) for name in self.names}
        else:
            raise JaxisError("start must hold at least one number; got an empty dictionary.")

    def _observed(self) -> Tree:
        form = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return jax.tree.map(form, self.initial)

    def _without_tilts(self) -> str | None:
        return f"a {type(self).__name__} is not a sum of steps"

    def cgf(self, theta: Array) -> Array:
        raise JaxisError(f"A {type(self).__name__} has no cgf, since it is not a sum of steps; use estimate.")
