"""The loop that draws paths until a limit is met."""

import functools
import itertools
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxis._io.progress import progress_bar
from jaxis._numerics.pytree import Array
from jaxis._sampling.limits import Limits
from jaxis._simulation.budget import FIRST_ROUND
from jaxis._simulation.clock import Overdue
from jaxis._simulation.running import Runner
from jaxis._simulation.summary import Summary
from jaxis._tracing.external import OutOfCalls

_SLICE_SECONDS = (0.5, 3.0)  # between looks at the clock, the progress bar and the signals
_AMORTISED = 5  # times the quickest slice, within those: lanes idle in every slice while its longest paths end
_SLICES_TO_JUDGE = 4  # after which slices are full, and their speed is that of the run
_LONG_SECONDS = 3600.0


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
        self.grain = runner.grain

    def draw(self, first: int, count: int) -> list[Summary]:
        return self.runner.summaries(self.key, first, count)

    def agree(self, count: int, stop: str | None) -> tuple[int, str | None]:
        """The size of the next slice and a reason to stop instead, given this process's own."""
        return count, stop

    def share(self, task: Callable[[], float]) -> float:
        """The result of `task`, the same in every process of the run."""
        return task()

    def record(self, tally: Tally) -> None:
        """Called after every slice."""


def stop_reason_of(error: KeyboardInterrupt | Overdue | OutOfCalls) -> str:
    if isinstance(error, OutOfCalls):
        return "max_calls"
    return "interrupted" if isinstance(error, KeyboardInterrupt) else "max_seconds"


def _log_if_long(limits: Limits, summary: Summary, least: float, seconds_a_path: float) -> bool:
    """Says so, if the run will take hours. Python prints such a message even where logging is not set up."""
    seconds = min((limits.needed(summary, least) - summary.paths) * seconds_a_path, limits.max_seconds or math.inf)
    if is_long := _LONG_SECONDS < seconds < math.inf:
        logging.getLogger("jaxis").warning(
            "jaxis: this run will take about %.2g hours; its error is %.2g%% after %s paths. Ask for a larger "
            "rel_error, give max_seconds, or interrupt it for the estimate so far.",
            seconds / 3600, 100 * summary.rel_error, f"{summary.paths:,}",
        )  # fmt: skip
    return is_long


def sample(
    sampler: Sampler, limits: Limits, tally: Tally, patience: int, least: Callable[[Summary], float],
    progress: bool | None,
) -> tuple[Tally, str]:  # fmt: skip
    """The tally when the run stops, and the reason. How the clock cuts rounds into slices never changes a path.

    `least` gives the paths that the evidence asks for before the run may stop on its precision.
    """
    clock, size, fewest, announced = sampler.runner.clock, max(sampler.grain, FIRST_ROUND), 0.0, False
    quickest = math.inf
    with progress_bar(progress, initial=tally.summary.paths, unit=" paths", unit_scale=True) as bar:
        try:
            for slices in itertools.count():
                done = tally.summary.paths
                if done and (slices <= 1 or done >= tally.target):  # early, so that the checks share the time limit
                    fewest = sampler.share(functools.partial(least, tally.summary))
                if slices == 1:
                    clock.leave_time_for_paths()
                if stop := limits.met(tally.summary, tally.target, patience, fewest):
                    break
                if done >= tally.target:
                    tally = tally._replace(target=limits.next_target(tally.summary, fewest))
                end = min(limits.paths or math.inf, tally.target if limits.rel_error else math.inf)
                count, stop = sampler.agree(
                    int(min(size, end - done)), "max_seconds" if done >= FIRST_ROUND and clock.spent() else None
                )
                if stop:
                    break
                began = clock.elapsed
                tally = tally.add(sampler.draw(done, count))
                sampler.record(tally)
                seconds = max(clock.elapsed - began, 1e-6)
                quickest, seconds_a_path = min(quickest, seconds), seconds / count
                usual = min(max(_AMORTISED * quickest, _SLICE_SECONDS[0]), _SLICE_SECONDS[1])
                affordable = min(usual, clock.seconds - clock.elapsed) / seconds_a_path
                size = sampler.grain * max(1, int(min(affordable, 32 * size) / sampler.grain))
                if not announced and slices >= _SLICES_TO_JUDGE:
                    announced = _log_if_long(limits, tally.summary, fewest, seconds_a_path)
                needed = limits.needed(tally.summary, fewest)
                bar.total = max(int(needed), tally.summary.paths) if needed < math.inf else None
                bar.set_postfix_str(f"error {tally.summary.rel_error:.2%}", refresh=False)
                bar.update(count)
        except KeyboardInterrupt:
            if not tally.summary.paths:
                raise
            stop = "interrupted"
        except (Overdue, OutOfCalls) as error:
            if not tally.summary.paths:
                raise
            stop = sampler.agree(0, stop_reason_of(error))[1]
    return tally, str(stop)
