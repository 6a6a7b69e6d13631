"""Evidence: weighted hits from a known source, against which a proposal is judged.

A sample cannot show a part of the event that it never visits. So hits are found in ways that share no assumption with
the proposal Q. Each has a mass m, such that the sum of m over any set H of paths in the event estimates P(H), and it is
weighed under the proposal, w = dP/dQ. The sum of m / w over H then estimates Q(H).

Take the hits in order of falling w, until their probability is half of the run's standard error. The run has measured
the event only if it can expect a few paths in that set, which takes about 5 / Q(H) paths. A smaller set that the run
cannot expect to meet is a bias, and counts in its error.

That M independent hits show no such set says, by the rule of three, that it holds less than about 3 / M of the
probability. Nor does a source resolve less than the share by which its own total falls short of the proposal's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxis._io.text import from_log
from jaxis._numerics.blocks import log_sum_exp
from jaxis._simulation.budget import SIGMAS, ExpectedRun, log_lower_bound
from jaxis._simulation.kernel import Position
from jaxis._simulation.summary import Summary
from jaxis._splitting.hits import Hits

HEAVY = math.log(30)  # a weight this far above a typical one; the sample itself measures lighter ones
_FEW_PATHS = 5  # that a run must expect in a set to have measured it
_LEFT_OUT = 0.5  # standard errors, below which a part of the event may go unmeasured
_FLUKE = 1.5  # standard errors more, if that much rests on one clan, which a negligible part may have by luck
_OVERLOOKED = 0.05  # the chance with which a share of the stated size would still have had no hit
_NOISE = 3.0  # standard errors of a source's own total
_ERRORS_TRIED = 8
BLIND = 0.75  # the resolution beyond which a source has not looked at all
_EXACT_TO = 1e-4  # relative: what a backward equation leaves out, and what float32 adds up to along a path
_INEXACT = (
    "The estimate is more than five standard errors from {}, which the backward equation gives, so its error bar is "
    "too small. Leave proposal unset; if it is, run more paths."
)
_UNCHECKED = (
    "Nothing but the run's own paths reached the event, so no check could have seen a way in that they miss, and the "
    "estimate may be far too small. Raise any max_seconds, give the event a margin that grows towards it, or compare "
    "several keys."
)

Run = Summary | ExpectedRun


def with_error(run: Run, rel_error: float) -> ExpectedRun:
    return ExpectedRun(run.paths, run.log_mean, rel_error, run.typical)


class Evidence(NamedTuple):
    source: str  # such as "exploring paths"
    hits: Hits
    log_weights: np.ndarray | None  # None if the proposal has no ratio for them: only the totals are then compared
    story: Callable[[Position, int], str]  # how the path goes that ends there, in that clan
    log_late: float | None = None  # the estimated chance of a hit after the last step, if it timed any arrivals
    log_stopped: float = -math.inf  # and of being undecided then

    def times(self, log_factors: np.ndarray) -> "Evidence":
        """Of the mean of a function, whose size on each hit is exp(log_factors)."""
        rows = np.flatnonzero(log_factors > -np.inf)
        log_weights = None if self.log_weights is None else (self.log_weights + log_factors)[rows]
        return self._replace(hits=self.hits.at(rows, log_factors[rows]), log_weights=log_weights)

    @property
    def log_least(self) -> float:
        """A lower bound on the log probability."""
        return log_lower_bound(self.hits.log_total, self.hits.effective)

    def resolution(self, log_mean: float) -> float:
        """The share of a probability of that size that a missed way in could hold, and still not have shown."""
        if not (clans := self.hits.effective):
            return 1.0
        shortfall = -math.expm1(min(self.hits.log_total - log_mean + math.log1p(_NOISE / math.sqrt(clans)), 0))
        if self.log_weights is None:
            return max(-math.expm1(self.log_least - self.hits.log_total), shortfall)
        return max(1 - _OVERLOOKED ** (1 / clans), shortfall)

    def _unmeasured(self, run: Run, strictness: float) -> np.ndarray:
        """The heaviest hits, that make up the probability that `run` may leave out; none if they all do not."""
        if self.log_weights is None or not math.isfinite(run.log_mean):
            return np.zeros(0, int)
        heavy = np.flatnonzero(self.log_weights > run.typical + HEAVY)
        heavy = heavy[np.argsort(-self.log_weights[heavy], kind="stable")]
        errors = np.exp(np.minimum(self.hits.log_masses[heavy] - run.log_mean, 300)) / run.rel_error
        allowed = _LEFT_OUT / strictness
        if len(heavy) and strictness == 1:
            allowed += min(np.bincount(np.unique(self.hits.clans[heavy], return_inverse=True)[1], errors).max(), _FLUKE)
        enough = np.flatnonzero(np.cumsum(errors) > allowed)
        return heavy[: enough[0] + 1 if len(enough) else 0]

    def paths_needed(self, run: Run, strictness: float = 1.0) -> float:
        """For a run with the `log_mean`, `rel_error` and `typical` of `run` to have measured the event."""
        if self.log_weights is None or not len(rows := self._unmeasured(run, strictness)):
            return 0.0
        log_visits = float(log_sum_exp((self.hits.log_masses - self.log_weights)[rows]))
        return _FEW_PATHS * math.exp(min(-log_visits, 600))

    def _unseen(self, run: Run) -> np.ndarray:
        """The heaviest hits, as far as `run` cannot expect a few paths among them."""
        if self.log_weights is None:
            return np.zeros(0, int)
        order = np.argsort(-self.log_weights, kind="stable")
        log_visits = np.logaddexp.accumulate((self.hits.log_masses - self.log_weights)[order])
        return order[(log_visits < math.log(_FEW_PATHS / run.paths)) & (self.log_weights[order] > run.typical + HEAVY)]

    def unseen_share(self, run: Run) -> float:
        """Of the probability: about how far `run` falls short, unless it has the luck to meet such a path."""
        return math.exp(min(log_sum_exp(self.hits.log_masses[self._unseen(run)]) - run.log_mean, 0))

    def objection(self, run: Run) -> str | None:
        """A warning that says how the event happens, if the run is too short to have seen it happen so."""
        if self.log_weights is None or run.paths >= (needed := self.paths_needed(run)):
            return None
        rows = np.union1d(self._unmeasured(run, 1.0), self._unseen(run))
        worst, gap = self.hits.at(rows[np.argmax(self.hits.log_masses[rows]), None]), self.hits.at(rows)
        size = "roughly" if gap.effective >= _FEW_PATHS else "perhaps far more than"
        return (
            f"The proposal does not cover a way into the event that {self.source} found, with a probability of "
            f"{size} {from_log(gap.log_total, 2)}, so the estimate and its error bar may both be too small. "
            f"{self.story(worst.ends.position, int(worst.clans[0]))} It would take about {needed:.0e} paths to measure "
            "that. Leave proposal and method unset; if they are, allow more time or more paths."
        )

    def contradiction(self, run: Run) -> str | None:
        """A warning if the source found clearly more probability than the run did."""
        if not -math.inf < run.log_mean + math.log1p(SIGMAS * run.rel_error) < self.log_least:
            return None
        return (
            f"The run has missed a way into the event, and its estimate is too small: {self.source} put the "
            f"probability at about {from_log(self.hits.log_total, 2)}, and at least {from_log(self.log_least, 2)}. "
            "Leave proposal and method unset; if they are, allow more time."
        )


class Verdict(NamedTuple):
    """All the evidence on one proposal."""

    evidence: tuple[Evidence, ...] = ()
    proof: str | None = None  # a bound that shows that no way in can be missed, as a sentence
    log_exact: float | None = None  # the probability itself, if the proof gives it

    def times(self, log_factors: Callable[[Position], np.ndarray]) -> "Verdict":
        """On the mean of a function of where a path ends, given the log of its size."""
        return self._replace(evidence=tuple(one.times(log_factors(one.hits.ends.position)) for one in self.evidence))

    def paths_needed(self, run: Run, strictness: float = 1.0) -> float:
        return max((one.paths_needed(run, strictness) for one in self.evidence), default=0.0)

    def objection(self, run: Run) -> str | None:
        """That of the source which saw the most probability."""
        by_total = sorted(self.evidence, key=lambda one: -one.hits.log_total)
        return next(filter(None, (one.objection(run) for one in by_total)), None)

    def doubt(self, run: Run) -> str | None:
        """A warning, unless the evidence could have shown a fault in a run of the probability and shows none."""
        if not math.isfinite(run.log_mean):
            return None
        if self.log_exact is not None and abs(run.log_mean - self.log_exact) > SIGMAS * run.rel_error + _EXACT_TO:
            return _INEXACT.format(from_log(self.log_exact, 5))
        sentences = [self.objection(run), *(one.contradiction(run) for one in self.evidence)]
        return next(filter(None, sentences), _UNCHECKED if self.resolution(run.log_mean) > BLIND else None)

    def supported_error(self, run: Run, most: float) -> float:
        """The least relative error up to `most` that `run` can claim with no objection; else its own.

        It is a root mean square, in which the share that the run has not seen counts as a bias.
        """
        if not run.rel_error < most:
            return run.rel_error
        bias = max((one.unseen_share(run) for one in self.evidence), default=0.0)
        errors = np.geomspace(min(math.hypot(run.rel_error, bias), most), most, _ERRORS_TRIED)
        return next((float(error) for error in errors if not self.objection(with_error(run, error))), run.rel_error)

    def resolution(self, log_mean: float) -> float:
        return 0.0 if self.proof else min((one.resolution(log_mean) for one in self.evidence), default=1.0)

    @property
    def log_late(self) -> float:
        """From the sources that timed arrivals. If none did, every path that was stopped may yet arrive."""
        return max((one.log_late for one in self.evidence if one.log_late is not None), default=self.log_stopped)

    @property
    def log_stopped(self) -> float:
        return max((one.log_stopped for one in self.evidence), default=-math.inf)

    def sentences(self, log_mean: float) -> tuple[str, ...]:
        """What looked, and how small a share it could have seen."""

        def sentence(one: Evidence) -> str:
            share, looked = one.resolution(log_mean), one.source[0].upper() + one.source[1:]
            if share > BLIND:
                return f"{looked} hardly reached the event, and could not have seen a missed way in."
            how = "compared an estimate of their own" if one.log_weights is None else "were weighed under the proposal"
            return f"{looked} {how}, and could have seen a missed way in with {100 * share:.2g}% of the probability."

        return (*filter(None, [self.proof]), *map(sentence, self.evidence))
