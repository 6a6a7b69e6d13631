"""Many independent local searches for the cheapest ways into an event.

Each solves: minimise the cost n φ(μ) over the tilt θ and the time n, subject to margin(nμ, n) ≥ 0, where μ = ∇ψ(θ).
Since ∇φ(μ) = θ, at a solution θ is parallel to the gradient of the margin. A turn therefore rotates θ towards that
gradient, or at random, or changes the time, and then slides along the new ray to the boundary. A point outside the
event climbs the margin instead. Gradients are wide finite differences, which see past kinks and steps.
"""

import numpy as np

from jaxis._deviations.straight_paths import Points, StraightPaths
from jaxis._numerics.blocks import normalised

_GRADIENT, _RANDOM, _TIME = range(3)  # the kinds of move
_FIRST_STEPS = (1.0, 0.3, 0.5)  # relative sizes, by kind
# A step grows after a success and shrinks after a failure; a failed move in time is then tried the other way.
_AFTER_SUCCESS, _AFTER_FAILURE, _AFTER_FAILURE_IN_TIME = 1.7, 0.35, -0.5
_PATIENCE = 9  # turns without progress that end a search: enough to try every kind of move
_PATIENCE_ON_A_LINE = 2  # in one dimension at a fixed time, only the slide can help
_TRAIL_GAP = 0.25  # in cost, between points that are worth keeping apart
_OVERSHOOT = 0.02  # of a secant step, so that it errs towards the event
_LONGEST_SECANT = 1e3  # in units of the last step; beyond it the margin is too flat to extrapolate


def _is_better(new: Points, old: Points) -> np.ndarray:
    """Inside the event, cheaper and still inside; outside it, nearer."""
    return np.where(old.margin >= 0, (new.margin >= 0) & (new.cost < old.cost), new.margin > old.margin)


def _without_secant(t: np.ndarray, low: np.ndarray, high: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """Bisects the bracket, or moves by `probe` to find the end that it lacks."""
    backwards = np.maximum(high - probe, high / 4)
    return np.where(np.isnan(low), backwards, np.where(high < np.inf, (low + high) / 2, t + probe))


@np.errstate(all="ignore")
def slide(
    lines: StraightPaths, best: Points, origin: np.ndarray, direction: np.ndarray, t: np.ndarray, probe: np.ndarray,
    time: np.ndarray, trials: int = 5, tolerance: float = 0.0,
) -> Points:  # fmt: skip
    """Seeks the least t ≥ 0 with θ = origin + t direction in the event, and returns `best` improved by what it met.

    It takes secant steps on the margin from the given `t`, within a bracket: `low` falls short of the event, and
    `high` is inside it, beyond the peak of the margin or outside Θ. It ends early once every search has entered, and
    its secant puts the boundary within `tolerance` times t of `high`.
    """
    low, low_margin = np.full(best.size, np.nan), np.full(best.size, -np.inf)
    high = np.full(best.size, np.inf)
    entered = np.zeros(best.size, bool)
    last_t = last_margin = np.full(best.size, np.nan)
    for _ in range(trials):
        found = lines.visit(origin + t[:, None] * direction, time, best.constrained)
        better = _is_better(found, best)
        best = best.updated(better, found.at(better))

        margin = found.margin
        entered |= margin >= 0
        short = (margin < 0) & (found.cost < np.inf) & (entered | (margin >= low_margin))
        low, low_margin = np.where(short, t, low), np.where(short, margin, low_margin)
        high = np.where(short, high, t)

        move = -margin * (t - last_t) / (margin - last_margin)
        if np.all(entered & (np.abs(t + move - high) < tolerance * t)):
            break
        secant = t + move + _OVERSHOOT * np.abs(move) + 1e-14 * t
        usable = (secant > np.nan_to_num(low)) & (secant < high) & (np.abs(move) < _LONGEST_SECANT * np.abs(t - last_t))
        last_t, last_margin = t, margin
        t = np.where(usable, secant, _without_secant(t, low, high, probe))
        probe = 4 * probe
    return best


def _headings(
    lines: StraightPaths, points: Points, kind: np.ndarray, size: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Unit vectors in u: the gradient of the margin where the move needs it and it is not 0, and else random."""
    rate_function = lines.rate_function
    headings = normalised(rng.normal(size=(points.size, rate_function.rank)))
    rotates, climbs = (kind == _GRADIENT) & (rate_function.rank > 1), (kind != _RANDOM) & ~(points.margin >= 0)
    rows = np.flatnonzero(rotates | climbs)
    # The width of the difference is a random share of the point's distance from the mean, in standard deviations.
    offset = np.linalg.norm((points.mean[rows] - rate_function.mean) @ rate_function.basis, axis=1) * np.sqrt(
        points.time[rows]
    )
    width = np.maximum(offset, 1) * size[rows] * 10 ** rng.uniform(-2.5, 0, len(rows))
    ahead, behind = lines.neighbours(points.at(rows), width)
    gradient = normalised((ahead - behind).T)
    headings[rows] = np.where(gradient.any(axis=1, keepdims=True), gradient, headings[rows])
    return headings


def _stretched(lines: StraightPaths, time: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The look nearest to time · exp(step), and at least one look away."""
    nearest = lines.times.snap(time * np.exp(step))
    return np.where(nearest == time, lines.times.snap(time, np.sign(step).astype(int)), nearest)


def _turn(lines: StraightPaths, points: Points, kind: np.ndarray, step: np.ndarray, rng: np.random.Generator) -> Points:
    """One move of each `kind`, of the relative size `step`, whose sign is the direction of a move in time."""
    rate_function = lines.rate_function
    inside, size = points.margin >= 0, np.abs(step)
    u = points.theta @ rate_function.axes
    length = np.linalg.norm(u, axis=1)
    heading = _headings(lines, points, kind, size, rng)
    time = np.where(kind == _TIME, _stretched(lines, points.time, step), points.time)

    # Inside: a ray from 0, rotated towards the heading, on which t = 1 has about the present cost n|u|²/2.
    swing = np.where((kind == _TIME) | (rate_function.rank == 1), 0, size)[:, None]
    kept = np.where((kind == _GRADIENT)[:, None], 1 - swing, 1)
    ray = normalised(kept * normalised(u) + swing * heading) * (length * np.sqrt(points.time / time))[:, None]
    # Outside: a line from the point itself, along the heading.
    climb = heading * np.maximum(length, time**-0.5)[:, None]

    origin = np.where(inside[:, None], 0, points.theta)
    direction = np.where(inside[:, None], ray, climb) @ rate_function.basis.T
    return slide(lines, points, origin, direction, np.where(inside, 1.0, 0.0), size / 8, time)


def _adapted(step: np.ndarray, kind: np.ndarray, succeeded: np.ndarray) -> np.ndarray:
    after_failure = np.where(kind == _TIME, _AFTER_FAILURE_IN_TIME, _AFTER_FAILURE)
    return np.clip(step * np.where(succeeded, _AFTER_SUCCESS, after_failure), -1, 1)


def _progressed(old: Points, new: Points, everyone: Points, tolerance: float) -> np.ndarray:
    """Inside, a gain of `tolerance`, or more for a point far dearer than the cheapest; outside, 1% of the way in."""
    least = np.min(everyone.cost, where=(everyone.margin >= 0) & everyone.constrained, initial=np.inf)
    gained = old.cost - new.cost > tolerance * (1 + np.maximum(new.cost - least, 0) / 4)
    return np.where(old.margin >= 0, gained, new.margin > 0.99 * old.margin)


@np.errstate(all="ignore")
def descend(
    lines: StraightPaths, points: Points, pinned: np.ndarray, rng: np.random.Generator, tolerance: float, turns: int
) -> tuple[Points, list[Points]]:
    """Where each search ends, and the points of the event passed on the way. `pinned` searches keep their time."""
    rank = lines.rate_function.rank
    fixed_time = pinned | (lines.times.count == 1)
    cycle = [_GRADIENT, _TIME, _GRADIENT, _TIME, _GRADIENT, _RANDOM] if rank > 1 else [_TIME, _TIME, _GRADIENT]
    steps = np.tile(_FIRST_STEPS, (points.size, 1))
    idle = np.zeros(points.size, int)
    trail = []
    for turn in range(turns if rank else 0):
        patience = np.where(fixed_time & (rank == 1) & (points.margin >= 0), _PATIENCE_ON_A_LINE, _PATIENCE)
        rows = np.flatnonzero((idle < patience) & ((points.cost > 0) | (points.margin < 0)))
        if not len(rows):
            break
        kind = np.full(len(rows), cycle[turn % len(cycle)])
        kind[(kind == _TIME) & fixed_time[rows]] = _GRADIENT

        old = points.at(rows)
        new = _turn(lines, old, kind, steps[rows, kind], rng)
        points = points.updated(rows, new)

        steps[rows, kind] = _adapted(steps[rows, kind], kind, _is_better(new, old))
        idle[rows] = np.where(_progressed(old, new, points, tolerance), 0, idle[rows] + 1)
        trail.append(new.at((new.margin >= 0) & ((old.margin < 0) | (old.cost - new.cost > _TRAIL_GAP))))
    return points, trail
