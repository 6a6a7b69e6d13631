"""The probability of an event by the backward equation, and the tilts that it gives, where the states are few enough.

The states are taken in ever larger balls about the start. The chance of leaving a ball bounds what it leaves out, as in
the finite state projection of Munsky and Khammash (2006), so a chain with infinitely many states may still have few.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxis._backward.states import Chain, States
from jaxis._draws.draw import NEVER
from jaxis._draws.outcomes import NotFinite
from jaxis._numerics.precision import using
from jaxis._processes.interface import is_continuous, reads_the_step
from jaxis._proposals.doob import REACHED, ROOT, DoobTilts, Grid, form_of_step
from jaxis._simulation.problem import DEFAULT_MAX_STEPS, WIDE, Problem
from jaxis._simulation.rule import reads_the_time

_LEFT_OUT = 1e-5  # of the probability, at most
_BALLS = (2**7, 2**9, 2**11, 2**13, 2**15)  # states
_MOST_CODES = 64  # outcomes that states have, since a step reads h for each
_MOST_ENTRIES = 2**18  # of h, which a checkpoint stores
_LEAST = 1e-280  # probability, so that the states that matter do not underflow
_MOST_STEPS = 4 * DEFAULT_MAX_STEPS  # of a path within a horizon; what that leaves out shows against the solution
_REAL_UNITS = 2**12  # in a horizon
# Points of h in a doubling of the time left. A wait is only roughly tilted, so more gain nothing in real time.
_PER_OCTAVE = (128, 16)
# From any state a path that hits is longer than e times its mean with a chance below 1 / e, so this many times the
# largest mean leaves out exp(-20).
_LONGEST = 20 * math.e


class Solution(NamedTuple):
    log_probability: float
    tilts: DoobTilts


def _reads_the_time(problem: Problem) -> bool:
    """Whether anything but its horizon depends on that."""
    if is_continuous(problem.given[0]):
        return problem.timing.reads_the_time
    event, model = problem.event, problem.model
    return event.n0 > 1 or event.n1 == 1 or bool(event.looks) or reads_the_step(model) or reads_the_time(event, model)


def _grid(problem: Problem, states: int, in_real_time: bool) -> Grid:
    """The finest that the table has room for."""
    steps = problem.event.n1 and problem.event.n1 - (not problem.recipe().draws_start)
    if not (horizon := problem.timing.until if in_real_time else steps):
        return Grid()
    grid = Grid(horizon, horizon / _REAL_UNITS if in_real_time else 1, _PER_OCTAVE[in_real_time])
    while grid.per_octave > 1 and len(grid.points()) * states > _MOST_ENTRIES:
        grid = grid._replace(per_octave=grid.per_octave // 2)
    return grid


def _solved(problem: Problem, chain: Chain, *, in_real_time: bool, timed: bool) -> tuple[np.ndarray, Grid, int] | None:
    """The two chances by the points of a grid and by state, that grid, and the step at which to stop paths."""
    from jaxis._backward import equation  # SciPy's sparse solvers are slow to import

    if timed:
        return equation.by_layers(chain)[None], Grid(), 0 if problem.event.n1 else len(chain.widths)
    if (grid := _grid(problem, chain.rates.shape[1], in_real_time)).horizon:
        h = equation.with_horizon(chain, grid, in_real_time=in_real_time)
        return None if h is None else (h, grid, 0 if (problem.event.n1 or math.inf) <= _MOST_STEPS else _MOST_STEPS)
    if (found := equation.without_horizon(chain)) is None or not np.all(np.abs(found[1]) < DEFAULT_MAX_STEPS):
        return None
    return found[0][None], grid, math.ceil(_LONGEST * found[1].max())


def _in_a_ball(problem: Problem, form: int, *, in_real_time: bool, timed: bool) -> Solution | None:
    states = States(problem, in_real_time=in_real_time, timed=timed)
    for most in _BALLS:
        if len((chain := states.within(most)).codes) > _MOST_CODES:
            break
        if np.any(chain.following == REACHED):
            if (found := _solved(problem, chain, in_real_time=in_real_time, timed=timed)) is None:
                break
            h, grid, last = found
            inside, beyond = chain.rates[:, ROOT] @ h[-1, chain.following[:, ROOT]]
            if inside > _LEAST and beyond < _LEFT_OUT * inside:
                log_h = np.log(h[..., 0], where=h[..., 0] > 0, out=np.full(h.shape[:-1], NEVER))
                tilts = DoobTilts(problem.model.shape, form, *chain[:3], log_h, grid._asdict(), last)
                return Solution(math.log(inside), tilts)
        if states.is_finished or problem.clock.spent():
            break
    return None


def solve(problem: Problem) -> Solution | None:
    """None unless there are few enough states that matter."""
    if problem.max_steps is not None or problem.is_external or problem.timing.usual_steps >= DEFAULT_MAX_STEPS:
        return None
    with using(WIDE):
        if not (form := form_of_step(problem.model, problem.recipe())):
            return None
        in_real_time, timed = is_continuous(problem.given[0]), _reads_the_time(problem)
    try:
        return None if in_real_time and timed else _in_a_ball(problem, form, in_real_time=in_real_time, timed=timed)
    except NotFinite:
        return None
