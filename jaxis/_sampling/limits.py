"""When a run stops. Precision is checked only at the ends of rounds whose sizes follow from the paths so far."""

import math
from typing import Any, NamedTuple

from jaxis._numerics.arguments import positive, require, whole
from jaxis._simulation.budget import DEAR_ROUND, FIRST_ROUND, longest_run
from jaxis._simulation.summary import Summary

_FEWEST_HITS = 200
_HEAVY_TAILED = 2  # times smaller than was asked, that the error must be while the run would end with a warning


class Limits(NamedTuple):
    paths: int | None = None
    rel_error: float | None = None
    max_seconds: float | None = None

    @classmethod
    def read(cls, paths: Any, rel_error: Any, max_seconds: Any) -> "Limits":
        if paths is None and rel_error is None and max_seconds is None:
            return cls(rel_error=0.01)
        if rel_error is not None:
            rel_error = positive("rel_error", rel_error)
            rel_error = float(
                require("rel_error", rel_error, lambda x: x < 1, "a fraction below 1, such as 0.01 for 1%")
            )
        seconds = None if max_seconds is None else float(positive("max_seconds", max_seconds))
        return cls(None if paths is None else whole("paths", paths, 2), rel_error, seconds)

    def met(self, summary: Summary, target: int, patience: int, least: float = 0.0) -> str | None:
        """The limit that `summary` meets, other than time. After `patience` paths with no hit it gives up.

        `least` is the count of paths that the evidence asks for.
        """
        if self.rel_error is not None and summary.paths >= max(target, 1):
            precise = summary.rel_error <= self._aim(summary) and summary.hits >= _FEWEST_HITS
            if precise and summary.paths >= self._within_reach(summary, least):
                return "rel_error"
            if self.paths is None and not summary.hits and summary.paths >= patience:
                return "no_hits"
        return "paths" if self.paths is not None and summary.paths >= self.paths else None

    def _aim(self, summary: Summary) -> float:
        """The error at which to stop."""
        return (self.rel_error or 0.0) / (_HEAVY_TAILED if summary.is_heavy_tailed else 1)

    def _within_reach(self, summary: Summary, least: float) -> float:
        """`least`, or 0 if it is so large that the run had better end with a warning."""
        for_precision = summary.relative_variance / (self.rel_error or 1.0) ** 2
        return least if least <= longest_run(for_precision) else 0.0

    def needed(self, summary: Summary, least: float = 0.0) -> float:
        """The paths that the run is expected to take in all."""
        needed = math.inf
        if self.rel_error is not None and summary.hits:
            for_error = lambda error: 1.04 * summary.relative_variance / error**2 + 1.1 / error
            for_variance = summary.paths * min(
                1.04 * (summary.rel_error / self._aim(summary)) ** 2, 2
            )  # if it is unknown
            for_hits = 1.2 * summary.paths * _FEWEST_HITS / summary.hits
            needed = max(for_error(self.rel_error), for_variance, for_hits, self._within_reach(summary, least))
        return min(needed, self.paths or math.inf)

    def next_target(self, summary: Summary, least: float = 0.0) -> int:
        """The count of paths at the end of the next round."""
        if not summary.paths:
            return FIRST_ROUND
        wanted = min(max(self._replace(paths=None).needed(summary, least), 1.02 * summary.paths), 8 * summary.paths)
        grain = FIRST_ROUND if summary.paths % DEAR_ROUND or wanted > FIRST_ROUND else DEAR_ROUND
        return grain * math.ceil(wanted / grain)
