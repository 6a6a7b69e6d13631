"""What a problem hands on to the next one, in a sweep or on the way to a threshold.

All of it follows from the problems and from the proposal that was run, which a checkpoint stores. Nothing depends on
how many points are still to come. So a sweep that is resumed, sharded or extended has the designs of an unbroken one.
"""

from typing import NamedTuple

import numpy as np

from jaxis._checks.fan import Fan
from jaxis._deviations.carrying import Boundary
from jaxis._deviations.geometry import Geometry
from jaxis._deviations.rate_function import RateFunction
from jaxis._mixtures.mixtures import flat, mixture_of
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, atom_capacity, log_chances
from jaxis._proposals.interface import atoms_of, policy_of
from jaxis._proposals.learned import LearnedTilts

_GROWTH = 4  # a sweep that has kept its shape for k points is taken to keep it for this many times k more


class Neighbour(NamedTuple):
    boundary: Boundary | None = None
    tilts: LearnedTilts | None = None
    rate_function: RateFunction | None = None
    atoms: FiniteMixture | None = None  # in the coordinates u, and shrunk to the size of the boundary
    fan: Fan | None = None  # like the rate function, it only saves time

    @classmethod
    def of(cls, geometry: Geometry | None, proposal: Proposal) -> "Neighbour":
        """`geometry` is None if straight paths have nothing to say of `proposal`."""
        if geometry is None:
            return cls(tilts=policy_of(proposal))
        if geometry.boundary is None or (mixture := atoms_of(proposal)) is None:
            return cls(geometry.boundary, rate_function=geometry.rate_function)
        shrunk = flat(mixture) @ geometry.rate_function.axes / geometry.stretch
        return cls(
            geometry.boundary, rate_function=geometry.rate_function, atoms=FiniteMixture(shrunk, mixture.log_weights)
        )

    def mixture_for(self, geometry: Geometry) -> FiniteMixture | None:
        """The atoms, stretched as the boundary was. None if it was not carried, or if they cannot drive the model."""
        room = atom_capacity(geometry.model) * 2 // 3  # a pilot has the atoms of a first cover too
        if self.atoms is None or not geometry.is_carried or len(self.atoms) > room:
            return None
        thetas = geometry.stretch * flat(self.atoms) @ geometry.rate_function.basis.T
        is_valid = np.all(geometry.rate_function.moments_of_atoms(thetas)[2] < np.inf)
        return mixture_of(geometry, thetas, log_chances(self.atoms)) if is_valid else None

    @property
    def runs(self) -> int:
        """How many runs the next design may count on. Only the points 4, 16, 64 and so on count on those after them,
        since a mixture that has just been refined would gain nothing from more."""
        uses, due = 0 if self.boundary is None else self.boundary.uses + 1, _GROWTH
        while due < uses:
            due *= _GROWTH
        return _GROWTH * uses if uses == due else 1
