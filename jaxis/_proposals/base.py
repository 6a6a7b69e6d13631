"""The two sides of a proposal: the object that users hold, and the driver that the kernel runs."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from jaxis._draws.recipes import Recipe
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._laws.tilt import Tilt
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import gather
from jaxis._processes.interface import sampler_at

_USUAL_RATIO_COST = 64  # atoms: a mixture of the usual size


class Driver(Pytree):
    """A proposal whose ratio follows from where a path ends, joined to a model. Paths lie along the last axis."""

    def choose(self, stream: Stream) -> Tree:
        """What is drawn once for each path, such as the index of its atom."""
        raise NotImplementedError

    def tilt(self, choice: Tree) -> Tilt:
        """The sampler of each lane."""
        raise NotImplementedError

    def log_ratio(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        """log dQ/dP of paths stopped at time n with sum s. Without states (None), r is left out."""
        raise NotImplementedError


class Guide(Protocol):
    """What a proposal may ask of an event."""

    def next_look(self, n: Array) -> Array: ...

    def evaluate(self, s: Tree, n: Array) -> list[Array]: ...


class Moved(NamedTuple):
    state: Tree
    observed: Tree  # what the event sees
    memory: Tree
    record: Tree  # of the turn, for whoever watches the run
    spoilt: Array = False  # whether the step had no meaning, though the state may not show it


class StepDriver(Pytree):
    """A proposal whose ratio is added up along the path, joined to a model. Paths lie along the last axis.

    It may mix several laws of paths, and keeps the running log ratio of each in its `memory`.
    """

    leap: ClassVar[int] = 1  # the most steps in a turn

    @property
    def draws_start(self) -> bool:
        """Whether a path opens with a turn from time -1 to 0."""
        raise NotImplementedError

    def begin(self, stream: Stream) -> tuple[Tree, Tree]:
        """The state and the memory of a new path."""
        raise NotImplementedError

    def move(self, stream: Stream, state: Tree, observed: Tree, time: Array, count: Array, memory: Tree) -> Moved:
        """One turn of `count` steps: a boolean, or a float if the driver's `leap` is above 1."""
        raise NotImplementedError

    def log_ratios(self, memory: Tree) -> Array:
        """log dQ/dP so far, laws by paths."""
        raise NotImplementedError

    def log_shares(self) -> Array:
        """Of the paths that follow each law."""
        raise NotImplementedError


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

    def _driver_for(self, model: Model, count: int) -> Driver:
        """A driver for paths that all have `count` steps."""
        return self._driver(model)

    def _step_driver(self, model: Model, recipe: Callable[[], Recipe], guide: Guide) -> StepDriver:
        """In place of `_driver`, unless `_weighs_ends`."""
        raise NotImplementedError

    def _check_suits(self, model: Model, recipe: Callable[[], Recipe]) -> None:
        """Raises if the proposal cannot drive this model, for a reason other than its shape."""

    def _needs_cgf(self) -> bool:
        """Whether only a model with exponential tilts will do."""
        return True

    def _atoms(self) -> Any:
        """The `FiniteMixture` that it is, if it is one: the design may then read its tilts and their weights."""
        return None

    def _policy(self) -> Any:
        """The `LearnedTilts` that it is, if it is one: it then explores by itself, and can be trained further."""
        return None

    def _own_last(self) -> int:
        """The step at which it was trained to stop undecided paths; 0 if there is none."""
        return 0

    def _ratio_cost(self) -> int:
        """In atoms of a finite mixture, if `_weighs_ends`."""
        return _USUAL_RATIO_COST

    def _turn_cost(self) -> float:
        """Roughly the nanoseconds of a turn on two cores, unless `_weighs_ends`."""
        return 30.0

    def _method(self) -> str:
        """As `Estimate.method` names it."""
        return "fixed tilts"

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


class ForDraws(Proposal):
    """One that tilts or splits the draws of a step, and so suits any model with those draws, whether it has ψ or not.

    Attributes:
        last: the step at which undecided paths are stopped, or 0 if the event's own horizon serves.
    """

    def __init__(self, increment_shape: Any, last: int) -> None:
        self.increment_shape, self.last = tuple(map(int, increment_shape)), np.int32(last)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.increment_shape

    def _weighs_ends(self) -> bool:
        return False

    def _needs_cgf(self) -> bool:
        return False

    def _own_last(self) -> int:
        return 0 if is_traced(self) else int(self.last)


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
    return gather(jax.vmap(sampler_at, (None, -1))(model, thetas), np.arange(thetas.shape[-1], dtype=np.int32))
