"""The kernel of a weighted ensemble: a stride of every particle, and then their copies, in a fixed number of lanes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from jaxis._draws.draw import log
from jaxis._draws.recipes import columns
from jaxis._numerics import loops
from jaxis._numerics.compiling import Flattened, unfused
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.tables import take
from jaxis._simulation.families import WINDOW
from jaxis._simulation.kernel import Position
from jaxis._simulation.particles import features_of
from jaxis._simulation.rule import GAVE_UP, HIT, RUNNING
from jaxis._simulation.strides import Walkers, take_turn
from jaxis._splitting.allocation import allocate

_FILLED = 0.92  # of the lanes, since the count of particles wanders
_MOST_CHANGE = 0.5  # to the weight of the usual particles; if more is needed, they are too few to bear it
_BITS = 16  # after the binary point of a mean number of copies, so that their sums are exact
_LEAST_WEIGHT, _LEAST_ON_A_TPU = -600.0, -80.0  # against all the weight, as a log: any lighter would underflow


class Population(NamedTuple):
    """Along the last axis. An empty lane has given up."""

    position: Position
    start: Tree
    log_weight: Array
    clan: Array


class Outcome(NamedTuple):
    moved: Population
    features: Array  # of those particles
    children: Population
    parents: Array  # the lane of each child's
    log_hit: Array  # the weight that hit in this stride
    log_alive: Array  # and the weight that runs on
    churn: Array  # the share of the particles that moved, that were then copied or put up for dropping


def resample(wanted: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """Systematic sampling within the weight window: each lane's parent, whether it is filled, and for each parent the
    log of the factor on the weight of its copies, which keeps its mean."""
    lanes, one = len(wanted), 1 << _BITS
    wanted = jnp.where((wanted > 1 / WINDOW) & (wanted < WINDOW), 1, wanted)
    means = unfused(jnp.ceil(wanted * jnp.minimum((lanes - 1) / jnp.sum(wanted), 1) * one).astype(np.int32))
    ends = unfused(jnp.cumsum(means, dtype=np.int32) + (uniform * one).astype(np.int32))
    copies = (ends >> _BITS) - ((ends - means) >> _BITS)
    parents = jnp.cumsum(jnp.zeros(lanes + 1, np.int32).at[ends >> _BITS].add(1, mode="clip")[:-1], dtype=np.int32)
    log_factors = -log(jnp.where(means < one, jnp.maximum(means, 1) / one, copies.astype(wanted.dtype)))
    return jnp.minimum(parents, lanes - 1), parents < lanes, log_factors


def _held_to(log_weights: Array, filled: Array, is_usual: Array, log_total: Array) -> Array:
    """Scales the usual particles so that all have that total, at a bias of about 1 / lanes.

    Tries and copies would else let it wander by tens of percent over a long path, and every estimate with it. The
    rare particles are left alone, since the noise of the usual ones may have nothing to do with them.
    """
    shares = unfused(jnp.where(filled, jnp.exp(log_weights - log_total), 0))
    change = (1 - jnp.sum(shares)) / jnp.sum(jnp.where(is_usual, shares, 0))
    return log_weights + jnp.where(is_usual, jnp.log1p(jnp.where(jnp.abs(change) < _MOST_CHANGE, change, 0)), 0)


def generation(
    fixed: Flattened, key: Array, population: Population, name: Array, turns: Array, chance: Array, *, accelerator: bool
) -> Outcome:
    """`fixed` holds the driver and the rule. Lane k draws the random numbers of the path (name[0] + k, name[1]).

    `chance` holds a uniform number, and the log of a probability that is too small to matter.

    A particle that weighs as much as an unsplit one would is usual, and founds a new clan: excursions from usual states
    are independent, even if their founders had one ancestor long before.
    """
    (driver, rule), size = fixed.tree, len(population.clan)
    lanes = jnp.arange(size, dtype=np.uint32)
    numbers = unfused((name[0] + lanes, jnp.broadcast_to(name[1], size)))
    walkers = Walkers(population.position, jnp.zeros(size, np.int32), population.start, jnp.zeros((1, size)))
    with loops.shaped_for(accelerator):
        onward = lambda _, walkers: take_turn(driver, rule, key, numbers, walkers)[0]
        at, _, start, log_ratio = lax.fori_loop(np.int32(0), turns, onward, walkers)
        moved = Population(at, start, unfused(population.log_weight - log_ratio[0]), population.clan)
        running, features = at.status == RUNNING, unfused(features_of(fixed, at))
        log_hit, log_alive = (logsumexp(moved.log_weight, where=those) for those in (at.status == HIT, running))
        least = lax.platform_dependent(tpu=lambda: _LEAST_ON_A_TPU, default=lambda: _LEAST_WEIGHT)
        weights = unfused(jnp.where(running, jnp.exp(jnp.maximum(moved.log_weight - log_alive, least)), 0))
        shares = allocate(weights, features, jnp.exp(jnp.minimum(chance[1] - log_alive, 0)))
    parents, filled, log_factors = unfused(resample(jnp.where(running, _FILLED * size * shares, 0), chance[0]))
    is_usual = running & (moved.log_weight - log_alive > -math.log(_FILLED * size))
    clans = jnp.where(is_usual, (name[1] + 1) * size + lanes, moved.clan)
    inherited = unfused(moved._replace(log_weight=moved.log_weight + log_factors, clan=clans))
    children, of_usual = jax.tree.map(lambda leaf: take(leaf, parents), (inherited, is_usual))
    began = population.position.status == RUNNING
    log_drift = logsumexp(moved.log_weight, where=began) - logsumexp(population.log_weight, where=began)
    log_weights = _held_to(children.log_weight, filled, of_usual, log_alive - log_drift)
    status = jnp.where(filled, np.int32(RUNNING), GAVE_UP)
    children = children._replace(position=children.position._replace(status=status), log_weight=log_weights)
    # Particles at rest say nothing of how soon the others need copying, however many they are.
    before, after = (columns((one.sum, one.state), size) for one in (population.position, at))
    stirred = running & (before != after).any(0)
    churn = jnp.sum(stirred & (log_factors != 0)) / jnp.maximum(jnp.sum(stirred), 1)
    return Outcome(moved, features, children, parents, log_hit, log_alive, churn)
