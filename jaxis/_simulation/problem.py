"""A model and an event, with all that a run needs of them. Nothing here searches the event."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxis._continuous.lowering import lower
from jaxis._draws.recipes import ANY_LEAP, Recipe
from jaxis._errors import JaxisError
from jaxis._events import Passage, check_event
from jaxis._laws.base import Law, Model
from jaxis._laws.checks import check_model
from jaxis._laws.tilt import Tilt
from jaxis._numerics.arguments import LARGEST_TIME, whole
from jaxis._numerics.compiling import make_room
from jaxis._numerics.precision import cast, read_dtype, under_trace, using
from jaxis._numerics.pytree import identity
from jaxis._processes.interface import has_tilts, is_gaussian, observed_form, recipe_of
from jaxis._proposals.base import Driver, Proposal, StepDriver
from jaxis._proposals.finite import ATOMS_ON_ACCELERATOR, AtomDriver
from jaxis._proposals.in_time import SplittingInTime, Tries
from jaxis._proposals.interface import check_suits, end_driver, ratio_cost, step_driver, turn_cost, weighs_ends
from jaxis._proposals.learned import LearnedTilts
from jaxis._proposals.scores import InScores, ScoreMixture, SplittingInScores
from jaxis._simulation import layout
from jaxis._simulation.approach import Approach, follow
from jaxis._simulation.clock import Clock
from jaxis._simulation.family_runner import FamilyRunner
from jaxis._simulation.rule import Rule
from jaxis._simulation.runner import LONGEST_CALL, QueueRunner
from jaxis._simulation.running import Runner
from jaxis._simulation.score_path import ScorePath, scores_in_a_turn
from jaxis._simulation.score_runners import ChainRunner, MixtureRunner
from jaxis._simulation.score_walker import ScoreWalker
from jaxis._simulation.stride_runner import StrideRunner
from jaxis._simulation.validation import check_custom
from jaxis._tracing.external import Ledger

DEFAULT_MAX_STEPS = 2**16
WIDE = np.dtype(np.float64)
_WORTH_A_LEAP = 8  # steps between looks, about what one draw of their sum costs
_LEAP, _NORMAL_LEAP = 12, 2  # steps that cost as much as a leap of fixed tilts: by rejection, and by one normal draw
_PARTICLE_LANES, _WIDE_TURN = (4088, 2040), 250  # many hide the host's part of a short stride, unless a turn is dear
# How much sooner than two cores an accelerator ends a path. It is a guess, from the ratio of their memory bandwidths;
# it decides only how much design on the host a run repays, and never the answer.
_ACCELERATOR_SPEEDUP = 50


class Plan(NamedTuple):
    """How a problem is to be run."""

    proposal: Proposal
    last: int | None  # the step at which undecided paths are stopped; None if the event's own horizon serves
    dtype: np.dtype = WIDE


def read_max_steps(event: Passage, max_steps: Any) -> int | None:
    """The step at which undecided paths are stopped, or None if the event's own horizon comes first."""
    if max_steps is None:
        return None
    last = whole("max_steps", max_steps, event.n0, LARGEST_TIME)
    if event.looks is not None:
        last = max(look for look in event.looks if look <= last)
    return None if event.n1 is not None and last >= event.n1 else last


def leap_for(event: Passage, recipe: Recipe) -> int:
    """The most steps in a turn of learned tilts: 1, unless the looks are far apart and the steps independent."""
    if event.n1 is None:
        return 1
    looks = len(event.looks or range(event.n0, event.n1 + 1))
    worthwhile = event.n1 >= _WORTH_A_LEAP * looks or looks == 1 < event.n1
    return recipe.longest_leap() if worthwhile else 1


def most_turns(model: Model, event: Passage, leap: int, last: int | None) -> int:
    end = last or event.n1 or DEFAULT_MAX_STEPS
    looks = len(event.looks or range(event.n0, end + 1))
    return (end if leap == 1 else looks + end // leap) + int(not isinstance(model, Law))


def path_in_scores(model: Model, event: Passage, recipe: Recipe, rule: Rule, last: int | None) -> ScorePath:
    leap = leap_for(event, recipe)
    observed = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), observed_form(model))
    return ScorePath(
        recipe, rule, observed, leap, most_turns(model, event, leap, last), scores_in_a_turn(recipe, observed, leap)
    )


def suited(path: ScorePath, proposal: Any) -> ScorePath:
    if path.size != proposal.size:
        raise JaxisError(
            f"proposal is for paths of {proposal.size:,} normal scores, but those of this model and event have "
            f"{path.size:,}; leave proposal unset, or keep the model's form, the horizon and max_steps as they were."
        )
    return path


def stepwise(proposal: Proposal, model: Model, event: Passage, recipe: Callable[[], Recipe]) -> Proposal:
    """`proposal`; or, for `direct` on a model without tilts, the learned tilts that tilt nothing."""
    if not weighs_ends(proposal) or has_tilts(model):
        return proposal
    return LearnedTilts.blank(model, recipe(), leap_for(event, recipe()), lambda kinds: (1, 1, 1))


class Problem:
    """Checks its arguments, and traces the user's functions once.

    Attributes:
        given: the user's model and event. In continuous time, `model` and `event` are their form in steps, `timing`
            says what that form cannot, and `step` overrides the one that is chosen for a diffusion.
        rule: the event's rule in float64.
        dtype, max_steps: as the user asked, or None.
        asked_last: the step at which `max_steps` stops paths, if that is before the event's horizon.
    """

    def __init__(
        self, model: Model, event: Passage, *, dtype: Any = None, max_steps: Any = None, clock: Clock | None = None,
        ledger: Ledger | None = None, step: float | None = None,
    ) -> None:  # fmt: skip
        self.given = check_model(model), check_event(event)
        if under_trace(self.given):
            raise JaxisError(
                "This function runs on the host, so it cannot be called under jit, vmap or grad; "
                "use simulate there, or sensitivity for gradients."
            )
        make_room()
        self.model, self.event, self.timing = lower(*self.given, step)
        self.dtype = None if dtype is None else read_dtype(dtype)
        self.max_steps, self.clock = max_steps, clock or Clock()
        self.asked_last = read_max_steps(event, max_steps)
        check_custom(self.model)
        self._on_accelerator = layout.uses_accelerator()
        self._rules: dict[np.dtype, Rule] = {}
        self._recipes: dict[np.dtype, Recipe] = {}
        self._latest_driver: tuple[object, Driver] | None = None
        self.ledger = ledger or Ledger()
        self.rule = self._rule(WIDE)
        self._check_external()

    def _check_external(self) -> None:
        if not self.is_external:
            if self.ledger.most is not None:
                raise JaxisError("max_calls counts the calls of jaxis.external, which this event lacks; give paths.")
        elif self.turns(leap_for(self.event, self.recipe()), None) > 1:
            raise JaxisError(
                "An external function serves only an event with one look at independent steps, such as a LimitState; "
                "put the whole path inside it, as a function of a vector of draws."
            )
        elif self.dtype not in (None, WIDE):
            raise JaxisError("Checking float32 would call an external function twice as often; leave dtype unset.")

    @property
    def is_external(self) -> bool:
        """Whether the event calls a function that is dear and has no gradient."""
        return self.ledger.is_used

    def require_traceable(self, what: str) -> None:
        if self.is_external:
            raise JaxisError(
                f"{what} cannot be used with an external function, which it would call without bound or ask for a "
                "gradient; use estimate with no proposal, or write the function in jax.numpy."
            )

    @property
    def has_tilts(self) -> bool:
        """Whether fixed tilts can be designed for it."""
        return has_tilts(self.model) and not self.is_external

    @property
    def is_iid(self) -> bool:
        return isinstance(self.model, Law)

    def with_event(self, event: Passage) -> "Problem":
        neighbour = Problem(
            self.given[0], event, dtype=self.dtype, max_steps=self.max_steps, clock=self.clock, ledger=self.ledger
        )
        if self.model is self.given[0]:
            neighbour._recipes = self._recipes
        return neighbour

    def with_step(self, step: float, clock: Clock) -> "Problem":
        """The same diffusion, at another step."""
        return Problem(*self.given, dtype=self.dtype, max_steps=self.max_steps, clock=clock, step=step)

    def _rule(self, dtype: np.dtype) -> Rule:
        if dtype not in self._rules:
            with using(dtype), self.ledger.open():
                self._rules[dtype] = Rule(self.event, self.model, self.asked_last)
        return self._rules[dtype]

    def recipe(self, dtype: np.dtype = WIDE) -> Recipe:
        if dtype not in self._recipes:
            with using(dtype):
                self._recipes[dtype] = jax.tree.map(np.asarray, recipe_of(self.model))
        return self._recipes[dtype]

    def check(self, proposal: Any) -> Proposal:
        """A user's proposal, if it can drive this model."""
        with using(WIDE):
            return check_suits(proposal, self.model, self.recipe)

    def turns(self, leap: int, last: int | None) -> int:
        """The most that a path takes, in turns of at most `leap` steps."""
        return most_turns(self.model, self.event, leap, last)

    def driver(self, proposal: Proposal) -> Any:
        """Of fixed tilts, in float64. The latest is kept, since a check of its table often precedes a run."""
        latest, name = self._latest_driver, identity(proposal)
        if latest is None or latest[0] != name:
            latest = self._latest_driver = name, end_driver(proposal, self.model)
        return latest[1]

    def known_samplers(self, thetas: np.ndarray) -> Tilt | None:
        """Those of these tilts, one to a row, if they are the atoms of the latest driver."""
        driver = None if self._latest_driver is None else self._latest_driver[1]
        if not (
            isinstance(driver, AtomDriver) and np.array_equal(driver.thetas[: driver.atoms].ravel(), thetas.ravel())
        ):
            return None
        return jax.tree.map(lambda leaf: leaf[: len(thetas)], driver.tilts)

    def runner(self, plan: Plan, guide: "Problem | None" = None, *, tabulated: bool = True) -> Runner:
        """A learned proposal steers by the margins of `guide`, by default this problem, wherever the paths stop.

        Unless `tabulated`, a count never comes from a table. Paths are then those that `jit` gives, and they change
        little when the model does.
        """
        proposal = plan.proposal
        if isinstance(proposal, ScoreMixture):
            return MixtureRunner(self.event, self.clock, self.ledger, self._path_of(plan), proposal).naming(self.model)
        if isinstance(proposal, SplittingInScores):
            return ChainRunner(self.event, self.clock, self.ledger, self._path_of(plan), proposal).naming(self.model)
        if isinstance(proposal, SplittingInTime):
            return FamilyRunner(self.particle_runner(Tries(proposal.tries, proposal.chances), *plan[1:]), proposal)
        if not (weighs_ends(proposal) and self.has_tilts):
            return self.stride_runner(plan, guide)
        return self.queue_runner(plan, self.end_driver(plan.proposal) if tabulated else self.driver(plan.proposal))

    def score_path(self, last: int | None, dtype: np.dtype = WIDE) -> ScorePath:
        with using(dtype):
            return path_in_scores(self.model, self.event, self.recipe(dtype), self._stopping(last, dtype), last)

    def _path_of(self, plan: Plan) -> ScorePath:
        return suited(self.score_path(plan.last, plan.dtype), plan.proposal)

    def score_walker(self, last: int | None) -> ScoreWalker:
        return ScoreWalker(self.event, self.clock, self.ledger, self.score_path(last)).naming(self.model)

    def end_driver(self, proposal: Proposal) -> Driver:
        """`driver`; or, for an event with one look, one that may draw the whole sum from a table."""
        return end_driver(proposal, self.model, self.event.n0) if self.rule.once else self.driver(proposal)

    def queue_runner(self, plan: Plan, driver: Driver) -> QueueRunner:
        """For fixed tilts, whose `driver` is given in float64."""
        rule = self._stopping(plan.last, plan.dtype)
        steps = int(rule.last)
        leap, cost = self._longest_leap(steps), self.path_cost(plan.proposal, steps)
        return QueueRunner(self.event, rule, self.clock, cast(driver, plan.dtype), leap, cost).naming(self.model)

    def _stopping(self, last: int | None, dtype: np.dtype) -> Rule:
        return self._rule(dtype)._replace(last=np.int32(min(last or LARGEST_TIME, self.event.n1 or LARGEST_TIME)))

    def stride_runner(self, plan: Plan, guide: "Problem | None" = None) -> StrideRunner:
        self.require_traceable("This proposal")
        proposal, last, dtype = plan
        recipe = lambda: self.recipe(dtype)
        with using(dtype):
            proposal = stepwise(proposal, self.model, self.event, recipe)
            driver = step_driver(proposal, self.model, recipe, (guide or self)._rule(dtype))
        return self._strides(driver, last, dtype, turn_cost(proposal))

    def particle_runner(self, tries: Tries, last: int | None, dtype: np.dtype = WIDE) -> StrideRunner:
        self.require_traceable("Splitting in time")
        lanes = _PARTICLE_LANES[tries.turn_cost > _WIDE_TURN]
        return self._strides(tries.driver(self.recipe(dtype)), last, dtype, tries.turn_cost, lanes)

    def _strides(
        self, driver: StepDriver, last: int | None, dtype: np.dtype, cost: float, lanes: int | None = None
    ) -> StrideRunner:
        with using(dtype):
            observed = observed_form(self.model)
        rule, turns = self._stopping(last, dtype), self.turns(driver.leap, last)
        return StrideRunner(self.event, rule, self.clock, driver, observed, turns, cost, lanes=lanes).naming(self.model)

    @functools.cached_property
    def approach(self) -> Approach:
        """Of plain paths; none are run where paths leap, or are already known to reach the horizon."""
        if self.rule.leaps or 0 < self.timing.usual_steps < DEFAULT_MAX_STEPS:
            return Approach()
        driver = Tries(np.zeros((1, 0)), np.ones(1)).driver(self.recipe())
        steps, check = self.event.n0 - 1 + DEFAULT_MAX_STEPS, self.clock.watch("a plain run")
        with using(WIDE):
            return follow(driver, self._stopping(None, WIDE), observed_form(self.model), steps, check)

    def _longest_leap(self, last: int) -> int:
        """A sum that is drawn term by term is cut into calls that each end soon."""
        at_once = last <= LONGEST_CALL or (self.is_iid and self.recipe().longest_leap() == ANY_LEAP)
        return LARGEST_TIME if at_once else LONGEST_CALL

    def fixed_cost(self, steps: float, atoms: float) -> float:
        """Roughly the nanoseconds of a path under fixed tilts in float64, on two cores or on an accelerator.

        No clock is read, so that a key fixes every choice that is made by cost.
        """
        event, size = self.event, math.prod(self.model.shape) + int(not self.is_iid)
        looks = min(steps, len(event.looks or range(event.n0, (event.n1 or LARGEST_TIME) + 1)))
        leap = _NORMAL_LEAP if is_gaussian(self.model) else _LEAP
        walk = leap * looks if self.rule.leaps and self.is_iid else steps
        if self._on_accelerator:  # it weighs a whole block of the table, however few rows are in use
            atoms = ATOMS_ON_ACCELERATOR * max(math.ceil(atoms / ATOMS_ON_ACCELERATOR), 1)
        return 2 * (60 + 3 * size * walk + atoms * (1 + math.sqrt(size) / 3)) / self._speedup

    @property
    def _speedup(self) -> float:
        return _ACCELERATOR_SPEEDUP if self._on_accelerator else 1

    def path_cost(self, proposal: Proposal, steps: float) -> float:
        """The same for any proposal, whose paths have `steps` steps on average."""
        if weighs_ends(proposal):
            return self.fixed_cost(steps, ratio_cost(proposal))
        if isinstance(proposal, InScores):
            return proposal.path_cost() / self._speedup
        if isinstance(proposal, SplittingInTime):
            return float(proposal.family_cost)
        leap = getattr(proposal, "leap", 1)
        turns = steps + 1 if leap == 1 else max(self.turns(leap, math.ceil(min(steps, LARGEST_TIME))), 1)
        return turn_cost(proposal) * turns / self._speedup
