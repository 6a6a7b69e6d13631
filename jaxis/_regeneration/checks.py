"""Numerical evidence on the conditions of Theorem 4 and Lemma 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._duality import read_point
from jaxis._errors import JaxisError
from jaxis._io.text import Tabular
from jaxis._laws.base import Model
from jaxis._laws.checks import require_tilts
from jaxis._numerics.arguments import real
from jaxis._numerics.precision import using
from jaxis._numerics.pytree import Array, Numbers, Tree
from jaxis._numerics.stream import Key
from jaxis._regeneration.estimates import disagreement, exponents, prepare, root, tail_index
from jaxis._regeneration.split import Minorization, check_pair, draw_start, keys_for, like_state
from jaxis._tracing.explaining import explain_tracing


class Check(NamedTuple):
    """One condition, what the sample suggests of it, and the figure behind that."""

    condition: str
    verdict: Literal["plausible", "unclear", "doubtful"]
    evidence: str


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """`checks`, and in `limits` what they cannot show. `plausible` is true if every check is."""

    checks: tuple[Check, ...]
    limits: str

    @property
    def plausible(self) -> bool:
        return all(check.verdict == "plausible" for check in self.checks)

    def _rows(self) -> dict[str, str]:
        return {check.condition: f"{check.verdict}: {check.evidence}" for check in self.checks} | {
            "limits": self.limits
        }


def _finite_mean(condition: str, logs: np.ndarray) -> Check:
    index = tail_index(logs)
    evidence = f"tail index about {index:.2g}; a finite mean needs more than 1"
    return Check(condition, "plausible" if index > 1.3 else "doubtful" if index < 0.8 else "unclear", evidence)


def check_moments(
    model: Model, minorization: Minorization, theta: Numbers, key: Key, cycles: int = 100_000,
    *, zeta: Numbers | None = None, start: Tree = None,
) -> Report:  # fmt: skip
    """The conditions of Theorem 4 at (θ, ζ), where ζ is ψ(θ) by default. Give the initial state to check ℓ there too.

    No sample can prove that a mean is finite. Each is judged by the tail index of its terms.
    """
    chain, theta = prepare("regeneration.check_moments", model, minorization, theta, key, cycles)
    run = chain.walk().cycles
    psi, influence = root(run, theta)
    given, zeta = zeta is not None, psi if zeta is None else float(real("zeta", zeta))
    checks = [_finite_mean(f"({k}θ, {k}ζ) in Ω", exponents(run, k * theta, k * zeta)) for k in (4, -2)]
    for name, state in {"ν": None, "x": start}.items():
        if name == "ν" or start is not None:
            logs = chain.walk(state, 4 * theta, 4 * zeta).log_mass
            checks.append(_finite_mean(f"ℓ_{name}(4θ, 4ζ) finite", logs))
    weights = np.exp(exponents(run, theta, psi))
    terms = weights * exponents(run, theta, zeta) / np.mean(weights * run.time)
    drift, error = terms.mean(), math.sqrt((terms.var() + (not given) * influence.var()) / len(terms))
    evidence = f"the difference is {drift:.3g} ± {error:.2g}"
    checks.append(Check("θ'μ differs from ζ", "plausible" if abs(drift) > 4 * error else "unclear", evidence))
    if conflict := disagreement(chain.model, theta, run):
        checks.append(Check("the cycles show the model", "doubtful", conflict))
    return Report(
        tuple(checks),
        "A sample shows only the tail that it reaches: a heavier one may lie beyond it, and a wide but light tail "
        "can look heavy. This is evidence, not proof.",
    )


def check_drift(
    model: Model, minorization: Minorization, theta: Numbers, zeta: Numbers, u: Callable[[Tree], Array],
    small_set: Callable[[Tree], Array], states: Tree, key: Key, draws: int = 20_000,
) -> Report:  # fmt: skip
    """(U1) and (U2) of Lemma 1 at each of the listed `states`, for the drift function u and the set C.

    `small_set` says whether a state is in C. A violation at a listed state is real; other states are not examined.
    """
    model = check_pair(require_tilts(model, "regeneration.check_drift"), minorization)
    theta, zeta = read_point("theta", model, theta), float(real("zeta", zeta))
    states = list(states) if np.iterable(states) else []
    if not states:
        raise JaxisError("states must be a non-empty list of states, reaching far outside C.")

    def log_u(state: Tree) -> Array:
        with explain_tracing("u", "a state"):
            return jnp.log(jnp.asarray(u(state), float).reshape(()))

    @jax.jit
    def ratios(state: Tree, keys: Array) -> tuple[Array, Array, Array]:
        entered, increments = jax.vmap(lambda key: model.step(key, state, jnp.zeros(model.shape)))(keys)
        logs = jnp.sum((theta * increments).reshape(len(keys), -1), axis=1) - zeta + jax.vmap(log_u)(entered)
        with explain_tracing("small_set", "a state"):
            return logs - log_u(state), log_u(state), jnp.asarray(small_set(state), bool).reshape(())

    with using(np.float64):
        keys = keys_for(key, "drift", draws, "draws")
        rows = [jax.tree.map(np.asarray, ratios(like_state(model, state), keys)) for state in states]
        from_nu = np.asarray(jax.vmap(lambda key: log_u(draw_start(model, minorization, key)[0]))(keys))
    logs, sizes, inside = map(np.array, zip(*rows, strict=True))
    if not (np.all(sizes >= -1e-12) and np.isfinite(logs).all()):
        raise JaxisError("u must be finite and at least 1 at every state; add 1 to it, or scale it.")
    means, errors = np.exp(logs).mean(1), np.exp(logs).std(1) / math.sqrt(len(keys))
    checks = [Check("(U1) outside C", "unclear", "no listed state is outside C")]
    if not inside.all():
        worst = np.flatnonzero(~inside)[np.argmax((means + 4 * errors)[~inside])]
        holds = means[worst] + 4 * errors[worst] < 1 and min(map(tail_index, logs[~inside])) > 2
        fails = np.any((means - 4 * errors)[~inside] >= 1)
        evidence = f"β is at most {1 - means[worst]:.3g} ± {errors[worst]:.2g}, at {states[worst]}; it must be positive"
        checks = [Check("(U1) outside C", "doubtful" if fails else "plausible" if holds else "unclear", evidence)]
    if inside.any():
        check = _finite_mean("(U2) on C", min(logs[inside], key=tail_index))
        checks.append(
            check._replace(evidence=f"a is at least {np.max((means * np.exp(sizes))[inside]):.3g}; {check.evidence}")
        )
    else:
        checks.append(Check("(U2) on C", "unclear", "no listed state is in C"))
    return Report(
        (*checks, _finite_mean("∫ u dν finite", from_nu)),
        "Only the listed states were examined, and the lemma also needs ℓ(C) to be finite. This can refute a choice "
        "of u and C, but not prove it.",
    )
