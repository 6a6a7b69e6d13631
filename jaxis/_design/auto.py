"""The automatic proposal: cover what the search found, then let pilots improve it for as long as that pays."""

import time

import numpy as np

from jaxis._design.conjugate import design_conjugate
from jaxis._design.cover import cover, patch, suspects
from jaxis._design.fit import fit, grow, thin
from jaxis._design.forecasting import forecast
from jaxis._design.geometry import Geometry
from jaxis._design.mixtures import blend, mixture_of
from jaxis._design.pilot import PILOT, Pilot, run_pilot
from jaxis._design.search import directions, radii
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, atom_capacity, direct
from jaxis._proposals.gaussian import is_gaussian
from jaxis._simulation.demand import Demand, Forecast

_ROUNDS = 9
_FIT_COST = 6  # nanoseconds for an atom, a path and a turn


def ladder(geometry: Geometry) -> FiniteMixture:
    """No tilt for half of the paths, and tilts of all sizes for the rest: for an event that the search cannot place."""
    landscape, times, rng = geometry.landscape, geometry.terrain.times, np.random.default_rng(0)
    if not landscape.rank:
        return direct(geometry.model)
    rays = directions(landscape, rng, with_axes=True)
    rays = rays[rng.permutation(len(rays))[: atom_capacity(geometry.model) // 16]]
    rates = (0.5 / min(geometry.horizon.last or times.last, 2**20), 300 / times.first)
    thetas = (radii(landscape, rays, rates, rng.random(len(rays)), 7)[:, 1:, None] * rays[:, None]) @ landscape.basis.T
    thetas = thetas.reshape(-1, landscape.dimension)
    thetas = np.vstack([thetas[landscape.moments(thetas)[2] < np.inf], np.zeros(landscape.dimension)])
    return blend((0.5, direct(geometry.model)), (0.5, mixture_of(geometry, thetas, np.zeros(len(thetas)))))


def first_cover(geometry: Geometry) -> tuple[FiniteMixture, FiniteMixture]:
    """Atoms with the weights exp(-cost), and the same with flatter weights, for exploring."""
    found = geometry.survey
    if not found.points.size:
        return ladder(geometry), ladder(geometry)
    limit = atom_capacity(geometry.model) // 3 + (found.held_out.size == 0) * 2 * geometry.landscape.rank
    chosen = cover(found.points, found.floor, limit)
    thetas, depths = found.points.theta[chosen], found.levels[chosen] - found.floor
    return mixture_of(geometry, thetas, -depths), mixture_of(geometry, thetas, -np.log1p(depths**2 / 9))


def explore(
    geometry: Geometry, parts: list[FiniteMixture], defensive: FiniteMixture, typical: float | None
) -> FiniteMixture:
    """What to run a pilot under: the candidates, and a share for whatever they might miss."""
    shares = [(0.8 / len(parts), part) for part in parts] + [(0.12, defensive)]
    if typical is not None and (points := suspects(geometry, parts[-1], geometry.survey.points, typical)).size:
        shares.append((0.08, mixture_of(geometry, points.theta, np.zeros(points.size))))
    return blend(*shares)


def refit(geometry: Geometry, mixture: FiniteMixture, pilot: Pilot, turns: int) -> FiniteMixture:
    fitted = fit(geometry, mixture, pilot.hits, turns)
    return patch(geometry, fitted, forecast(geometry, fitted, pilot, len(fitted)).typical)


def _effort(expected: Forecast, paths: int, atoms: int, hits: float, turns: int) -> float:
    """The nanoseconds of a pilot and a fit."""
    return paths * (expected.cost + 60) + (_FIT_COST * atoms * hits + 3e6) * turns


def polish(
    geometry: Geometry, best: FiniteMixture, expected: Forecast, defensive: FiniteMixture, key: Array, demand: Demand
) -> FiniteMixture:
    """One long fit to a large pilot. It gains a few percent, so only a long run repays it."""
    paths, turns = 10 * PILOT, 20
    repaid = 0.05 * demand.nanoseconds(expected) > _effort(expected, paths, len(best), paths, turns)
    if not repaid or not expected.reliable or len(best) < 8 or time.monotonic() > demand.deadline:
        return best
    pilot = run_pilot(geometry, explore(geometry, [best], defensive, expected.typical), derive(key, "polish"), paths)
    candidates = [best, refit(geometry, best, pilot, turns)]
    judge = run_pilot(
        geometry, explore(geometry, candidates, defensive, expected.typical), derive(key, "judge"), 4 * PILOT
    )
    return min(candidates, key=lambda candidate: forecast(geometry, candidate, judge, len(candidate)).work)


def refine(
    geometry: Geometry,
    start: FiniteMixture,
    defensive: FiniteMixture,
    key: Array,
    demand: Demand,
    rounds: int = _ROUNDS,
) -> tuple[FiniteMixture, Forecast | None]:
    """Every candidate is judged on a pilot that it was not fitted to."""
    candidates, paths, typical, rng = [start], PILOT, None, np.random.default_rng(key)
    best, expected = start, None
    for turn in range(rounds):
        pilot = run_pilot(
            geometry, explore(geometry, candidates, defensive, typical), derive(key, "pilot", turn), paths
        )
        if not pilot.hit.any():
            if paths > PILOT or time.monotonic() > demand.deadline:
                break
            defensive = blend((0.5, defensive), (0.5, ladder(geometry)))
            candidates, paths = (
                [defensive],
                PILOT * (2 if pilot.ends.time.mean() > 1e3 and not geometry.rule.leaps else 16),
            )
            best = blend((0.5, direct(geometry.model)), (0.5, defensive)) if expected is None else best
            continue
        forecasts = [forecast(geometry, candidate, pilot, len(candidate)) for candidate in candidates]
        winner = int(np.argmin([item.work * (1.03 if k else 1) for k, item in enumerate(forecasts)]))
        gain = 1 - forecasts[winner].work / forecasts[0].work
        best, expected = candidates[winner], forecasts[winner]
        typical, reliable = expected.typical, expected.reliable
        atoms, turns = min(4 * len(best) + 4, 1024 if expected.relative_variance > 20 else 64), 12
        larger = int(min(max(100 * atoms * geometry.landscape.rank / pilot.hit.mean(), 2 * PILOT), 8 * PILOT))
        effort = _effort(expected, larger, atoms, pilot.hit.sum(), turns)
        stalled = turn > 0 and gain < 0.1 and (reliable or paths == 8 * PILOT)
        if stalled or (reliable and demand.nanoseconds(expected) < 3 * effort) or time.monotonic() > demand.deadline:
            break
        candidates = [best, refit(geometry, best, pilot, turns)]
        if geometry.landscape.rank and atoms > len(best) and pilot.hit.sum() > 200 and expected.relative_variance > 0.1:
            added = min(atoms - len(best), int(pilot.hit.sum()) // (10 * geometry.landscape.rank))
            if added and atoms <= 4 * atom_capacity(geometry.model) and demand.nanoseconds(expected) > 3 * effort:
                candidates.append(refit(geometry, grow(geometry, candidates[-1], pilot.hits, added), pilot, turns))
        if geometry.path_cost(0, len(best)) > 0.6 * expected.cost and len(best) >= 8:
            candidates.append(refit(geometry, thin(geometry, candidates[1], len(best) // 3, rng), pilot, turns))
        paths = larger // PILOT * PILOT if reliable else min(2 * paths, 8 * PILOT)
    if expected is None:
        return best, None
    return polish(geometry, patch(geometry, best, expected.typical), expected, defensive, key, demand), expected


def design(geometry: Geometry, key: Array, demand: Demand) -> tuple[Proposal, Forecast | None]:
    """Fixed tilts, and their forecast if a pilot reached the event."""
    found = geometry.survey
    start, defensive = first_cover(geometry)
    may_be_conjugate = (
        is_gaussian(geometry.model) and geometry.landscape.rank > 2 and len(start) > 8 and found.points.size > 0
    )
    if not may_be_conjugate:
        return refine(geometry, start, defensive, key, demand)
    conjugate, conjugate_forecast = design_conjugate(geometry, key)
    if conjugate_forecast is None:
        return refine(geometry, start, defensive, key, demand)
    if conjugate_forecast.reliable and found.held_out.size:
        return conjugate, conjugate_forecast
    atoms, expected = refine(geometry, start, defensive, key, demand, 2 if conjugate_forecast.reliable else _ROUNDS)
    rank = lambda judged: (not judged.reliable, judged.work)
    if expected is not None and rank(expected) < rank(conjugate_forecast):
        return atoms, expected
    return conjugate, conjugate_forecast
