"""Exploring by a fan of fixed tilts, for the problems in which every way into the event is near a straight path.

That is so if all of these hold.

- No path gives up. The event is then a union of sets of end points (n, S_n), and a weight depends on the end alone.
- The steps are nearly normal as far out as matters: each tilt that a normal law of their covariance would put within
  the event's cost has a rate φ near that law's. So no rare jump or regime takes over, and no bounded part stops
  the tilts short, and every end point whose probability matters is usual under one of them.
- The eigenfunction r varies by a small factor only, so that the same is true from every start and to every state.

Paths under tilts that fill that range, in all directions and for all times, then reach all that the ladder would.
They are real paths, judged at every look, and owe nothing to the search. They cost a hundredth as much as the
ladder's, and need no kernel of their own.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from typing import NamedTuple

import jax
import numpy as np

from jaxis._checks.audit import place
from jaxis._checks.evidence import Evidence
from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.mixtures import mixture_of
from jaxis._mixtures.pilot import PILOT, ends_of
from jaxis._mixtures.ratios import log_ratio
from jaxis._numerics.blocks import normalised
from jaxis._numerics.pytree import Array
from jaxis._numerics.settings import own_threads
from jaxis._proposals.base import Driver, Proposal
from jaxis._proposals.finite import FiniteMixture, atom_capacity
from jaxis._simulation.kernel import Batch
from jaxis._simulation.problem import Plan
from jaxis._simulation.runner import LONGEST_CALL, WORTH_THREADS, QueueRunner
from jaxis._splitting.hits import Hits

_ATOMS = {1: 64, 2: 256, 3: 256}  # by the dimension; in more, a table of atoms is too sparse on the sphere
_BEYOND = 6.0  # nats beyond the event's own probability, and one more for each dimension, out to which tilts reach
_GRAIN = 2.0  # nats, to which that reach is rounded, so that neighbouring problems have the same fan
_GLANCE = 64  # paths whose margins show whether there is a slope
_WITHOUT_A_SLOPE = 5e8  # nanoseconds of paths where there is none, since the search then finds no small region
_NEARLY_NORMAL = 2.0  # the factor by which a rate may differ from the normal law's


def _depth(log_mean: float) -> float:
    return _GRAIN * float(np.round(max(-log_mean, 0) / _GRAIN))


def fan_tilts(geometry: Geometry, log_mean: float, rng: np.random.Generator) -> np.ndarray | None:
    """Tilts for an event of about that log probability; None if paths give up or the steps are not nearly normal.

    Each aims at a look n, even in log n, and at a point of the ball of those S_n whose normal cost is within reach.
    """
    rate_function, times = geometry.rate_function, geometry.lines.times
    rank = rate_function.rank
    if geometry.lines.gives_up or rank not in _ATOMS or rank < rate_function.dimension or not math.isfinite(log_mean):
        return None
    count, radius = _ATOMS[rank] - 2 * rank, math.sqrt(2 * (_BEYOND + rank + _depth(log_mean)))
    strata = (np.arange(count) + rng.random(count)) / count
    looks = times.snap(times.first * (times.last / times.first) ** rng.permutation(strata))
    headings = normalised(rng.normal(size=(count // 2, rank)))
    within = np.stack([headings, -headings], axis=1).reshape(count, rank) * (strata ** (1 / rank) / looks**0.5)[:, None]
    furthest = np.vstack([np.eye(rank), -np.eye(rank)]) / math.sqrt(times.first)
    u = radius * np.vstack([furthest, within])
    thetas = u @ rate_function.basis.T
    against_normal = rate_function.moments(thetas)[2] / (np.sum(u * u, axis=1) / 2)
    return thetas if np.all((against_normal < _NEARLY_NORMAL) & (against_normal > 1 / _NEARLY_NORMAL)) else None


def fan(geometry: Geometry, log_mean: float, rng: np.random.Generator) -> FiniteMixture | None:
    """An even mixture of those tilts, if all three conditions hold."""
    model, thetas = geometry.model, fan_tilts(geometry, log_mean, rng)
    if thetas is None or len(thetas) > atom_capacity(model):
        return None
    mixture = mixture_of(geometry, thetas, np.zeros(len(thetas)))
    return mixture if geometry.has_even_r(mixture) else None


class Fan(NamedTuple):
    """A fan that is ready to run, and what it follows from."""

    mixture: FiniteMixture
    driver: Driver
    origin: tuple[object, ...]
    depth: float


class FanPaths:
    """The exploring paths of one problem. A `known` fan saves time if it is the one due, and changes no path."""

    def __init__(self, geometry: Geometry, key: Array, known: Fan | None = None) -> None:
        event = geometry.event
        self._geometry, self._key = geometry, key
        self._origin = geometry.rate_function, key.tobytes(), event.n0, event.n1, event.looks, geometry.lines.gives_up
        self._known = known if known is not None and known.origin == self._origin else None
        self._ends: Callable[[], Batch] | None = None  # under the known fan
        self.used: Fan | None = None

    def _runner(self, known: Fan) -> QueueRunner:
        runner = self._geometry.problem.queue_runner(Plan(known.mixture, None), known.driver)
        runner.refuses_undefined = False
        return runner

    @contextlib.contextmanager
    def running_ahead(self) -> Iterator[None]:
        """Runs the paths of the known fan on another core, unless they are so long that an interrupt would wait."""
        known, last = self._known, self._geometry.lines.times.last
        if (
            known is None
            or last > LONGEST_CALL
            or PILOT * self._geometry.path_cost(last, len(known.mixture)) < WORTH_THREADS
        ):
            yield
            return
        runner = self._runner(known)
        runner.workers = len(runner.devices)
        self._ends = (paths := own_threads(1).submit(runner.batch, self._key, 0, PILOT)).result
        try:
            yield
        finally:
            wait([paths])

    def _paths(self, log_mean: float) -> Batch | None:
        if self._known is None or self._known.depth != _depth(log_mean):
            if (mixture := fan(self._geometry, log_mean, np.random.default_rng(self._key))) is None:
                return None
            driver = self._geometry.problem.end_driver(mixture)
            self._known, self._ends = Fan(mixture, driver, self._origin, _depth(log_mean)), None
        self.used = self._known
        ends = self._runner(self._known).batch(self._key, 0, PILOT) if self._ends is None else self._ends()
        some = ends_of(jax.tree.map(lambda leaf: leaf[..., :_GLANCE], ends))
        if len(np.unique(self._geometry.lines.margins(some.sum, some.time)[0])) > 2:
            return ends
        cost = self._geometry.path_cost(float(some.time.mean()), len(self._known.mixture))
        return self._runner(self._known).batch(self._key, 0, int(np.clip(_WITHOUT_A_SLOPE / cost, PILOT, 2**20)))

    def evidence(self, proposal: Proposal, log_mean: float) -> Evidence | None:
        """For an event of about that log probability; None if no fan serves."""
        if (ends := self._paths(log_mean)) is None:
            return None
        geometry, hits = self._geometry, Hits.among(ends).thinned(PILOT, np.random.default_rng(self._key))
        story = lambda at, _: f"Such a path ends at {place(geometry, at.sum[..., 0] / at.time[0], at.time[0])}."
        return Evidence("exploring paths", hits, -log_ratio(geometry, proposal, ends_of(hits.ends)), story)
