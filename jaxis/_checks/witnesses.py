"""The sources of evidence on one problem, and which of them are asked about a proposal.

Those that suit the proposal are always asked. If they could not have seen a quarter of the probability go missing, the
others are asked in turn. All of it follows from the problem, the key and the proposal, so a resumed run has the same.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxis._backward.solution import Solution, solve
from jaxis._checks.audit import is_bounded
from jaxis._checks.evidence import BLIND, HEAVY, Evidence, Verdict
from jaxis._checks.exploring import from_exploring
from jaxis._checks.fan import FanPaths
from jaxis._checks.neighbours import Neighbour
from jaxis._checks.particles import from_ensemble, from_noise
from jaxis._cross_entropy.exploring import Explorer
from jaxis._deviations.geometry import Geometry
from jaxis._io.text import from_log
from jaxis._mixtures.ruins import log_ruin_bound
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.pytree import Array, identity
from jaxis._numerics.stream import derive
from jaxis._processes.interface import is_gaussian
from jaxis._proposals.base import Proposal
from jaxis._proposals.doob import DoobTilts
from jaxis._proposals.dynamic import DynamicTilting
from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.interface import own_last, policy_of, weighs_ends
from jaxis._proposals.learned import LearnedTilts
from jaxis._proposals.scores import InScores
from jaxis._simulation.budget import Forecast
from jaxis._simulation.problem import DEFAULT_MAX_STEPS, Plan, Problem
from jaxis._simulation.summary import Summary
from jaxis._splitting.ensemble import FEW_TURNS
from jaxis._splitting.in_noise import Noise, fits_in_scores

_SHARP = 0.25  # the resolution at which no further source is asked
_TIME_SHARE = 0.8  # of a time limit, after which none is
_RUIN_BOUND = "A bound on the weight of every path that is ruined shows that no way in can be missed."
_SOLVED = "The backward equation on the {:,} states that matter gives {}, and the run was compared with that."
_CHERNOFF = "By Chernoff's bound, each point with a large weight that the search of straight paths found is negligible."


class Witnesses:
    """Each source is run on first need, and once. A `neighbour` only saves time."""

    def __init__(self, problem: Problem, key: Array, neighbour: Neighbour | None = None) -> None:
        self.problem, self.key, self.neighbour = problem, key, neighbour or Neighbour()
        self.noise = functools.cache(functools.partial(Noise, problem, derive(key, "noise")))
        self._verdicts: dict[object, Verdict] = {}

    @functools.cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.problem, self.neighbour.boundary, self.neighbour.rate_function)

    @functools.cached_property
    def fan_paths(self) -> FanPaths:
        return FanPaths(self.geometry, derive(self.key, "fan"), self.neighbour.fan)

    @functools.cached_property
    def explorer(self) -> Explorer:
        return Explorer(self.problem, derive(self.key, "explorer"))

    @functools.cached_property
    def solution(self) -> Solution | None:
        return solve(self.problem)

    def has_geometry(self, proposal: Proposal) -> bool:
        """Whether straight paths have anything to say of `proposal`."""
        return self.problem.has_tilts and (weighs_ends(proposal) or isinstance(proposal, DynamicTilting))

    def as_neighbour(self, proposal: Proposal) -> Neighbour:
        if not self.has_geometry(proposal):
            return Neighbour.of(None, proposal)
        return Neighbour.of(self.geometry, proposal)._replace(fan=self.fan_paths.used)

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

    def verdict(
        self, plan: Plan, seen: Summary | Forecast, *, by_paths: bool = False, briefly: bool = False
    ) -> Verdict:
        """On a plan whose own paths have given `seen`; `briefly`, from the first source that has any evidence.

        A bound on the weights will not do if it must be `by_paths`.
        """
        if isinstance(plan.proposal, DoobTilts) and (solved := self.solution) is not None:
            proof = _SOLVED.format(solved.tilts.states, from_log(solved.log_probability, 5))
            return Verdict(proof=proof, log_exact=solved.log_probability)
        typical = seen.typical if seen.log_mean > -math.inf else -math.inf  # with no hit, no weight is known as light
        may_be_bounded = self._is_fixed(plan) and self.problem.asked_last is None and not by_paths
        if may_be_bounded and log_ruin_bound(self.geometry, plan) < typical + HEAVY:
            return Verdict(proof=_RUIN_BOUND)
        if (name := (identity(plan.proposal), plan.last)) in self._verdicts:
            return self._verdicts[name]
        verdict = self._ask(plan, seen.log_mean, typical, briefly)
        if not briefly or verdict.resolution(seen.log_mean) <= _SHARP:  # else it is asked again in full, if it runs
            self._verdicts[name] = verdict
        return verdict

    def _is_fixed(self, plan: Plan) -> bool:
        return self.has_geometry(plan.proposal) and weighs_ends(plan.proposal)

    def _ask(self, plan: Plan, log_mean: float, typical: float, briefly: bool) -> Verdict:
        # Where the first sources are by far the best, the others are worth their cost only as a last hope.
        verdict, enough = Verdict(), BLIND if isinstance(plan.proposal, InScores | SplittingInTime) else _SHARP
        for source in self._sources(plan, log_mean):
            verdict = Verdict((*verdict.evidence, *source()))
            if briefly or log_mean == -math.inf or self.problem.clock.spent(_TIME_SHARE):
                enough = 1.0
            if verdict.evidence and verdict.resolution(log_mean) <= enough:
                break
            if verdict.evidence and self._is_fixed(plan) and is_bounded(self.geometry, plan.proposal, typical):
                return verdict._replace(proof=_CHERNOFF)
        return verdict

    def _sources(self, plan: Plan, log_mean: float) -> Iterator[Callable[[], list[Evidence]]]:
        """The first suits the proposal, and each of the others is asked only if those before it saw too little."""
        problem, proposal = self.problem, plan.proposal
        geometry = self.geometry if self.has_geometry(proposal) else None
        ladder = functools.cache(functools.partial(self._ladder, plan, log_mean))
        in_noise = lambda: from_noise(self.noise(plan.last), geometry, plan)
        exploring = lambda: [from_exploring(problem, geometry, plan, ladder(), derive(self.key, "exploring"))]

        def in_time() -> list[Evidence]:
            rides = None if isinstance(proposal, SplittingInTime) else ladder()
            if rides is not None and problem.turns(rides.leap, plan.last) <= FEW_TURNS:
                return []
            return [from_ensemble(problem, geometry, plan, rides, derive(self.key, "ensemble"), log_mean)]

        if self._is_fixed(plan) and plan.last is None and self.geometry.horizon.last is None:
            yield lambda: [*filter(None, [self.fan_paths.evidence(proposal, log_mean)])]
        is_one_normal_step = is_gaussian(problem.model) and problem.rule.once and weighs_ends(proposal)
        if isinstance(proposal, InScores) or is_one_normal_step:
            yield from (in_noise,) if problem.is_external else (in_noise, exploring, in_time)
            return
        if isinstance(proposal, SplittingInTime):  # another ensemble would share its blind spots, such as one big step
            yield lambda: in_time() + (in_noise if fits_in_scores(problem, plan.last) else exploring)()
            return
        if policy_of(proposal) is not None:
            yield lambda: exploring() + in_time()
        else:
            yield from (exploring, in_time)
        if fits_in_scores(problem, plan.last):
            yield in_noise

    def _ladder(self, plan: Plan, log_mean: float) -> LearnedTilts:
        """That of the proposal, if it has one. Else some rungs follow the ways in that the search found."""
        if (tilts := policy_of(plan.proposal)) is not None:
            return tilts
        key = derive(self.key, "ladder")
        explorer = Explorer(self.problem, key, leap=1) if isinstance(plan.proposal, DynamicTilting) else self.explorer
        if self.has_geometry(plan.proposal):
            explorer = explorer.following(self.geometry.hints(log_mean if log_mean > -math.inf else None))
        return explorer.untrained(plan.last, key)
