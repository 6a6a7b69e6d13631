"""Exploring normal scores by wide laws, which owe nothing to the margin and so find what it gives no slope towards.

Under each law, each score is by itself either left alone or multiplied by σ. Widening all of them reaches a region in
any direction, if they are few. Widening a few at random reaches one that depends on few, among any number.
"""

import math

import numpy as np

from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array
from jaxis._simulation.rule import HIT, UNDEFINED
from jaxis._simulation.running import join
from jaxis._simulation.score_walker import ScoreWalker
from jaxis._splitting.hits import Hits

_LAWS = ((0.0, 1.0), (1.5, 4.5), (3.0, 3.0), (3.0, 6.0), (12.0, 1.7), (12.0, 2.8))  # how many scores are widened, and σ
_HELD_SCORES = 2**20


def _log_ratio(z: np.ndarray, shares: np.ndarray, scales: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        laws = [
            np.logaddexp(np.log1p(-share), np.log(share / scale) + z * z * (1 - scale**-2) / 2).sum(1)
            for share, scale in zip(shares, scales, strict=True)
        ]
    return log_sum_exp(np.array(laws), axis=0) - math.log(len(laws))


def explore(walker: ScoreWalker, key: Array, count: int, most: int) -> Hits:
    """At most `most` of the hits among `count` points. A path with no meaning is refused if it matters."""
    rng, (widened, scales) = np.random.default_rng(key), np.array(_LAWS).T
    shares, found, scores = np.minimum(widened / walker.size, 1), [], []
    for part in np.array_split(np.arange(count) % len(_LAWS), -(-count * walker.size // _HELD_SCORES)):
        z = rng.standard_normal((len(part), walker.size), np.float32)
        z *= np.where(rng.random(z.shape, np.float32) < shares[part, None], scales[part, None], 1)
        points = walker.walk(z)
        status = points.walked.position.status
        rows = np.flatnonzero((status == HIT) | (status >= UNDEFINED))
        found.append(points.at(rows).batch(-_log_ratio(z[rows], shares, scales)))
        scores.append(z[rows])
    ends = walker.checked(join(found), count)
    hits = Hits(ends, np.arange(len(ends.log_weight)), np.concatenate(scores))
    return hits.at(np.flatnonzero(ends.position.status == HIT), -math.log(count)).thinned(most, rng)
