"""The importance function of splitting in time, fitted to a weighted ensemble.

Call the credit of a particle the share of the probability that its descendants found. Over a set of particles, credit
over weight estimates the chance of reaching the event from there, which is the best importance function.

The first feature is the one whose bins tell most about that chance. Its bins are to hold particles in proportion to
the geometric mean of their credit and of the ensemble's own visits: the credit alone would starve the climb of a long
path for the time before it. Two more features then scale the importance by how the credit differs among their bins.
"""

import math

import numpy as np

from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.interface import turn_cost
from jaxis._splitting.ensemble import Ensemble

_FEATURES, _BINS = 3, 40  # a bin of the first feature then spans under a nat, for probabilities down to 1e-17
_GROUPS, _COARSE_BINS = 6, 8  # of the first feature's bins and of each other feature: a few clans for each pair
_UNCREDITED = 0.05  # the share of the particles that follow the visits alone, in case the ensemble missed a way in
_PRIOR_CLANS = 3.0  # that each pair of bins is taken to have had, with the credit expected of it
_LEAST_GAIN = 0.05  # nats, for a further feature to be worth its noise
_FAMILY_COST = 5e4  # nanoseconds, at most, so that a first round of families is short
HOST_COST = 250.0  # nanoseconds to read and copy a member after a stride


def _edges(values: np.ndarray, count: int) -> np.ndarray:
    """The lower ends of all bins but the first: one bin for each value if they are few, else even shares."""
    ordered = np.sort(values)
    distinct = np.unique(ordered)
    edges = distinct[1:] if len(distinct) <= count else np.unique(ordered[np.arange(1, count) * len(ordered) // count])
    return np.pad(edges, (0, _BINS - 1 - len(edges)), constant_values=np.inf)


def _shares(bins: np.ndarray, values: np.ndarray, count: int = _BINS) -> np.ndarray:
    totals = np.bincount(bins, values, count)
    return totals / max(totals.sum(), 1e-300)


def _information(credit: np.ndarray, weight: np.ndarray) -> float:
    return float(credit @ (np.log(credit + 1e-300) - np.log(weight + 1e-300)))


def _scaling(pairs: np.ndarray, credit: np.ndarray, expected: np.ndarray, clans: float) -> tuple[np.ndarray, float]:
    """The log of the credit over that `expected`, for each pair of a group and a bin, and the nats that it gains."""
    seen, due = (_shares(pairs, values, _GROUPS * _BINS).reshape(_GROUPS, _BINS) for values in (credit, expected))
    prior = _PRIOR_CLANS / clans * due.sum(1, keepdims=True) + 1e-300
    logs = np.log(seen + prior) - np.log(due + prior)
    return logs, float(np.sum(seen * logs - due * np.expm1(logs))) - _COARSE_BINS / clans


def with_importance(plan: SplittingInTime, ensemble: Ensemble) -> SplittingInTime:
    """`ensemble` must have hits."""
    hits, tree, (visited, weights, is_first) = ensemble.traced, ensemble.genealogy, ensemble.visits
    if not len(weights):
        return plan
    # A row for each visit, which has a weight, and for each ancestor of a hit, which has a credit.
    onward = tree.strides.hit < 0
    features = np.hstack([visited, tree.strides.features[:, onward]])
    credit = np.append(0 * weights, tree.credits(np.exp(hits.log_masses - hits.log_total))[onward])
    weight, is_visit = np.pad(weights, (0, onward.sum())), np.arange(len(credit)) < len(weights)
    stride = round(float(np.mean([turns for island in ensemble.islands for turns in island.strides])))

    fine = [_edges(values, _BINS) for values in visited]
    binned = [np.searchsorted(edges, values, "right") for edges, values in zip(fine, features, strict=True)]
    first = int(np.argmax([_information(_shares(bins, credit), _shares(bins, weight)) for bins in binned]))
    bins = binned[first]
    visits, credits, masses = _shares(bins, is_visit), _shares(bins, credit), np.bincount(bins, weight, _BINS)
    filled = np.flatnonzero(masses > 0)
    log_first = np.log((np.sqrt(credits * visits) + _UNCREDITED * visits)[filled] / masses[filled])
    tables = np.zeros((_FEATURES, _BINS, _BINS))
    tables[0] = np.interp(np.arange(_BINS), filled, log_first)[:, None]
    chosen, edges, log_importance = [first] * _FEATURES, [fine[first]] * _FEATURES, tables[0, bins, 0]

    groups = np.minimum((np.cumsum(visits) - visits / 2) * _GROUPS, _GROUPS - 1).astype(int)
    expected = weight * (credits / np.maximum(masses, 1e-300))[bins]
    coarse = {k: _edges(values, _COARSE_BINS) for k, values in enumerate(visited) if k != first}
    pairs = {k: groups[bins] * _BINS + np.searchsorted(coarse[k], features[k], "right") for k in coarse}
    for place in range(1, _FEATURES):
        scalings = {k: _scaling(pairs[k], credit, expected, hits.effective) for k in pairs}
        if not scalings or scalings[k := max(scalings, key=lambda k: scalings[k][1])][1] < _LEAST_GAIN:
            break
        logs = scalings[k][0].ravel()[pairs.pop(k)]
        chosen[place], edges[place], tables[place] = k, coarse[k], scalings[k][0][groups]
        expected, log_importance = expected * np.exp(logs), log_importance + logs

    members = (weight * np.exp(log_importance))[is_visit]  # that a family has, over all strides
    at_first = members[is_first].sum() or 1
    tables[0] -= math.log(at_first)  # it begins as one particle
    plan = plan._replace(
        stride=np.int32(stride), features=np.array(chosen), edges=np.array(edges), log_importance=tables
    )
    return within_cost(plan, float(members.sum() / at_first))


def within_cost(plan: SplittingInTime, strides: float) -> SplittingInTime:
    """A plan whose families take that many `strides` in all, thinned if they would be dear."""
    cost, tables = strides * (int(plan.stride) * turn_cost(plan) + HOST_COST), plan.log_importance.copy()
    tables[0] -= math.log(max(cost / _FAMILY_COST, 1))
    return plan._replace(log_importance=tables, family_cost=np.float64(min(cost, _FAMILY_COST)))
