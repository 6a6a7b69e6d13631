"""The user's event in real time, and the event on a clocked process that stands for it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Condition, Passage, conditions_of, real_times
from jaxis._io.text import show
from jaxis._laws.base import Model
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.interface import observed_form
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.traced import Traced


class Timing(NamedTuple):
    """What a problem in steps does not show of the continuous one that it stands for."""

    usual_steps: int = 0  # within which ordinary paths have reached the horizon, with room to spare; 0 if unknown
    has_set_times: bool = False  # whether the event can be reached only at some real times
    step: float | None = None  # of a diffusion whose scheme is not exact
    until: float | None = None
    reads_the_time: bool = False  # whether the model or the event does, or the event has looks

    @property
    def is_homogeneous(self) -> bool:
        return not (self.reads_the_time or self.until)


class Lowered(NamedTuple):
    model: Model
    event: Passage
    timing: Timing = Timing()


class Watch:
    """An event's conditions as margins of (x, t), and its real times. It is built in float64."""

    def __init__(self, model: Model, event: Passage) -> None:
        self.until, self.looks = real_times(event)
        conditions = conditions_of(event)
        self.names, self.conditions = list(conditions), list(conditions.values())
        self.moves = any(Traced(self.margins, observed_form(model), np.float64(0)).dependence(1))

    def margin(self, k: int, x: Tree, t: Array) -> Array:
        with explain_tracing(self.names[k], "a state like start and a time t"):
            value, threshold = self.conditions[k](x, t)
        if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array) or jnp.shape(value) != ():
            got = f"shape {value.shape}" if hasattr(value, "shape") else f"{value!r:.40}"
            raise JaxisError(
                f"{self.names[k]} must return one number, but returned {got}; reduce it with jnp.max or jnp.sum."
            )
        return jnp.asarray(value, ambient()) - jnp.asarray(threshold, ambient())

    def margins(self, x: Tree, t: Array) -> list[Array]:
        """To reach and, if there is one, to give up."""
        return [self.margin(k, x, t) for k in range(len(self.names))]

    def is_decided(self, x: Tree, t: Array) -> Array:
        return jnp.any(jnp.stack([margin >= 0 for margin in self.margins(x, t)]))

    def check_start(self, x: Tree) -> bool:
        """Whether the event is decided at time 0. To be given up there is surely a mistake."""
        if self.looks is not None:
            return False
        reach, *give_up = jax.jit(self.margins)(x, np.float64(0))
        if give_up and give_up[0] >= 0 and not reach >= 0:
            raise JaxisError(
                f"The start {show(x)} already meets {self.names[1]}, and in continuous time that counts from t = 0, so "
                "the event cannot happen; start just after the process has left that set, as with one customer."
            )
        return bool(reach >= 0)


def next_stop(stops: Sequence[float], t: Array, *, inclusive: bool = False) -> Array:
    """The first of the increasing `stops` after t, or the last of them; inf if there are none."""
    if len(stops) < 2:
        return jnp.asarray(stops[0] if stops else math.inf, ambient())
    table = jnp.asarray(np.array(stops), ambient())
    return jnp.min(jnp.where(table >= t if inclusive else table > t, table, table[-1]))


def _short_of(margin: Array) -> Array:
    """Negative, and increasing with the margin, so that splitting has a slope between looks."""
    return jnp.where(margin < -1, margin, -1 / (2 + jnp.clip(margin, -1, 1e30)))


class Watched(Passage):
    """The event on a clocked state, which says whether the path is "over", or may hold the "margins" of its last step.

    Its `steps` are those of its looks, or that of its horizon, if they are the same on every path.
    """

    static_fields = (*Passage.static_fields, "watch")

    def __init__(self, watch: Watch, explain: Callable[[Tree, float], str], steps: Sequence[int] | None = None) -> None:
        """`explain(x, t)` says why the model has no step from there."""
        self.watch, self.explain, self.n0, self.looks = watch, explain, 1, None
        self.n1 = None if steps is None else steps[-1]
        if steps is not None and watch.looks is not None:
            self.n0, self.looks = steps[0], tuple(steps)

    def _margin(self, k: int, state: Tree) -> Array:
        watch, x, t = self.watch, state["x"], state["t"]
        if "margins" in state:
            return state["margins"][k]
        if watch.looks is None:
            return watch.margin(k, x, t)
        margin = watch.margin(k, x, look := next_stop(watch.looks, t, inclusive=True))
        return margin if self.looks else jnp.where(t >= look, margin, _short_of(jnp.nan_to_num(margin, nan=-np.inf)))

    def _conditions(self) -> dict[str, Condition]:
        reach, *give_up = self.watch.names

        def lost(state: Tree, n: Array) -> tuple[Array, float]:
            margin = self._margin(1, state) if give_up else -1.0
            return jnp.where(state.get("over", False), 0.0, margin), 0.0

        conditions: dict[str, Condition] = {reach: lambda state, n: (self._margin(0, state), 0.0)}
        return conditions | ({[*give_up, "the horizon"][0]: lost} if give_up or self.n1 is None else {})

    def _fault(self, seen: Tree, *, of_model: bool) -> str | None:
        x, t = seen["x"], float(seen["t"])
        if of_model:
            return self.explain(x, t)
        return (
            f"{' or '.join(self.watch.names)} returned NaN on a simulated path, at t={t:.6g} in the state {show(x)}. "
            "Define it there, for example with jnp.where, and keep its indices within their tables."
        )
