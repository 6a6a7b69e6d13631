"""How near plain paths come to the event, over far more steps than a run is likely to take.

Paths are stopped where arrivals have faded, which takes for granted that they do not resume. For a process that ages
they do: after its burn-in it is far from the event, and wear brings it back. So a few untilted paths are followed on,
and the peak of each one's margin is kept for every window of steps. While nothing changes, the peaks of all windows
have one law, so paths have turned back if many pass the highest peak of an earlier window. That matters if they are
then as near as they were when they were stopped, in standard deviations of the peak.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._numerics.compiling import Flattened, small_jit
from jaxis._numerics.pytree import Array, Tree
from jaxis._proposals.base import StepDriver
from jaxis._simulation.rule import RUNNING, Rule
from jaxis._simulation.strides import Walkers, begin, take_turn

_PATHS, _WINDOW = 64, 128  # a window is half of the shortest time for which a run follows its paths
_MANY = 24  # paths that pass an earlier peak. By chance that many do in under one pair of windows in 1e8.
_KEY = np.zeros(2, np.uint32)  # they are no part of an estimate, so the same paths serve every key
_NUMBERS = np.arange(_PATHS, dtype=np.uint32), np.zeros(_PATHS, np.uint32)


class Approach(NamedTuple):
    peaks: np.ndarray = np.zeros((0, _PATHS))  # of the margin, windows by paths; -inf once a path has ended
    is_unfinished: bool = False  # whether paths were still running after those windows

    def returns_after(self, last: int) -> bool:
        """Whether a path hits after that step, or the paths turn back to be as near as in the half of the time before.

        Paths that were still returning when they were left are taken to go on doing so.
        """
        if np.any(self.peaks[-(-last // _WINDOW) :] >= 0):
            return True
        split = max(min(last // _WINDOW, len(self.peaks) // 2 if self.is_unfinished else last), 1)
        peaks, before = np.ma.masked_invalid(self.peaks[split // 2 :]), split - split // 2
        if len(peaks) <= before:
            return False
        lowest_top = np.minimum.accumulate(peaks.max(1).filled(np.inf))
        has_turned = np.sum(peaks.filled(-np.inf) > lowest_top[:, None], axis=1) >= _MANY
        distance = (-peaks.mean(1) / peaks.std(1)).filled(np.inf)
        return bool(np.any((has_turned & (distance <= distance[:before].min()))[before:]))


@small_jit
def _window(fixed: Flattened, walkers: Walkers) -> tuple[Walkers, Array]:
    def onward(_: Array, carry: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
        walkers, turn = take_turn(*fixed.tree, _KEY, _NUMBERS, carry[0])
        return walkers, jnp.where(turn.moved, jnp.fmax(carry[1], turn.margin), carry[1])

    return lax.fori_loop(0, _WINDOW, onward, (walkers, jnp.full(_PATHS, -np.inf)))


def follow(driver: StepDriver, rule: Rule, observed: Tree, steps: int, check: Callable[[], None]) -> Approach:
    """For that many `steps`, or until all paths have ended. `driver` must tilt nothing."""
    fixed, walkers = Flattened.of((driver, rule)), begin(driver, observed, _KEY, _NUMBERS)
    peaks: list[np.ndarray] = []
    while (is_running := bool(np.any(np.asarray(walkers.position.status) == RUNNING))) and len(peaks) * _WINDOW < steps:
        walkers, peak = _window(fixed, walkers)
        peaks.append(np.asarray(peak))
        check()
    return Approach(np.array(peaks), is_running)
