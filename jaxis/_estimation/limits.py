"""When a run stops. Precision is checked only at the ends of rounds whose sizes follow from the paths so far."""

import math
from typing import Any, NamedTuple

from jaxis._numerics.arguments import positive, require, whole
from jaxis._simulation.summary import Summary

_GRAIN = 8160  # rounds are multiples of this
_FEWEST_HITS = 200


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

    def met(self, summary: Summary, target: int, patience: int) -> str | None:
        """The limit that `summary` meets, other than time. After `patience` paths with no hit it gives up."""
        if self.rel_error is not None and summary.paths >= max(target, 1):
            if summary.rel_error <= self.rel_error and summary.hits >= _FEWEST_HITS:
                return "rel_error"
            if self.paths is None and not summary.hits and summary.paths >= patience:
                return "no_hits"
        return "paths" if self.paths is not None and summary.paths >= self.paths else None

    def needed(self, summary: Summary) -> float:
        """The paths that the run is expected to take in all."""
        needed = math.inf
        if self.rel_error is not None and summary.hits:
            for_precision = 1.04 * summary.relative_variance / self.rel_error**2 + 1.1 / self.rel_error
            needed = max(for_precision, 1.2 * summary.paths * _FEWEST_HITS / summary.hits)
        return min(needed, self.paths or math.inf)

    def next_target(self, summary: Summary) -> int:
        """The count of paths at the end of the next round."""
        if not summary.paths:
            return _GRAIN
        wanted = min(max(self._replace(paths=None).needed(summary), 1.02 * summary.paths), 8 * summary.paths)
        return _GRAIN * math.ceil(wanted / _GRAIN)
