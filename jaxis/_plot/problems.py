"""Pictures of a proposal against its problem."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxis._checks.witnesses import Witnesses
from jaxis._deviations.geometry import Geometry
from jaxis._duality import solve_duals
from jaxis._errors import JaxisError
from jaxis._events import Crossing, Passage, Tail
from jaxis._laws.base import Model
from jaxis._mixtures.mixtures import flat
from jaxis._numerics.arguments import whole
from jaxis._numerics.precision import using
from jaxis._numerics.stream import Key, key_words
from jaxis._plot import policies, real_time, scores
from jaxis._plot.canvas import EVENT, MAIN, MUTED, axes_or_new, literal, pyplot
from jaxis._plot.results import check_estimate, convergence, weights
from jaxis._processes.interface import coordinate_names, is_continuous
from jaxis._proposals.base import Proposal, check_proposal
from jaxis._proposals.doob import DoobTilts
from jaxis._proposals.finite import FiniteMixture
from jaxis._proposals.gaussian import GaussianMixture
from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.interface import describe, stand_in, weighs_ends
from jaxis._proposals.learned import LearnedTilts
from jaxis._proposals.scores import InScores, ScoreMixture, SplittingInScores
from jaxis._sampling.result import Estimate, evidence_of, headline
from jaxis._simulation import kernel
from jaxis._simulation.paths import draw_paths
from jaxis._simulation.problem import Plan, Problem
from jaxis._simulation.rule import HIT
from jaxis._simulation.runner import QueueRunner

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_trajectories = jax.jit(kernel.trajectories, static_argnames=("lanes", "steps"))
_WEIGHED, _WEIGHED_CALLS = 16320, 2000  # paths whose weights a report shows; the second, of an external function
_SHADE = {"color": EVENT, "alpha": 0.25, "linewidth": 0}


def _tilts(proposal: Any) -> tuple[np.ndarray, np.ndarray]:
    """The heaviest atoms and their weights, or draws from a density."""
    rng, mixture = np.random.default_rng(0), stand_in(proposal)
    if isinstance(mixture, GaussianMixture):
        chances = np.exp(mixture.log_weights - mixture.log_weights.max())
        chosen = rng.choice(len(mixture), 400, p=chances / chances.sum())
        noise = np.einsum("kdr,kr->kd", mixture.factors[chosen], rng.normal(size=(400, mixture.factors.shape[-1])))
        return mixture.centres[chosen].reshape(400, -1) + noise, np.full(400, 1 / 400)
    assert isinstance(mixture, FiniteMixture)
    heaviest = np.argsort(-mixture.weights)[:4000]
    return flat(mixture)[heaviest], mixture.weights[heaviest]


def _rates(geometry: Geometry, means: np.ndarray) -> np.ndarray:
    rates = solve_duals(geometry.model, means)[1]
    return np.where(np.isfinite(rates), rates, np.nan)


def _in_event(geometry: Geometry, means: np.ndarray) -> np.ndarray:
    """Whether the line nμ reaches the event while that still matters."""
    last = np.max(geometry.survey.relevant(5).time, initial=0) or geometry.horizon.last or geometry.lines.times.last
    return geometry.lines.arrival(means, int(last)) < np.inf


def _span(values: np.ndarray, unit: float, count: int) -> np.ndarray:
    margin = 0.3 * (np.ptp(values) or unit or 1)
    return np.linspace(values.min() - margin, values.max() + margin, count)


def _plane(geometry: Geometry, lines: list[np.ndarray], pair: list[int], through: np.ndarray) -> np.ndarray:
    means = np.tile(through, (len(lines[0]) * len(lines[1]), 1))
    means[:, pair] = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    return means


def atoms(
    model: Model,
    event: Passage,
    proposal: Proposal,
    ax: "Axes | None" = None,
    *,
    coordinates: Sequence[int] | None = None,
) -> "Axes":
    """The means of the proposal's tilts, with areas by weight, over the rate function and the event.

    A vector model is shown in the plane of two `coordinates`, by default (0, 1), with the atoms projected onto it.
    Learned tilts have no atoms, and are shown as the size of the tilt against the margin and the time. A mixture in
    normal scores is shown by its centres, and splitting by the copies that it makes on the way to the event.
    """
    witnesses, ax = Witnesses(Problem(model, event), key_words(0)), axes_or_new(ax)
    if isinstance(proposal := witnesses.problem.check(proposal), ScoreMixture):
        return scores.draw_mixture(proposal, ax, coordinates)
    if not witnesses.has_geometry(proposal):
        if coordinates is None and isinstance(proposal, SplittingInScores | SplittingInTime):
            return scores.draw_splitting(proposal, ax)
        if coordinates is None and isinstance(proposal, DoobTilts):
            return policies.draw_table(proposal, ax)
        if coordinates is not None or not isinstance(proposal, LearnedTilts):
            raise JaxisError("Only fixed tilts have means to draw; leave out coordinates, and pass a learned proposal.")
        return policies.draw_policy(witnesses.problem, Plan(proposal, witnesses.last_for(proposal)), ax)
    geometry, model = witnesses.geometry, witnesses.problem.model
    (thetas, shares), rate_function = _tilts(check_proposal(proposal, geometry.model)), geometry.rate_function
    _, means, rates = rate_function.moments(thetas)
    shown = np.vstack([means[shares > 1e-3 * shares.max()], rate_function.mean, geometry.survey.relevant(1).mean])
    dots = {
        "s": 7 + 90 * shares / shares.max() / max(1, len(shares) / 60) ** 0.5,
        "color": MAIN,
        "alpha": 0.7,
        "zorder": 3,
    }
    units = np.linalg.norm(rate_function.axes, axis=1)
    if rate_function.dimension == 1:
        if coordinates is not None:
            raise JaxisError("coordinates is for a model of two or more dimensions; leave it out.")
        x = _span(shown, units[0], 512)
        ax.plot(x, _rates(geometry, x), color=MUTED, label="rate function")
        ax.fill_between(x, 0, 1, where=_in_event(geometry, x[:, None]), transform=ax.get_xaxis_transform(), **_SHADE)
        ax.scatter(means[:, 0], rates, label="atoms", linewidth=0, **dots)
        ax.set(xlabel="$S_n / n$", ylabel="φ", xlim=x[[0, -1]])
    else:
        pair = scores.read_pair(coordinates or (0, 1), rate_function.dimension)
        fine, coarse = ([_span(shown[:, k], units[k], count) for k in pair] for count in (200, 40))
        for through in [rate_function.mean, *geometry.survey.points.mean[:1]]:
            if (inside := _in_event(geometry, _plane(geometry, fine, pair, through))).any():
                ax.contourf(*fine, inside.reshape(200, 200), [0.5, 1.5], colors=EVENT, alpha=_SHADE["alpha"])
                break
        if np.isfinite(levels := _rates(geometry, _plane(geometry, coarse, pair, through))).sum() > 40:
            ax.contour(*coarse, levels.reshape(40, 40), 10, colors=MUTED, linewidths=0.6)
            ax.plot([], [], color=MUTED, linewidth=0.6, label="rate function")
        ax.scatter(*means[:, pair].T, label="atoms", linewidth=0, **dots)
        ax.set(xlim=fine[0][[0, -1]], ylim=fine[1][[0, -1]])
        names = [literal(coordinate_names(model)[k]) for k in pair]
        ax.set(xlabel=f"$S_n / n$ of {names[0]}", ylabel=f"$S_n / n$ of {names[1]}")
    ax.fill_between([], [], label="event", **_SHADE)
    ax.legend(loc="upper center", ncols=3, fontsize="small")
    return ax


def _shade_boundaries(geometry: Geometry, ax: Any, last: int) -> None:
    """Where a scalar walk would stop: as regions, or as bars if the looks are few."""
    times, (low, high) = geometry.lines.times, ax.get_ylim()
    heights = np.linspace(low, high, 400)
    looks = np.unique(times.snap(np.linspace(times.first, last, 300)))
    margins = geometry.lines.margins(np.repeat(heights, len(looks))[:, None], np.tile(looks, len(heights)))
    for margin, colour, name in zip(margins, (EVENT, MUTED), ("event", "give up"), strict=False):
        inside = margin.reshape(len(heights), len(looks)) >= 0
        if len(looks) > 1 and (times.looks is None or len(looks) > 40):
            ax.contourf(looks, heights, inside, [0.5, 1.5], colors=colour, alpha=_SHADE["alpha"])
        else:
            for look, column in zip(looks, inside.T, strict=True):
                ax.plot(np.full(len(heights), look), np.where(column, heights, np.nan), color=colour, lw=4, alpha=0.6)
        ax.fill_between([], [], label=name, **_SHADE | {"color": colour})


def paths(
    model: Model, event: Passage, proposal: Proposal, key: Key, ax: "Axes | None" = None, *, count: int = 30
) -> "Axes":
    """`count` tilted paths against the boundary: S_n for a scalar walk, else the margin by which it is short.

    In continuous time they are typical paths to the event, with each coordinate by name against the real time.
    """
    count, key, ax = whole("count", count, 1, 2000), key_words(key), axes_or_new(ax)
    witnesses = Witnesses(Problem(model, event), key)
    plan = Plan(witnesses.problem.check(proposal), witnesses.last_for(proposal))
    if is_continuous(witnesses.problem.given[0]):
        return real_time.draw_paths(witnesses.problem, plan, key, count, ax)
    if isinstance(proposal, InScores):
        return scores.draw_paths(witnesses.problem, plan, key, count, ax)
    if not isinstance(runner := witnesses.problem.runner(plan), QueueRunner):
        return policies.draw_paths(witnesses.problem, plan, key, count, ax)
    geometry, event = witnesses.geometry, witnesses.problem.event
    last = int(min(1.3 * np.quantile(runner.batch(key, 0, 256).position.time, 0.95) + 1, runner.rule.last))
    gap = -(-last // 400) if runner.rule.leaps else 1
    steps = -(-last // gap) + sum(look <= last for look in event.looks or ()) + 1
    with using(np.float64):
        size = min(1 << steps.bit_length(), 2**24 // count)
        at = jax.tree.map(np.asarray, _trajectories(runner.driver, runner.rule, key, lanes=count, steps=size, gap=gap))
    sums, scalar = np.moveaxis(at.sum, -1, 1).reshape(at.time.size, -1), geometry.rate_function.dimension == 1
    heights = (sums if scalar else geometry.lines.margins(sums, at.time.ravel())[0]).reshape(at.time.shape)
    heights = heights * (at.time if isinstance(event, Crossing | Tail) and not scalar else 1)
    hit = at.status[-1] == HIT
    for k in range(count):
        ax.plot(at.time[:, k], heights[:, k], color=MAIN if hit[k] else MUTED, linewidth=0.7, alpha=0.7)
    ax.scatter(at.time[-1, hit], heights[-1, hit], s=12, color=MAIN, zorder=3, label="paths that hit")
    ax.margins(y=0.15)
    low, high = ax.get_ylim()
    if scalar:
        _shade_boundaries(geometry, ax, last)
        name = "$S_n$"
    else:
        ax.fill_between([event.n0 - 0.01 * last, last], 0, max(high, 0), label="event", **_SHADE)
        name = "$n\\,g(S_n / n) - c$" if isinstance(event, Crossing) else "reach$(S_n, n)$"
        name = "$n\\,(g(S_n / n) - b)$" if isinstance(event, Tail) else name
    ax.set(xlabel="$n$", ylabel=name, xlim=(0, 1.02 * last), ylim=(low, high))
    ax.legend(fontsize="small")
    return ax


def report(model: Model, event: Passage, result: Estimate, key: Key = 0, axes: np.ndarray | None = None) -> Any:
    """One page: the result over its convergence, atoms, paths and weights. It takes and returns four axes."""
    proposal = check_estimate(result).proposal
    axes = pyplot().subplots(2, 2, figsize=(11, 8), layout="constrained")[1] if axes is None else np.asarray(axes)
    if axes.size != 4:
        raise JaxisError(f"axes must hold four matplotlib axes, as from plt.subplots(2, 2); got {axes.size}.")
    problem = Problem(model, event)
    plan, count = Plan(problem.check(proposal), evidence_of(result)[1].last), (_WEIGHED, _WEIGHED_CALLS)
    sample = result.sample or draw_paths(problem, plan, key_words(key), count[problem.is_external], tabulated=False)
    convergence(result, axes.flat[0]).set_title("Convergence")
    if problem.has_tilts or not weighs_ends(proposal):
        atoms(model, event, proposal, axes.flat[1])
    axes.flat[1].set_title(f"Proposal: {describe(proposal):.50}")
    paths(model, event, proposal, key, axes.flat[2]).set_title(
        "Paths" if result.method == "splitting" else "Tilted paths"
    )
    weights(sample, axes.flat[3]).set_title("Weights")
    lines = [
        f"p = {headline(result)}, from {result.paths:,} paths",
        *(f"Warning: {text}" for text in result.warnings),
    ]
    axes.flat[0].figure.suptitle(literal("\n".join(lines)), wrap=True, fontsize=11)
    return axes
