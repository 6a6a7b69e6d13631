"""The result of a run."""

import math
from statistics import NormalDist
from typing import Any

from jaxis._checks.findings import Findings, log_truncation_bound, log_upper_bound, warnings_for
from jaxis._errors import warn
from jaxis._events import Passage
from jaxis._io.text import Tabular, digits_for, from_log
from jaxis._laws.base import Model
from jaxis._numerics.arguments import real, require, whole
from jaxis._numerics.scores import score_of_tail
from jaxis._numerics.settings import usual_settings
from jaxis._numerics.stream import Key, key_words
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import describe, method_of
from jaxis._sampling.failure_modes import FailureModes, find_modes
from jaxis._sampling.loop import Tally
from jaxis._simulation.paths import Paths
from jaxis._simulation.problem import Problem
from jaxis._tracing.external import Ledger

_FEWEST_CALLS = 1000  # that show a mode


class Estimate(Tabular):
    """A probability with its error bar. `pandas.DataFrame(e.to_dict() for e in estimates)` tabulates several.

    Attributes:
        probability, std_error: 0 where they are below the smallest float. With no hits, `std_error` is half of
            the 95% upper bound.
        log_probability, rel_error: stay right where those underflow; -inf and inf with no hits.
        paths, hits, ess: the paths run, those that hit, and the effective sample size (Σw)² / Σw².
        relative_variance: of one path; `rel_error` is about its square root over that of `paths`.
        stop_reason: "rel_error", "paths", "max_seconds", "max_calls", "no_hits" or "interrupted".
        warnings: sentences that say why not to trust the result; empty when all is well.
        method: "fixed tilts", "learned tilts" or "splitting". Under splitting, a path is one with all of its copies.
        checks: sentences that say what looked for a missed way in, and how small a share it could have seen.
        calls: the points at which an `external` function was called, design and checks included.
        proposal: the measure that was sampled.
        truncated, truncation_bound: how many paths were stopped undecided at a step that the event does not name,
            and an estimate, on the high side, of the probability that the event happens after that step.
        dtype, seconds: the float width of the paths, and the time taken, design included.
        sample: with `keep_paths`, the weighted paths; else None.
    """

    def __init__(
        self, tally: Tally, findings: Findings, proposal: Proposal, stop_reason: str, dtype: str, seconds: float,
        sample: Paths | None = None,
    ) -> None:  # fmt: skip
        self._tally, self._findings, summary = tally, findings, tally.summary
        self.log_probability: float = min(summary.log_mean, 0.0)
        self.probability: float = math.exp(self.log_probability)
        self.rel_error: float = max(summary.rel_error, findings.least_error)
        self.std_error: float = self.probability * self.rel_error if summary.hits else self.interval()[1] / 2
        self.relative_variance: float = summary.relative_variance
        self.paths, self.hits, self.ess = summary.paths, summary.hits, summary.ess
        self.stop_reason, self.proposal, self.dtype, self.seconds, self.sample = (
            stop_reason,
            proposal,
            dtype,
            seconds,
            sample,
        )
        self.warnings: tuple[str, ...] = warnings_for(summary, findings)
        self.method: str = method_of(proposal)
        self.checks: tuple[str, ...] = findings.checks
        self.calls: int = findings.calls
        self.truncated: int = summary.expired if findings.last is not None else 0
        self.truncation_bound: float = math.exp(log_truncation_bound(summary, findings))

    @property
    def reliability_index(self) -> float:
        """β = -Φ⁻¹(p), also where p is below the smallest float; inf with no hits."""
        return score_of_tail(self.log_probability)

    def failure_modes(
        self, model: Model, event: Passage, key: Key = 0, *, max_calls: int | None = None
    ) -> FailureModes:
        """How one draw fails: each mode's design point and share of p, and the importance of each input.

        `model` and `event` are those of the estimate. It runs paths of its own, and `max_calls` bounds their calls of
        an `external` function.
        """
        ledger = Ledger(None if max_calls is None else whole("max_calls", max_calls, _FEWEST_CALLS))
        with usual_settings():
            problem = Problem(model, event, ledger=ledger)
            found = find_modes(problem, self.proposal, self._tally.summary, self.warnings, key_words(key))
        warn(found.warnings)
        return found

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The logarithms of the ends of `interval`, which do not underflow."""
        level = float(require("level", real("level", level), lambda x: 0 < x < 1, "between 0 and 1, such as 0.95"))
        if not self._tally.summary.hits:
            return -math.inf, log_upper_bound(self._tally.summary, self._findings, level)
        width = -NormalDist().inv_cdf((1 - level) / 2) * self.rel_error
        low = self.log_probability + math.log1p(-width) if width < 1 else -math.inf
        return low, min(self.log_probability + math.log1p(width), 0.0)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal confidence interval, within [0, 1]; with no hits, from 0 to a one-sided upper bound."""
        low, high = self.log_interval(level)
        return math.exp(low), math.exp(high)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that strict JSON can hold: an infinite one becomes None."""
        low, high = self.interval()
        fields = {
            "probability": self.probability, "log_probability": self.log_probability, "std_error": self.std_error,
            "rel_error": self.rel_error, "interval_low": low, "interval_high": high, "paths": self.paths,
            "hits": self.hits, "ess": self.ess, "relative_variance": self.relative_variance,
            "stop_reason": self.stop_reason, "warnings": list(self.warnings), "proposal": describe(self.proposal),
            "truncated": self.truncated, "truncation_bound": self.truncation_bound, "dtype": self.dtype,
            "seconds": self.seconds, "method": self.method, "checks": list(self.checks),
            "reliability_index": self.reliability_index, "calls": self.calls,
        }  # fmt: skip
        return {name: None if value in (math.inf, -math.inf) else value for name, value in fields.items()}

    def _rows(self) -> dict[str, str]:
        low, high = (from_log(end, digits_for(self.rel_error)) for end in self.log_interval())
        rows = {
            "probability": headline(self),
            "95% interval": f"{low} to {high}",
            "paths": f"{self.paths:,}, of which {self.hits:,} hit; effective {self.ess:,.0f}",
            "method": self.method,
            "proposal": describe(self.proposal),
            "stopped on": f"{self.stop_reason} after {self.seconds:.3g} s, in {self.dtype}",
        }
        if self.calls:
            rows["calls"] = f"{self.calls:,}"
        if self.truncated:
            bound = from_log(log_truncation_bound(self._tally.summary, self._findings), 2)
            rows["truncated"] = (
                f"{self.truncated:,} paths at step {self._findings.last:,}, losing an estimated {bound} at most"
            )
        return rows

    def _notes(self) -> list[tuple[str, str]]:
        return [("check", sentence) for sentence in self.checks] + super()._notes()

    def __repr__(self) -> str:
        return f"<Estimate {headline(self)}{', with warnings' if self.warnings else ''}>"


def headline(result: Estimate) -> str:
    """The probability and its error, on one line."""
    if not result.hits:
        return f"below {from_log(result.log_interval()[1], 2)} (no hits)"
    value, error = result.log_probability, result.log_probability + math.log(result.rel_error)
    return f"{from_log(value, digits_for(result.rel_error))} ± {from_log(error, 2)} ({100 * result.rel_error:.2g}%)"


def evidence_of(result: Estimate) -> tuple[Tally, Findings]:
    """All that the result was worked out from."""
    return result._tally, result._findings
