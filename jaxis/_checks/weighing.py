"""The weight dP/dQ that a proposal gives to hits which it did not draw."""

import numpy as np

from jaxis._cross_entropy.pilots import mixed
from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.pilot import ends_of
from jaxis._mixtures.ratios import log_ratio
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import policy_of, weighs_ends
from jaxis._proposals.scores import ScoreMixture
from jaxis._splitting.hits import Hits


def log_weights(
    geometry: Geometry | None, proposal: Proposal, hits: Hits, *, carried: bool = False
) -> np.ndarray | None:
    """None if the hits do not hold what its ratio needs. They may have `carried` that of a policy along."""
    if not len(hits.clans):
        return np.zeros(0)
    if (tilts := policy_of(proposal)) is not None:
        return mixed(hits.ends.choice, float(tilts.share)) if carried else None
    if isinstance(proposal, ScoreMixture):
        return None if hits.scores is None else -proposal.log_ratio(hits.scores.T.astype(float))
    if not weighs_ends(proposal):
        return None
    if geometry is None:  # without tilts, only `direct` has a ratio that follows from the end
        return np.zeros(len(hits.clans))
    return -log_ratio(geometry, proposal, ends_of(hits.ends._replace(start=hits.ends.start[0])))
