"""The two sides of a proposal: the object that users hold, and the driver that the kernel runs."""

from typing import Any

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._models.base import Model
from jaxis._models.tilt import Tilt
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import gather


class Driver(Pytree):
    """A proposal joined to a model. Paths lie along the last axis of every argument and result."""

    def choose(self, stream: Stream) -> Tree:
        """What is drawn once for each path, such as the index of its atom."""
        raise NotImplementedError

    def tilt(self, choice: Tree) -> Tilt:
        """The sampler of each lane."""
        raise NotImplementedError

    def log_ratio(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        """log dQ/dP of paths stopped at time n with sum s. Without states (None), r is left out."""
        raise NotImplementedError

    def visible(self, state: Tree) -> Tree:
        """The model's own part of a state."""
        return state


class Proposal(Pytree):
    """An importance sampling measure, as made by the functions in `jaxis.proposals`.

    It holds tilts, not a model, so it stays unbiased for any model of the same shape whose cgf is finite at them.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one increment."""
        raise NotImplementedError

    def _driver(self, model: Model) -> Driver:
        raise NotImplementedError

    def _describe(self) -> str:
        raise NotImplementedError

    def _weighs_ends(self) -> bool:
        """Whether dQ/dP follows from where a path ends."""
        return True

    def _stand_in(self) -> "Proposal":
        """A proposal with about the same weights, whose ratio is cheap to evaluate on the paths of others."""
        return self

    def _ratio_error(self) -> float:
        """A bound on the relative error of the likelihood ratio, beyond rounding."""
        return 0.0

    def __repr__(self) -> str:
        return f"<proposal: {self._describe()}>"


def check_proposal(proposal: Any, model: Model) -> Proposal:
    if not isinstance(proposal, Proposal):
        raise JaxisError(f"proposal must be the result of a function in jaxis.proposals; got {proposal!r:.80}.")
    if proposal.shape != model.shape:
        raise JaxisError(
            f"proposal is for increments of shape {proposal.shape}, but the model's have shape {model.shape}; "
            "build the proposal from this model."
        )
    return proposal


def tilt_each(model: Model, thetas: Array) -> Tilt:
    """The sampler of each lane, where each has a θ of its own."""
    return gather(jax.vmap(model._tilt, in_axes=-1)(thetas), np.arange(thetas.shape[-1], dtype=np.int32))
