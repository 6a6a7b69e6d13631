"""Splitting as a run of independent paths.

Each path is the root of a family, whose members are copied and dropped by rules that a pilot has fixed. The total
weight of the members that hit is an unbiased estimate, and families share nothing, so they are islands that are
summed, sharded and resumed as single paths are. A family is shown as one member, drawn in proportion to its weight
and given the weight of all. That keeps the mean of any function of the end.
"""

import jax
import numpy as np

from jaxis._numerics.pytree import Array
from jaxis._numerics.stream import uniform_of
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import EXPIRED, HIT

MOST_MEMBERS = 1024  # of a family at one time; beyond them it is thinned, or its members are not copied
WINDOW = 2.0  # the factor within which a wanted number of copies counts as 1
_LOTTERY = 1  # the purpose of the uniform numbers that choose a family's member


def offspring(wanted: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many copies to make of each particle, and the log of the factor on their weight, which keeps its mean.

    A particle that wants about one copy is left alone, as in the weight windows of particle transport,
    since rounding adds noise. Others get the wanted number on average.
    """
    wanted = np.where((wanted > 1 / WINDOW) & (wanted < WINDOW), 1, np.maximum(wanted, 1e-300))
    copies = (wanted + uniforms).astype(np.int64)
    return copies, -np.log(np.where(wanted < 1, wanted, np.maximum(copies, 1)))


def as_paths(members: Batch, numbers: np.ndarray, families: np.ndarray, key: Array) -> Batch:
    """One for each family, in their order: a hit if it has one, else a member that was stopped undecided, else any."""
    status = members.position.status
    rank = np.where(status == HIT, 0, np.where(status == EXPIRED, 1, 2))
    race = np.log(-np.log(uniform_of(numbers, key, _LOTTERY))) - members.log_weight  # the least is first
    order = np.lexsort((race, rank, families))
    starts = np.flatnonzero(np.diff(families[order], prepend=-1))
    chosen, sizes = order[starts], np.diff(starts, append=len(order))
    alike = np.where(rank[order] == rank[chosen].repeat(sizes), members.log_weight[order], -np.inf)
    totals = np.logaddexp.reduceat(alike, starts)
    return jax.tree.map(lambda leaf: leaf[..., chosen], members)._replace(log_weight=totals)
