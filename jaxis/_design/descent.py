"""Many independent local searches for the cheapest ways into an event.

At a cheapest point θ is parallel to the gradient of the margin. Each turn therefore turns θ towards that gradient,
or at random, or changes the time, and then slides along the ray to the boundary. A point outside the event climbs
the margin instead. Gradients are wide finite differences, which see past kinks and steps.
"""

import numpy as np

from jaxis._design.terrain import Points, Terrain

_GRADIENT, _RANDOM, _TIME = range(3)


def _unit(rows: np.ndarray) -> np.ndarray:
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _is_better(new: Points, old: Points) -> np.ndarray:
    return np.where(old.margin >= 0, (new.margin >= 0) & (new.cost < old.cost), new.margin > old.margin)


@np.errstate(all="ignore")
def slide(
    terrain: Terrain, best: Points, origin: np.ndarray, direction: np.ndarray, t: np.ndarray, probe: np.ndarray,
    time: np.ndarray, trials: int = 5,
) -> Points:  # fmt: skip
    """Seeks the least t >= 0 with θ = origin + t direction in the event, by safeguarded secant steps from `t`."""
    low, low_margin = np.full(best.size, np.nan), np.full(best.size, -np.inf)
    top, entered = np.full(best.size, np.inf), np.zeros(best.size, bool)
    last_t = last_margin = np.full(best.size, np.nan)
    for _ in range(trials):
        found = terrain.visit(origin + t[:, None] * direction, time, best.heeds)
        better = _is_better(found, best)
        best = best.updated(better, found.at(better))
        margin = found.margin
        entered |= margin >= 0
        short = (margin < 0) & (found.cost < np.inf) & (entered | (margin >= low_margin))
        low, low_margin, top = np.where(short, t, low), np.where(short, margin, low_margin), np.where(short, top, t)
        move = -margin * (t - last_t) / (margin - last_margin)
        secant = t + move + 0.02 * np.abs(move) + 1e-14 * t  # errs towards the event
        usable = (secant > np.nan_to_num(low)) & (secant < top) & (np.abs(move) < 1e3 * np.abs(t - last_t))
        blind = np.where(
            np.isnan(low), np.maximum(top - probe, top / 4), np.where(top < np.inf, (low + top) / 2, t + probe)
        )
        last_t, last_margin, probe = t, margin, 4 * probe
        t = np.where(usable, secant, blind)
    return best


def _turn(terrain: Terrain, points: Points, kind: np.ndarray, step: np.ndarray, rng: np.random.Generator) -> Points:
    """One move of each `kind`, of the relative size `step`, whose sign is the direction of a move in time."""
    landscape, inside, size = terrain.landscape, points.margin >= 0, np.abs(step)
    u = points.theta @ landscape.axes
    length = np.linalg.norm(u, axis=1)
    heading = _unit(rng.normal(size=u.shape))
    rows = np.flatnonzero((kind == _GRADIENT) & (landscape.rank > 1) | (kind != _RANDOM) & ~inside)
    offset = np.linalg.norm((points.mean[rows] - landscape.mean) @ landscape.basis, axis=1) * np.sqrt(points.time[rows])
    width = np.maximum(offset, 1) * size[rows] * 10 ** rng.uniform(-2.5, 0, len(rows))
    ahead, behind = terrain.neighbours(points.at(rows), width)
    gradient = _unit((ahead - behind).T)
    heading[rows] = np.where(gradient.any(axis=1, keepdims=True), gradient, heading[rows])

    stretched = terrain.times.snap(points.time * np.exp(step))
    stretched = np.where(
        stretched == points.time, terrain.times.snap(points.time, np.sign(step).astype(int)), stretched
    )
    time = np.where(kind == _TIME, stretched, points.time)
    swing = np.where((kind == _TIME) | (landscape.rank == 1), 0, size)[:, None]
    ray = _unit((1 - swing * (kind == _GRADIENT)[:, None]) * _unit(u) + swing * heading)
    ray *= (length * np.sqrt(points.time / time))[:, None]
    climb = heading * np.maximum(length, time**-0.5)[:, None]
    origin, direction = np.where(inside[:, None], 0, points.theta), np.where(inside[:, None], ray, climb)
    return slide(terrain, points, origin, direction @ landscape.basis.T, inside * 1.0, size / 8, time)


@np.errstate(all="ignore")
def descend(
    terrain: Terrain, points: Points, pinned: np.ndarray, rng: np.random.Generator, tolerance: float, turns: int
) -> tuple[Points, list[Points]]:
    """Where each search ends, and the points of the event passed on the way. `pinned` searches keep their time."""
    rank, timeless = terrain.landscape.rank, pinned | (terrain.times.count == 1)
    cycle = [_GRADIENT, _TIME, _GRADIENT, _TIME, _GRADIENT, _RANDOM] if rank > 1 else [_TIME, _TIME, _GRADIENT]
    steps = np.tile([1.0, 0.3, 0.5], (points.size, 1))
    idle, trail = np.zeros(points.size, int), []
    for turn in range(turns if rank else 0):
        patience = np.where(timeless & (rank == 1) & (points.margin >= 0), 2, 9)
        if not len(rows := np.flatnonzero((idle < patience) & ((points.cost > 0) | (points.margin < 0)))):
            break
        old, kind = points.at(rows), np.full(len(rows), cycle[turn % len(cycle)])
        kind[(kind == _TIME) & timeless[rows]] = _GRADIENT
        new = _turn(terrain, old, kind, steps[rows, kind], rng)
        moved = _is_better(new, old)
        steps[rows, kind] = np.clip(
            steps[rows, kind] * np.where(moved, 1.7, np.where(kind == _TIME, -0.5, 0.35)), -1, 1
        )
        points = points.updated(rows, new)
        dearer = new.cost - np.min(points.cost, where=(points.margin >= 0) & points.heeds, initial=np.inf)
        gained = old.cost - new.cost > tolerance * (1 + np.maximum(dearer, 0) / 4)
        idle[rows] = np.where(np.where(old.margin >= 0, gained, new.margin > 0.99 * old.margin), 0, idle[rows] + 1)
        trail.append(new.at((new.margin >= 0) & ((old.margin < 0) | (old.cost - new.cost > 0.25))))
    return points, trail
