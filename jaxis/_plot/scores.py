"""Pictures of proposals in normal scores, and of splitting."""

from typing import Any

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import whole
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array
from jaxis._plot.canvas import EVENT, MAIN, MUTED, literal
from jaxis._processes.interface import coordinate_names
from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.scores import ScoreMixture, SplittingInScores
from jaxis._shifts.design import draw_scores
from jaxis._simulation.problem import WIDE, Plan, Problem, suited
from jaxis._simulation.rule import HIT, Rule
from jaxis._simulation.score_walker import ScoreWalker
from jaxis._splitting.in_noise import Noise

_MOST_TIMES = 100  # at which a path is shown
_USUAL_DRAWS = 200  # of the model, for comparison
_evaluate = jax.jit(Rule.evaluate)


def read_pair(coordinates: Any, size: int) -> list[int]:
    pair = [whole("each coordinate", k, 0, size - 1) for k in np.ravel(coordinates)]
    if len(pair) != 2 or pair[0] == pair[1]:
        raise JaxisError(f"coordinates must be two different indices, such as (0, 2); got {coordinates!r:.80}.")
    return pair


def draw_mixture(mixture: ScoreMixture, ax: Any, coordinates: Any) -> Any:
    """The centres of its laws, by default in the two scores that they move furthest."""
    centres = mixture.centres
    shares = np.exp(mixture.log_weights - log_sum_exp(mixture.log_weights))
    pair = (
        np.sort(np.argsort(-shares @ centres**2)[:2]) if coordinates is None else read_pair(coordinates, mixture.size)
    )
    heights = centres[:, pair[1]] if len(pair) == 2 else shares
    ax.scatter(centres[:, pair[0]], heights, 7 + 90 * shares / shares.max(), MAIN, alpha=0.7, linewidth=0)
    ax.set(xlabel=f"normal score {pair[0]}", ylabel=f"normal score {pair[1]}" if len(pair) == 2 else "weight")
    return ax


def draw_splitting(plan: SplittingInScores | SplittingInTime, ax: Any) -> Any:
    """How many copies a path has become by the time that it gets so far."""
    if isinstance(plan, SplittingInScores):
        places, logs, name = plan.levels, np.cumsum(np.log(plan.children)), "level"
    else:
        known = np.flatnonzero(np.isfinite(plan.edges[0]))
        places, logs = plan.edges[0][known], np.diagonal(plan.log_importance[0])[known + 1]
        name = {0: "margin", 1: "$n$"}.get(int(plan.features[0]), f"coordinate {plan.features[0] - 2}")
    ax.step(places, (logs - logs[:1]) / np.log(10), where="post", color=MAIN, marker=".")
    ax.set(xlabel=name, ylabel="log₁₀ copies")
    return ax


def _draw_inputs(problem: Problem, z: np.ndarray, rng: np.random.Generator, ax: Any) -> None:
    """The two inputs that lie furthest from the model's usual draws, or the only one against the margin."""
    walked = problem.score_walker(None).walk(np.vstack([z, rng.standard_normal((_USUAL_DRAWS, z.shape[1]))])).walked
    values = np.column_stack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(walked.position.sum)])
    names, hit = coordinate_names(problem.model), walked.position.status[: len(z)] == HIT
    ranks = np.mean(np.sign(values[: len(z), None] - values[len(z) :]), axis=1)
    pair = np.sort(np.argsort(-np.mean(ranks**2, axis=0))[:2])
    x, y = values[:, pair[0]], values[:, pair[1]] if len(pair) == 2 else walked.margin
    ax.scatter(x[len(z) :], y[len(z) :], 5, MUTED, alpha=0.5, linewidth=0, label="usual draws")
    for chosen, colour, label in (~hit, EVENT, "draws that miss"), (hit, MAIN, "draws that hit"):
        ax.scatter(x[: len(z)][chosen], y[: len(z)][chosen], 14, colour, linewidth=0, label=label)
    ax.set(xlabel=literal(names[pair[0]]), ylabel=literal(names[pair[1]]) if len(pair) == 2 else "margin")


def _draw_margins(problem: Problem, plan: Plan, z: np.ndarray, ax: Any) -> None:
    """A path in scores shows only its end, so it is run again to each of some earlier ends."""
    path, event = problem.score_path(plan.last), problem.event
    looks = np.array(event.looks or range(event.n0, int(path.rule.last) + 1))
    times = looks[np.unique(np.linspace(0, len(looks) - 1, _MOST_TIMES).astype(int))]
    stopping = lambda last: path._replace(rule=path.rule._replace(last=np.int32(last)))
    ends = [
        ScoreWalker(event, problem.clock, problem.ledger, stopping(last)).walk(z).batch(np.zeros(len(z))).position
        for last in times
    ]
    with using(WIDE):
        heights = np.array([_evaluate(path.rule, at.sum, at.time)[0] for at in ends])
    steps, hit = np.array([at.time for at in ends]), ends[-1].status == HIT
    for k in range(len(z)):
        ax.plot(steps[:, k], heights[:, k], color=MAIN if hit[k] else MUTED, linewidth=0.7, alpha=0.7)
    ax.scatter(steps[-1, hit], heights[-1, hit], s=12, color=MAIN, zorder=3, label="paths that hit")
    ax.axhline(0, color=EVENT, label="event")
    ax.set(xlabel="$n$", ylabel="margin")


def draw_paths(problem: Problem, plan: Plan, key: Array, count: int, ax: Any) -> Any:
    """Those of a mixture; or, for splitting, some that got as far as the event."""
    rng, proposal = np.random.default_rng(key), plan.proposal
    suited(problem.score_path(plan.last), proposal)
    z: np.ndarray | None
    if isinstance(proposal, ScoreMixture):
        z = draw_scores(proposal, count, rng)
    else:
        z = Noise(problem, key, plan.last).ascent.hits.thinned(count, rng).scores
    if z is None or not len(z):
        z = rng.standard_normal((count, problem.score_path(plan.last).size))
    if problem.rule.once and (problem.is_iid or problem.is_external):
        _draw_inputs(problem, z, rng, ax)
    else:
        _draw_margins(problem, plan, z, ax)
    ax.legend(fontsize="small")
    return ax
