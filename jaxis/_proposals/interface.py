"""What the other packages may ask of a proposal.

Users hold proposals, so their hooks begin with an underscore, and no release promises them. Only this package calls
them, and `base.py` says what each must return.
"""

from collections.abc import Callable
from typing import Any

from jaxis._draws.recipes import Recipe
from jaxis._laws.base import Model
from jaxis._laws.checks import require_tilts
from jaxis._proposals.base import Driver, Guide, Proposal, StepDriver, check_proposal
from jaxis._proposals.finite import FiniteMixture
from jaxis._proposals.learned import LearnedTilts


def check_suits(proposal: Any, model: Model, recipe: Callable[[], Recipe]) -> Proposal:
    """`proposal`, if it is one and can drive this model."""
    if isinstance(proposal, Proposal) and proposal._needs_cgf():
        require_tilts(model, "A proposal of fixed tilts")
    check_proposal(proposal, model)._check_suits(model, recipe)
    return proposal


def weighs_ends(proposal: Proposal) -> bool:
    """Whether dQ/dP follows from where a path ends. If so it has an `end_driver`, and else a `step_driver`."""
    return proposal._weighs_ends()


def atoms_of(proposal: Proposal) -> FiniteMixture | None:
    """Its tilts and their weights, if there are finitely many."""
    return proposal._atoms()


def policy_of(proposal: Proposal) -> LearnedTilts | None:
    """Its policy and its ladder, if it was learned."""
    return proposal._policy()


def end_driver(proposal: Proposal, model: Model, count: int | None = None) -> Driver:
    """`count` is the number of steps in every path, if the event has one look."""
    return proposal._driver(model) if count is None else proposal._driver_for(model, count)


def step_driver(proposal: Proposal, model: Model, recipe: Callable[[], Recipe], guide: Guide) -> StepDriver:
    return proposal._step_driver(model, recipe, guide)


def ratio_cost(proposal: Proposal) -> int:
    """Of the ratio at the end of a path, in atoms of a finite mixture."""
    return proposal._ratio_cost()


def turn_cost(proposal: Proposal) -> float:
    """Roughly the nanoseconds of a turn on two cores, where the ratio is added up along the path."""
    return proposal._turn_cost()


def own_last(proposal: Proposal) -> int:
    """The step at which it was trained to stop undecided paths; 0 if there is none."""
    return proposal._own_last()


def stand_in(proposal: Proposal) -> Proposal:
    """One with about the same weights, whose ratio is cheap to evaluate on the paths of others."""
    return proposal._stand_in()


def ratio_error(proposal: Proposal) -> float:
    """A bound on the relative error of the likelihood ratio, beyond rounding."""
    return proposal._ratio_error()


def method_of(proposal: Proposal) -> str:
    """One of "fixed tilts", "learned tilts" and "splitting"."""
    return proposal._method()


def describe(proposal: Proposal) -> str:
    return proposal._describe()
