"""Handing freed memory back to the system."""

import contextlib
import ctypes
import sys


def release_freed() -> None:
    """The GNU allocator keeps what a thread has freed in that thread's own arena, of which there are eight a core.

    Each pilot runs in new threads, so without this a training would keep about 100 MiB more after every round.
    """
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
