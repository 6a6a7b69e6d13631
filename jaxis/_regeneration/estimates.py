"""ψ, r and the eigenmeasure from cycles, and the martingale that stops at a regeneration."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._duality import cgf as stated_cgf
from jaxis._duality import read_point
from jaxis._errors import JaxisError, warn
from jaxis._events import Passage, check_event
from jaxis._io.text import Tabular
from jaxis._laws.base import Model
from jaxis._laws.checks import require_tilts
from jaxis._numerics.arguments import whole
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Numbers, Tree
from jaxis._numerics.stream import Key
from jaxis._regeneration.split import (
    Cycles,
    Minorization,
    SplitChain,
    check_pair,
    check_valid,
    draw_start,
    keys_for,
    split_step,
)
from jaxis._simulation.rule import RUNNING, Rule

_SIGMAS = 5  # a sound estimate is further than this from the truth once in two million runs
_ROUNDING = 1e-10  # a relative difference or error below this is no more than rounding


@dataclass(frozen=True, repr=False)
class Measurement(Tabular):
    """A `value` with its `std_error`, and `warnings` if the cycles give a reason to distrust that."""

    value: float
    std_error: float
    warnings: tuple[str, ...]

    def _rows(self) -> dict[str, str]:
        return {"value": f"{self.value:.6g} ± {self.std_error:.2g}"}


def tail_index(logs: np.ndarray) -> float:
    """α in P{exp(log) > t} ~ t^-α, from the slope of the top quantiles. Moments below α are finite."""
    top = np.sort(logs)[::-1][: max(int(2 * math.sqrt(len(logs))), 50)]
    slope = -np.polyfit(np.log(np.arange(len(top)) + 0.5), top - top[0], 1)[0]
    return 1 / slope if slope > 1e-9 else math.inf


def exponents(cycles: Cycles, theta: np.ndarray, zeta: float) -> np.ndarray:
    """θ'S_τ - τζ."""
    return cycles.sum.reshape(len(cycles.time), -1) @ np.ravel(theta) - cycles.time * zeta


def root(cycles: Cycles, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """The ζ at which exp(θ'S_τ - τζ) has mean 1, and each cycle's influence on it."""
    zeta = 0.0
    for _ in range(200):  # Newton's method on a convex, falling function cannot fail
        logs = exponents(cycles, theta, zeta)
        total = log_sum_exp(logs)
        mean_time = np.exp(logs - total) @ cycles.time
        zeta += (move := float((total - math.log(len(logs))) / mean_time))
        if abs(move) <= 1e-13 * (1 + abs(zeta)):
            break
    return zeta, np.expm1(exponents(cycles, theta, zeta)) / mean_time


def prepare(
    name: str, model: Model, minorization: Minorization, theta: Any, key: Any, cycles: int
) -> tuple[SplitChain, np.ndarray]:
    """The cycles and the tilt for the public function `name`."""
    chain = SplitChain(require_tilts(model, name), minorization, key, cycles)
    return chain, read_point("theta", chain.model, theta)


def _stated_psi(model: Model, theta: np.ndarray) -> float | None:
    """None for a model that does not define its cgf."""
    try:
        return float(stated_cgf(model, theta))
    except JaxisError:
        return None


def disagreement(model: Model, theta: np.ndarray, cycles: Cycles) -> str | None:
    """A sentence if the model states a ψ(θ) that its cycles do not bear out. No sample shows what it never met."""
    (psi, influence), stated = root(cycles, theta), _stated_psi(model, theta)
    error = float(np.std(influence)) / math.sqrt(len(influence))
    if stated is None or abs(psi - stated) <= _SIGMAS * error + _ROUNDING * (1 + abs(psi)):
        return None
    return (
        f"The cycles give ψ = {psi:.6g} ± {error:.2g}, but the model's cgf gives {stated:.6g}. Either they miss a rare "
        "state or step that matters at this tilt, or that cgf is wrong; use more cycles or a smaller tilt."
    )


def _measurement(
    value: float, influences: list[np.ndarray], logs: list[np.ndarray], model: Model, theta: np.ndarray, cycles: Cycles,
    *, is_psi: bool = False,
) -> Measurement:  # fmt: skip
    """`influences` are of independent samples, `logs` of the terms that were averaged, and `cycles` start from ν."""
    error = math.sqrt(sum(np.var(part) / len(part) for part in influences))
    if not (math.isfinite(value) and math.isfinite(error)):
        raise JaxisError(f"The cycles' terms overflow at theta={theta}; use a smaller tilt.")
    sentences = [conflict] if (conflict := disagreement(model, theta, cycles)) else []
    if (index := min(map(tail_index, logs))) < 2:
        sentences.append(
            f"The cycles' terms have a tail index of about {index:.2g}, so their variance may be infinite and the "
            "error bar too small; use a smaller tilt or shorter cycles."
        )
    is_proved = is_psi and (not np.any(theta) or _stated_psi(model, theta) is not None)
    is_constant = all(np.ptp(part) <= _ROUNDING * abs(value) for part in influences)
    if is_constant and not is_proved and not sentences:
        sentences.append(
            f"All {len(cycles.time):,} cycles gave the same term, so the standard error is 0, but a rarer kind of "
            "cycle could change the value by any amount. Unless the model has none, use more cycles."
        )
    return Measurement(float(value), error, tuple(sentences))


def cgf(model: Model, minorization: Minorization, theta: Numbers, key: Key, cycles: int = 100_000) -> Measurement:
    """ψ(θ), as the root ζ of E_ν exp(θ'S_τ - τζ) = 1.

    >>> model, _ = jx.examples.two_sided_markov()
    >>> found = jx.regeneration.cgf(model, jx.regeneration.at_state(0), -0.3, key=0)
    >>> bool(abs(found.value - jx.cgf(model, -0.3)) < 4 * found.std_error)
    True
    """
    chain, theta = prepare("regeneration.cgf", model, minorization, theta, key, cycles)
    run = chain.walk().cycles
    psi, influence = root(run, theta)
    result = _measurement(psi, [influence], [exponents(run, theta, psi)], chain.model, theta, run, is_psi=True)
    warn(result.warnings)
    return result


def eigenfunction(
    model: Model, minorization: Minorization, theta: Numbers, state: Tree, key: Key, cycles: int = 100_000
) -> Measurement:
    """r(state; θ) = E_state exp(θ'S_τ - τψ(θ)), so that ∫ r dν = 1. The error includes that of ψ."""
    chain, theta = prepare("regeneration.eigenfunction", model, minorization, theta, key, cycles)
    run = chain.walk().cycles
    (psi, influence), own = root(run, theta), chain.walk(state).cycles
    terms = np.exp(logs := exponents(own, theta, psi))
    influences = [terms, np.mean(own.time * terms) * influence]
    result = _measurement(terms.mean(), influences, [logs, exponents(run, theta, psi)], chain.model, theta, run)
    warn(result.warnings)
    return result


def eigenmeasure_mass(
    model: Model, minorization: Minorization, theta: Numbers, key: Key, cycles: int = 100_000, *, start: Tree = None
) -> Measurement:
    """ℓ = E Σ exp(θ'S_n - nψ(θ)) over n < τ, from ν or from `start`. The error includes that of ψ."""
    chain, theta = prepare("regeneration.eigenmeasure_mass", model, minorization, theta, key, cycles)
    run = chain.walk().cycles
    psi, influence = root(run, theta)
    own = chain.walk(start, theta, psi)
    masses = np.exp(own.log_mass)
    shift = -np.mean(masses * own.mean_time) * influence
    influences = [masses + shift] if start is None else [masses, shift]
    result = _measurement(
        masses.mean(), influences, [own.log_mass, exponents(run, theta, psi)], chain.model, theta, run
    )
    warn(result.warnings)
    return result


def martingale(
    model: Model,
    minorization: Minorization,
    theta: Numbers,
    event: Passage,
    key: Key,
    *,
    steps: int,
    paths: int = 100_000,
) -> np.ndarray:
    """Z_n = exp(θ'S_n - nψ(θ)) r(X_n) for n up to `steps`, with a row for each untilted path.

    From the first regeneration U after `event` is decided, it stays at exp(θ'S_U - Uψ(θ)).
    It uses the model's own ψ and r, with r scaled on a million draws from ν so that ∫ r dν = 1.
    """
    model = check_pair(require_tilts(model, "regeneration.martingale"), minorization)
    theta = read_point("theta", model, theta)
    steps = whole("steps", steps, 1, 2**28 // whole("paths", paths, 1000, 2**27))

    def opening_term(key: Array) -> Array:
        state, total = draw_start(model, minorization, key)
        return jnp.sum(theta * total) + model.log_eigenfunction(state, theta)

    def one(key: Array, psi: Array, log_scale: Array) -> tuple[Array, Array]:
        level = lambda total, n: jnp.sum(theta * total) - n * psi
        log_r = lambda state: model.log_eigenfunction(state, theta) - log_scale

        def step(carry: Tree, n: Array) -> tuple[Tree, tuple[Array, Array]]:
            state, total, decided, frozen, log_z = carry
            state, increment, renewed, valid = split_step(model, minorization, jax.random.fold_in(key, n), state)
            final = level(total + (not minorization.with_increment) * increment, n)
            total += increment
            log_z = jnp.where(frozen, log_z, jnp.where(decided & renewed, final, level(total, n) + log_r(state)))
            looked = rule.next_look(n - 1) == n
            now = looked & (rule.judge(total[..., None], n[None])[0] != RUNNING)
            return (state, total, decided | now, frozen | (decided & renewed), log_z), (log_z, valid)

        state = model.start(jax.random.fold_in(key, 0))
        start = (state, jnp.zeros(model.shape), False, False, log_r(state))
        logs, valid = lax.scan(step, start, jnp.arange(1, steps + 1))[1]
        return jnp.exp(jnp.append(start[-1], logs)), valid.all()

    with using(np.float64):
        rule = Rule(check_event(event), model)
        log_scale = log_sum_exp(np.asarray(jax.jit(jax.vmap(opening_term))(keys_for(key, "scale", 10**6)))) - math.log(
            1e6
        )
        many = jax.jit(lambda keys: jax.vmap(one, (0, None, None))(keys, model.cgf(theta), log_scale))
        values, valid = many(keys_for(key, "martingale", paths, "paths"))
        check_valid(np.asarray(valid))
        return np.asarray(values)
