"""Handing freed memory back to the system."""

import contextlib
import ctypes
import sys


def release_freed() -> None:
    """The GNU allocator keeps what a thread has freed in that thread's own arena, of which there are eight a core.

    Compilation alone leaves about 100 MiB there, which would add to the peak of every later pilot.
    """
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
