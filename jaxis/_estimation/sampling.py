"""The loop that draws paths until a limit is met."""

import math
import sys
import time
import warnings
from typing import Any, NamedTuple

from jaxis._errors import JaxisError
from jaxis._estimation.limits import Limits
from jaxis._numerics.pytree import Array
from jaxis._simulation.runner import Runner
from jaxis._simulation.summary import Summary

_SLICE_SECONDS = 0.5  # between looks at the clock, the progress bar and the signals


class Tally(NamedTuple):
    """All that a run needs in order to go on."""

    summary: Summary = Summary()
    target: int = 0  # the count of paths at which the current round ends
    trace: tuple[tuple[int, float, float], ...] = ()  # (paths, log estimate, relative error), ever further apart

    def add(self, blocks: list[Summary]) -> "Tally":
        summary, trace = self.summary, self.trace
        for block in blocks:
            summary = summary.merge(block)
            if not trace or summary.paths >= 1.08 * trace[-1][0]:
                trace = (*trace, (summary.paths, summary.log_mean, summary.rel_error))
        return Tally(summary, self.target, trace)


class Sampler:
    """Draws on this process's devices. Batch jobs subclass it to share the work and to save it."""

    def __init__(self, runner: Runner, key: Array) -> None:
        self.runner, self.key = runner, key
        self.grain = runner.lanes * runner.workers

    def draw(self, first: int, count: int) -> list[Summary]:
        return self.runner.summaries(self.key, first, count)

    def agree(self, count: int, stop: str | None) -> tuple[int, str | None]:
        """The size of the next slice and a reason to stop instead, given this process's own."""
        return count, stop

    def record(self, tally: Tally) -> None:
        """Called after every slice."""


def read_progress(progress: Any) -> bool | None:
    if progress is not None and not isinstance(progress, bool):
        raise JaxisError(f"progress must be True, False or None for automatic; got {progress!r:.80}.")
    return progress


def _bar(progress: bool | None, done: int) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        initial=done, unit=" paths", unit_scale=True, leave=bool(progress), delay=0 if progress else 2,
        disable=not (watched if progress is None else progress),
    )  # fmt: skip


def sample(
    sampler: Sampler, limits: Limits, tally: Tally, deadline: float, patience: int, progress: bool | None
) -> tuple[Tally, str]:
    """The tally when the run stops, and the reason. How the clock cuts rounds into slices never changes a path."""
    size = sampler.grain
    with _bar(progress, tally.summary.paths) as bar:
        try:
            while not (stop := limits.met(tally.summary, tally.target, patience)):
                done, began = tally.summary.paths, time.monotonic()
                if done >= tally.target:
                    tally = tally._replace(target=limits.next_target(tally.summary))
                end = min(limits.paths or math.inf, tally.target if limits.rel_error else math.inf)
                late = "max_seconds" if done and began >= deadline else None
                count, stop = sampler.agree(int(min(size, end - done)), late)
                if stop:
                    break
                tally = tally.add(sampler.draw(done, count))
                sampler.record(tally)
                now = time.monotonic()
                affordable = count / max(now - began, 1e-6) * min(_SLICE_SECONDS, deadline - now)
                size = sampler.grain * max(1, int(min(affordable, 32 * size) / sampler.grain))
                needed = limits.needed(tally.summary)
                bar.total = max(int(needed), tally.summary.paths) if needed < math.inf else None
                bar.set_postfix_str(f"error {tally.summary.rel_error:.2%}", refresh=False)
                bar.update(count)
        except KeyboardInterrupt:
            if not tally.summary.paths:
                raise
            stop = "interrupted"
    return tally, str(stop)
