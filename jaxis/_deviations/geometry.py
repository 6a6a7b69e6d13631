"""A problem as straight paths see it: one source of proposals, and of evidence against them."""

import functools
import math

import numpy as np

from jaxis._deviations.carrying import Boundary, Carried, boundary_of, carried
from jaxis._deviations.horizon import Horizon, choose_horizon
from jaxis._deviations.lundberg import on_level_zero
from jaxis._deviations.rate_function import RateFunction
from jaxis._deviations.search import Survey, survey
from jaxis._deviations.straight_paths import StraightPaths
from jaxis._events import Passage
from jaxis._laws.base import Model
from jaxis._laws.checks import require_tilts
from jaxis._numerics.blocks import log_sum_exp
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import FiniteMixture
from jaxis._proposals.interface import atoms_of, stand_in
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.running import Runner

_LATEST = 2**20  # the last step is put back no further
_TRIAL_PATHS = 4080
_UNSEEN = math.log(3 / _TRIAL_PATHS)  # the share that may arrive after the latest of them, by the rule of three
_EVEN = 3.0  # the log of max r / min r, below which the sample itself sees every weight that r makes
_HINTED = 10.0  # nats by which a straight path may be dearer than the event, and still be worth exploring


class Geometry:
    """Searches the event on first need, unless the boundary of a `neighbour` can be carried over to it."""

    def __init__(self, problem: Problem, neighbour: Boundary | None = None, known: RateFunction | None = None) -> None:
        """A `known` rate function is used if it is this model's."""
        problem.require_traceable("A search of straight paths")
        self._neighbour = neighbour
        self.problem, self.model, self.event, self.rule = problem, problem.model, problem.event, problem.rule
        self.is_iid, self.path_cost = problem.is_iid, problem.fixed_cost
        self.rate_function = known if known is not None and known.is_of(self.model) else RateFunction(self.model)
        self.lines = StraightPaths(self.rate_function, self.event, self.rule)

    @classmethod
    def of(cls, model: Model, event: Passage, name: str) -> "Geometry":
        """For the public function `name`, which refuses a model without tilts."""
        return cls(Problem(require_tilts(model, name), event))

    @functools.cached_property
    def _carried(self) -> Carried | None:
        return None if self._neighbour is None else carried(self.lines, self._neighbour)

    @functools.cached_property
    def survey(self) -> Survey:
        return self._search() if self._carried is None else self._carried.survey

    def _search(self) -> Survey:
        self.rate_function.check_time = self.problem.clock.watch("the search of the event")
        try:
            return survey(self.lines)
        finally:
            self.rate_function.check_time = lambda: None

    @property
    def is_carried(self) -> bool:
        return self._carried is not None and self.survey is self._carried.survey

    @property
    def stretch(self) -> float:
        """The length of the cheap tilts, in u, against theirs in `boundary`."""
        return 1.0 if self._carried is None else self._carried.boundary.stretch

    def search_afresh(self) -> bool:
        """Replaces a survey that was carried over by a search of this event itself. False if it already is one."""
        if was_carried := self.is_carried:
            self.survey = self._search()
        return was_carried

    @functools.cached_property
    def boundary(self) -> Boundary | None:
        """For the next neighbour. It depends on no key, so a sweep that is resumed hands on the same."""
        return boundary_of(self.lines, self.survey) if self._carried is None else self._carried.boundary

    def has_even_r(self, proposal: Proposal) -> bool:
        """Whether r is known to vary by only a small factor from state to state, under each of the fixed tilts."""
        if self.is_iid:
            return True
        mixture = atoms_of(stand_in(proposal))
        return mixture is not None and bool(np.max(self.log_r_ranges(mixture)) < _EVEN)

    def log_r_ranges(self, mixture: FiniteMixture) -> np.ndarray | float:
        """For each atom, or for all, a bound on log r(X_0) - log r(X_n)."""
        return 0.0 if self.is_iid else self.problem.driver(mixture).log_r_ranges()

    def hints(self, log_probability: float | None) -> np.ndarray:
        """Tilts, cheapest first, with which exploring paths can follow the ways in that the search found.

        The floor is no guide to which ways matter, since a straight path may make a fraction of a rare jump. And a
        push on a draw is linear in neither θ nor μ, but between the two: so a hint is midway from θ to Σ⁻¹(μ - μ₀).
        """
        rate_function, minima = self.rate_function, self.survey.minima
        ways = minima.at(minima.cost < max(self.survey.floor, -(log_probability or 0)) + _HINTED)
        return (ways.theta + (ways.mean - rate_function.mean) @ rate_function.basis @ rate_function.basis.T) / 2

    @functools.cached_property
    def horizon(self) -> Horizon:
        """Straight paths know nothing of the start or of r, which may delay an arrival, as a dormant state does.

        So for dependent steps the last step is put back until paths under the cheapest tilt have stopped arriving.
        Arrivals are taken to fall geometrically from then on.
        """
        problem, chosen = self.problem, self.problem.max_steps is not None
        horizon = choose_horizon(self.event, self.survey, problem.asked_last, chosen=chosen)
        if chosen or self.is_iid or horizon.last is None or horizon.log_bound == 0:
            return horizon
        cheapest = on_level_zero(self.lines, self.survey.relevant(0).at(slice(1)))
        tilt = FiniteMixture(cheapest.theta.reshape(-1, *self.model.shape), [0.0])
        last = horizon.last
        while True:
            ends = problem.runner(Plan(tilt, last)).batch(np.zeros(2, np.uint32), 0, _TRIAL_PATHS)
            hit = ends.position.status == HIT
            if 2 * (latest := int(ends.position.time.max(where=hit, initial=1))) <= last or last >= _LATEST:
                break
            last *= 2
        if last >= (self.event.n1 or np.inf):
            return Horizon(None, -np.inf)
        log_late = float(log_sum_exp(ends.log_weight[hit])) - math.log(_TRIAL_PATHS) + _UNSEEN * last / latest
        return Horizon(last, max(horizon.log_bound, log_late))

    def runner(self, proposal: Proposal) -> Runner:
        """For pilots, in float64."""
        return self.problem.runner(Plan(proposal, self.horizon.last))
