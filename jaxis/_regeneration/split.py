"""Simulating the split chain. It needs only a model's `step` at θ = 0, so ψ and r may be unknown."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._laws.checks import check_model
from jaxis._laws.tilt import choose
from jaxis._numerics.arguments import whole
from jaxis._numerics.blocks import in_blocks
from jaxis._numerics.precision import cast, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._tracing.explaining import explain_tracing

_LONGEST = 100_000  # steps in a cycle


@dataclass(frozen=True)
class Minorization:
    """The condition P(x, A × B) >= h(x, B) ν(A), as two functions written in `jax.numpy`.

    Attributes:
        sample: from a key to a draw of the state from ν.
        probability: from (x, y, ξ) of a step that has happened to the chance that it was a regeneration, which
            is the density of h(x, dξ) ν(dy) against P(x, dy × dξ).
        with_increment: for the variant P(x, A × B) >= h(x) ν(A × B), which a model needs if its increment depends
            on the state entered. `sample` then returns (state, increment), and that increment opens the next cycle.
    """

    sample: Callable[[Array], Tree]
    probability: Callable[[Tree, Tree, Array], Array]
    with_increment: bool = False


def at_state(state: int) -> Minorization:
    """For a chain on whole numbers: it regenerates whenever it enters `state`."""
    state = whole("state", state, 0)
    return Minorization(lambda key: np.int32(state), lambda x, y, increment: y == state)


class Cycles(NamedTuple):
    """Independent runs of the split chain to its next regeneration, along the first axis."""

    time: Array  # τ
    sum: Array  # S_τ
    state: Tree  # X_τ


class Walk(NamedTuple):
    cycles: Cycles
    log_mass: Array  # log Σ exp(θ'S_n - nζ) over n < τ, whose mean is the eigenmeasure's mass
    mean_time: Array  # of n under the terms of that sum
    first: Tree  # X_0
    previous: Tree  # X_(τ-1)
    last_increment: Array


def keys_for(key: Any, label: str, count: Any, name: str = "cycles") -> Array:
    root = jax.random.wrap_key_data(derive(key_words(key), "regeneration", label), impl="threefry2x32")
    return jax.random.split(root, whole(name, count, 1000, 2**27))


def draw_start(model: Model, minorization: Minorization, key: Array) -> tuple[Tree, Array]:
    """A state from ν, and the sum that its cycle starts with."""
    with explain_tracing("the minorization's sample", "a key"):
        drawn = minorization.sample(key)
        state, total = drawn if minorization.with_increment else (drawn, 0.0)
        return like_state(model, state), total + jnp.zeros(model.shape)


def like_state(model: Model, state: Tree) -> Tree:
    """With the types that the model's own states have; for None, any state of that form."""
    key = jax.random.key(0)
    example = jax.eval_shape(lambda: model.step(key, model.start(key), jnp.zeros(model.shape))[0])
    if state is None:
        return jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), example)
    try:
        return jax.tree.map(lambda kind, leaf: jnp.asarray(leaf, kind.dtype).reshape(kind.shape), example, state)
    except (TypeError, ValueError):
        raise JaxisError(
            f"A state of this model has the form {example}; give one like it, not {state!r:.80}."
        ) from None


def split_step(model: Model, minorization: Minorization, key: Array, state: Tree) -> tuple[Tree, Array, Array, Array]:
    """The next state, the increment, whether it is a regeneration, and whether the chance of that was valid."""
    moving, splitting = jax.random.split(key)
    entered, increment = model.step(moving, state, jnp.zeros(model.shape))
    with explain_tracing("the minorization's probability", "a step (x, y, increment)"):
        chance = jnp.asarray(minorization.probability(state, entered, increment), float).reshape(())
    return entered, increment, jax.random.uniform(splitting) < chance, (chance >= 0) & (chance <= 1 + 1e-6)


def check_valid(valid: Array) -> None:
    if not np.all(valid):
        raise JaxisError("The minorization's probability left [0, 1], so hν is not below the kernel; make h smaller.")


def check_pair(model: Model, minorization: Any) -> Model:
    if not isinstance(minorization, Minorization):
        raise JaxisError(f"minorization must be a Minorization, as from at_state(0); got {minorization!r:.80}.")
    return cast(check_model(model), np.float64)


def _columns(tree: Tree, count: int) -> np.ndarray:
    return np.hstack([np.zeros((count, 0)), *(np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(tree))])


def _scores(values: np.ndarray) -> np.ndarray:
    """Standardised ranks and their squares, which need no moments."""
    ordered = np.sort(values, axis=0)
    ranks = [np.searchsorted(o, v) + np.searchsorted(o, v, "right") for o, v in zip(ordered.T, values.T, strict=True)]
    centred = np.reshape(ranks, values.shape[::-1]).T / len(values) - 1
    both = np.hstack([centred, centred**2])
    return (both - both.mean(0)) / (both.std(0) + 1e-9)


def _check_regenerates(run: Walk, minorization: Minorization, from_nu: bool) -> None:
    """The state after a regeneration has the law ν, whatever came before."""
    count = len(run.cycles.time)
    entered = _columns(run.cycles.state, count)
    past = _columns([run.previous, *[run.last_increment] * (not minorization.with_increment)], count)
    if np.abs(_scores(entered).T @ _scores(past)).max(initial=0) > 6 * np.sqrt(count):
        raise JaxisError(
            "After a regeneration the state still depends on the last state or increment, so (3.1) does not hold. "
            "Check the probability, and use with_increment=True if the increment depends on the state entered."
        )
    scores = _scores(np.vstack([entered, _columns(run.first, count)]))
    if from_nu and np.abs(scores[:count].sum(0) - scores[count:].sum(0)).max(initial=0) > 6 * np.sqrt(2 * count):
        raise JaxisError("The states after regenerations do not have the law that sample draws from; make them agree.")


def _cycle(
    model: Model, minorization: Minorization, words: Array, start: Tree, from_nu: Array, theta: Array, zeta: Array
) -> tuple[Walk, Array, Array]:
    """One cycle, whether it ended, and whether every chance was valid."""
    opening, key = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"))
    first, total = choose(from_nu, draw_start(model, minorization, opening), (start, 0.0))

    def step(carry: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
        run, (time, total, state) = carry[0], carry[0].cycles
        term = jnp.sum(theta * total) - time * zeta
        log_mass = jnp.logaddexp(run.log_mass, term)
        mean_time = run.mean_time + (time - run.mean_time) * jnp.exp(term - log_mass)
        entered, increment, ended, valid = split_step(model, minorization, jax.random.fold_in(key, time), state)
        total += jnp.where(ended & minorization.with_increment, 0, increment)
        return Walk(Cycles(time + 1, total, entered), log_mass, mean_time, first, state, increment), ended, valid

    empty = Walk(Cycles(np.int64(0), total, first), np.float64(-np.inf), np.float64(0), first, first, total)
    going = lambda carry: ~carry[1] & carry[2] & (carry[0].cycles.time < _LONGEST)
    return lax.while_loop(going, step, (empty, np.False_, np.True_))


class SplitChain:
    """A fixed set of `count` cycles, which can be run from any start and summed at any θ and ζ."""

    def __init__(self, model: Model, minorization: Minorization, key: Any, count: Any) -> None:
        self.model, self.minorization, self._key, self._count = (
            check_pair(model, minorization),
            minorization,
            key,
            count,
        )
        many = jax.vmap(functools.partial(_cycle, self.model, minorization), (0, None, None, None, None))
        self._many = jax.jit(lambda fixed, words: many(words, *fixed))

    def walk(self, start: Tree = None, theta: Any = 0.0, zeta: float = 0.0) -> Walk:
        """From ν if `start` is None."""
        with using(np.float64):
            words = np.asarray(jax.random.key_data(keys_for(self._key, str(start is None), self._count)))
            state = like_state(self.model, start)
            fixed = state, np.bool_(start is None), theta + np.zeros(self.model.shape), np.float64(zeta)

            def block(fixed: Tree, words: np.ndarray) -> Walk:
                run, ended, valid = self._many(fixed, words)
                check_valid(np.asarray(valid))
                if not np.asarray(ended).all():
                    raise JaxisError(
                        f"A cycle did not end in {_LONGEST:,} steps; give a minorization that regenerates often."
                    )
                return run

            run = in_blocks(block, 512, fixed, words)  # small, because a block waits for its longest cycle
        if not np.isfinite(run.cycles.sum).all():
            raise JaxisError("The model's step gave an increment of NaN or infinity; make it finite at θ = 0.")
        _check_regenerates(run, self.minorization, start is None)
        return run


def simulate_cycles(
    model: Model, minorization: Minorization, key: Key, cycles: int = 100_000, *, start: Tree = None
) -> Cycles:
    """Runs the untilted split chain from ν, or from the state `start`, to its first regeneration, `cycles` times."""
    return SplitChain(model, minorization, key, cycles).walk(start).cycles
