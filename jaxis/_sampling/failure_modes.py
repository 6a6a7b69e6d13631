"""How one draw fails: its design points in the user's units, their shares of p, and the inputs that matter.

The importance of input i at a design point z* is y_i² / |y|², where y_i is the normal score of that input alone: z*
projected on the direction in which the input changes. For independent inputs that is FORM's α_i². Over the hits of a
plane, the mean of y_i² - 1 is in the same proportions, which serves for those that belong to no listed mode.
"""

import html
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Passage
from jaxis._io.text import Tabular, from_log
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.stream import derive
from jaxis._processes.interface import coordinate_names, named
from jaxis._proposals.base import Proposal
from jaxis._proposals.scores import ScoreMixture
from jaxis._shifts.descent import fails
from jaxis._shifts.design import design_mixture, draw_hits
from jaxis._shifts.modes import partition
from jaxis._simulation.budget import SIGMAS, USUAL_ERROR, Budget
from jaxis._simulation.problem import Problem
from jaxis._simulation.score_walker import ScoreWalker
from jaxis._simulation.summary import Summary
from jaxis._splitting.hits import Hits, effective_clans
from jaxis._splitting.in_noise import Noise

_EFFECTIVE = 16_000  # hits, which give each share to within half a point
_PATHS, _PATH_SCORES = (4064, 2**19), 2**23  # but no more paths than hold that many scores, and within these
_EXTERNAL_PATHS = 4064
_NUDGES = (0.01, 37.0, -37.0)  # of a score: the first gives a slope, and the others move a discrete input
_HELD = 512  # nudged points at a time
_NOISE = 4.0  # standard errors, within which an input's mean square is taken to be that of the model
_LISTED_INPUTS, _SHOWN_SHARE = 10, 5e-4  # a smaller share would print as 0


class Mode(NamedTuple):
    """One way to fail. `point` and `importance` have the form in which g sees the inputs."""

    point: Tree  # the design point: the likeliest point of this mode that was found to fail
    reliability_index: float  # its distance from the median, in normal scores
    share: float  # of the probability
    share_error: float
    importance: Tree  # of each input, summing to 1


@dataclass(frozen=True, repr=False)
class FailureModes(Tabular):
    """The `modes` by falling share, the `other_share` that belongs to none, and each input's `importance` over all."""

    modes: tuple[Mode, ...]
    other_share: float
    importance: Tree
    calls: int
    warnings: tuple[str, ...]
    names: tuple[str, ...]  # one for each number in a point

    def _rows(self) -> dict[str, str]:
        overall, line = numbers_of(self.importance), lambda cells: "".join(f"{cell:<20}" for cell in cells).rstrip()
        columns = [(numbers_of(mode.point), numbers_of(mode.importance)) for mode in self.modes]
        rows = {
            "": line([*(f"mode {k + 1}" for k in range(len(self.modes))), "importance"]),
            "share of p": line(f"{mode.share:.1%} ± {mode.share_error:.1%}" for mode in self.modes),
            "distance β": line(f"{mode.reliability_index:.3f}" for mode in self.modes),
        }
        for k in (listed := leading_inputs(self)):
            cells = [f"{point[k]:.4g} ({importance[k]:.0%})" for point, importance in columns]
            rows[self.names[k]] = line([*cells, f"{overall[k]:.1%}"])
        if rest := len(overall) - len(listed):
            rows[f"{rest:,} more"] = line([*[""] * len(columns), f"{np.delete(overall, listed).sum():.1%}"])
        return rows

    def _notes(self) -> list[tuple[str, str]]:
        other = [("other modes", f"{self.other_share:.1%} of p")] if self.other_share >= _SHOWN_SHARE else []
        return other + super()._notes()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def numbers_of(inputs: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(inputs)])


def leading_inputs(found: FailureModes) -> np.ndarray:
    """Those that a table or a plot shows, by falling importance. Each mode's own first is among them."""
    order = np.argsort(-numbers_of(found.importance), kind="stable")
    firsts = [np.argmax(numbers_of(mode.importance)) for mode in found.modes]
    return order[np.isin(order, [*order[:_LISTED_INPUTS], *firsts])]


def _inputs_at(walker: ScoreWalker, z: np.ndarray) -> np.ndarray:
    return walker.walk(z).walked.position.sum.reshape(len(z), -1)


def _directions(walker: ScoreWalker, z: np.ndarray) -> np.ndarray:
    """For each input, the unit vector of scores along which it changes at `z`; 0 for a constant."""
    base, blocks = _inputs_at(walker, z[None]), np.array_split(np.arange(len(z)), -(-len(z) // _HELD))
    rows = np.zeros((base.size, len(z)))
    for nudge in _NUDGES:
        if (unmoved := ~rows.any(1)).any():
            moved = [_inputs_at(walker, z + nudge * (block[:, None] == np.arange(len(z)))) for block in blocks]
            rows[unmoved] = np.clip(np.nan_to_num(np.vstack(moved) - base).T[unmoved], -1e150, 1e150)
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _in_proportion(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum(-1, keepdims=True), 1e-300)


def _importance_of_hits(y: np.ndarray, masses: np.ndarray, clans: np.ndarray) -> np.ndarray:
    excess = _in_proportion(masses) @ y**2 - 1
    clear = excess > _NOISE * math.sqrt(2 / effective_clans(np.log(masses), clans))
    return _in_proportion(np.maximum(excess, 0) * (clear if clear.any() else 1))


def _agrees(hits: Hits, run: Summary) -> bool:
    error = math.hypot(run.rel_error, max(hits.effective, 1) ** -0.5)
    return abs(hits.log_total - run.log_mean) < math.log1p(SIGMAS * error)


def _weighted_hits(problem: Problem, proposal: Proposal, run: Summary, key: Array) -> Hits:
    """From the run's own mixture if it has one; else from a new one, or from subset simulation if that is better."""
    noise, rng = Noise(problem, key, None), np.random.default_rng(key)
    count = int(np.clip(min(_EFFECTIVE * (1 + run.relative_variance), _PATH_SCORES // noise.walker.size), *_PATHS))
    draw = lambda mixture: draw_hits(
        noise.walker, mixture, int(min(_EXTERNAL_PATHS, problem.ledger.left / 2)) if problem.is_external else count, rng
    )
    if isinstance(proposal, ScoreMixture) and proposal.size == noise.walker.size:
        return draw(proposal)
    mixture = design_mixture(noise, problem.model.shape, derive(key, "shifts"), Budget(USUAL_ERROR))[0]
    return max(draw(mixture), noise.ascent.hits, key=lambda hits: (_agrees(hits, run), hits.effective))


def _doubts(hits: Hits, run: Summary, at_rest: np.ndarray) -> tuple[str, ...]:
    sentences = []
    if not _agrees(hits, run):
        sentences.append(
            f"The hits behind these modes have a probability of {from_log(hits.log_total, 2)}, where the estimate is "
            f"{from_log(run.log_mean, 2)}, so a mode may be missing. Check that the model and event are the estimate's."
        )
    if not at_rest.all():
        sentences.append(
            f"The search for the design point of mode {', '.join(map(str, 1 + np.flatnonzero(~at_rest)))} was still "
            "moving when it ended, so that point fails but a likelier one may too; for an external function, allow "
            "more calls."
        )
    return tuple(sentences)


def find_modes(
    problem: Problem, proposal: Proposal, run: Summary, warnings: tuple[str, ...], key: Array
) -> FailureModes:
    """Of a problem whose estimate came from this `run`, with these `warnings`."""
    model, walker = problem.model, problem.score_walker(None) if problem.event.n1 == 1 and problem.is_iid else None
    if walker is None:
        raise JaxisError(
            "Failure modes are those of one draw of a law, as under a LimitState; for a path, use keep_paths or "
            "plot.paths."
        )
    if fails(walker, np.zeros((1, walker.size)))[0]:
        raise JaxisError("The inputs fail at their medians, so there is no design point; check the sign of g.")
    if not run.hits or not len((hits := _weighted_hits(problem, proposal, run, key)).clans):
        raise JaxisError("No path hit the event, so it has no modes to show; check the event with estimate.")
    assert hits.scores is not None
    z, masses = hits.scores.astype(float), np.maximum(np.exp(hits.log_masses - hits.log_total), 1e-300)
    points, labels, at_rest = partition(walker, z, masses, np.random.default_rng(derive(key, "modes")), problem.ledger)
    draws = Problem(model, Passage(lambda x, n: -1.0, n1=1)).score_walker(None)  # which never call g
    directions, clans = _directions(draws, points[0]), np.unique(hits.clans, return_inverse=True)[1]
    factors, members = _in_proportion((points @ directions.T) ** 2), labels == np.arange(len(points))[:, None]
    shares, other = members @ masses, labels < 0
    overall = shares @ factors
    if other.any():
        overall += masses[other].sum() * _importance_of_hits(z[other] @ directions.T, masses[other], clans[other])
    inputs, shaped = _inputs_at(draws, points), lambda row: named(model, row.reshape(model.shape))

    def mode(k: int) -> Mode:
        error = np.linalg.norm(np.bincount(clans, masses * (members[k] - shares[k])))
        beta = np.linalg.norm(points[k])
        return Mode(shaped(inputs[k]), float(beta), float(shares[k]), float(error), shaped(factors[k]))

    order = np.argsort(-shares)[: np.count_nonzero(shares)]
    return FailureModes(
        tuple(map(mode, order)), float(masses[other].sum()), shaped(_in_proportion(overall)), problem.ledger.count,
        warnings + _doubts(hits, run, at_rest[order]), tuple(coordinate_names(model)),
    )  # fmt: skip
