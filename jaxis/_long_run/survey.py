"""A long plain run: whether the process forgets its start, where its home is, and how often it is there.

Independent chains run in windows of doubling length. They have settled once no coordinate is correlated with itself an
eighth of a window later, which also fails while any coordinate drifts. Only later windows are measured. Where the
event stops chains, the survivors are copied to take their places, and settle to the quasi-stationary law.
"""

import math
from typing import Any

import numpy as np

from jaxis._draws.draw import LIFT, PUSHES
from jaxis._long_run.home import Home
from jaxis._long_run.plain import ANYWHERE, LANES, Account, Chains, Plain
from jaxis._simulation.rule import GAVE_UP
from jaxis._simulation.running import join

_FIRST_WINDOW, _LONGEST_WINDOW = 256, 2**17  # steps. A time limit takes the place of the longest.
_TIME_SHARE = 0.5  # of a time limit, after which no longer window is begun
_SNAPSHOTS, _MEASURED_SNAPSHOTS = 32, 256  # of all the chains, in a window
_LAGS = (4, 8, 16)  # snapshots: an eighth of a window, and two more so that an oscillation cannot hide
_FORGOTTEN = 0.1  # a correlation. What is left of the start after a whole window is about its eighth power.
_MOST_LOST = 0.25  # of the chains in a window. Where more end, it is easy to run them all to their end.
_STIRRING = 256  # the most steps for which a chain is driven astray
_PATIENCE, _LEAST_PATIENCE = 16, 2**16  # windows, and steps, within which any chain must come home
_SLOWER = 10.0  # than the longest step seen, for a state to be of another kind
_RULE_OF_THREE = 3.0

STUCK = "it can come to a state in which all rates are 0, and stays there for ever"
SLOW = "it has rare states that it is slow to leave"
UNSTIRRED = "The run was stopped before it could look for rare states that last long; allow more time."
DRIFTS = "it keeps drifting, or does not forget its start"


def _memory(snapshots: np.ndarray, alive: np.ndarray) -> float:
    """The largest rank correlation of a coordinate over the lags. `snapshots` are by coordinates by chains."""
    largest = 0.0
    for values in np.moveaxis(snapshots[..., alive], 1, 0):
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2)[places].reshape(values.shape) - values.size / 2
        if len(counts) > 1:
            largest = max(largest, *(abs(np.mean(ranks[lag:] * ranks[:-lag])) / np.mean(ranks**2) for lag in _LAGS))
    return largest


class Survey:
    """Plain chains, and what they have shown.

    Attributes:
        has_settled: else `doubt` says why not, or it is None because the event has ended every chain.
        is_hurried: whether the time limit cut the search short.
        burn_in: the steps before the chains had settled or ended.
        account: of each chain, over the measured windows.
        longest: the longest steps that any plain path has taken, outside the event and inside.
    """

    def __init__(self, plain: Plain, bar: Any) -> None:
        self.plain, self.bar, self.window, self.burn_in = plain, bar, _FIRST_WINDOW, 0
        self.has_settled = self.is_hurried = False
        self.doubt: str | None = None
        self.account, self.longest = Account.empty(LANES), np.zeros(2)
        self.chains = plain.fresh(LANES)

    @property
    def patience(self) -> int:
        return max(_PATIENCE * self.window, _LEAST_PATIENCE)

    def _walk(self, snapshots: int) -> list[Chains]:
        """One window. Each chain has times of its own, so that a periodic process is seen in all its phases."""
        chains, rng, seen = self.chains, self.plain.rng, []
        if 0 < len(alive := np.flatnonzero(chains.running)) < (1 - _MOST_LOST) * LANES:
            chains = chains.take(np.where(chains.running, np.arange(LANES), rng.choice(alive, LANES)))
        chains, gap = chains._replace(account=Account.empty(LANES)), max(self.window // snapshots, 2)
        for _ in range(snapshots):
            chains = self.plain.run(chains, rng.integers(gap - gap // 4, gap + gap // 4 + 1 + (gap < 4), LANES))
            seen.append(chains)
            self.bar.update(gap * LANES)
        self.chains, self.longest = chains, np.maximum(self.longest, chains.account.longest_steps)
        return seen

    def settle(self) -> None:
        plain, clock, may_settle = self.plain, self.plain.problem.clock, self.plain.problem.timing.is_homogeneous
        while True:
            before = self.chains.running.sum()
            snapshots = np.array([plain.coordinates(chains) for chains in self._walk(_SNAPSHOTS)])
            self.burn_in += self.window
            alive = self.chains.running
            if np.any(self.chains.at.status == GAVE_UP):
                self.doubt = STUCK
                return
            if not alive.any():
                return
            lasts = alive.sum() > (1 - _MOST_LOST) * (before if before >= (1 - _MOST_LOST) * LANES else LANES)
            if may_settle and lasts and np.isfinite(snapshots).all() and _memory(snapshots, alive) < _FORGOTTEN:
                plain.settle_at(Home.around(np.hstack(list(snapshots[..., alive])), clocked=plain.clocked))
                self.has_settled = True
                return
            self.is_hurried = clock.spent(_TIME_SHARE) and self.window < _LONGEST_WINDOW
            if clock.spent(_TIME_SHARE) or (self.window >= _LONGEST_WINDOW and clock.seconds == math.inf):
                self.doubt = DRIFTS if may_settle else "its steps or its boundary change with the time"
                return
            self.window *= 2

    def measure(self) -> tuple[Chains, np.ndarray]:
        """Adds a window to the account. Returns a fair sample of the visits home, and the chain that made each."""
        seen = self._walk(_MEASURED_SNAPSHOTS)
        self.account = Account(*np.add(self.account, self.chains.account))
        if np.any(self.chains.at.status == GAVE_UP):
            self.doubt = STUCK
        rows = [np.flatnonzero(one.running & self.plain.home.holds(one.at.state, one.at.sum)) for one in seen]
        return join([one.take(at_home) for one, at_home in zip(seen, rows, strict=True)]), np.concatenate(rows)

    def stir(self, times: tuple[float, float], rel_error: float, origin: Chains | None = None) -> None:
        """Sets `doubt` unless chains that are driven astray by random tilts come home or end.

        Nor may they find a state whose wait would matter, were it met three times in the `times` that were measured
        outside the event and inside it. They start from the `origin`, by default from where the plain chains are.
        """
        plain, rng = self.plain, self.plain.rng
        alive = np.flatnonzero((origin := origin or self.chains).running)
        chains = Chains.starting(origin.take(rng.choice(alive, LANES)).at) if len(alive) else plain.fresh(LANES)
        tilts = np.isin(plain.kinds, PUSHES)[:, None] * rng.normal(size=(len(plain.kinds), LANES)) * rng.random(LANES)
        tilts += (plain.kinds == LIFT)[:, None] * 2.0 * (rng.random(LANES) < 0.5)
        turns = np.ceil(_STIRRING ** rng.random(LANES)).astype(int)
        chains = plain.run(chains, turns, tilts=tilts.astype(np.float32), strict=False)
        chains = chains._replace(account=Account.empty(LANES))
        chains = plain.run(chains, self.patience, homing=ANYWHERE, strict=False)
        waits = chains.account.longest_steps
        matters = (waits > _SLOWER * self.longest) & (_RULE_OF_THREE * waits > rel_error * np.array(times))
        if np.any(chains.at.status == GAVE_UP) and plain.problem.timing.until is None:
            self.doubt = STUCK
        elif chains.running.any() or matters.any():
            self.doubt = self.doubt or SLOW
