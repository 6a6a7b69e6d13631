"""`estimate`: from a model and an event to a probability."""

import math
import time
from typing import Any

from jaxis._design.auto import Demand, design
from jaxis._design.geometry import Geometry
from jaxis._errors import warn
from jaxis._estimation.diagnostics import examine
from jaxis._estimation.limits import Limits
from jaxis._estimation.result import Estimate
from jaxis._estimation.sampling import Sampler, Tally, read_progress, sample
from jaxis._events import Passage
from jaxis._models.base import Model
from jaxis._numerics.arguments import whole
from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import derive, key_words
from jaxis._proposals.base import Proposal, check_proposal
from jaxis._simulation.paths import as_paths


def choose_proposal(problem: Geometry, proposal: Proposal | None, key: Array, limits: Limits, began: float) -> Proposal:
    if proposal is not None:
        return check_proposal(proposal, problem.model)
    deadline = began + (limits.max_seconds or math.inf) / 2
    return design(problem, derive(key, "design"), Demand(limits.rel_error, limits.paths, limits.max_seconds, deadline))


def complete(
    problem: Geometry, proposal: Proposal, sampler: Sampler, limits: Limits, tally: Tally, began: float,
    progress: bool | None = False,
) -> Estimate:  # fmt: skip
    """Samples on from `tally` until a limit is met, and examines the result."""
    longest = problem.path_cost(problem.horizon.last or problem.terrain.times.last, 0)
    patience = int(min(2**21, 4e9 / longest))  # a few seconds' worth
    tally, stop = sample(sampler, limits, tally, began + (limits.max_seconds or math.inf), patience, progress)
    findings = examine(problem, proposal, tally.summary, sampler.key)
    return Estimate(tally, findings, proposal, stop, problem.dtype.name, time.monotonic() - began)


def estimate(
    model: Model, event: Passage, key: Any, *, proposal: Proposal | None = None, paths: int | None = None,
    rel_error: float | None = None, max_seconds: float | None = None, progress: bool | None = None,
    dtype: Any = None, max_steps: int | None = None, keep_paths: int = 0,
) -> Estimate:  # fmt: skip
    """The probability of `event` under `model`, with a standard error and any reasons to distrust it.

    The run stops at the first of `paths`, `rel_error` and `max_seconds` that is met; with none given, at 1%. The
    same key gives the same answer, unless the clock stops the run. An interrupt returns the estimate so far.

    Args:
        key: an integer or a JAX key.
        proposal: from `jaxis.proposals`; by default one is designed, with as much effort as the run repays.
        max_seconds: includes design and compilation, but a first batch of paths is always run.
        progress: whether to show a bar; by default after two seconds, in a terminal or a notebook.
        dtype: "float32" or "float64"; by default float32 where that is safe.
        max_steps: where to stop paths that are still undecided; by default, once arriving later is negligible.
        keep_paths: how many of the run's paths to keep, with their weights, in `Estimate.sample`.

    >>> result = jx.estimate(jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, b=1.0, n=25), key=0)
    >>> print(f"{result.probability:.0e}", result.warnings)
    3e-07 ()
    """
    began, limits, progress = time.monotonic(), Limits.read(paths, rel_error, max_seconds), read_progress(progress)
    keep_paths = whole("keep_paths", keep_paths, 0, 2**27)
    problem, key = Geometry(model, event, dtype=dtype, max_steps=max_steps, eager=proposal is None), key_words(key)
    proposal = choose_proposal(problem, proposal, key, limits, began)
    sampler = Sampler(problem.runner(proposal), derive(key, "paths"))
    result = complete(problem, proposal, sampler, limits, Tally(), began, progress)
    if keep_paths:
        kept = sampler.runner.batch(sampler.key, 0, min(keep_paths, result.paths))
        result.sample = as_paths(kept, sampler.runner.driver, problem.horizon.last is not None)
    warn(result.warnings)
    return result
