"""Models that users write: finding them, and noticing when what their methods read has changed."""

import contextlib
import hashlib
from typing import Any

import jax
import numpy as np

from jaxis._laws.base import Model
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.precision import ambient, cast, under_trace, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._tracing.traced import Traced


def _is_custom(model: Model) -> bool:
    return type(model).__module__.partition(".")[0] != "jaxis"


def custom_parts(model: Model) -> list[Model]:
    """The models inside `model` that a user wrote."""
    return [part for part in model._parts() if _is_custom(part)]


def _cgf(part: Model, theta: Array) -> Array:
    return part.cgf(theta)


def _first_step(part: Model, theta: Array) -> Tree:
    key = jax.random.key(0)
    return part.step(key, part.start(key), theta)


def _log_eigenfunction(part: Model, theta: Array) -> Array:
    return part.log_eigenfunction(part.start(jax.random.key(0)), theta)


def _behaviour(part: Model) -> str:
    """A digest of the operations in the methods of `part`, and of the numbers in them that are not its leaves."""
    digest = hashlib.sha256()
    for method in (_cgf, _first_step, _log_eigenfunction):
        # A method that is missing or faulty is reported by whatever needs it.
        with contextlib.suppress(Exception):
            traced = Traced(method, cast(part), jax.ShapeDtypeStruct(part.shape, ambient()))
            digest.update(traced.program.digest.encode())
            for constant in traced.constants:
                digest.update(str(id(constant)).encode() if is_traced(constant) else constant.tobytes())
    return digest.hexdigest()


def stamped(model: Model) -> Model:
    """A copy in which each part that a user wrote holds a digest of what its methods do now.

    Compiled code and surveys are remembered by a model's structure, of which the digest is part. So a method that reads
    a global, or that was replaced, is traced afresh once it behaves differently, and only then.
    """
    if not custom_parts(model):
        return model

    def is_model(node: Any) -> bool:
        return isinstance(node, Model)

    changes = {
        name: jax.tree.map(lambda node: stamped(node) if is_model(node) else node, value, is_leaf=is_model)
        for name, value in vars(model).items()
        if any(map(is_model, jax.tree.leaves(value, is_leaf=is_model)))
    }
    model = model._replace(**changes)
    if not _is_custom(model):
        return model
    with contextlib.nullcontext() if under_trace(model) else using(np.float64):
        return model._replace(_behaviour=_behaviour(model))
