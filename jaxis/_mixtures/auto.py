"""The design of fixed tilts: cover what the search found, then let pilots improve it for as long as that pays.

The aim is the least work, which is the relative variance of a path times its cost. A pilot that was run under one
mixture can be reweighted to forecast the work of any other, and to fit one. So each round of `refine` runs a pilot
under all the candidates together, keeps the one with the least work, and makes new candidates from it: the same atoms
refitted, more atoms, and fewer. A candidate is thus always judged on paths that it was not fitted to.
"""

import time

import numpy as np

from jaxis._deviations.geometry import Geometry
from jaxis._deviations.lundberg import on_level_zero, standing_rows
from jaxis._events import Ruin
from jaxis._mixtures.conjugate import design_conjugate
from jaxis._mixtures.cover import cover, patch, suspects
from jaxis._mixtures.fit import fit, grow, thin
from jaxis._mixtures.forecasting import forecast, forecast_from
from jaxis._mixtures.mixtures import blend, mixture_of
from jaxis._mixtures.pilot import PILOT, Pilot, run_pilot
from jaxis._mixtures.ruins import has_light_weights, is_long_ruin
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture, atom_capacity, direct
from jaxis._simulation.budget import FIRST_ROUND, SHORT_ROUND, Budget, Forecast
from jaxis._simulation.problem import Plan

_ROUNDS = 9
_PILOT_SHARES = (0.8, 0.12, 0.08)  # of the candidates, the defensive mixture, and the points with large weights
_FLAT_DEPTH = 3.0  # nats below the cheapest point, within which defensive atoms have about equal weights
_FIT_TURNS = 12
_NEWCOMER = 1.03  # the factor by which a new candidate must be better, since its forecast is noisy
_INHERITOR = 1.15  # the same for a neighbour's mixture: more, since a small pilot judges it
_SMALL_PILOT = PILOT // 4  # enough to choose between two mixtures, though not to fit one
_LEAST_GAIN = 0.1  # of a round, for another to follow
_REPAYS = 3.0  # how many times its own cost the run must be, for a round to be worth it
_HITS_FOR_AN_ATOM = 100  # and each dimension, in a pilot that is to fit it
_HITS_FOR_A_NEW_ATOM = 10  # the same, merely to place it
_LARGEST_PILOT = 8 * PILOT
_USUAL_ATOMS, _MOST_ATOMS = 64, 1024  # the second only for a variance above the next
_LARGE_VARIANCE, _SMALL_VARIANCE = 20.0, 0.1  # below the second, more atoms could gain nothing
_FEW_ATOMS = 8  # too few to thin, to polish, or to stand for a manifold
_RATIO_SHARE = 0.6  # of a path's cost that goes to the ratio, from which fewer atoms are tried
_POLISH_PATHS, _POLISH_TURNS, _POLISH_GAIN = 10 * PILOT, 20, 0.05
# Nanoseconds: to keep a pilot's path, to fit an atom to a path for a turn, and for a turn in itself.
_KEEPING_COST, _FIT_COST, _TURN_COST = 60, 6, 3e6


def first_cover(geometry: Geometry) -> tuple[FiniteMixture, FiniteMixture]:
    """Atoms with the weights exp(-cost), and a defensive mixture of the same atoms with flatter weights."""
    found = geometry.survey
    if not found.points.size:
        return direct(geometry.model), direct(geometry.model)
    limit = atom_capacity(geometry.model) // 3 + (0 if found.held_out.size else 2 * geometry.rate_function.rank)
    chosen = cover(found.points, found.floor, limit)
    thetas, depths = on_level_zero(geometry.lines, found.points.at(chosen)).theta, found.levels[chosen] - found.floor
    return mixture_of(geometry, thetas, -depths), mixture_of(geometry, thetas, -np.log1p((depths / _FLAT_DEPTH) ** 2))


def pilot_mixture(
    geometry: Geometry, parts: list[FiniteMixture], defensive: FiniteMixture, typical: float | None
) -> FiniteMixture:
    """What to run a pilot under: the candidates, and a share for whatever they might miss."""
    own_share, defensive_share, suspect_share = _PILOT_SHARES
    shares = [(own_share / len(parts), part) for part in parts] + [(defensive_share, defensive)]
    if typical is not None and (points := suspects(geometry, parts[-1], geometry.survey.points, typical)).size:
        shares.append((suspect_share, mixture_of(geometry, points.theta, np.zeros(points.size))))
    return blend(*shares)


def refit(geometry: Geometry, mixture: FiniteMixture, pilot: Pilot, turns: int = _FIT_TURNS) -> FiniteMixture:
    fitted = fit(geometry, mixture, pilot.hits, turns)
    return patch(geometry, fitted, forecast(geometry, fitted, pilot, len(fitted)).typical)


def _effort(expected: Forecast, paths: int, atoms: int, hits: float, turns: int) -> float:
    """The nanoseconds of a pilot and a fit."""
    return paths * (expected.cost + _KEEPING_COST) + (_FIT_COST * atoms * hits + _TURN_COST) * turns


def _repays(budget: Budget, expected: Forecast, effort: float) -> bool:
    """A better mixture saves only the paths beyond a run's first round, so only those are at stake."""
    return budget.runs * (budget.nanoseconds(expected) - FIRST_ROUND * expected.cost) > _REPAYS * effort


def _next_round(
    geometry: Geometry, best: FiniteMixture, expected: Forecast, pilot: Pilot, budget: Budget
) -> tuple[int, int, bool]:
    """The atoms to aim for, the paths that would fit them, and whether the runs repay that."""
    atoms = min(4 * len(best) + 4, _MOST_ATOMS if expected.relative_variance > _LARGE_VARIANCE else _USUAL_ATOMS)
    wanted = _HITS_FOR_AN_ATOM * atoms * geometry.rate_function.rank / pilot.hit.mean()
    paths = int(np.clip(wanted, 2 * PILOT, _LARGEST_PILOT))
    return atoms, paths, _repays(budget, expected, _effort(expected, paths, atoms, pilot.hit.sum(), _FIT_TURNS))


def _judge(
    geometry: Geometry, candidates: list[FiniteMixture], pilot: Pilot, handicap: float = _NEWCOMER
) -> tuple[FiniteMixture, Forecast, float]:
    """The candidate with the least work, its forecast, and the share of the first one's work that it saves."""
    forecasts = [forecast(geometry, candidate, pilot, len(candidate)) for candidate in candidates]
    winner = int(np.argmin([forecasts[0].work, *(handicap * item.work for item in forecasts[1:])]))
    return candidates[winner], forecasts[winner], 1 - forecasts[winner].work / forecasts[0].work


def _candidates(
    geometry: Geometry, best: FiniteMixture, expected: Forecast, pilot: Pilot, atoms: int, rng: np.random.Generator
) -> list[FiniteMixture]:
    """`best` itself; refitted; grown to at most `atoms`; and thinned, if its ratio is most of a path's cost."""
    rank, hits, refitted = geometry.rate_function.rank, int(pilot.hit.sum()), refit(geometry, best, pilot)
    candidates = [best, refitted]
    added = min(atoms - len(best), hits // (_HITS_FOR_A_NEW_ATOM * rank)) if rank else 0
    fits_in_table = atoms <= 4 * atom_capacity(geometry.model)
    if added > 0 and fits_in_table and hits > 2 * _HITS_FOR_AN_ATOM and expected.relative_variance > _SMALL_VARIANCE:
        candidates.append(refit(geometry, grow(geometry, refitted, pilot.hits, added), pilot))
    if geometry.path_cost(0, len(best)) > _RATIO_SHARE * expected.cost and len(best) >= _FEW_ATOMS:
        candidates.append(refit(geometry, thin(geometry, refitted, len(best) // 3, rng), pilot))
    return candidates


def polish(
    geometry: Geometry, best: FiniteMixture, expected: Forecast, defensive: FiniteMixture, key: Array, budget: Budget
) -> FiniteMixture:
    """One long fit to a large pilot. It gains a few percent, so only a long run repays it."""
    effort = _effort(expected, _POLISH_PATHS, len(best), _POLISH_PATHS, _POLISH_TURNS)
    repaid = _POLISH_GAIN * budget.nanoseconds(expected) > effort
    if not repaid or not expected.reliable or len(best) < _FEW_ATOMS or time.monotonic() > budget.deadline:
        return best
    under = lambda parts: pilot_mixture(geometry, parts, defensive, expected.typical)
    pilot = run_pilot(geometry, under([best]), derive(key, "polish"), _POLISH_PATHS)
    candidates = [best, refit(geometry, best, pilot, _POLISH_TURNS)]
    judge = run_pilot(geometry, under(candidates), derive(key, "judge"), 4 * PILOT)
    return min(candidates, key=lambda candidate: forecast(geometry, candidate, judge, len(candidate)).work)


def refine(
    geometry: Geometry, start: FiniteMixture, defensive: FiniteMixture, key: Array, budget: Budget,
    rounds: int = _ROUNDS,
) -> tuple[FiniteMixture, Forecast | None]:  # fmt: skip
    """The best mixture found from `start`, and its forecast; None if no pilot reached the event."""
    candidates, paths, rng = [start], PILOT, np.random.default_rng(key)
    best, expected = start, None
    for turn in range(rounds):
        mixture = pilot_mixture(geometry, candidates, defensive, None if expected is None else expected.typical)
        pilot = run_pilot(geometry, mixture, derive(key, "pilot", turn), paths)
        if not pilot.hit.any():
            break
        best, expected, gain = _judge(geometry, candidates, pilot)

        atoms, next_paths, repaid = _next_round(geometry, best, expected, pilot, budget)
        stalled = turn > 0 and gain < _LEAST_GAIN and (expected.reliable or paths == _LARGEST_PILOT)
        if stalled or (expected.reliable and not repaid) or time.monotonic() > budget.deadline:
            break

        candidates = _candidates(geometry, best, expected, pilot, atoms if repaid else len(best), rng)
        paths = next_paths // PILOT * PILOT if expected.reliable else min(2 * paths, _LARGEST_PILOT)
    if expected is None:
        return best, None
    return polish(geometry, patch(geometry, best, expected.typical), expected, defensive, key, budget), expected


def widen(
    geometry: Geometry, mixture: FiniteMixture, wide: FiniteMixture, key: Array, budget: Budget
) -> tuple[FiniteMixture, Forecast | None]:
    """`mixture`, grown and refitted on a pilot under the `wide` mixture, which sees what its own paths miss."""
    pilot = run_pilot(geometry, wide, derive(key, "wide"), 2 * PILOT)
    if not pilot.hit.any():
        return mixture, None
    grown = refit(geometry, grow(geometry, mixture, pilot.hits, _USUAL_ATOMS), pilot)
    return refine(geometry, grown, first_cover(geometry)[1], key, budget, rounds=1)


def _glance(geometry: Geometry, start: FiniteMixture, key: Array) -> Forecast | None:
    """The forecast from a few paths of a long ruin, if they show that `start` leaves nothing to refine."""
    if not is_long_ruin(geometry, plan := Plan(start, geometry.horizon.last)):
        return None
    pilot = run_pilot(geometry, start, derive(key, "glance"), SHORT_ROUND)
    return forecast(geometry, start, pilot, len(start)) if has_light_weights(geometry, plan, pilot.log_mean) else None


def _as_it_stands(geometry: Geometry, inherited: FiniteMixture, key: Array, budget: Budget) -> Forecast | None:
    """The forecast from a small pilot of its own, if `inherited` covers the search and no rival could repay a trial.

    Where the boundary may stand still, a first cover has the very root of ψ, which a stretched atom only comes near.
    """
    if isinstance(geometry.event, Ruin) or len(standing_rows(geometry.lines, geometry.survey.relevant(_FLAT_DEPTH))):
        return None
    pilot = run_pilot(geometry, inherited, derive(key, "own"), _SMALL_PILOT)
    if not pilot.hit.any():
        return None
    expected = forecast_from(geometry, -pilot.log_weight, pilot, len(inherited))
    trial = _effort(expected, _SMALL_PILOT, len(inherited), _SMALL_PILOT, 1)
    stands = expected.reliable and not _repays(budget, expected, trial)
    return expected if stands and patch(geometry, inherited, expected.typical) is inherited else None


def design_from(
    geometry: Geometry, inherited: FiniteMixture, key: Array, budget: Budget
) -> tuple[FiniteMixture, Forecast | None]:
    """Fixed tilts for a problem whose neighbour has left it some.

    Unless they serve as they stand, a small pilot judges them against a first cover, and the winner is refined if
    the runs repay that. If the pilot is too weak to judge, the design starts from the first cover.
    """
    if (standing := _as_it_stands(geometry, inherited, key, budget)) is not None:
        return inherited, standing
    start, defensive = first_cover(geometry)
    if (glanced := _glance(geometry, start, key)) is not None:
        return start, glanced
    mixture = pilot_mixture(geometry, [start, inherited], defensive, None)
    pilot = run_pilot(geometry, mixture, derive(key, "inherited"), _SMALL_PILOT)
    if not pilot.hit.any():
        return refine(geometry, start, defensive, key, budget)
    best, expected, _ = _judge(geometry, [start, inherited], pilot, _INHERITOR)
    if not expected.reliable:
        return refine(geometry, start, defensive, key, budget)
    if _next_round(geometry, best, expected, pilot, budget)[2]:
        return refine(geometry, best, defensive, key, budget)
    return patch(geometry, best, expected.typical), expected


def design(geometry: Geometry, key: Array, budget: Budget) -> tuple[Proposal, Forecast | None]:
    """Fixed tilts, and their forecast if a pilot reached the event.

    Where normal steps have a manifold of ways in, a normal law of θ competes with the finite mixture.
    """
    found = geometry.survey
    start, defensive = first_cover(geometry)
    if (glanced := _glance(geometry, start, key)) is not None:
        return start, glanced
    may_be_conjugate = (
        is_gaussian(geometry.model)
        and geometry.rate_function.rank > 2
        and len(start) > _FEW_ATOMS
        and found.points.size > 0
    )
    if not may_be_conjugate:
        return refine(geometry, start, defensive, key, budget)
    conjugate, conjugate_forecast = design_conjugate(geometry, key)
    if conjugate_forecast is None:
        return refine(geometry, start, defensive, key, budget)
    if conjugate_forecast.reliable and found.held_out.size:
        return conjugate, conjugate_forecast
    atoms, expected = refine(geometry, start, defensive, key, budget, 2 if conjugate_forecast.reliable else _ROUNDS)
    rank = lambda judged: (not judged.reliable, judged.work)
    if expected is not None and rank(expected) < rank(conjugate_forecast):
        return atoms, expected
    return conjugate, conjugate_forecast
