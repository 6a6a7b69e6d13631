"""Tuning a finite mixture by gradient, and compressing a large one."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp

from jaxis._design.auto import first_cover, pilot_mixture
from jaxis._design.cover import greedy, patch
from jaxis._design.fit import fit, thin
from jaxis._design.forecasting import forecast
from jaxis._design.geometry import Geometry
from jaxis._design.mixtures import flat, mixture_of
from jaxis._design.pilot import PILOT, Ends, Pilot, run_pilot
from jaxis._design.ratios import log_ratio
from jaxis._errors import JaxisError
from jaxis._models.base import Model
from jaxis._models.checks import require_tilts
from jaxis._models.markov import MarkovTilt
from jaxis._numerics.arguments import whole
from jaxis._numerics.blocks import pad
from jaxis._numerics.compiling import compiled
from jaxis._numerics.precision import dot, precisely, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.settings import chosen_devices
from jaxis._numerics.stream import derive
from jaxis._proposals.base import Proposal, check_proposal
from jaxis._proposals.finite import FiniteMixture, eigen_terms, tabulate_traced
from jaxis._simulation.paths import Paths

_MOST_ATOMS = 256
_FLOOR = 0.01  # the ε of (4.1)
_STAGES = 3  # each has a pilot of its own


def _finite(proposal: Any, model: Model) -> FiniteMixture:
    if not isinstance(check_proposal(proposal, model), FiniteMixture):
        raise JaxisError(
            "proposal must be a finite mixture, as from proposals.finite, grid or dominating; "
            "proposals.compress turns any other into one."
        )
    return proposal


def _objective(model: Model, proposal: FiniteMixture, pilot: Paths) -> Array:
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
    """log E_Q[L² 1_A] of (1.2) for the finite mixture Q, from `pilot` paths simulated under any proposal.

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
    return precisely(_objective, model, _finite(proposal, model), pilot)


def _place(parameters: Tree, start: FiniteMixture, scales: Array) -> FiniteMixture:
    """Parameters have no units: a move of 1 shifts an atom's S_n by a standard deviation."""
    floor = math.log(_FLOOR) + start.log_weights
    log_weights = jnp.logaddexp(math.log(1 - _FLOOR) + log_softmax(parameters["logits"]), floor)
    moves = jnp.sum(scales * parameters["moves"][:, None], axis=-1) if "moves" in parameters else 0 * scales[..., 0]
    return start._replace(thetas=start.thetas + moves.reshape(start.thetas.shape), log_weights=log_weights)


def _step(
    optimizer: Any, parameters: Tree, state: Tree, model: Model, frame: Tree, pilot: Paths
) -> tuple[Array, Tree, Tree]:
    loss = lambda parameters: _objective(model, _place(parameters, *frame), pilot)
    value, grad = jax.value_and_grad(loss)(parameters)
    updates, state = optimizer.update(grad, state, parameters, value=value, grad=grad, value_fn=loss)
    return value, jax.tree.map(jnp.add, parameters, updates), state


@functools.lru_cache(8)
def _optimizer(given: Any, steps: int) -> Any:
    import optax  # slow to import, and needed only here

    if given is None:
        return optax.with_extra_args_support(optax.adam(optax.cosine_decay_schedule(0.2, steps, 0.05), b2=0.9))
    return optax.with_extra_args_support(given)


def _as_paths(geometry: Geometry, hits: Pilot, size: int) -> Paths:
    """At one size, so that every stage shares a compilation."""
    rows, ends = pad(np.arange(min(len(hits.hit), size)), size), hits.ends
    states = jax.tree.map(lambda leaf: np.moveaxis(leaf[..., ends.pair[rows]], -1, 0), ends.states) or ((), ())  # type: ignore[index]
    sums, used = ends.sum[rows].reshape(size, *geometry.model.shape), np.arange(size) < len(hits.hit)
    return Paths(used, ends.time[rows], sums, states[1], hits.log_weight[rows], states[0], ~used)


def _scales(geometry: Geometry, mixture: FiniteMixture, time: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(geometry.landscape.curvature(flat(mixture)))
    return geometry.landscape.basis @ (vectors / np.sqrt(time * np.maximum(values, 1e-4))[:, None])


def _keep_floor(geometry: Geometry, tuned: FiniteMixture, start: FiniteMixture, time: float) -> FiniteMixture:
    """Restores, at a small weight, each starting atom at whose mean the tuned density fell below its floor (4.1)."""
    anchors = geometry.terrain.visit(flat(start), np.full(len(start), round(time)), np.zeros(len(start), bool))
    have, had = (log_ratio(geometry, mixture, Ends.of(anchors)) for mixture in (tuned, start))
    offer = math.log(_FLOOR) + start._normalised()
    chosen = greedy(anchors, have, had + math.log(_FLOOR), offer, len(start))
    return mixture_of(
        geometry, np.vstack([flat(tuned), anchors.theta[chosen]]), np.append(tuned._normalised(), offer[chosen])
    )


def _pilot(geometry: Geometry, parts: list[FiniteMixture], key: Array, paths: int) -> Pilot:
    pilot = run_pilot(geometry, pilot_mixture(geometry, parts, first_cover(geometry)[1], None), key, paths)
    if not pilot.hit.any():
        raise JaxisError("No pilot path hit the event, so there is nothing to tune on; check the event with estimate.")
    return pilot


def _least_work(geometry: Geometry, candidates: list[FiniteMixture], key: Array) -> FiniteMixture:
    pilot = _pilot(geometry, candidates, key, 4 * PILOT)
    return min(candidates, key=lambda mixture: forecast(geometry, mixture, pilot, len(mixture)).work)


def compress(geometry: Geometry, proposal: Any, key: Array, atoms: Any, *, locations: bool = True) -> FiniteMixture:
    large = check_proposal(proposal, geometry.model)._stand_in()
    large = large if isinstance(large, FiniteMixture) else first_cover(geometry)[0]
    counts = [4, 16, 64, _MOST_ATOMS] if atoms is None else [whole("atoms", atoms, 1, 4096)]
    rng, candidates = np.random.default_rng(key), []
    pilot = _pilot(
        geometry, [thin(geometry, large, max(_MOST_ATOMS - 90, counts[0]), rng)], derive(key, "compress"), 4 * PILOT
    )
    for count in counts:
        for kept in dict.fromkeys(max(count * eighths // 8, 1) for eighths in (8, 7, 5, 3)):  # leaves room for patches
            small = fit(geometry, thin(geometry, large, kept, rng), pilot.hits, 15, locations=locations)
            patched = (
                patch(geometry, small, forecast(geometry, small, pilot, len(small)).typical) if locations else small
            )
            if len(patched) <= count or (atoms is None and count < _MOST_ATOMS):
                break
        candidates.append(patched if atoms is None else thin(geometry, patched, count, rng))
        if count >= len(large):
            break
    return _least_work(geometry, candidates, derive(key, "choose")) if len(candidates) > 1 else candidates[0]


def tune_mixture(
    geometry: Geometry, proposal: Proposal, key: Array, optimizer: Any, steps: int, *, locations: bool
) -> tuple[FiniteMixture, np.ndarray]:
    model, optimizer = geometry.model, _optimizer(optimizer, steps)
    given = _finite(proposal, model)
    start = given if len(given) <= _MOST_ATOMS else compress(geometry, given, key, None, locations=locations)
    start = mixture_of(geometry, flat(start), np.maximum(start._normalised(), -1e4))
    size = PILOT * int(np.clip(256 // len(start), 2, 4))
    parameters: Tree = {"logits": np.maximum(start.log_weights, -12)}
    parameters |= {"moves": np.zeros((len(start), geometry.landscape.rank))} if locations else {}
    tuned, history, frame = start, [], None
    for stage, count in enumerate(map(len, np.array_split(range(steps), min(_STAGES, steps)))):
        hits = (pilot := _pilot(geometry, [tuned], derive(key, stage), 2 * size)).hits
        time = float(np.average(hits.ends.time, weights=np.exp(hits.log_weight - hits.log_weight.max())))
        paths, offset = _as_paths(geometry, hits, size), math.log(size / min(len(hits.hit), size) * pilot.hit.mean())
        with using(np.float64):
            if frame is None:
                frame, state = (start, _scales(geometry, start, time)), optimizer.init(parameters)
            parameters, state, values = _descend(
                optimizer, parameters, state, (model, frame, jax.device_put(paths)), count
            )
            tuned = jax.tree.map(np.asarray, jax.jit(_place)(parameters, *frame))
        history += [math.expm1(min(value + offset - 2 * pilot.log_mean, 700)) for value in values]
    if locations:
        tuned = _keep_floor(geometry, patch(geometry, tuned, forecast(geometry, tuned, pilot, 0).typical), start, time)
    judge = _pilot(geometry, [start, tuned], derive(key, "judge"), PILOT * (8 if len(given) < 2000 else 1))
    variance = lambda mixture: forecast(geometry, mixture, judge, 0).relative_variance
    return min([given, tuned], key=variance), np.array(history)


def _descend(optimizer: Any, parameters: Tree, state: Tree, data: Tree, steps: int) -> tuple[Tree, Tree, list[float]]:
    """The best parameters met. A step that leaves Θ is halved until it stays inside."""
    best = last = parameters
    values: list[float] = []
    for _ in range(steps):
        for _ in range(30):
            value, following, new_state = compiled(_step, chosen_devices()[0].platform, static_argnums=0)(
                optimizer, parameters, state, *data
            )
            if finite := bool(np.isfinite(value)):
                break
            parameters = jax.tree.map(
                lambda new, old: jnp.where(jnp.isfinite(new), (new + old) / 2, old), parameters, last
            )
        if not finite:
            values.append(values[-1] if values else math.inf)
            parameters = best
            continue
        best = parameters if float(value) <= min(values, default=math.inf) else best
        values.append(float(value))
        last, parameters, state = parameters, following, new_state
    return best, state, values
