"""The second moment of a finite mixture, as a differentiable function of its atoms and weights."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.nn import log_softmax, logsumexp

from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._laws.checks import require_tilts
from jaxis._numerics.precision import dot, precisely
from jaxis._numerics.pytree import Array
from jaxis._processes.markov import MarkovTilt
from jaxis._proposals.base import Proposal, check_proposal
from jaxis._proposals.finite import FiniteMixture, eigen_terms, tabulate_traced
from jaxis._simulation.paths import Paths


def require_finite(proposal: Any, model: Model) -> FiniteMixture:
    if not isinstance(check_proposal(proposal, model), FiniteMixture):
        raise JaxisError(
            "proposal must be a finite mixture, as from proposals.finite, grid or dominating; "
            "proposals.compress turns any other into one."
        )
    return proposal


def pilot_objective(model: Model, proposal: FiniteMixture, pilot: Paths) -> Array:
    """`log_second_moment` without its checks: log mean(hit · w_pilot / Σ_k α_k dP_θk/dP)."""
    # One matrix product holds all that is linear, since its gradient is several times cheaper than a gather's.
    psis, tilts = tabulate_traced(model, proposal.thetas)
    atoms = [proposal.thetas, -psis, log_softmax(proposal.log_weights)]
    paths, rest = [pilot.sum, pilot.time, jnp.ones(len(pilot.hit))], 0.0
    if isinstance(tilts, MarkovTilt):
        atoms += [tilts.log_vector, -tilts.log_start]
        paths += [jax.nn.one_hot(states, tilts.moves.size) for states in (pilot.state, pilot.start)]
    else:
        rest = eigen_terms(tilts, *jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), (pilot.start, pilot.state)))
    ratio = logsumexp(dot(jnp.column_stack(atoms), jnp.column_stack(paths).T) + rest, axis=0)
    return logsumexp(jnp.where(pilot.hit, pilot.log_weight - ratio, -jnp.inf)) - math.log(len(pilot.hit))


def log_second_moment(model: Model, proposal: Proposal, pilot: Paths) -> Array:
    """log E_Q[(dP/dQ)² 1_A] for the finite mixture Q, from `pilot` paths simulated under any proposal.

    It is the log of the mean of hit · (dP/dQ_pilot) · (dP/dQ): the pilot is reweighted, never differentiated
    through. It is pure, and differentiable in the proposal. It knows only the regions that the pilot visited.

    >>> model, event = jx.Normal(0.0, 1.0), jx.Tail(lambda mu: mu, b=1.0, n=25)
    >>> proposal = jx.proposals.finite(model, [0.7])
    >>> pilot = jx.simulate(model, event, proposal, key=0, paths=10_000)
    >>> bool(jax.grad(jx.log_second_moment, argnums=1)(model, proposal, pilot).thetas[0] < 0)
    True
    """
    if not isinstance(pilot, Paths):
        raise JaxisError(f"pilot must be the paths that jaxis.simulate returns; got {pilot!r:.80}.")
    model = require_tilts(model, "log_second_moment")
    return precisely(pilot_objective, model, require_finite(proposal, model), pilot)
