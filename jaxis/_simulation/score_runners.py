"""Runs the proposals in normal scores: mixtures of shifts, and splitting in the noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._events import Passage
from jaxis._numerics.compiling import unfused
from jaxis._numerics.precision import cast, using
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import Stream, as_words, derive, scrambled, uniform_of
from jaxis._proposals.scores import ScoreMixture, SplittingInScores
from jaxis._simulation.clock import Clock
from jaxis._simulation.families import MOST_MEMBERS, as_paths
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import GAVE_UP, HIT
from jaxis._simulation.running import join
from jaxis._simulation.score_path import ScorePath
from jaxis._simulation.score_walker import LOG_UNWIDENED, ScoreWalker, concatenated
from jaxis._tracing.external import Ledger

_HELD_SCORES = 2**24  # at a time, by the families of one batch


def mixed_paths(path: ScorePath, mixture: ScoreMixture, key: Array, words: Array) -> Batch:
    """The paths of these numbers, as a pure function."""
    z = unfused(mixture.draw(Stream(key, words, 0)))
    walked = path.walk(z)
    return Batch((), (), walked.start, walked.position, -mixture.log_ratio(z))


def _by_rows(path: ScorePath, mixture: ScoreMixture, key: Array, words: Array) -> Batch:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), mixed_paths(path, mixture, key, words.T))


class MixtureRunner(ScoreWalker):
    def __init__(self, event: Passage, clock: Clock, ledger: Ledger, path: ScorePath, mixture: ScoreMixture) -> None:
        super().__init__(event, clock, ledger, path)
        with using(self.dtype):
            padded = mixture.padded()
            self._mixture = jax.tree.map(jnp.asarray, cast(padded, self.dtype)._replace(shifts=padded.shifts))

    def batch(self, key: Array, first: int, count: int) -> Batch:
        words = as_words(self.numbers(np.arange(first, first + count))).T
        rows = self.in_blocks(_by_rows, (self._mixture, key), words)
        return self.checked(jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), rows))


class ChainRunner(ScoreWalker):
    """Each state of a chain that passes the next level starts a chain of its own, so a hit weighs 1 / Π children.

    A family that starts above many levels would grow by every one of those factors. So of n members beyond
    `MOST_MEMBERS`, each is kept with the chance `MOST_MEMBERS` / n, and its weight is divided by that.
    """

    def __init__(self, event: Passage, clock: Clock, ledger: Ledger, path: ScorePath, plan: SplittingInScores) -> None:
        super().__init__(event, clock, ledger, path)
        self._plan = plan

    def _families(self, key: Array, roots: np.ndarray, check: Callable[[], None]) -> Batch:
        plan, families = self._plan, np.arange(len(roots))
        numbers = scrambled(roots, np.uint64(0))
        points = self.fresh(key, numbers, plan.widens)
        first = points.batch(np.zeros(len(roots)))
        first = first if plan.widens else self.checked(first)
        log_weights = np.full(len(roots), -np.log(plan.children).sum() - plan.widens * LOG_UNWIDENED)
        for k, (level, step, children) in enumerate(zip(plan.levels, plan.steps, plan.children, strict=True)):
            above = np.flatnonzero(points.heights >= level)
            kept = MOST_MEMBERS / np.maximum(np.bincount(families[above], minlength=len(roots)), MOST_MEMBERS)
            above = above[uniform_of(numbers[above], derive(key, k, "kept"), 0) < kept[families[above]]]
            log_weights -= np.log(kept)
            points, numbers, families = points.at(above), numbers[above], families[above]
            if not len(above):
                break
            floor, states = [*plan.levels, 0.0][k + 1], []
            for child in range(children):
                for move in range(plan.moves):
                    points = self.moved(derive(key, k, child, move), numbers, points, level, step, plan.widens)[0]
                passes = np.flatnonzero(points.heights >= floor)
                states.append((points.at(passes), scrambled(numbers[passes], np.uint64(child)), families[passes]))
                check()
            points, numbers, families = concatenated(states)
        hits = np.flatnonzero(points.heights >= 0)
        log_weight = log_weights[families[hits]]
        status = np.where(first.position.status == HIT, np.int32(GAVE_UP), first.position.status)
        members = first._replace(position=first.position._replace(status=status)), points.at(hits).batch(log_weight)
        return as_paths(
            join(members), np.append(roots, numbers[hits]), np.append(range(len(roots)), families[hits]), key
        )

    def batch(self, key: Array, first: int, count: int) -> Batch:
        roots = self.numbers(np.arange(first, first + count))
        parts = np.array_split(roots, -(-count * self.size // _HELD_SCORES))
        check = self.clock.watch("a batch of splitting")
        return join([self._families(key, part, check) for part in parts])
