"""The time limit of a call, as the loops that may be long see it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from jaxis._errors import JaxisError

# A task that begins late still gets this long, not counting its first step, which may compile. So a short limit gives
# a rough answer rather than none.
_GRACE_SECONDS = 4.0
_SHARE_FOR_PATHS, _MOST_FOR_PATHS = 0.15, 3.0  # of a time limit, and in seconds


class Overdue(JaxisError):
    """A task was abandoned because the time was up."""


class Clock:
    def __init__(self, seconds: float | None = None) -> None:
        self.began, self.seconds = time.monotonic(), math.inf if seconds is None else seconds
        self._gives_grace = True

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def spent(self, share: float = 1.0) -> bool:
        """Whether this share of the time has passed."""
        return self.elapsed >= share * self.seconds

    def leave_time_for_paths(self) -> None:
        """Compilation may have taken all the time, where a moment more would have reached the precision."""
        self.seconds = max(self.seconds, self.elapsed + min(_SHARE_FOR_PATHS * self.seconds, _MOST_FOR_PATHS))

    def run_out(self) -> None:
        self.seconds = 0.0

    @contextlib.contextmanager
    def without_grace(self) -> Iterator[None]:
        """For work that the answer can do without: once the time is up, no task in it begins or goes on."""
        former, self._gives_grace = self._gives_grace, False
        try:
            yield
        finally:
            self._gives_grace = former

    def watch(self, task: str) -> Callable[[], None]:
        """A function to call after each step of `task`, which raises `Overdue` once that must be abandoned."""
        first: list[float] = []

        def check() -> None:
            first[:] = first or [time.monotonic()]
            if self.spent() and (not self._gives_grace or time.monotonic() > first[0] + _GRACE_SECONDS):
                raise Overdue(
                    f"max_seconds ran out during {task}, before any estimate could be made. Allow more time, or "
                    "shorten the paths with a horizon or max_steps."
                )

        if not self._gives_grace:
            check()
        return check
