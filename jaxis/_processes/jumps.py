"""A Markov jump process, given by its jumps and their rates."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._laws.names import listed
from jaxis._numerics.precision import ambient, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.continuous import InContinuousTime, read_numbers
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.lookup import with_tables


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


def _read_part(name: str, change: Any, start: np.ndarray) -> np.ndarray:
    if isinstance(change, Mapping):
        raise JaxisError(f"{name} is a dictionary, but start has no names there; give both in the same form.")
    array = read_numbers(name, change)
    if array.shape != start.shape:
        raise JaxisError(f"{name} has shape {array.shape}, but must have that of the state, {start.shape}.")
    return array


def _read_change(name: str, change: Any, start: Tree) -> Tree:
    if not isinstance(start, dict):
        return _read_part(name, change, start)
    if not isinstance(change, Mapping):
        raise JaxisError(
            f"{name} must be a dictionary, as start is, such as {{{[*start][0]!r}: 1}}; got {change!r:.80}."
        )
    if unknown := [key for key in change if key not in start]:
        raise JaxisError(f"{name} names {listed(unknown)}, which start does not have; its names are {listed(start)}.")
    return {
        key: _read_part(f"{name}[{key!r}]", change[key], part) if key in change else np.zeros(part.shape, np.int64)
        for key, part in start.items()
    }


class JumpProcess(InContinuousTime):
    """A Markov process in continuous time, whose jump k adds `changes[k]` to the state x at the rate `rates(x)[k]`.

    It is simulated exactly. Events see `(x, t)`, and their horizons and looks are real times.

    Args:
        start: a number, a list, an array, or a dictionary of those. A count stays whole if its changes are.
        changes: one for each kind of jump, in the form of `start`. A dictionary may leave out names.
        rates: a function of the state, written in `jax.numpy`, that returns an array, a list or a tuple of rates.

    >>> drives = jx.JumpProcess(0, [1, -1], lambda down: [(20 - down) * 0.00405, down * 365 / 6.5])
    >>> print(f"{jx.estimate(drives, jx.Ruin(4, horizon=1.0), key=0).probability:.0e}")
    3e-11
    """

    def __init__(self, start: Tree, changes: Sequence[Tree] | np.ndarray, rates: Callable[[Tree], Any]) -> None:
        self._set_start(start)
        is_list = isinstance(changes, list | tuple | range) or getattr(changes, "ndim", 0) > 0
        if not is_list or hasattr(changes, "columns") or not len(changes):
            raise JaxisError(f"changes must be a list with one entry for each kind of jump; got {changes!r:.80}.")
        rows = [_read_change(f"changes[{k}]", change, self.initial) for k, change in enumerate(changes)]
        self.changes: Tree = jax.tree.map(lambda *parts: np.stack(parts), *rows)
        self.initial = jax.tree.map(lambda x, steps: x.astype(np.result_type(x, steps)), self.initial, self.changes)
        if not callable(rates):
            raise JaxisError(f"rates must be a function of the state, such as lambda x: [1.0, x]; got {rates!r:.80}.")
        if not _accepts(rates, 1) and _accepts(rates, 2):
            raise JaxisError(
                "rates takes a second argument, but rates that depend on the time are not supported; let it take the "
                "state alone, and make a season or a phase a coordinate with jumps of its own."
            )
        self.rates = rates
        with using(np.float64):
            jax.eval_shape(lambda x: rates_at(self, x), self._observed())

    def _shown(self) -> dict[str, Any]:
        return {"start": self.initial, "changes": self.changes, "rates": self.rates}


def rates_at(model: JumpProcess, x: Tree) -> Array:
    """The user's rates, as a vector."""
    kinds = len(jax.tree.leaves(model.changes)[0])
    with explain_tracing("rates", "a state like start"):
        given = with_tables(model.rates)(x)
        if isinstance(given, Mapping) or given is None:
            raise JaxisError(f"rates must return a list of rates in the order of changes; got {given!r:.80}.")
        parts = given if isinstance(given, list | tuple) else [given]
        if any(jnp.ndim(part) > 1 for part in parts):
            raise JaxisError("rates returned a matrix; flatten it with jnp.ravel, in the order of changes.")
        rates = jnp.concatenate([jnp.zeros(0), *(jnp.atleast_1d(jnp.asarray(part, ambient())) for part in parts)])
    if len(rates) != kinds:
        raise JaxisError(f"rates returned {len(rates)} rates, but there are {kinds} changes; give one rate for each.")
    return rates
