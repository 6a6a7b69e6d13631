"""Reachability in the graph of a transition matrix."""

import numpy as np


def reachable(edges: np.ndarray) -> np.ndarray:
    """Entry (x, y) says whether a path of zero or more `edges` leads from x to y."""
    reach = edges | np.eye(len(edges), dtype=bool)
    for _ in range(len(edges).bit_length()):
        reach = reach.astype(float) @ reach.astype(float) > 0
    return reach
