"""Published jump processes, and fixed-effort splitting in Numba to race them with.

The first three are test models of the weighted stochastic simulation algorithm, and the last is one of the tool FIG.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

import jaxis as jx


class Race(NamedTuple):
    """Does coordinate `watched` rise to `top` by the time `until`, and before it falls to `bottom`?"""

    start: list
    changes: list
    rates: Callable
    watched: int
    top: int
    until: float = math.inf
    bottom: int = -1

    def problem(self):
        reach, give_up = (lambda x, t: x[self.watched] - self.top), (lambda x, t: self.bottom - x[self.watched])
        event = jx.Passage(reach, until=self.until) if self.until < math.inf else jx.Passage(reach, give_up)
        return jx.JumpProcess(self.start, self.changes, self.rates), event

    def splitting(self, effort=2000):
        """A function from a seed to one estimate, with a level at each whole value."""
        rates, changes = numba.njit(self.rates, inline="always"), np.array(self.changes, float)
        first, (watched, top, until, bottom) = np.append(self.start, 0.0), self[3:]

        @numba.njit(nogil=True)
        def run(rng):
            paths, estimate, entered = np.zeros((effort, len(first))) + first, 1.0, effort
            for level in range(int(first[watched]) + 1, top + 1):
                paths = paths[((np.arange(effort) + rng.random()) * entered / effort).astype(np.int64)]
                entered = 0
                for path in range(effort):
                    x = paths[path]  # its last coordinate is the time
                    while bottom < x[watched] < level and x[-1] <= until:
                        now, total = rates(x), 0.0
                        for rate in now:
                            total += rate
                        x[-1] += rng.standard_exponential() / total
                        share, kind = rng.random() * total - now[0], 0
                        while share >= 0 and kind < len(now) - 1:
                            kind += 1
                            share -= now[kind]
                        for k in range(changes.shape[1]):
                            x[k] += changes[kind, k]
                    if x[watched] >= level and x[-1] <= until:
                        paths[entered] = x
                        entered += 1
                estimate *= entered / effort
                if not entered:
                    break
            return estimate

        return lambda seed: run(np.random.default_rng(seed))


def _futile_rates(x):
    """x counts each free enzyme, of which there is one, the first substrate, and what the second has lost of 50."""
    return x[0] * x[2], 1.0 - x[0], 0.1 * (1 - x[0]), x[1] * (50.0 - x[3]), 1.0 - x[1], 0.1 * (1 - x[1])


def _yeast_rates(x):
    """x counts receptors that are free and bound, whole G proteins, active α subunits, βγ subunits and inactive α."""
    return 0.0038, 4e-4 * x[0], 0.084 * x[0], 0.01 * x[1], 0.011 * x[1] * x[2], 0.1 * x[3], 1050.0 * x[4] * x[5], 3.21


def _tandem_rates(x):
    return 3.0 * (x[0] < 14), 2.0 * (x[0] > 0), 6.0 * (x[1] > 0)


_FUTILE = [[-1, 0, -1, 0], [1, 0, 1, 0], [1, 0, 0, -1], [0, -1, 0, 1], [0, 1, 0, -1], [0, 1, 1, 0]]
_YEAST = [
    [1, 0, 0, 0, 0, 0], [-1, 0, 0, 0, 0, 0], [-1, 1, 0, 0, 0, 0], [1, -1, 0, 0, 0, 0],
    [0, -1, -1, 1, 1, 0], [0, 0, 0, -1, 0, 1], [0, 0, 1, 0, -1, -1], [0, 1, 0, 0, 0, 0],
]  # fmt: skip
RACES = {
    "births and deaths": Race([40], [[1], [-1]], lambda x: (1.0, 0.025 * x[0]), 0, 80, until=100.0),
    "futile cycle": Race([1, 1, 50, 0], _FUTILE, _futile_rates, 3, 25, until=100.0, bottom=-100),
    "yeast polarisation": Race([50, 0, 50, 0, 0, 0], _YEAST, _yeast_rates, 4, 50, until=20.0),
    "tandem queues": Race([0, 1], [[1, 0], [-1, 1], [0, -1]], _tandem_rates, 1, 14, bottom=0),
}
