"""What one call learns of its problem, each part at most once and only if it is needed."""

import functools
import math

import numpy as np

from jaxis._checks.audit import HEAVY, is_bounded
from jaxis._checks.fan import FanPaths
from jaxis._checks.opinion import Opinion, opinion_of_fan, second_opinion
from jaxis._cross_entropy.exploring import Explorer, batch_size
from jaxis._cross_entropy.training import Trained, train
from jaxis._deviations.geometry import Geometry
from jaxis._mixtures.ruins import has_light_weights, is_long_ruin, log_ruin_bound
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.pytree import Array, identity
from jaxis._numerics.stream import derive
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import own_last, policy_of, weighs_ends
from jaxis._proposals.learned import LearnedTilts
from jaxis._sampling.neighbours import Neighbour
from jaxis._simulation.budget import FIRST_ROUND, SHORT_ROUND, USUAL_ERROR, Budget, Forecast
from jaxis._simulation.problem import DEFAULT_MAX_STEPS, Plan, Problem
from jaxis._simulation.summary import Summary

_WITNESS_SHARE = 0.75  # of the paths that explore, when learned tilts are their own witness
_DEEPEST = math.log(1e-30)  # the reach of the ladder, beyond which training is a long climb
_LONGEST = 2048  # turns of a path, beyond which training only for an opinion would take a minute


class Study:
    def __init__(self, problem: Problem, key: Array, neighbour: Neighbour | None = None) -> None:
        self.problem, self.key, self.neighbour = problem, key, neighbour or Neighbour()
        self.budget = Budget(USUAL_ERROR)  # of the run that any training is for
        self.progress: bool | None = False
        self.log_least = -math.inf  # the best lower bound on the log probability that any pilot has given
        self._trained: Trained | None = None
        self._hints = np.zeros((0, 0))
        self._opinions: dict[object, Opinion] = {}
        self._light_opinions: dict[object, Opinion | None] = {}

    def as_neighbour(self, proposal: Proposal) -> Neighbour:
        if not self.has_geometry(proposal):
            return Neighbour.of(None, proposal)
        return Neighbour.of(self.geometry, proposal)._replace(fan=self.fan_paths.used)

    @functools.cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.problem, self.neighbour.boundary, self.neighbour.rate_function)

    @functools.cached_property
    def fan_paths(self) -> FanPaths:
        return FanPaths(self.geometry, derive(self.key, "fan"), self.neighbour.fan)

    @functools.cached_property
    def explorer(self) -> Explorer:
        return Explorer(self.problem, derive(self.key, "explorer"), thetas=lambda: self._hints)

    def follow(self, thetas: np.ndarray) -> None:
        """From now on some exploring paths follow these fixed tilts, one to a row."""
        self._hints = thetas

    def explorer_for(self, tilts: LearnedTilts) -> Explorer:
        """One whose turns are those of `tilts`."""
        same = tilts.leap == self.explorer.leap
        return self.explorer if same else Explorer(self.problem, derive(self.key, "explorer"), tilts.leap)

    def has_geometry(self, proposal: Proposal) -> bool:
        """Whether straight paths have anything to say of `proposal`."""
        return self.problem.has_tilts and policy_of(proposal) is None

    def last_for(self, proposal: Proposal) -> int | None:
        """The step at which to stop the undecided paths of a given proposal."""
        problem, event = self.problem, self.problem.event
        if problem.max_steps is not None:
            return problem.asked_last
        if self.has_geometry(proposal):
            return self.geometry.horizon.last
        if event.looks is None and event.n0 <= own_last(proposal) < (event.n1 or np.inf):
            return own_last(proposal)
        return min(event.n0 - 1 + DEFAULT_MAX_STEPS, LARGEST_TIME) if event.n1 is None else None

    def fixed_tilts_suffice(self, plan: Plan, typical: float) -> bool:
        """Whether exploring paths could show nothing that the geometry does not. That is so in two cases.

        - Independent normal steps with one look. The event and the weight depend on S_n alone, S_n is normal under
          every tilt, and every value of it is the mean of some tilt. So each way in is the end of a straight path.
        - A ruin in which no weight can be heavy, beside the `typical` log weight. An opinion looks only at heavy ones.
        """
        problem = self.problem
        if not (self.has_geometry(plan.proposal) and weighs_ends(plan.proposal)):
            return False
        if is_gaussian(problem.model) and problem.rule.once:
            return True
        return log_ruin_bound(self.geometry, plan) < typical + HEAVY

    def first_round(self, plan: Plan) -> int:
        is_long = self.has_geometry(plan.proposal) and is_long_ruin(self.geometry, plan)
        return SHORT_ROUND if is_long else FIRST_ROUND

    def paths_needed(self, plan: Plan, seen: Summary) -> float:
        """Before a run that has given `seen` may stop on its precision."""
        needed = self.opinion(plan, seen).paths_needed(seen) if seen.hits else 0.0
        if self.first_round(plan) < FIRST_ROUND and not has_light_weights(self.geometry, plan, seen.log_mean):
            return max(needed, FIRST_ROUND)
        return needed

    def trained(self) -> Trained:
        """Learned tilts for a run of `budget`, from those of the neighbour if they can drive this problem."""
        if self._trained is None:
            tilts = self.neighbour.tilts
            start = tilts if tilts is not None and tilts.is_shaped_like(self.explorer.blank) else None
            key = derive(derive(self.key, "design"), "train")
            self._trained = train(
                self.explorer, key, self.budget, start=start, progress=self.progress, log_least=self.log_least
            )
            self.log_least = self._trained.log_least
        return self._trained

    def opinion(self, plan: Plan, seen: Summary | Forecast, *, thorough: bool = False) -> Opinion:
        """The second opinion on a plan whose own paths have given `seen`.

        Unless it must be `thorough`, it comes from a fan of fixed tilts where one serves, and is empty where they
        suffice.
        """
        name = identity(plan.proposal), plan.last
        if not thorough and name not in self._light_opinions:
            self._light_opinions[name] = self._light_opinion(plan, seen)
        if not thorough and (light := self._light_opinions[name]) is not None:
            return light
        if name not in self._opinions:
            self._opinions[name] = self._thorough_opinion(plan, seen)
        return self._opinions[name]

    def opinion_of_trained(self, plan: Plan) -> Opinion:
        """On fixed tilts, from the paths of the trained policy."""
        name = "trained", identity(plan.proposal), plan.last
        if name not in self._opinions:
            trained = self.trained()
            self._opinions[name] = self._opinion_from(trained.tilts, trained.plan.last, plan)
        return self._opinions[name]

    def add_trained_opinion(self, plan: Plan, seen: Forecast) -> None:
        """From now on the opinion on these fixed tilts includes that of the trained policy."""
        name = identity(plan.proposal), plan.last
        self._opinions[name] = self.opinion(plan, seen, thorough=True).joined(self.opinion_of_trained(plan))
        self._light_opinions[name] = None

    def _thorough_opinion(self, plan: Plan, seen: Summary | Forecast) -> Opinion:
        """From the ladder; and from trained paths too, if neither the ladder nor a bound can vouch for fixed tilts."""
        opinion = self._opinion_from(self._witness(plan), plan.last, plan)
        in_doubt = (
            self.has_geometry(plan.proposal)
            and weighs_ends(plan.proposal)
            and seen.log_mean > _DEEPEST
            and self.problem.turns(self.explorer.leap, plan.last) <= _LONGEST
            and opinion.is_blind(seen.log_mean)
            and not is_bounded(self.geometry, plan.proposal, seen.typical)
        )
        if in_doubt and self.trained().expected is not None:
            return opinion.joined(self.opinion_of_trained(plan))
        return opinion

    def _light_opinion(self, plan: Plan, seen: Summary | Forecast) -> Opinion | None:
        if not (self.has_geometry(plan.proposal) and weighs_ends(plan.proposal)):
            return None
        runs_to_the_end = plan.last is None and self.geometry.horizon.last is None
        if runs_to_the_end and (ends := self.fan_paths.ends(seen.log_mean)) is not None:
            return opinion_of_fan(self.geometry, plan.proposal, ends)
        typical = seen.typical if seen.log_mean > -np.inf else -np.inf  # without a hit, no weight is known to be light
        return Opinion() if self.fixed_tilts_suffice(plan, typical) else None

    def _witness(self, plan: Plan) -> LearnedTilts:
        proposal, key = plan.proposal, derive(self.key, "ladder")
        if (tilts := policy_of(proposal)) is not None:
            return tilts.exploring(max(_WITNESS_SHARE, float(tilts.share)))
        explorer = self.explorer if weighs_ends(proposal) else Explorer(self.problem, key, leap=1)
        return explorer.untrained(plan.last, key)

    def _opinion_from(self, witness: LearnedTilts, last: int | None, plan: Plan) -> Opinion:
        """On `plan`, from paths of `witness` that stop at `last`."""
        geometry = self.geometry if self.has_geometry(plan.proposal) else None
        count = batch_size(self.problem, witness, last)
        return second_opinion(self.problem, geometry, plan, Plan(witness, last), derive(self.key, "opinion"), count)
