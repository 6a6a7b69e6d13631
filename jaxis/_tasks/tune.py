"""`tune`: improving a given proposal by gradient."""

from typing import TYPE_CHECKING

import numpy as np

from jaxis._checks.witnesses import Witnesses
from jaxis._cross_entropy.exploring import Explorer
from jaxis._cross_entropy.training import train
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage
from jaxis._laws.base import Model
from jaxis._laws.checks import require_tilts
from jaxis._mixtures.optimising import optimizer_for
from jaxis._mixtures.tuning import tune_mixture
from jaxis._numerics.arguments import whole
from jaxis._numerics.stream import Key, derive, key_words
from jaxis._proposals.base import Proposal
from jaxis._proposals.interface import method_of, policy_of
from jaxis._proposals.learned import LearnedTilts
from jaxis._proposals.scores import ScoreMixture
from jaxis._sampling.candidates import Candidate, judged, learned_tilts, trial
from jaxis._sampling.choice import choose
from jaxis._sampling.loop import Tally
from jaxis._shifts.design import draw_hits
from jaxis._shifts.tuning import tune_scores
from jaxis._simulation.budget import FIRST_ROUND, Budget
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.summary import Summary

if TYPE_CHECKING:
    import optax

_MIXTURE_STEPS, _POLICY_STEPS = 150, 1024
_STEPS_A_PILOT = 128
_JUDGED_PATHS = 4 * FIRST_ROUND
_LONG_RUN = Budget(1e-4)  # that a proposal which is worth tuning is taken to serve
_PILOT_SCORES = 2**22  # in all the paths that a mixture in normal scores is tuned on


def _judge(witnesses: Witnesses, proposal: Proposal) -> tuple[Plan, Summary]:
    plan = Plan(proposal, witnesses.last_for(proposal))
    return plan, Tally().add(
        witnesses.problem.runner(plan).summaries(derive(witnesses.key, "judge"), 0, _JUDGED_PATHS)
    ).summary


def _tune_policy(
    witnesses: Witnesses, given: LearnedTilts, optimizer: object, steps: int
) -> tuple[Proposal, np.ndarray]:
    schedule = [len(part) for part in np.array_split(range(steps), -(-steps // _STEPS_A_PILOT))]
    trained = train(
        Explorer(witnesses.problem, witnesses.key, given.leap),
        witnesses.key,
        Budget(),
        start=given,
        optimizer=optimizer,
        schedule=schedule,
    )
    if trained.expected is None:
        raise JaxisError("No pilot path hit the event, so there is nothing to tune on; check the event with estimate.")
    history = np.repeat(np.resize(trained.history[-len(schedule) - 1 :], len(schedule)), schedule)
    before, after = (_judge(witnesses, tilts)[1] for tilts in (given, trained.tilts))
    plan = Plan(given, witnesses.last_for(given))
    sound = before.hits and witnesses.verdict(plan, before).paths_needed(before) <= before.paths
    return given if sound and before.relative_variance < after.relative_variance else trained.tilts, history


def _rival(
    witnesses: Witnesses, given: Proposal, optimizer: object, steps: int | None, locations: bool
) -> tuple[Proposal, np.ndarray | None]:
    """For a mixture in scores, a table or splitting: a new design, or what an optimiser finds if one is asked for."""
    if optimizer is None and steps is None and locations:
        return choose(witnesses, _LONG_RUN, "auto" if method_of(given) == "splitting" else "tilts").plan.proposal, None
    if not isinstance(given, ScoreMixture):
        if not locations:
            raise JaxisError("This proposal has no locations to hold fixed; leave out locations=False.")
        tilts = policy_of(learned_tilts(witnesses, Budget(), witnesses.key).plan.proposal)
        assert tilts is not None
        return _tune_policy(witnesses, tilts, optimizer, steps or _POLICY_STEPS)
    walker, steps = witnesses.problem.score_walker(witnesses.last_for(given)), steps or _MIXTURE_STEPS
    count = int(np.clip(_PILOT_SCORES // max(given.size, len(given.log_weights)), FIRST_ROUND // 4, 2 * FIRST_ROUND))
    if not len((hits := draw_hits(walker, given, count, np.random.default_rng(witnesses.key))).clans):
        raise JaxisError("No pilot path hit the event, so there is nothing to tune on; check the event with estimate.")
    return tune_scores(given, hits, optimizer_for(optimizer, steps), steps, locations=locations)


def _tried(witnesses: Witnesses, proposal: Proposal) -> Candidate:
    plan = Plan(proposal, witnesses.last_for(proposal))
    expected = trial(witnesses.problem, plan, derive(witnesses.key, "judge"), _JUDGED_PATHS)
    return judged(witnesses, Budget(), plan, expected)


def _tune_by_rivalry(
    witnesses: Witnesses, given: Proposal, optimizer: object, steps: int | None, locations: bool
) -> tuple[Proposal, np.ndarray]:
    before = _tried(witnesses, given)
    rival, history = _rival(witnesses, given, optimizer, steps, locations)
    best = min(before, _tried(witnesses, rival), key=lambda one: one.rank(Budget()))
    variances = [one.expected.relative_variance if one.expected else np.inf for one in (before, best)]
    return best.plan.proposal, np.array(variances) if history is None else history


def tune(
    model: Model, event: Passage, proposal: Proposal, key: Key,
    *, optimizer: "optax.GradientTransformation | None" = None, steps: int | None = None, locations: bool = True,
) -> tuple[Proposal, np.ndarray]:  # fmt: skip
    """Minimises `log_second_moment` over a finite mixture's weights, and its locations unless `locations=False`.

    A mixture of over 256 atoms is compressed first. Every starting atom keeps a hundredth of its weight,
    and with `locations` small atoms are added for any region that was left uncovered. The result is
    judged on fresh paths, and the starting proposal is returned if it is better. Tuning draws paths of its own,
    so `estimate` never reuses them, even with the same key. The result is then checked as a run would be.

    Learned tilts are trained further instead, by maximum likelihood on a fresh pilot every 128 steps. A mixture in
    normal scores, or splitting, is designed again for a long run, and the better of the two is returned with their
    variances. Given an option, the optimiser moves that mixture instead, or trains tilts to rival the splitting.

    Args:
        optimizer: any optax optimiser; by default Adam at a rate that falls from 0.2. It sees logits, and locations
            in standard deviations of S_n; or the weights of a learned policy, which suit a rate near 0.003.
        steps: of the optimiser; 150 by default, or 1,024 for learned tilts.

    Returns:
        The proposal, and the relative variance of one path on the pilot at each step.
    """
    witnesses = Witnesses(Problem(model, event), derive(key_words(key), "tune"))
    witnesses.problem.require_traceable("tune")
    if optimizer is not None and not (isinstance(optimizer, tuple) and hasattr(optimizer, "update")):
        raise JaxisError(f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r:.80}.")
    count = None if steps is None else whole("steps", steps)
    if (tilts := policy_of(witnesses.problem.check(proposal))) is not None:
        if not locations:
            raise JaxisError("Learned tilts have no locations to hold fixed; leave out locations=False.")
        tuned, history = _tune_policy(witnesses, tilts, optimizer, count or _POLICY_STEPS)
    elif isinstance(proposal, ScoreMixture) or method_of(proposal) != "fixed tilts":
        tuned, history = _tune_by_rivalry(witnesses, proposal, optimizer, count, locations)
    else:
        require_tilts(witnesses.problem.model, "Tuning a mixture")
        count = count or _MIXTURE_STEPS
        tuned, history = tune_mixture(
            witnesses.geometry, proposal, witnesses.key, optimizer, count, locations=locations
        )
    plan, summary = _judge(witnesses, tuned)
    if summary.hits:
        warn(tuple(filter(None, [witnesses.verdict(plan, summary).objection(summary)])))
    return tuned, history
