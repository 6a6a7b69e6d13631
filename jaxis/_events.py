"""Events: first passages, and short ways to write the common ones."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import LARGEST_TIME, float32_doubt, is_traced, positive, real, whole
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Numbers, Pytree, Tree
from jaxis._tracing.lookup import with_tables

# (s, n) -> (value, threshold): the condition holds when value >= threshold.
Condition = Callable[[Tree, Array], tuple[Array, Array]]


def _function(name: str, value: Any, example: str) -> Any:
    if not callable(value):
        raise JaxisError(f"{name} must be a function, such as {example}; got {value!r:.80}.")
    return value


def _threshold(name: str, value: Any, *, inwards: float = -1.0) -> Array:
    """A float32 threshold is moved by its own rounding error, so that what it was meant to equal still reaches it."""
    threshold = real(name, value)
    if getattr(value, "dtype", None) == np.float32 and not is_traced(value):
        return threshold + inwards * float32_doubt(threshold)
    return threshold


class Times(NamedTuple):
    """When an event is watched, in the model's own time: up to `until` if that is not None, and only at any `looks`."""

    until: float | None = None
    looks: tuple[float, ...] | None = None


def _is_endless(last: Any) -> bool:
    return last is None or (isinstance(last, float) and last == np.inf)


def _read_times(until: Any, looks: Any, name: str) -> Times:
    if is_traced(until, looks):
        raise JaxisError(f"{name} and looks must be plain numbers, not traced values; mark them static under jax.jit.")
    if isinstance(until, bool):
        raise JaxisError(f"{name} must be a time, such as 100 or 2.5; got {until}.")
    last = None if _is_endless(until) else float(positive(name, until))
    if looks is None:
        return Times(last)
    times = real("looks", looks, (1,))
    if times[0] <= 0 or np.any(np.diff(times) <= 0):
        raise JaxisError(f"looks must be increasing times after 0; got {looks!r:.80}.")
    if times[-1] > (last or np.inf):
        raise JaxisError(f"looks has times after {name}={last:g}; give either looks or {name}.")
    return Times(float(times[-1]), tuple(times.tolist()))


class Passage(Pytree):
    """The event that `reach(S_n, n) >= 0` happens no later than `give_up(S_n, n) >= 0`.

    Both are checked at every n from `n0` to `n1`, or at the times in `looks`; `n1=None` is no horizon. They see one
    sum and an integer time, and are written in `jax.numpy`. A value that is 0 up to rounding counts as 0. They may
    return a boolean, but a margin that grows towards the event lets jaxis find small regions.

    `until` is the horizon in the model's own time, and so another name for `n1`. For a `JumpProcess` or a `Diffusion`
    the functions see `(x, t)` at every time from 0 to `until`, or at `looks`, and those are real times.

    >>> bounds = {20: 3.47, 40: 2.45, 60: 2.00}
    >>> event = jx.Passage(lambda s, n: s / jnp.sqrt(n) - bounds[n], looks=[20, 40, 60])
    """

    static_fields: ClassVar[tuple[str, ...]] = ("n0", "n1", "looks", "_times", "_not_in_steps")
    _times: Times | None = None  # None if it was given in steps
    _not_in_steps: str | None = None  # why its times cannot be read as steps

    def __init__(
        self, reach: Callable[..., Any], give_up: Callable[..., Any] | None = None,
        n0: int = 1, n1: int | None = None, looks: Sequence[float] | np.ndarray | None = None,
        until: float | None = None,
    ) -> None:  # fmt: skip
        self.reach = _function("reach", reach, "lambda s, n: s - 10")
        self.give_up = None if give_up is None else _function("give_up", give_up, "lambda s, n: -s - 5")
        if until is not None and n1 is not None:
            raise JaxisError("until and n1 are both the horizon; give one of the two.")
        if whole("n0", n0, 1, LARGEST_TIME) == 1 and n1 is None:
            self._set_own_times(until, looks, "until")
        else:
            self._set_times(n0, until if n1 is None else n1, looks, "until" if n1 is None else "n1")

    def _set_own_times(self, until: Any, looks: Any, name: str) -> None:
        """Only the model tells whether they are steps, so times that are not whole are refused once it is known."""
        self._times = _read_times(until, looks, name)
        try:
            self._set_times(1, until, looks, name)
        except JaxisError as error:
            self._set_times(1, None, None)
            self._not_in_steps = f"{error} Only a JumpProcess or a Diffusion has real times."

    def _set_times(self, n0: Any, n1: Any, looks: Any, last_name: str = "n1") -> None:
        self.n0 = whole("n0", n0, 1, LARGEST_TIME)
        self.n1 = None if _is_endless(n1) else whole(last_name, n1, 1, LARGEST_TIME)
        self.looks: tuple[int, ...] | None = None
        if self.n1 is not None and self.n0 > self.n1:
            raise JaxisError(f"n0={self.n0} is after n1={self.n1}; the first time must not exceed the last.")
        if looks is not None:
            times = real("looks", looks, (1,))
            if np.any(times != np.floor(times)):
                raise JaxisError(
                    f"looks must be whole numbers of steps; got {looks!r:.80}. For fractions of the information, "
                    "multiply by the number of steps in all and round: 0.25, 0.5, 1 of 100 are looks=[25, 50, 100]."
                )
            if times[0] < 1 or times[-1] > LARGEST_TIME or np.any(np.diff(times) <= 0):
                raise JaxisError(f"looks must be increasing whole numbers of at least 1; got {looks!r:.80}.")
            if times[0] < self.n0 or times[-1] > (self.n1 or np.inf):
                raise JaxisError("looks has times outside n0 to n1; give either looks or n0 and n1.")
            self.looks = tuple(int(time) for time in times)
            self.n0, self.n1 = self.looks[0], self.looks[-1]

    def _conditions(self) -> dict[str, Condition]:
        given = {"reach": self.reach, "give_up": self.give_up}
        return {name: _as_condition(function) for name, function in given.items() if function is not None}

    def _fault(self, seen: Tree, *, of_model: bool) -> str | None:
        """An event that stands for the user's says in the user's terms why a path had no meaning at `seen`."""
        return None

    def _shown(self) -> dict[str, Any]:
        if self._times is None or self._not_in_steps is None:
            return super()._shown()
        shown = {"reach": self.reach, "give_up": self.give_up, **self._times._asdict()}
        return {name: value for name, value in shown.items() if value is not None}


def real_times(event: Passage) -> Times:
    """Those of an event that a model in continuous time is to meet."""
    if event._times is None:
        raise JaxisError(
            f"This {type(event).__name__} counts steps, which a model in continuous time does not have; use Ruin, or "
            "Passage with until or looks in place of n0 and n1."
        )
    return event._times


def check_steps(event: Passage) -> None:
    """For a model in discrete time."""
    if event._not_in_steps is not None:
        raise JaxisError(event._not_in_steps)


def fault_at(event: Passage, seen: Tree, *, of_model: bool) -> str | None:
    return event._fault(seen, of_model=of_model)


def conditions_of(event: Passage) -> dict[str, Condition]:
    """The condition to reach and then, if there is one, that to give up, under the names that the user knows."""
    return event._conditions()


def _is_boolean(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def _as_condition(function: Callable[..., Any]) -> Condition:
    def condition(s: Tree, n: Array) -> tuple[Array, Array]:
        value = with_tables(function)(s, n)
        return value, 0.5 if _is_boolean(value) else 0.0

    return condition


def _mean(s: Tree, n: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf / n, s)


class Tail(Passage):
    """The event g(S_n / n) >= b at one time n.

    >>> event = jx.Tail(lambda mu: mu @ mu, b=4.0, n=20)
    """

    def __init__(self, g: Callable[..., Any], b: Numbers, n: int) -> None:
        self.g, self.b = _function("g", g, "lambda mu: mu"), _threshold("b", b)
        self._set_times(whole("n", n, 1, LARGEST_TIME), n, None)

    @property
    def n(self) -> int:
        return self.n0

    def _conditions(self) -> dict[str, Condition]:
        return {"g": lambda s, n: (with_tables(self.g)(_mean(s, n)), self.b)}

    def _shown(self) -> dict[str, Any]:
        return {"g": self.g, "b": self.b, "n": self.n}


class Crossing(Passage):
    """The event n g(S_n / n) >= c for some n from `n0` to `n1`, or in `looks`.

    >>> event = jx.Crossing(lambda mu: mu**2, c=2.555**2, looks=range(10, 101, 10))
    """

    def __init__(
        self,
        g: Callable[..., Any],
        c: Numbers,
        n0: int = 1,
        n1: int | None = None,
        looks: Sequence[int] | np.ndarray | None = None,
    ) -> None:
        self.g, self.c = _function("g", g, "lambda mu: mu**2"), _threshold("c", c)
        self._set_times(n0, n1, looks)

    def _conditions(self) -> dict[str, Condition]:
        return {"g": lambda s, n: (with_tables(self.g)(_mean(s, n)), self.c / n)}


class Ruin(Passage):
    """The event that a scalar walk reaches S_n >= level before S_n <= lower, by the step or the time `horizon`.

    >>> event = jx.Ruin(40, lower=-3)
    """

    def __init__(self, level: Numbers, lower: Numbers | None = None, horizon: float | None = None) -> None:
        self.level = _threshold("level", level)
        bottomless = lower is None or (isinstance(lower, float) and lower == -np.inf)
        self.lower = None if bottomless else _threshold("lower", lower, inwards=1.0)
        if self.lower is not None and not is_traced(self.level, self.lower) and self.lower >= self.level:
            raise JaxisError(f"lower={lower!s} must be below level={level!s}; it is a barrier on S_n, often negative.")
        self._set_own_times(horizon, None, "horizon")

    @property
    def horizon(self) -> float | None:
        return self.n1 if self._not_in_steps is None else real_times(self).until

    def _conditions(self) -> dict[str, Condition]:
        def scalar(s: Tree) -> Array:
            leaves = [leaf for leaf in jax.tree.leaves(s) if leaf.size]
            if len(leaves) != 1 or leaves[0].size != 1:
                shape = jax.tree.map(np.shape, s)
                raise JaxisError(f"Ruin needs a scalar model, not one of shape {shape}; use Crossing or Passage.")
            return leaves[0].reshape(()).astype(float)

        conditions: dict[str, Condition] = {"level": lambda s, n: (scalar(s), self.level)}
        if (lower := self.lower) is not None:
            conditions["lower"] = lambda s, n: (-scalar(s), -lower)
        return conditions

    def _shown(self) -> dict[str, Any]:
        return {"level": self.level, "lower": self.lower, "horizon": self.horizon}


class LimitState(Passage):
    """The failure of one draw x of the model, which is the event g(x) <= 0.

    >>> event = jx.LimitState(lambda x: x[0] - x[1])  # strength less load
    """

    def __init__(self, g: Callable[..., Any]) -> None:
        self.g = _function("g", g, "lambda x: x[0] - x[1]")
        self._set_times(1, 1, None)

    def _conditions(self) -> dict[str, Condition]:
        def condition(s: Tree, n: Array) -> tuple[Array, Array]:
            value = with_tables(self.g)(s)
            if _is_boolean(value):
                raise JaxisError(
                    "g returns True or False, but must return a number that is 0 or less on failure; "
                    "for a failure when load >= strength, return strength - load."
                )
            is_number = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
            return -1.0 * value if is_number else value, 0.0  # anything else is refused where the margin is traced

        return {"g": condition}

    def _shown(self) -> dict[str, Any]:
        return {"g": self.g}


class Decided(Passage):
    """The event that another is reached or given up."""

    def __init__(self, event: Passage) -> None:
        self.event = check_event(event)
        self.n0, self.n1, self.looks = event.n0, event.n1, event.looks
        self._times, self._not_in_steps = event._times, event._not_in_steps

    def _conditions(self) -> dict[str, Condition]:
        conditions = conditions_of(self.event)
        if len(conditions) == 1:
            return conditions

        def either(s: Tree, n: Array) -> tuple[Array, float]:
            pairs = [condition(s, n) for condition in conditions.values()]
            return jnp.maximum(*(jnp.asarray(value, ambient()) - threshold for value, threshold in pairs)), 0.0

        return {" or ".join(conditions): either}

    def _shown(self) -> dict[str, Any]:
        return {"event": self.event}


def check_event(event: Any) -> Passage:
    if not isinstance(event, Passage):
        raise JaxisError(f"event must be a Tail, Crossing, Ruin, LimitState or Passage; got {event!r:.80}.")
    return event
