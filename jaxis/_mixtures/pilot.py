"""Small runs whose paths can be reweighted to judge and to fit any other proposal."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._deviations.straight_paths import Points
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.precision import cast
from jaxis._numerics.pytree import Array, Tree
from jaxis._proposals.base import Proposal
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import HIT

PILOT = 8160  # two blocks of lanes on a CPU


class Ends(NamedTuple):
    """What a likelihood ratio needs of some paths."""

    sum: np.ndarray  # paths by d
    time: np.ndarray
    states: Tree = None  # the distinct pairs (X_0, X_n) along the last axis, or None to leave r out
    pair: np.ndarray | None = None  # each path's pair

    @classmethod
    def of(cls, points: Points) -> "Ends":
        return cls(points.mean * points.time[:, None], points.time)

    def at(self, index: np.ndarray | slice) -> "Ends":
        if self.pair is None:
            return Ends(self.sum[index], self.time[index])
        used, pair = np.unique(self.pair[index], return_inverse=True)
        return Ends(self.sum[index], self.time[index], jax.tree.map(lambda leaf: leaf[..., used], self.states), pair)


class Pilot(NamedTuple):
    ends: Ends
    log_weight: np.ndarray  # log dP/dQ under the proposal that was run
    hit: np.ndarray

    @property
    def hits(self) -> "Pilot":
        return Pilot(self.ends.at(self.hit), self.log_weight[self.hit], self.hit[self.hit])

    @property
    def log_mean(self) -> float:
        return float(log_sum_exp(self.log_weight[self.hit])) - math.log(len(self.hit))


def ends_of(batch: Batch) -> Ends:
    at, paths = batch.position, len(batch.log_weight)
    ends = Ends(at.sum.reshape(math.prod(at.sum.shape[:-1]), paths).T.astype(float), at.time.astype(np.int64))
    if leaves := jax.tree.leaves(states := cast((batch.start, at.state), np.float64)):
        first = pair = np.arange(paths)
        if all(leaf.dtype.kind == "i" and leaf.ndim == 1 for leaf in leaves) and len(leaves) == 2:
            _, first, pair = np.unique(leaves[0] * np.int64(2**32) + leaves[1], return_index=True, return_inverse=True)
        ends = ends._replace(states=jax.tree.map(lambda leaf: leaf[..., first], states), pair=pair)
    return ends


def run_pilot(geometry: Geometry, proposal: Proposal, key: Array, paths: int = PILOT) -> Pilot:
    batch = geometry.runner(proposal).batch(key, 0, paths)
    return Pilot(ends_of(batch), batch.log_weight.astype(float), batch.position.status == HIT)
