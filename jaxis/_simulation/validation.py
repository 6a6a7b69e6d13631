"""Checks on the shapes that a user's own model returns."""

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._laws.base import Law, Model
from jaxis._laws.custom import custom_parts
from jaxis._numerics.precision import ambient, cast
from jaxis._tracing.explaining import explain_tracing


def check_custom(model: Model) -> None:
    for part in custom_parts(model):
        name = type(part).__name__

        def shapes(part: Model, theta: jax.Array, name: str = name) -> None:
            key = jax.random.key(0)
            with explain_tracing(f"{name}.cgf", f"a tilt of shape {part.shape}"):
                value = part.cgf(theta)
            with explain_tracing(f"{name}.{'sample' if isinstance(part, Law) else 'step'}", "its first step"):
                increment = part.step(key, part.start(key), theta)[1]
            if np.shape(value) != () or np.shape(increment) != part.shape:
                raise JaxisError(
                    f"{name} has shape {part.shape}, but its cgf has shape {np.shape(value)} and its increments "
                    f"{np.shape(increment)}; the cgf must be a number, and a vector model must define `shape`."
                )

        jax.eval_shape(shapes, cast(part), jax.ShapeDtypeStruct(part.shape, ambient()))
