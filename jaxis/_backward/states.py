"""The states that a process can reach before its event is decided, listed outwards from its start."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import NEVER
from jaxis._draws.lanes import for_all_lanes, has_nan
from jaxis._draws.outcomes import OutcomeSource
from jaxis._draws.recipes import Recipe, columns
from jaxis._numerics.blocks import by_blocks
from jaxis._numerics.compiling import held
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import Stream
from jaxis._processes.interface import observed_form
from jaxis._proposals.doob import BEYOND, LOST, REACHED, ROOT
from jaxis._simulation.problem import WIDE, Problem
from jaxis._simulation.rule import BROKEN, GAVE_UP, HIT, RUNNING, UNDEFINED, Rule

_LANES = 256
_MOST_LAYERS = 2048  # each is a call of its own, so a chain that runs off along a line is soon left


class Chain(NamedTuple):
    """Outcomes by states. A state that was not followed, or where the model has no meaning, is `BEYOND`."""

    codes: np.ndarray
    following: np.ndarray
    rates: np.ndarray  # chances in discrete time, and at the root
    widths: np.ndarray  # how many states lie at each distance from the root


def _blank(recipe: Recipe, observed: Tree, lanes: int) -> Tree:
    seen = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, lanes), leaf.dtype), observed)
    return for_all_lanes(recipe).blank(lanes), seen


def _step(fixed: tuple[Recipe, Rule, Tree], given: Array) -> Array:
    """From rows for the outcome, the time and the state, to rows for the status, log chance, rate and next state."""
    (recipe, rule, observed), lanes = fixed, given.shape[-1]
    leaves, structure = jax.tree.flatten(_blank(recipe, observed, lanes))
    parts = jnp.split(given[2:], np.cumsum([leaf.size // lanes for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    (outcome, time), numbers, always = given[:2].astype(np.int32), np.zeros(lanes, np.uint32), jnp.ones(lanes, bool)
    # With no wait, a clock stays at 0 and so tells no states apart.
    source = OutcomeSource(Stream(numbers[:2], (numbers, numbers), 0), outcome, always, jnp.full(lanes, np.inf))
    after = for_all_lanes(recipe).move(source, *jax.tree.unflatten(structure, shaped), time, always)
    status = jnp.where(time < 0, RUNNING, rule.judge(after[1], always.astype(np.int32)))
    status = jnp.where(has_nan(after) | source.spoilt, BROKEN, status)
    return jnp.concatenate([jnp.stack([status, source.log_chance, source.rate]), columns(after, lanes)])


class States:
    """Of a problem that does not read the time, and whose step has that many `outcomes`."""

    def __init__(self, problem: Problem, outcomes: int, *, in_real_time: bool) -> None:
        self._outcomes, self._in_real_time = outcomes, in_real_time
        with using(WIDE):
            observed = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), observed_form(problem.model))
            self._step = held(_step, (problem.recipe(), problem.rule, observed), quick=True)
            blank = jax.eval_shape(functools.partial(_blank, lanes=1), problem.recipe(), observed)
        self._frontier = np.zeros((sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(blank)), 1))
        self._numbers: dict[bytes, int] = {}
        self._layers = [(np.full((outcomes, ROOT), LOST), np.zeros((outcomes, ROOT)), np.ones(ROOT, bool))]

    @property
    def is_finished(self) -> bool:
        return not self._frontier.shape[1] or len(self._layers) > _MOST_LAYERS

    def _numbered(self, states: np.ndarray) -> np.ndarray:
        """Their rows. Those that are new become the frontier."""
        known, numbers = len(self._numbers), self._numbers
        names = np.ascontiguousarray(states.T + 0.0).view(f"V{states.itemsize * len(states)}").ravel().tolist()
        rows = np.array([numbers.setdefault(name, len(numbers)) for name in names], int)
        distinct, first = np.unique(rows, return_index=True)
        self._frontier = states[:, first[distinct >= known]]
        return ROOT + 1 + rows

    @np.errstate(all="ignore")
    def _add_layer(self) -> None:
        is_root, count = len(self._layers) == 1, self._frontier.shape[1]
        outcome = np.arange(self._outcomes).repeat(count)
        given = np.vstack([outcome, np.full(len(outcome), -is_root), np.tile(self._frontier, self._outcomes)])
        with using(WIDE):
            found = by_blocks(self._step, _LANES, given, axis=-1).reshape(-1, self._outcomes, count)
        status, log_chances, total = found[:3]
        rates = np.exp(log_chances)
        is_sound = ~np.isnan(rates).any(0)
        if self._in_real_time and not is_root:  # a step with no jump ends at the horizon, and must end the path
            is_sound &= ~np.any((total == 0) & (log_chances > NEVER / 2) & (status != GAVE_UP), axis=0)
            rates = total * rates / np.sum(rates, axis=0, where=total > 0)
        rates = np.where(is_sound & (rates > 0), rates, 0)
        following = np.select([rates == 0, status == HIT, status >= UNDEFINED], [LOST, REACHED, BEYOND], LOST)
        onward = (rates > 0) & (status == RUNNING)
        following[onward] = self._numbered(found[3:, onward])
        self._layers.append((following, rates, is_sound))

    def within(self, most: int) -> Chain:
        """The layers nearest the root, for as long as they have no more than `most` states."""
        while not self.is_finished and len(self._numbers) <= most:
            self._add_layer()
        following, rates, is_sound = (np.concatenate(parts, axis=-1) for parts in zip(*self._layers, strict=True))
        is_known = np.pad(is_sound, (0, self._frontier.shape[1]))[following]
        codes, widths = np.flatnonzero(rates.any(1)), np.array([len(layer[2]) for layer in self._layers])
        return Chain(codes, np.where(is_known, following, BEYOND)[codes], rates[codes], widths)
