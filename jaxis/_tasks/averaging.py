"""Means of a function f of where a path hits: given the event, and over it.

With the weights w of the paths that hit, they are the ratio Σ w f / Σ w and the mean of w f. The two sums of the ratio
come from the same paths, so its variance is that of the mean of w (f - value), over the squared probability.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxis._checks.evidence import with_error
from jaxis._checks.witnesses import Witnesses
from jaxis._numerics.stream import derive
from jaxis._sampling.limits import Limits
from jaxis._sampling.loop import Sampler, Tally, sample
from jaxis._sampling.moments import Moments
from jaxis._sampling.result import Estimate, evidence_of
from jaxis._simulation.budget import FIRST_ROUND, USUAL_ERROR, ExpectedRun
from jaxis._simulation.clock import Overdue
from jaxis._simulation.kernel import Batch, Position
from jaxis._simulation.problem import Plan
from jaxis._simulation.rule import HIT
from jaxis._simulation.summary import HEAVY_TAILED, KNOWN_VARIANCE, Summary, summarise
from jaxis._tasks.estimate import finish

_NEAR_ZERO = 0.3  # standard deviations of f: a value nearer to 0 is measured to a share of this instead
_FEWEST_HITS = 200
_UNLUCKY = 8.0  # a count of k may well have a mean of k + 8, so a variance from k paths is raised in that ratio
_LONGEST = 16  # times the paths for the wanted precision, that are spent on an unknown variance or on the checks
_PATIENCE = 2**18  # paths without a hit
_SLICE = 2**18  # paths whose ends are held at a time


class Means(NamedTuple):
    """Each has an entry for every coordinate of f."""

    value: np.ndarray
    error: np.ndarray
    size: np.ndarray  # against which the error is judged
    total_error: np.ndarray  # that of the mean of w f, over the probability


class _Asked(Limits):
    """The run goes on for as many paths as are asked for, since the precision wanted is not that of its summary."""

    def met(self, summary: Summary, target: int, patience: int, least: float = 0.0) -> str | None:
        if summary.paths < max(target, 1):
            return None
        if not summary.hits:
            return "no_hits" if summary.paths >= patience else None
        return "rel_error" if summary.paths >= least else None

    def needed(self, summary: Summary, least: float = 0.0) -> float:
        return 1.05 * least if summary.hits else math.inf


class Averager(Sampler):
    """Keeps the moments of w and of w (f - centre), with w scaled and f centred by the first paths that hit."""

    def __init__(
        self, witnesses: Witnesses, plan: Plan, f: Callable[[Position], np.ndarray], size: int, limits: Limits
    ) -> None:
        """`f` gives its `size` coordinates by paths."""
        super().__init__(witnesses.problem.runner(plan), derive(witnesses.key, "paths"))
        self.witnesses, self.plan, self.f, self.limits = witnesses, plan, f, limits
        self.moments, self.log_scale, self.centre = Moments(1 + size), math.nan, np.zeros(size)
        self.squares, self.powers = np.zeros(size), np.zeros((2, size))
        self._least_error = 0.0  # relative, that the evidence lets the probability claim, if it is above its own
        self._on_evidence: dict[bytes, np.ndarray] = {}

    def draw(self, first: int, count: int) -> list[Summary]:
        return [self._add(at, min(_SLICE, first + count - at)) for at in range(first, first + count, _SLICE)]

    def note(self, batch: Batch, weights: np.ndarray, values: np.ndarray) -> None:
        """Called with each batch, its scaled weights, which are 0 for a miss, and w f."""

    def _add(self, first: int, count: int) -> Summary:
        batch = self.runner.batch(self.key, first, count)
        hit, columns = batch.position.status == HIT, np.zeros((1 + len(self.centre), count))
        if hit.any():
            logs, values = batch.log_weight[hit], self.f(jax.tree.map(lambda leaf: leaf[..., hit], batch.position))
            if math.isnan(self.log_scale):
                self.log_scale, self.centre = logs.max(), np.average(values, 1, np.exp(logs - logs.max()))
            weights, gaps = np.exp(logs - self.log_scale), values - self.centre[:, None]
            columns[:, hit] = np.vstack([weights, weights * gaps])
            self.squares += gaps**2 @ weights
            self.powers += np.array([np.sum(columns[1:] ** power, axis=1) for power in (2, 4)])
        self.moments.add(columns)
        self.note(batch, columns[0], columns[1:] + self.centre[:, None] * columns[0])
        return summarise(batch.log_weight, batch.position.status, batch.position.time)

    @property
    def support(self) -> np.ndarray:
        """The effective paths behind the variance of each coordinate; inf for one that does not vary."""
        varies = self.powers[1] > 1e-40 * (self.moments.mean[0] * self.centre) ** 4 * self.moments.count
        return np.where(varies, self.powers[0] ** 2 / np.where(varies, self.powers[1], 1), np.inf)

    def means(self) -> Means:
        mass, count, identity = self.moments.mean[0], self.moments.count, np.eye(len(self.centre))
        offset = self.moments.mean[1:] / mass
        value, spread = self.centre + offset, np.sqrt(np.maximum(self.squares / count / mass - offset**2, 0))
        ratio, total = (self.moments.variance(np.column_stack([x, identity]) / mass) for x in (-offset, self.centre))
        doubt = ratio * np.where(self.support < KNOWN_VARIANCE, _UNLUCKY / self.support, 0)
        # As for a probability, a sample cannot rule out an outcome that is rarer than one in its paths.
        doubt += (np.where(value == 0, 1, value) / count) ** 2
        size = np.where((value == 0) & (spread == 0), 1, np.maximum(np.abs(value), _NEAR_ZERO * spread))
        return Means(value, np.sqrt(ratio + doubt), size, np.sqrt(total + doubt))

    def _opinion(self, summary: Summary, k: int, value: float, error: float) -> tuple[float, str | None]:
        """On the mean of w |f - value| in one coordinate: the paths needed to have that `error`, and any objection."""

        def log_sizes(at: Position) -> np.ndarray:
            if (name := b"".join(leaf.tobytes() for leaf in jax.tree.leaves(at))) not in self._on_evidence:
                self._on_evidence[name] = self.f(at)
            with np.errstate(divide="ignore"):
                return np.log(np.abs(self._on_evidence[name][k] - value) / error * summary.rel_error)

        verdict = self.witnesses.verdict(self.plan, summary, by_paths=True).times(log_sizes)
        run = ExpectedRun(summary.paths, summary.log_mean, summary.rel_error, summary.typical)
        return verdict.paths_needed(run), verdict.objection(run)

    def excess(self) -> float:
        """The largest squared ratio of an error to the one wanted."""
        means = self.means()
        return float(np.max(np.maximum(means.error, means.total_error) / means.size / self.precision)) ** 2

    @property
    def precision(self) -> float:
        return self.limits.rel_error or USUAL_ERROR

    def wanted(self, summary: Summary) -> float:
        """The paths that the run should have in all."""
        if summary.hits < _FEWEST_HITS or self.limits.rel_error is None:
            return 8.0 * summary.paths
        means, precise = self.means(), summary.paths * self.excess()
        allowed = np.maximum(means.error, self.precision * means.size)
        asked = [self._opinion(summary, k, value, allowed[k])[0] for k, value in enumerate(means.value)]
        run = with_error(summary, max(summary.rel_error, self.precision))
        asked.append(self.witnesses.verdict(self.plan, summary).paths_needed(run))
        asked.append(2.0 * summary.paths * (self._is_heavy(KNOWN_VARIANCE) or summary.variance_ess < KNOWN_VARIANCE))
        return max([precise, *(count for count in asked if count < _LONGEST * max(precise, 4 * FIRST_ROUND))])

    def _is_heavy(self, paths: float) -> bool:
        """Whether fewer `paths` make up a variance that matters: one as large as the square of the mean."""
        means = self.means()
        return bool(np.any((self.support < paths) & (self.moments.count * means.error**2 > means.size**2)))

    def run(self, progress: bool | None) -> Estimate:
        """Of the probability."""
        tally, stop = sample(self, _Asked(*self.limits), Tally(target=FIRST_ROUND), _PATIENCE, self.wanted, progress)
        if stop == "interrupted":
            self.witnesses.problem.clock.run_out()
        result = finish(self.witnesses, self.plan, self, Limits(tally.summary.paths, self.precision), tally)
        result.stop_reason, self.summary = stop, tally.summary
        self._least_error = evidence_of(result)[1].least_error
        return result

    def conclude(self, name: str) -> tuple[Means, tuple[str, ...]]:
        """After a `run` with hits. What the evidence shows to be unmeasured widens the error, up to that wanted."""
        means, objections = self.means(), []
        errors = means.error.copy()
        try:
            for k, value in enumerate(means.value):
                opinion = functools.partial(self._opinion, self.summary, k, value)
                while (objection := opinion(errors[k])[1]) and errors[k] < self.precision * means.size[k]:
                    errors[k] = min(2 * errors[k], self.precision * means.size[k])
                objections += [objection] if objection else []
        except Overdue:
            objections.append(f"The run was stopped before {name} could be checked; allow more time.")
        if self._is_heavy(HEAVY_TAILED):
            objections.append(
                f"There is a heavy tail in {name}: about {self.support.min():.1f} paths make up the variance, so the "
                "error bar is unreliable and the mean may be infinite; cap heavy-tailed values, or run more paths."
            )
        widened = np.maximum(np.where(errors > means.error, errors, 0), self._least_error * np.abs(means.value))
        total_error = np.maximum(means.total_error, widened)
        return means._replace(error=errors, total_error=total_error), tuple(objections[:1])
