"""Which devices run paths, and how many paths a call holds so that they fit in memory."""

import math
import os
import re
from typing import NamedTuple

import jax

from jaxis._errors import JaxisError
from jaxis._numerics.pytree import Tree
from jaxis._numerics.settings import chosen_devices

CAP = "JAXIS_MAX_MEMORY"
_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_HOST_BYTES = 2**30  # for each core; and for a device that does not tell its size
_DEVICE_SHARE = 0.25  # leaves room for XLA's own buffers, for the call before, and for the user's arrays
_MOST_BLOCKS = 32  # lanes idle while the last paths of a call end, which a queue this long makes rare
_LEAST_BLOCKS = 2  # fewer lanes are better than no queue
_LEAST_LANES = 8


class Layout(NamedTuple):
    """The shapes of a compiled kernel."""

    accelerator: bool
    lanes: int
    blocks: int  # of `lanes` paths each, in one call
    seatings: int = 1  # a block's paths are walked in this many times fewer lanes

    @property
    def capacity(self) -> int:
        return self.lanes * self.blocks

    @property
    def seats(self) -> int:
        return self.lanes // self.seatings


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def uses_accelerator() -> bool:
    """Whether paths would now run on an accelerator."""
    return is_accelerator(chosen_devices()[0])


def memory_of(device: jax.Device) -> int | None:
    return (device.memory_stats() or {}).get("bytes_limit")


def on_host(devices: tuple[jax.Device, ...]) -> bool:
    """Whether the cores run calls of their own, on paths in the host's memory."""
    return len(devices) == 1 and not is_accelerator(devices[0])


def workers(devices: tuple[jax.Device, ...]) -> int:
    """How many calls run at once."""
    return cores() if on_host(devices) else len(devices)


def bytes_per_lane(shapes: Tree, lanes: int) -> int:
    """Of the arrays that have `lanes` along their last axis; the others are shared."""
    own = [leaf for leaf in jax.tree.leaves(shapes) if leaf.shape[-1:] == (lanes,)]
    return sum(math.prod(leaf.shape[:-1]) * leaf.dtype.itemsize for leaf in own)


def _read_cap() -> float | None:
    if not (text := os.environ.get(CAP, "").strip()):
        return None
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *([KMGT]?)B?", text, re.IGNORECASE)
    if not found or float(found[1]) == 0:
        raise JaxisError(f"{CAP} must be a positive number of bytes, such as 2GB or 500MB; got {text!r:.80}.")
    return float(found[1]) * _UNITS[found[2].upper()]


def _budget(devices: tuple[jax.Device, ...]) -> float:
    """The bytes for one call."""
    limit = memory_of(devices[0])
    own = _DEVICE_SHARE * limit if limit else _HOST_BYTES
    cap = _read_cap()
    return own if cap is None else min(own, cap / (cores() if on_host(devices) else 1))


def fit_layout(devices: tuple[jax.Device, ...], lanes: int, lane_bytes: int, queued_bytes: int = 0) -> Layout:
    """At most `lanes` lanes of `lane_bytes` each, and a queue of paths of `queued_bytes` each.

    Sizes go down by halves, so that problems of about one size share compiled code.
    """
    budget = _budget(devices)
    need = lambda lanes, blocks: lanes * (lane_bytes + blocks * queued_bytes)
    while need(lanes, _LEAST_BLOCKS) > budget and lanes // 2 >= _LEAST_LANES:
        lanes //= 2
    if need(lanes, _LEAST_BLOCKS) > budget and _read_cap() is not None:
        least = need(lanes, _LEAST_BLOCKS) * (cores() if on_host(devices) else 1)
        raise JaxisError(f"The smallest batch of these paths takes {least:,} bytes; raise {CAP} to at least that.")
    blocks = _MOST_BLOCKS
    while need(lanes, blocks) > budget and blocks > _LEAST_BLOCKS:
        blocks //= 2
    return Layout(is_accelerator(devices[0]), lanes, blocks)
