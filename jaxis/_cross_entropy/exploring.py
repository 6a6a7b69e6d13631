"""Exploring paths for any problem: the directions of their ladder come from a few untilted turns."""

import copy
import functools
import math

import jax
import numpy as np

from jaxis._cross_entropy.ladder import Directions, build_ladder, distinct, rung_count
from jaxis._cross_entropy.recording import RECORDERS
from jaxis._draws.draw import LIFT, LOGIT, PUSHES, SHIFT
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import derive
from jaxis._proposals.interface import turn_cost
from jaxis._proposals.learned import MARGIN_INPUTS, MOST_COORDINATES, LearnedTilts
from jaxis._simulation.problem import WIDE, Plan, Problem, leap_for
from jaxis._simulation.stride_runner import most_lanes
from jaxis._simulation.strides import Turn
from jaxis._splitting.horizon import FIRST_HORIZON, first_last

_TRIAL_TURNS = 16
_CLIPPED = 0.01  # of the changes at either end, so that a rare jump does not decide a direction; it is lifted instead
_RIDGE = 1e-3
_FEW_TURNS = 8  # within which the components of one turn must cover every way into the event
_PATHS = 4064  # of a pilot: a whole number of lanes
_BUDGET = 2e9  # nanoseconds of a batch of long paths, beyond which it has fewer


def _matrix(tree: Tree) -> np.ndarray:
    """Turns by lanes by coordinates."""
    leaves = [leaf.reshape(len(leaf), -1, leaf.shape[-1]) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(leaves, axis=1, dtype=float).transpose(0, 2, 1)


def _scores(tape: Turn) -> np.ndarray:
    """Turns by lanes by the slots that push; 0 where a lane did not move."""
    turn = lambda k: np.vstack([draw.scores() for draw in jax.tree.map(lambda leaf: leaf[k], tape.record.draws)])
    scores = np.stack([turn(k).T for k in range(len(tape.moved))])
    return np.where(tape.moved[..., None] & np.isfinite(scores), scores, 0)


def _regress(scores: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of `changes`, its slopes on the scores and the share of its variance that they explain."""
    changes = np.nan_to_num(changes, posinf=0, neginf=0)
    changes = np.clip(changes, *np.quantile(changes, [_CLIPPED, 1 - _CLIPPED], axis=0))
    changes = changes - changes.mean(0)
    changes /= (units := np.abs(changes).max(0) + 1e-300)
    scores = scores - scores.mean(0)
    slopes = np.linalg.solve(scores.T @ scores + _RIDGE * len(scores) * np.eye(scores.shape[1]), scores.T @ changes)
    return (slopes * units).T, np.sum((scores @ slopes) ** 2, axis=0) / (np.sum(changes**2, axis=0) + 1e-300)


@np.errstate(all="ignore")
def find_directions(kinds: tuple[int, ...], tape: Turn) -> Directions:
    """The tilts that move each coordinate of the state, and the margin, most for their cost.

    If a change is linear in the draws' scores, with slopes β, its exponential tilts are the multiples of β. So β is
    fitted by least squares: turn by turn for the coordinates, and over the whole tape for the margin.
    """
    pushes = np.isin(kinds, PUSHES)
    if not (pushes.any() and np.any(tape.moved & (tape.time >= 0))):
        return Directions(*np.zeros((3, 0, len(kinds))))
    scores, inputs, after = _scores(tape), tape.record.inputs.transpose(0, 2, 1), _matrix(tape.position.sum)
    stepped = tape.moved & (tape.time >= 0)
    changes = (after - inputs[..., : after.shape[-1]])[stepped][:, :MOST_COORDINATES]
    margins = np.where(np.isfinite(tape.margin), tape.margin, inputs[..., -MARGIN_INPUTS])
    final = margins[tape.moved.sum(0) - 1, np.arange(margins.shape[1])]

    def fitted(rows: np.ndarray, changes: np.ndarray) -> np.ndarray:
        slopes, explained = _regress(rows, changes)
        slopes[~(explained > 2 * (rows.shape[1] + 5) / len(rows))] = 0  # twice what noise would explain
        return slopes @ np.eye(len(kinds))[pushes]

    def unit(slopes: np.ndarray) -> np.ndarray:
        slopes = slopes[slopes.any(1)]
        slopes = slopes / np.abs(slopes).max(1, keepdims=True)
        return slopes / np.sqrt(np.mean((scores[tape.moved] @ slopes[:, pushes].T) ** 2, axis=0))[:, None]

    coordinates = unit(slopes := fitted(scores[stepped], changes))
    towards = unit(fitted(scores.sum(0), np.searchsorted(np.sort(final), final)[:, None].astype(float)))
    together = coordinates.sum(0, keepdims=True) / math.sqrt(max(len(coordinates), 1))
    candidates = [coordinates, towards] if len(coordinates) == 1 else [towards, together]
    main = distinct(np.vstack([*candidates, np.eye(len(kinds))[pushes][:1]]), towards[:0])[:2]
    return Directions(main, distinct(coordinates, main), slopes)


class Explorer:
    """Makes untrained proposals for one problem, all of whose paths explore."""

    def __init__(self, problem: Problem, key: Array, leap: int | None = None) -> None:
        self.problem, self._key, self._thetas = problem, key, np.zeros((0, 0))
        self.leap = leap or leap_for(problem.event, problem.recipe())
        with using(WIDE):
            self.blank = LearnedTilts.blank(problem.model, problem.recipe(), self.leap, self._sizes)

    def _sizes(self, kinds: tuple[int, ...]) -> tuple[int, int, int]:
        pushes = kinds.count(SHIFT) + kinds.count(LOGIT)
        few_turns = self.problem.turns(self.leap, self.problem.asked_last) <= _FEW_TURNS
        components = 4 if not few_turns or pushes <= 2 else 8 if pushes <= 8 else 16
        # Fewer hidden units would be quicker, but a drift that winds with the state then has ten times the variance.
        return components, 32 if pushes <= 24 else 64, rung_count(kinds, few_turns, not self.problem.has_tilts)

    def following(self, thetas: np.ndarray) -> "Explorer":
        """One whose ladders also follow these fixed tilts, one to a row, which a search has found."""
        other = copy.copy(self)
        other.directions, other._thetas = self.directions, thetas
        return other

    def first_last(self) -> int | None:
        return first_last(self.problem, self.leap)

    @functools.cached_property
    def directions(self) -> Directions:
        last = self.first_last()
        runner = self.problem.stride_runner(Plan(self.blank, last))
        turns = min(self.problem.turns(self.leap, last), _TRIAL_TURNS)
        return find_directions(self.blank.kinds, runner.walk(derive(self._key, "directions"), turns))

    def refitted(self, tilts: LearnedTilts, last: int | None, key: Array) -> LearnedTilts:
        """`tilts` with a fresh ladder, for paths that stop at `last`."""
        turns, kinds, rungs = self.problem.turns(self.leap, last), tilts.kinds, len(tilts.ladder.prior)
        return tilts._replace(
            ladder=build_ladder(kinds, rungs, self.directions, self._thetas, turns, np.random.default_rng(key)),
            slopes=self.directions.slopes[: len(tilts.slopes)],
            horizon=np.int32(last or self.problem.event.n1 or FIRST_HORIZON),
            last=np.int32(last or 0),
            log_floor=np.float64(-math.log(turns * math.sqrt(max(kinds.count(LIFT), 1)))),
        )

    def untrained(self, last: int | None, key: Array) -> LearnedTilts:
        return self.refitted(self.blank, last, key).exploring(1.0)


def batch_size(
    problem: Problem, tilts: LearnedTilts, last: int | None, steps: float | None = None, thrift: float = 1.0
) -> int:
    """The paths of a pilot: more where there are many rungs to try or a path is short, fewer where it is long.

    `steps` is the mean length of a path, if it is known. Long paths get `thrift` times less work than usual.
    """
    turns = problem.turns(tilts.leap, last)
    wanted = _PATHS * max(len(tilts.ladder.prior) // 80, 4 if turns <= _FEW_TURNS else 1)
    cost = problem.path_cost(tilts, steps) if steps else turns * turn_cost(tilts)
    fewest = RECORDERS * most_lanes(False, turn_cost(tilts))  # since an empty lane costs as much as a full one
    return int(np.clip(_BUDGET / thrift / cost, fewest, wanted)) // RECORDERS * RECORDERS
