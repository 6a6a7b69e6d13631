"""A problem as straight paths see it: one source of proposals, and of evidence against them."""

import functools

from jaxis._design.horizon import Horizon, choose_horizon
from jaxis._design.landscape import Landscape
from jaxis._design.search import Survey, survey
from jaxis._design.terrain import Terrain
from jaxis._events import Passage
from jaxis._models.base import Model
from jaxis._models.checks import require_tilts
from jaxis._proposals.base import Proposal
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.running import Runner


class Geometry:
    """Searches the event on first need. The search depends on no key."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.event, self.rule = problem, problem.model, problem.event, problem.rule
        self.is_iid, self.path_cost = problem.is_iid, problem.fixed_cost
        self.landscape = Landscape(self.model)
        self.terrain = Terrain(self.landscape, self.event, self.rule)

    @classmethod
    def of(cls, model: Model, event: Passage, name: str) -> "Geometry":
        """For the public function `name`, which refuses a model without tilts."""
        return cls(Problem(require_tilts(model, name), event))

    @functools.cached_property
    def survey(self) -> Survey:
        self.landscape.check_time = self.problem.clock.watch("the search of the event")
        try:
            return survey(self.terrain)
        finally:
            self.landscape.check_time = lambda: None

    @functools.cached_property
    def horizon(self) -> Horizon:
        problem = self.problem
        return choose_horizon(self.event, self.survey, problem.asked_last, chosen=problem.max_steps is not None)

    def runner(self, proposal: Proposal) -> Runner:
        """For pilots, in float64."""
        return self.problem.runner(Plan(proposal, self.horizon.last))
