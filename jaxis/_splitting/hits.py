"""A weighted sample of the paths that reach an event, whose members need not be independent."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import HIT


def effective_clans(log_masses: np.ndarray, clans: np.ndarray) -> float:
    """(Σ m)² / Σ m² over the masses m of the clans."""
    if not len(log_masses):
        return 0.0
    masses = np.bincount(np.unique(clans, return_inverse=True)[1], np.exp(log_masses - log_masses.max()))
    return float(masses.sum() ** 2 / (masses @ masses))


def priority_sample(log_masses: np.ndarray, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """At most `most` rows, and the log factors on their masses (Duffield, Lund and Thorup, 2007).

    It keeps each heavy row, and the mean of any sum.
    """
    if len(log_masses) <= most:
        return np.arange(len(log_masses)), np.zeros(len(log_masses))
    priorities = log_masses - np.log(rng.random(len(log_masses)))
    order = np.argpartition(priorities, -most - 1)
    rows = np.sort(order[-most:])
    return rows, np.maximum(priorities[order[-most - 1]] - log_masses[rows], 0)


class Hits(NamedTuple):
    """The weights of the `ends` are masses: their sum over any set of hits estimates its probability."""

    ends: Batch
    clans: np.ndarray  # hits of one clan share an ancestor, and those of different clans are about independent
    scores: np.ndarray | None = None  # a row for each, if they were found in normal scores

    @classmethod
    def among(cls, paths: Batch) -> "Hits":
        """Independent `paths`, each a clan that bears its number."""
        rows, log_count = np.flatnonzero(paths.position.status == HIT), math.log(len(paths.log_weight))
        ends = jax.tree.map(lambda leaf: leaf[..., rows], paths)
        return cls(ends._replace(log_weight=ends.log_weight - log_count), rows)

    @property
    def log_masses(self) -> np.ndarray:
        return self.ends.log_weight

    @property
    def log_total(self) -> float:
        return float(log_sum_exp(self.log_masses))

    @property
    def effective(self) -> float:
        return effective_clans(self.log_masses, self.clans)

    def at(self, rows: np.ndarray, log_factors: np.ndarray | float = 0.0) -> "Hits":
        ends = jax.tree.map(lambda leaf: leaf[..., rows], self.ends)
        scores = None if self.scores is None else self.scores[rows]
        return Hits(ends._replace(log_weight=ends.log_weight + log_factors), self.clans[rows], scores)

    def thinned(self, most: int, rng: np.random.Generator) -> "Hits":
        return self.at(*priority_sample(self.log_masses, most, rng))
