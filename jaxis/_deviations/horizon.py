"""Where to stop paths that may never arrive, and how much probability that can lose."""

import math
from typing import NamedTuple

import numpy as np

from jaxis._deviations.search import Survey
from jaxis._deviations.straight_paths import ENDLESS
from jaxis._events import Passage
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._simulation.problem import DEFAULT_MAX_STEPS

_NEGLIGIBLE = 25  # in nats below the probability of the event
_SHORT = 2**14  # a horizon that is simply run to its end


class Horizon(NamedTuple):
    last: int | None  # the step at which undecided paths are stopped; None if the event's own horizon serves
    log_bound: float  # the Chernoff bound on arriving later, summed over time; 0 if it does not converge


def choose_horizon(event: Passage, found: Survey, last: int | None, *, chosen: bool) -> Horizon:
    """Stops where the cost of arriving has risen far above its least. `last` is the user's choice, if `chosen`."""
    time, endless = found.points.time, event.n1 is None
    log_mass = np.log(time) - found.points.cost  # of the arrivals within an octave of each point
    latest = int(np.max(time, where=log_mass > -found.floor - _NEGLIGIBLE, initial=0))
    fades = 0 < latest < ENDLESS // 8
    if not chosen:
        if fades and (endless or (event.looks is None and event.n1 > max(_SHORT, 4 * latest))):  # type: ignore[operator]
            last = 3 * latest + 16
        elif endless:
            typical = int(np.min(found.relevant(0.5).time, initial=ENDLESS)) if found.points.size else 0
            last = min(event.n0 + min(max(DEFAULT_MAX_STEPS, 64 * typical), 2**24), LARGEST_TIME)
    if last is None:
        return Horizon(None, -math.inf)
    if endless and not fades:
        return Horizon(last, 0.0)
    beyond = np.max(log_mass, where=time > last / 2, initial=-found.floor - 2 * _NEGLIGIBLE)
    return Horizon(last, min(float(beyond) + math.log(30), 0.0))
