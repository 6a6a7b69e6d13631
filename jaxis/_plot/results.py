"""Pictures that need only a result."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxis._errors import JaxisError
from jaxis._numerics.arguments import positive, real
from jaxis._numerics.pytree import Numbers
from jaxis._plot.canvas import EVENT, MAIN, MUTED, axes_or_new
from jaxis._sampling.result import Estimate, evidence_of
from jaxis._simulation.paths import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_TEN = math.log(10)


def check_estimate(result: Any) -> Estimate:
    if not isinstance(result, Estimate):
        raise JaxisError(f"result must be an Estimate, as jaxis.estimate returns; got {result!r:.80}.")
    return result


def _no_hits(ax: Any) -> Any:
    ax.text(0.5, 0.5, "no path hit the event", ha="center", transform=ax.transAxes)
    return ax


def convergence(result: Estimate, ax: "Axes | None" = None, *, truth: float | None = None) -> "Axes":
    """The estimate and its 95% band as the paths add up, and the `truth` if you know it."""
    last, ax = (check_estimate(result).paths, result.log_probability, result.rel_error), axes_or_new(ax)
    if not result.hits:
        return _no_hits(ax)
    counts, logs, errors = np.array([row for row in (*evidence_of(result)[0].trace, last) if row[2] < math.inf]).T
    power = math.floor(result.log_probability / _LOG_TEN) if result.probability < 1e-250 else 0
    values = np.exp(logs - power * _LOG_TEN)
    low, high = values * np.maximum(1 - 1.96 * errors, 0), values * (1 + 1.96 * errors)
    ax.fill_between(counts, low, high, color=MAIN, alpha=0.2, linewidth=0, label="95% band")
    ax.plot(counts, values, color=MAIN, marker="." if len(counts) < 12 else "", label="estimate")
    if truth is not None:
        ax.axhline(math.exp(math.log(positive("truth", truth)) - power * _LOG_TEN), color=EVENT, ls="--", label="truth")
    ax.set(xscale="log", xlabel="paths", ylabel=f"probability / 1e{power}" if power else "probability")
    ax.legend(frameon=False)
    return ax


def weights(sample: Estimate | Paths, ax: "Axes | None" = None) -> "Axes":
    """The weights of the paths that hit, by their share of those paths and of the estimate.

    It takes the result of `simulate`, or of `estimate` with `keep_paths`. A long right tail is a bad sign.
    """
    kept = sample.sample if isinstance(sample, Estimate) else sample
    if not isinstance(kept, Paths):
        raise JaxisError("There are no paths to draw; call estimate with keep_paths=20_000, or pass those of simulate.")
    ax, hit = axes_or_new(ax), np.asarray(kept.hit)
    if not hit.any():
        return _no_hits(ax)
    shares = np.asarray(kept.weights)[hit]
    sizes = np.log10(np.maximum(shares * len(hit), 1e-300))
    bins = np.linspace(max(np.quantile(sizes, 0.002), sizes.max() - 12) - 0.05, sizes.max() + 0.05, 50)
    sizes = 10 ** np.maximum(sizes, bins[1] - 1e-9)
    ax.hist(sizes, 10**bins, weights=np.full(len(sizes), 1 / len(sizes)), color=MAIN, alpha=0.5, label="of the hits")
    ax.hist(sizes, 10**bins, weights=shares, histtype="step", color=EVENT, linewidth=1.5, label="of the estimate")
    ax.set(xscale="log", xlabel="weight / estimate", ylabel="share")
    ax.legend(frameon=False)
    return ax


def history(values: Numbers, ax: "Axes | None" = None) -> "Axes":
    """The relative variance at each step of `tune`."""
    values, ax = real("history", values, (1,), infinite=True), axes_or_new(ax)
    ax.plot(values, color=MAIN)
    wide = values.min() > 0 and values.max() > 8 * values.min()
    ax.set(xlabel="step", ylabel="relative variance of a path", yscale="log" if wide else "linear")
    return ax


def curve(
    thresholds: Iterable[float], results: Sequence[Estimate], ax: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """Probability against threshold with 95% bars, as from `jaxis.curve`. With no hits, a triangle marks the bound."""
    results, x = [check_estimate(result) for result in results], np.array(list(thresholds))
    if len(x) != len(results) or not len(x):
        raise JaxisError(f"There are {len(x)} thresholds and {len(results)} results; give one result for each.")
    order = np.argsort(x) if x.dtype.kind in "iuf" else np.arange(len(x))
    x, logs = x[order], np.array([[results[k].log_probability, *results[k].log_interval()] for k in order]).T
    hit, underflows, ax = np.isfinite(logs[0]), logs[2].min() < -650, axes_or_new(ax)
    middle, low, high = np.maximum(logs, logs[2] - 20) / _LOG_TEN if underflows else np.exp(logs)
    bars = [(middle - low)[hit], (high - middle)[hit]]
    ax.errorbar(x[hit], middle[hit], bars, marker="o", markersize=3, capsize=2, linewidth=1, label=label)
    ax.plot(x[~hit], high[~hit], "v", color=MUTED)
    ax.set(xlabel="threshold", ylabel="log₁₀ probability" if underflows else "probability")
    ax.set_yscale("linear" if underflows else "log")
    if label is not None:
        ax.legend(frameon=False)
    return ax
