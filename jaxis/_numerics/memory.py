"""Handing freed memory back to the system."""

import contextlib
import ctypes
import math
import mmap
import sys

import numpy as np


def mapped(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array in pages of its own, which take memory only once written and go back to the system with it."""
    count = math.prod(shape)
    return np.frombuffer(mmap.mmap(-1, max(count * dtype.itemsize, 1)), dtype, count).reshape(shape)


def release_freed() -> None:
    """The GNU allocator keeps what a thread has freed in that thread's own arena, of which there are eight a core.

    Compilation alone leaves about 100 MiB there, which pilots would else come on top of.
    """
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
