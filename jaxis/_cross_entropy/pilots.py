"""Reading a pilot of learned tilts: the paths to learn from, their weights, and how a run would do.

- Where splitting has taught nothing and few paths hit, those to learn from are the tenth that came nearest, up to
  their nearest point. That is the climb of the cross-entropy method.
- Their weights are raised to the largest power at which the effective sample stays large. A power below 1 is a step
  part of the way from the pilot's law to the target.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxis._cross_entropy.exploring import Explorer
from jaxis._cross_entropy.fitting import Sample
from jaxis._cross_entropy.recording import Recording, rows_of, stacked
from jaxis._numerics.weights import shares_of, tempering_power
from jaxis._proposals.learned import LearnedTilts
from jaxis._simulation.budget import Forecast

RUN_SHARE = 0.1  # of exploring paths in a run. They add at least a ninth to the second moment.
FEWEST_HITS = 20  # to learn from
_ELITE = 0.1  # the share of the paths that is learned from until then
_LEAST_EFFECTIVE = 0.08  # effective sample, as a share of the paths that are learned from
_POWERS = np.geomspace(1, 1e-3, 48)


class Target(NamedTuple):
    """The paths to learn from."""

    level: float  # 0 for the event itself
    log_weights: np.ndarray  # -inf for the others
    times: np.ndarray  # up to which each is learned from


def mixed(log_ratios: np.ndarray, share: float) -> np.ndarray:
    """The log weight of paths, were `share` of them to explore."""
    with np.errstate(divide="ignore"):
        return -np.logaddexp(log_ratios[0] + np.log1p(-share), log_ratios[1] + np.log(share))


def choose_target(pilot: Recording, hit: np.ndarray, share: float, after: int) -> Target:
    if hit.sum() >= FEWEST_HITS:
        return Target(0.0, np.where(hit, pilot.ends.log_weight, -np.inf), pilot.ends.position.time)
    peaks = np.where(pilot.peak_time > after, pilot.peak, -np.inf)
    level = min(float(np.quantile(peaks, 1 - _ELITE, method="lower")), 0.0)
    elite = peaks > level if (peaks > level).any() else (peaks == level) & (level > -np.inf)
    log_weights = np.where(elite, mixed(pilot.peak_log_ratios, share), -np.inf)
    return Target(float(np.min(peaks, where=elite, initial=-1e-300)), log_weights, pilot.peak_time)


def tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to 1, and the power to which they were raised."""
    logs = log_weights[np.isfinite(log_weights)]
    power = tempering_power(logs, max(_LEAST_EFFECTIVE * len(logs), min(len(logs) / 2, 10)), _POWERS)
    return shares_of(np.where(np.isfinite(log_weights), power * log_weights, -np.inf)), power


def sample_of(pilot: Recording, target: Target, weights: np.ndarray) -> Sample:
    turns = pilot.turns
    rows = np.flatnonzero((weights[turns.path] > 1e-8) & (turns.time < target.times[turns.path]))
    visits = weights[turns.path[rows]] / pilot.kept[rows]
    return Sample(
        rows_of(turns, rows), visits * turns.importance[rows], float(visits.sum()), 1 / float(weights @ weights)
    )


def pooled(samples: list[Sample], shares: np.ndarray) -> Sample:
    """Samples with N_i effective paths, in the shares s_i, count as 1 / Σ (s_i² / N_i) paths."""
    turns, chances, lengths, paths = zip(*samples, strict=True)
    chances = tuple(share * part for share, part in zip(shares, chances, strict=True))
    return Sample(
        stacked(turns), np.concatenate(chances), float(shares @ lengths), 1 / float(shares**2 @ np.reciprocal(paths))
    )


def forecast_run(explorer: Explorer, tilts: LearnedTilts, pilot: Recording, hit: np.ndarray) -> Forecast:
    """Of a run, which explores less than the pilot did."""
    ends = pilot.ends
    log_weights = mixed(ends.choice, RUN_SHARE)
    steps = np.average(ends.position.time, weights=np.exp(ends.log_weight - log_weights))
    log_masses = ends.log_weight[hit] - math.log(len(hit))
    return Forecast.of(log_masses, log_weights[hit], explorer.problem.path_cost(tilts, float(steps)))
