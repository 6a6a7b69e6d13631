"""An event as seen by straight paths: under the tilt θ the walk follows the line nμ, at a cost of nφ(μ)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxis._deviations.rate_function import RateFunction
from jaxis._events import Passage
from jaxis._numerics.blocks import by_blocks
from jaxis._numerics.compiling import held
from jaxis._numerics.precision import on_host
from jaxis._processes.interface import transient_of
from jaxis._simulation.rule import Rule

ENDLESS = 2**30  # the last time searched when there is no horizon
_BLOCK = 1024
_NUMBERS_AT_ONCE = 2**20  # in the neighbours of points, which would otherwise fill memory in many dimensions
_ON_THE_WAY = (0, 0.1, 0.35, 0.7, 1)  # shares of a line's time at which it is checked for giving up


class Points(NamedTuple):
    """Ends of straight paths, along the first axis."""

    theta: np.ndarray
    psi: np.ndarray
    mean: np.ndarray
    time: np.ndarray
    cost: np.ndarray
    margin: np.ndarray  # at least 0 in the event; -inf where undefined
    constrained: np.ndarray  # whether `margin` also requires that the line has not given up on its way

    @property
    def size(self) -> int:
        return len(self.time)

    def at(self, index: Any) -> "Points":
        return Points(*(field[index] for field in self))

    def updated(self, index: np.ndarray, new: "Points") -> "Points":
        fields = [field.copy() for field in self]
        for field, values in zip(fields, new, strict=True):
            field[index] = values
        return Points(*fields)

    def exponents(self, thetas: np.ndarray, psis: np.ndarray) -> np.ndarray:
        """log dP_θ/dP without r, tilts by points."""
        return (thetas @ self.mean.T - psis[:, None]) * self.time

    def spaced(self, divergence: float, limit: int) -> np.ndarray:
        """In order, the indices of points whose tilts all diverge by more than `divergence` from the earlier ones."""
        chosen: list[int] = []
        rows, columns = np.arange(self.size), np.vstack([self.mean.T * self.time, -self.time, self.cost])
        while len(chosen) < limit and len(rows):
            chosen.append(k := int(rows[0]))
            exponents = np.einsum("d,dn->n", np.append(self.theta[k], self.psi[k]), columns[:-1])
            apart = (columns[-1] - exponents > divergence) & (rows != k)
            rows, columns = rows[apart], columns.compress(apart, axis=1)
        return np.array(chosen, int)


def join(groups: Sequence[Points]) -> Points:
    return Points(*map(np.concatenate, zip(*groups, strict=True)))


class Times:
    """The times at which an event looks."""

    def __init__(self, event: Passage) -> None:
        self.first, self.last = event.n0, event.n1 or max(ENDLESS, event.n0)
        self.looks = None if event.looks is None else np.array(event.looks)
        self.count = self.last - self.first + 1 if self.looks is None else len(self.looks)

    def snap(self, times: np.ndarray, shift: Any = 0) -> np.ndarray:
        """The look nearest to each time, or the one `shift` looks later."""
        if self.looks is None:
            return np.clip(np.round(times) + shift, self.first, self.last).astype(np.int64)
        nearest = np.searchsorted((self.looks[1:] + self.looks[:-1]) / 2, times)
        return self.looks[np.clip(nearest + shift, 0, self.count - 1)]

    def spread(self, jitter: np.ndarray, count: int, last: int | None = None) -> np.ndarray:
        """For each jitter in [0, 1), at most `count` increasing times, evenly in log time and with both ends."""
        if self.count <= count:
            return np.tile(np.arange(self.first, self.last + 1) if self.looks is None else self.looks, (len(jitter), 1))
        shares = np.clip((np.arange(count) - 1 + jitter[:, None]) / (count - 2), 0, 1)
        return self.snap(self.first * (min(last or self.last, self.last) / self.first) ** shares)


class StraightPaths:
    """The margin of an event at the ends of straight paths, on the host."""

    def __init__(self, rate_function: RateFunction, event: Passage, rule: Rule) -> None:
        self.rate_function, self.times = rate_function, Times(event)
        self.gives_up = len(rule.margins) > 1 and not rule.once
        self._evaluate = held(Rule.evaluate, rule)

    def margins(self, sums: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """To reach and to give up, for rows of sums."""
        if not len(times):
            return [np.zeros(0)] * 2
        columns = sums.T.reshape(*self.rate_function.model.shape, -1)
        with on_host():
            return by_blocks(self._evaluate, _BLOCK, columns.astype(float), times.astype(np.int32), axis=-1)

    def sums(self, means: np.ndarray, times: np.ndarray) -> np.ndarray:
        return times[:, None] * means + transient_of(self.rate_function.model, means, times)

    def margin(self, means: np.ndarray, times: np.ndarray, constrained: Any) -> np.ndarray:
        """At the end of each line. Where `constrained`, it is negative too if the line gives up on its way."""
        margin = self.margins(self.sums(means, times), times)[0]
        rows = np.flatnonzero(self.gives_up & constrained & (times > self.times.first))
        if len(rows):
            before = self.times.snap(times[rows], -1)
            earlier = self.times.snap(self.times.first + np.outer(_ON_THE_WAY, before - self.times.first))
            sums = self.sums(np.tile(means[rows], (len(earlier), 1)), earlier.ravel())
            quitting = np.fmax.reduce(self.margins(sums, earlier.ravel())[1].reshape(earlier.shape), axis=0)
            margin[rows] = np.where(quitting >= 0, np.minimum(margin[rows], -quitting - 1e-300), margin[rows])
        return np.where(np.isnan(margin), -np.inf, margin)

    def visit(self, thetas: np.ndarray, times: np.ndarray, constrained: np.ndarray) -> Points:
        psi, mean, rate = self.rate_function.moments(thetas)
        margin = np.where(rate < np.inf, self.margin(mean, times, constrained), -np.inf)
        return Points(thetas, psi, mean, times, times * rate, margin, constrained)

    @np.errstate(all="ignore")
    def neighbours(self, points: Points, distance: np.ndarray) -> np.ndarray:
        """The change in margin on moving `distance` standard deviations of S_n either way along each axis."""
        moves, size = np.vstack([self.rate_function.axes.T, -self.rate_function.axes.T]), points.size
        lengths, margins = (distance / np.sqrt(points.time))[:, None], []
        for part in np.array_split(moves, max(1, min(len(moves), moves.size * size // _NUMBERS_AT_ONCE))):
            means = (points.mean + part[:, None] * lengths).reshape(-1, self.rate_function.dimension)
            margins.append(self.margin(means, np.tile(points.time, len(part)), np.tile(points.constrained, len(part))))
        changes = np.concatenate(margins).reshape(2, self.rate_function.rank, size) - points.margin
        return np.nan_to_num(changes, posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def arrival(self, means: np.ndarray, last: int) -> np.ndarray:
        """The time, interpolated between steps, at which each line first reaches the event by `last`; else `inf`."""
        low, high = np.full(len(means), self.times.first), np.full(len(means), -1)
        for time in np.unique(self.times.spread(np.array([0.5]), 48, last)):
            rows = np.flatnonzero(high < 0)
            inside = self.margin(means[rows], np.full(len(rows), time), False) >= 0
            high[rows[inside]], low[rows[~inside]] = time, time
        while len(rows := np.flatnonzero((high > 0) & (self.times.snap(low, 1) < high))):
            between = self.times.snap(low, 1), self.times.snap(high, -1)
            middle = np.clip(self.times.snap((low + high) / 2), *between)[rows]
            inside = self.margin(means[rows], middle, False) >= 0
            high[rows[inside]], low[rows[~inside]] = middle[inside], middle[~inside]
        arrival = np.where(high > 0, high, np.inf)
        rows = np.flatnonzero(high == low + 1)
        before, after = (self.margin(means[rows], time[rows], False) for time in (low, high))
        arrival[rows] -= np.nan_to_num(after / (after - before))
        return arrival
