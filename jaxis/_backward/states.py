"""The states that a process can reach before its event is decided, listed outwards from its start."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.draw import NEVER
from jaxis._draws.lanes import for_all_lanes, has_nan
from jaxis._draws.outcomes import MOST_OUTCOMES, NotFinite, OutcomeSource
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

_LANES = 512
_MOST_TRIED = 2**21  # outcomes of all states together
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
    """From rows for the outcome, the time and the state, to the status, log chance, rate, outcomes and next state."""
    (recipe, rule, observed), lanes = fixed, given.shape[-1]
    leaves, structure = jax.tree.flatten(_blank(recipe, observed, lanes))
    parts = jnp.split(given[2:], np.cumsum([leaf.size // lanes for leaf in leaves])[:-1])
    shaped = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    (outcome, time), numbers, always = given[:2].astype(np.int32), np.zeros(lanes, np.uint32), jnp.ones(lanes, bool)
    # With no wait, a clock stays at 0 and so tells no states apart.
    source = OutcomeSource(Stream(numbers[:2], (numbers, numbers), 0), outcome, always, jnp.full(lanes, np.inf))
    after = for_all_lanes(recipe).move(source, *jax.tree.unflatten(structure, shaped), time, always)
    look = rule.next_look(jnp.maximum(time, 0))
    status = jnp.where(time + 1 == look, rule.judge(after[1], look), RUNNING)
    status = jnp.where(has_nan(after) | source.spoilt, BROKEN, status)
    figures = jnp.stack([status, source.log_chance, source.rate, source.outcomes])
    return jnp.concatenate([figures, columns(after, lanes)])


class States:
    """Of a problem whose step has finitely many outcomes. If it is `timed`, a state at two steps counts as two.

    Else it is judged at the first step that it can have, with the allowance for the rounding of so many.
    """

    def __init__(self, problem: Problem, *, in_real_time: bool, timed: bool) -> None:
        self._outcomes, self._in_real_time, self._timed = 1, in_real_time, timed
        self._time = -int(problem.recipe().draws_start)
        with using(WIDE):
            observed = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), observed_form(problem.model))
            self._step = held(_step, (problem.recipe(), problem.rule, observed), quick=True)
            blank = jax.eval_shape(functools.partial(_blank, lanes=1), problem.recipe(), observed)
        self._frontier = np.zeros((sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(blank)), 1))
        self._numbers: dict[bytes, int] = {}
        self._layers = [(np.full((1, ROOT), LOST), np.zeros((1, ROOT)), np.ones(ROOT, bool))]

    @property
    def is_finished(self) -> bool:
        is_large = len(self._layers) > _MOST_LAYERS or len(self._numbers) * self._outcomes > _MOST_TRIED
        return is_large or not self._frontier.shape[1]

    def _numbered(self, states: np.ndarray) -> np.ndarray:
        """Their rows. Those that are new become the frontier."""
        known, numbers = len(self._numbers), self._numbers
        keys = np.vstack([states + 0.0, np.full(states.shape[1], self._time * self._timed)])  # and -0 is 0
        names = np.ascontiguousarray(keys.T).view(f"V{keys.itemsize * len(keys)}").ravel().tolist()
        rows = np.array([numbers.setdefault(name, len(numbers)) for name in names], int)
        distinct, first = np.unique(rows, return_index=True)
        self._frontier = states[:, first[distinct >= known]]
        return ROOT + 1 + rows

    def _steps(self) -> np.ndarray:
        """The rows of `_step` by outcomes by the frontier. More outcomes are tried until no lane has more."""
        while self._outcomes <= MOST_OUTCOMES:
            outcome = np.arange(self._outcomes).repeat(count := self._frontier.shape[1])
            given = np.vstack([outcome, np.full(len(outcome), self._time), np.tile(self._frontier, self._outcomes)])
            with using(WIDE):
                found = by_blocks(self._step, _LANES, given, axis=-1).reshape(-1, self._outcomes, count)
            if found[3].max() <= self._outcomes:
                return found
            self._outcomes = int(found[3].max())
        raise NotFinite

    @np.errstate(all="ignore")
    def _add_layer(self) -> None:
        found, is_root = self._steps(), len(self._layers) == 1
        status, log_chances, total = found[:3]
        rates = np.exp(log_chances)
        is_sound = ~np.isnan(rates).any(0)
        if self._in_real_time and not is_root:  # a step with no jump ends at the horizon, and must end the path
            is_sound &= ~np.any((total == 0) & (log_chances > NEVER / 2) & (status != GAVE_UP), axis=0)
            rates = total * rates / np.sum(rates, axis=0, where=total > 0)
        rates = np.where(is_sound & (rates > 0), rates, 0)
        following = np.select([rates == 0, status == HIT, status >= UNDEFINED], [LOST, REACHED, BEYOND], LOST)
        onward, self._time = (rates > 0) & (status == RUNNING), self._time + 1
        following[onward] = self._numbered(found[4:, onward])
        self._layers.append((following, rates, is_sound))

    def within(self, most: int) -> Chain:
        """The layers nearest the root, for as long as they have no more than `most` states."""
        while not self.is_finished and len(self._numbers) <= most:
            self._add_layer()
        widths = np.array([len(is_sound) for *_, is_sound in self._layers])
        following, rates = np.full((self._outcomes, widths.sum()), LOST), np.zeros((self._outcomes, widths.sum()))
        for first, (own_following, own_rates, _) in zip(np.cumsum(widths) - widths, self._layers, strict=True):
            block = np.s_[: len(own_rates), first : first + own_rates.shape[1]]
            following[block], rates[block] = own_following, own_rates
        is_known = np.concatenate([*(layer[2] for layer in self._layers), np.zeros(self._frontier.shape[1], bool)])
        codes = np.flatnonzero(rates.any(1))
        return Chain(codes, np.where(is_known[following], following, BEYOND)[codes], rates[codes], widths)
