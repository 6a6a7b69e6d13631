"""Chains that follow the model itself, through the event if need be, and keep account of their time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._draws.lanes import for_all_lanes, has_nan
from jaxis._draws.recipes import Recipe
from jaxis._draws.source import Source
from jaxis._errors import JaxisError
from jaxis._events import fault_at
from jaxis._io.text import show
from jaxis._laws.tilt import choose
from jaxis._long_run.home import Home, coordinates
from jaxis._numerics.blocks import in_blocks, pad
from jaxis._numerics.compiling import Flattened, compiled, unfused
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.settings import chosen_devices
from jaxis._numerics.stream import Stream, derive
from jaxis._processes.clocked import Clocked
from jaxis._processes.interface import observed_form
from jaxis._proposals.learned import layout
from jaxis._simulation.kernel import Position
from jaxis._simulation.problem import WIDE, Problem
from jaxis._simulation.rule import BROKEN, RUNNING, UNDEFINED, Rule
from jaxis._simulation.running import join

LANES = 1016
HOME = BROKEN + 1  # the status of a chain that was stopped on coming home
NEVER, OUTSIDE, ANYWHERE = range(3)  # where that happens, as regards the event
_SHORTEST_STRIDE, _LONGEST_STRIDE = 8, 1024  # turns between two packings of the chains that still run
_LOG_FLOOR = np.float32(-3.0)


class Account(NamedTuple):
    """Of the steps that each chain has taken. Times are the model's own."""

    steps: Array
    visits: Array  # the steps that began at home
    time: Array
    inside: Array  # the part of the time that was in the event
    longest: Array  # the time of the longest step outside it
    longest_inside: Array

    @classmethod
    def empty(cls, count: int) -> "Account":
        return cls(*np.zeros((len(cls._fields), count)))

    @property
    def longest_steps(self) -> np.ndarray:
        """Of any chain: outside the event, and inside."""
        return np.array([self.longest.max(), self.longest_inside.max()])


class Chains(NamedTuple):
    at: Position
    account: Account

    @classmethod
    def starting(cls, at: Position) -> "Chains":
        return cls(at._replace(status=np.zeros_like(at.status)), Account.empty(len(at.time)))

    @property
    def running(self) -> np.ndarray:
        return self.at.status == RUNNING

    def take(self, rows: np.ndarray) -> "Chains":
        return jax.tree.map(lambda leaf: leaf.take(rows, -1), self)


class _Model(Pytree):
    static_fields = ("stops", "rewinds")

    recipe: Recipe
    rule: Rule
    home: Home
    stops: bool  # whether a chain ends where it reaches the event
    rewinds: bool  # whether the clock is set to 0 after each step, so that a short step keeps its digits


def _stride(fixed: Flattened, key: Array, chains: Chains, turns: Array, tilt: Array, homing: Array) -> Chains:
    model, lanes = fixed.tree, len(turns)
    numbers = jnp.arange(lanes, dtype=np.uint32), jnp.zeros(lanes, np.uint32)

    def onward(turn: Array, chains: Chains) -> Chains:
        at, account = chains
        active = (at.status == RUNNING) & (turn < turns)
        source = Source(Stream(key, numbers, turn), tilt, _LOG_FLOOR)
        state, seen = unfused(for_all_lanes(model.recipe).move(source, at.state, at.sum, at.time, active))
        look = jnp.maximum(at.time + 1, 1)
        taken = seen["t"] - at.sum["t"] if model.home.clocked else jnp.ones(lanes)
        seen = seen | {"t": jnp.zeros(lanes)} if model.rewinds else seen

        is_look = model.rule.next_look(jnp.maximum(at.time, 0)) == at.time + 1
        reach, *others = model.rule.evaluate(seen, look)
        inside, may_stop = np.False_, homing > NEVER
        if not model.stops:
            inside, may_stop = (
                model.rule.evaluate(at.sum, look)[0] >= 0,
                may_stop & ((homing == ANYWHERE) | (reach < 0)),
            )
            reach = jnp.minimum(reach, -1)
        status = jnp.where(is_look, model.rule.decide([reach, *others], look), RUNNING)
        status = jnp.where(may_stop & (status == RUNNING) & model.home.holds(state, seen), HOME, status)
        broken = has_nan((state, seen)) | source.spoilt
        status = jnp.where(broken, BROKEN, status).astype(np.int32)

        visit = model.home.holds(at.state, at.sum) & ~inside
        sums = account.steps + 1, account.visits + visit, account.time + taken, account.inside + inside * taken
        longest = jnp.maximum(account.longest, ~inside * taken), jnp.maximum(account.longest_inside, inside * taken)
        longer = Account(*sums, *longest)
        moved = choose(active & ~broken, (state, seen), (at.state, at.sum))
        position = Position(*moved, *choose(active, (at.time + 1, status), (at.time, at.status)))
        return Chains(position, choose(active & ~broken & (at.time >= 0), longer, account))

    return lax.fori_loop(np.int32(0), jnp.max(turns), onward, chains)


@jax.jit
def _margin(rule: Rule, seen: Tree) -> Array:
    return rule.evaluate(seen, jnp.ones(jax.tree.leaves(seen)[0].shape[-1], np.int32))[0]


class Plain:
    """Runs any number of chains. Each call has random numbers of its own, which follow from the key and its turn.

    Attributes:
        home: at first, a box that holds nothing.
        kinds: of the slots of a step's tilt.
    """

    def __init__(self, problem: Problem, key: Array, *, stops: bool) -> None:
        self.problem, self.stops, self._key, self._calls = problem, stops, key, 0
        self.clocked = isinstance(problem.model, Clocked)
        self.rng = np.random.default_rng(derive(key, "host"))
        with using(WIDE):
            form = observed_form(problem.model)
            self.kinds = np.array(layout(problem.recipe(), form, 1)[0], int)
            state = jax.tree.map(np.asarray, for_all_lanes(problem.recipe()).blank(1))
        seen = jax.tree.map(lambda leaf: np.zeros((*leaf.shape, 1), leaf.dtype), form)
        self._blank = Chains.starting(Position(state, seen, np.full(1, -1, np.int32), np.zeros(1, np.int32)))
        size = len(self.coordinates(self._blank))
        self.settle_at(Home(np.ones(size), np.zeros(size), self.clocked))

    def settle_at(self, home: Home) -> None:
        problem, self.home = self.problem, home
        rewinds = self.clocked and problem.timing.is_homogeneous
        with using(WIDE):
            model = _Model(problem.recipe(), problem.rule, home, self.stops, rewinds)
            self._fixed = jax.device_put(Flattened.of(model), chosen_devices()[0])

    def coordinates(self, chains: Chains) -> np.ndarray:
        return coordinates(chains.at.state, chains.at.sum, clocked=self.clocked)

    def is_inside(self, chains: Chains) -> np.ndarray:
        """Whether each is in the event."""
        with using(WIDE):
            return in_blocks(_margin, 8 * LANES, self.problem.rule, chains.at.sum, axis=-1) >= 0

    def fresh(self, count: int) -> Chains:
        """At their start."""
        return self.run(self._blank.take(np.zeros(count, int)), 1)

    def _stride(self, chains: Chains, turns: np.ndarray, tilts: np.ndarray | None, homing: int) -> Chains:
        blocks, kernel = [], compiled(_stride, chosen_devices()[0].platform)
        for first in range(0, len(turns), LANES):
            own = jax.tree.map(lambda leaf, k=first: leaf[..., k : k + LANES], (chains, turns, tilts))
            block, counts, tilt = pad(own, LANES, -1)
            tilt = np.zeros((len(self.kinds), LANES), np.float32) if tilt is None else tilt
            self._calls += 1
            with using(WIDE):
                blocks.append(
                    kernel(self._fixed, derive(self._key, self._calls), block, counts, tilt, np.int32(homing))
                )
        return jax.tree.map(lambda leaf: leaf[..., : len(turns)], join(blocks))

    def run(
        self, chains: Chains, turns: int | np.ndarray, *, homing: int = NEVER, tilts: np.ndarray | None = None,
        strict: bool = True,
    ) -> Chains:  # fmt: skip
        """Each for its `turns` or until it ends, which one that is `homing` does at home.

        `tilts` are slots by chains. A step with no meaning is refused, or only ends its chain if not `strict`.
        """
        chains, left = jax.tree.map(np.array, chains), np.zeros(len(chains.running), np.int64) + turns
        stride, check = _SHORTEST_STRIDE, self.problem.clock.watch("a plain run")
        while len(rows := np.flatnonzero(chains.running & (left > 0))):
            stride = min(2 * stride, _LONGEST_STRIDE) if homing or len(rows) > LANES else _LONGEST_STRIDE
            counts = np.minimum(left[rows], stride).astype(np.int32)
            moved = self._stride(chains.take(rows), counts, None if tilts is None else tilts[:, rows], homing)
            for whole, part in zip(jax.tree.leaves(chains), jax.tree.leaves(moved), strict=True):
                whole[..., rows] = part
            left[rows] -= counts
            check()
        for k in np.flatnonzero(np.isin(chains.at.status, (UNDEFINED, BROKEN)) & strict)[:1]:
            self._refuse(jax.tree.map(lambda leaf, k=k: leaf[..., k], chains.at.sum), chains.at.status[k] == BROKEN)
        return chains

    def _refuse(self, seen: Tree, of_model: bool) -> None:
        culprit = "noise or update" if of_model else "reach"
        raise JaxisError(
            fault_at(self.problem.event, seen, of_model=of_model)
            or f"{culprit} gave NaN, an impossible parameter or an index past a table in the state {show(seen)}, which "
            "the process reaches; define it there, for example with jnp.where."
        )
