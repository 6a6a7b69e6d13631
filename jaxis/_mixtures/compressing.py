"""A small mixture that does the work of a large one."""

from typing import Any

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._errors import JaxisError
from jaxis._mixtures.auto import first_cover, pilot_mixture
from jaxis._mixtures.cover import patch
from jaxis._mixtures.fit import fit, thin
from jaxis._mixtures.forecasting import forecast
from jaxis._mixtures.pilot import PILOT, Pilot, run_pilot
from jaxis._numerics.arguments import whole
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.base import check_proposal
from jaxis._proposals.finite import FiniteMixture
from jaxis._proposals.interface import atoms_of, stand_in

MOST_ATOMS = 256  # one compiled table
_PILOT_ATOMS = 166  # leaves room in that table for the defensive atoms


def covering_pilot(geometry: Geometry, parts: list[FiniteMixture], key: Array, paths: int) -> Pilot:
    """Under `parts`, and a defensive share of what the search found. It has hits."""
    pilot = run_pilot(geometry, pilot_mixture(geometry, parts, first_cover(geometry)[1], None), key, paths)
    if not pilot.hit.any():
        raise JaxisError("No pilot path hit the event, so there is nothing to tune on; check the event with estimate.")
    return pilot


def _least_work(geometry: Geometry, candidates: list[FiniteMixture], key: Array) -> FiniteMixture:
    pilot = covering_pilot(geometry, candidates, key, 4 * PILOT)
    return min(candidates, key=lambda mixture: forecast(geometry, mixture, pilot, len(mixture)).work)


def compress(geometry: Geometry, proposal: Any, key: Array, atoms: Any, *, locations: bool = True) -> FiniteMixture:
    """For each count of atoms: thin the mixture, fit what is left to a pilot, and patch what that leaves uncovered."""
    large = atoms_of(stand_in(check_proposal(proposal, geometry.model))) or first_cover(geometry)[0]
    counts = [4, 16, 64, MOST_ATOMS] if atoms is None else [whole("atoms", atoms, 1, 4096)]
    rng, candidates = np.random.default_rng(key), []
    pilot = covering_pilot(
        geometry, [thin(geometry, large, max(_PILOT_ATOMS, counts[0]), rng)], derive(key, "compress"), 4 * PILOT
    )
    for count in counts:
        for kept in dict.fromkeys(max(count * eighths // 8, 1) for eighths in (8, 7, 5, 3)):  # leaves room for patches
            small = fit(geometry, thin(geometry, large, kept, rng), pilot.hits, 15, locations=locations)
            patched = (
                patch(geometry, small, forecast(geometry, small, pilot, len(small)).typical) if locations else small
            )
            if len(patched) <= count or (atoms is None and count < MOST_ATOMS):
                break
        candidates.append(patched if atoms is None else thin(geometry, patched, count, rng))
        if count >= len(large):
            break
    return _least_work(geometry, candidates, derive(key, "choose")) if len(candidates) > 1 else candidates[0]
