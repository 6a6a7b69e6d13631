"""Means and covariances of vectors, for answers that are functions of several means."""

from collections.abc import Callable

import numpy as np

_NUDGE = 1e-5  # of a mean's size or spread, for the slope of a function of it


class Moments:
    """Of the columns added so far."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self._scatter = 0, np.zeros(size), np.zeros((size, size))

    def add(self, columns: np.ndarray) -> None:
        count, mean = columns.shape[1], columns.mean(1)
        centred, gap, total = columns - mean[:, None], mean - self.mean, self.count + count
        self._scatter += centred @ centred.T + np.outer(gap, gap) * (self.count * count / total)
        self.count, self.mean = total, self.mean + gap * (count / total)

    def variance(self, slopes: np.ndarray) -> np.ndarray:
        """Of slopes @ mean, for each row of `slopes`."""
        return np.maximum(np.sum(slopes @ self._scatter * slopes, axis=-1), 0) / self.count / max(self.count - 1, 1)

    def variance_of(self, function: Callable[[np.ndarray], float]) -> float:
        """Of function(mean), by the delta method."""
        nudges = _NUDGE * np.maximum(np.abs(self.mean), 1e-300)
        change = lambda k, nudge: function(self.mean + nudge * (np.arange(len(nudges)) == k))
        slopes = [(change(k, nudge) - change(k, -nudge)) / (2 * nudge) for k, nudge in enumerate(nudges)]
        return float(self.variance(np.where(self.mean == 0, 0, slopes)))
