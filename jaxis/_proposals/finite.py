"""Finite mixtures of tilts, and their likelihood ratio Σ_k α_k exp(θ_k'S_n - nψ(θ_k)) r_k(X_n) / r_k(X_0)."""

import html

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis._duality import check_solved, solve_dual, solve_duals
from jaxis._errors import JaxisError
from jaxis._laws.base import Model
from jaxis._laws.checks import check_model, require_tilts
from jaxis._laws.tilt import CountTilt, Tilt
from jaxis._numerics import loops
from jaxis._numerics.arguments import is_traced, non_negative, real, require
from jaxis._numerics.blocks import in_blocks, log_sum_exp, pad
from jaxis._numerics.compiling import small_jit
from jaxis._numerics.elementary import log
from jaxis._numerics.precision import cast, dot, on_host, precisely, under_trace
from jaxis._numerics.pytree import Array, Numbers, Tree
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import Categorical, draw_index, gather
from jaxis._processes.interface import cgf_and_sampler, tilts_per_call
from jaxis._proposals.base import Driver, Proposal
from jaxis._proposals.tabulated import SumTable, TabulatedDriver

_AT_ONCE = 4  # atoms in one pass of the log-sum-exp
ATOMS_ON_ACCELERATOR = 256  # and on an accelerator, where that costs no more than a few launches
TABLE_BLOCK = 32
_LARGEST_TABLE = 2**28


def tabulate_traced(model: Model, thetas: Array) -> tuple[Array, Tilt]:
    with jax.default_matmul_precision("highest"):  # for a user's own cgf
        return jax.vmap(cgf_and_sampler, (None, 0))(model, thetas)


tabulate_block = small_jit(tabulate_traced)
_means = small_jit(jax.vmap(jax.grad(lambda model, theta: model.cgf(theta), 1), (None, 0)))


def tabulate(model: Model, thetas: Array) -> tuple[Array, Tilt]:
    """ψ and the sampler of each tilt; in float64, and checked, unless the caller is traced."""
    if under_trace(model, thetas):
        return tabulate_traced(cast(model), cast(thetas))
    thetas = np.asarray(thetas, float)
    with on_host():
        psis, tilts = in_blocks(tabulate_block, tilts_per_call(model, TABLE_BLOCK), cast(model), thetas)
    if not np.isfinite(psis).all():
        raise JaxisError(
            f"proposal has the tilt θ={thetas[~np.isfinite(psis)][0]}, at which the model's cgf is not finite; "
            "build the proposal from this model."
        )
    return psis, tilts


def draw_bounds(log_weights: np.ndarray) -> np.ndarray:
    """The thresholds on 31 random bits that draw each index with its weight."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.round(total / total[-1] * 2.0**31).astype(np.uint32)


def atom_capacity(model: Model, atoms: int = 1) -> int:
    """The size to which tables are padded, so that mixtures of different sizes share compiled code."""
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(model))
    capacity = TABLE_BLOCK if numbers > 2048 else 256
    while capacity < atoms:
        capacity *= 4
    if capacity * numbers > _LARGEST_TABLE:
        raise JaxisError(f"{atoms:,} atoms are too many for a model of {numbers:,} numbers; use proposals.auto.")
    return capacity


def eigen_terms(tilts: Tilt, start: Tree, state: Tree) -> Array:
    """log r(X_n; θ) - log r(X_0; θ), atoms by paths; 0 for an i.i.d. law."""
    if state is None or not jax.tree.leaves(state):
        return 0.0
    return jax.vmap(lambda tilt: tilt.log_r(state) - tilt.log_r_start(start))(tilts)


def _log_terms(thetas: Array, psis: Array, tilts: Tilt, s: Array, n: Array, start: Tree, state: Tree) -> Array:
    """log dP_θ/dP, atoms by paths."""
    thetas, s = thetas.reshape(len(thetas), -1), s.reshape(-1, s.shape[-1])
    inner = dot(thetas, s) if len(s) > 16 else sum(thetas[:, k, None] * s[k] for k in range(len(s)))
    return inner - psis[:, None] * n.astype(s.dtype) + eigen_terms(tilts, start, state)


def _log_sum_in_one_pass(terms: Array) -> Array:
    """log Σ exp(terms) down each column, by merging pairs (largest term, sum of the terms' ratios to it)."""

    def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        scale = jnp.exp(-jnp.abs(a[0] - b[0]))
        return jnp.maximum(a[0], b[0]), jnp.where(a[0] >= b[0], a[1] + scale * b[1], b[1] + scale * a[1])

    floor = np.asarray(-1e37, terms.dtype)  # for an atom of weight 0; finite in every width, a TPU's float64 too
    pairs = jnp.maximum(terms, floor), jnp.ones_like(terms)
    top, total = lax.reduce(pairs, (floor, np.zeros((), terms.dtype)), merge, (0,))
    return jnp.where(top <= floor, -np.inf, top + jnp.log(total))


class AtomDriver(Driver):
    atoms: Array  # how many rows are in use
    bounds: Array
    log_weights: Array
    thetas: Array
    psis: Array
    tilts: Tilt

    def choose(self, stream: Stream) -> Array:
        return draw_index(stream.word(), self.bounds, self.atoms)

    def tilt(self, choice: Array) -> Tilt:
        return gather(self.tilts, choice)

    def log_ratio(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        if loops.for_accelerator():
            return self._log_ratio_at_once(s, n, start, state)
        terms_of = lambda block: self._terms(block * _AT_ONCE, _AT_ONCE, s, n, start, state)

        # Each turn sums the terms that the last one computed. XLA would otherwise fuse both into scalar code.
        def add_block(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, terms = carry
            top = jnp.maximum(total, jnp.max(terms, axis=0))
            return top + log(jnp.exp(total - top) + jnp.sum(jnp.exp(terms - top), axis=0)), terms_of(block + 1)

        nothing = jnp.full(n.shape, jnp.finfo(s.dtype).min / 2, s.dtype)
        blocks = (self.atoms + _AT_ONCE - 1) // _AT_ONCE
        return lax.fori_loop(np.int32(0), blocks, add_block, (nothing, terms_of(np.int32(0))))[0]

    def log_r_ranges(self) -> np.ndarray | float:
        """For each atom, or for all, a bound on log r(X_0) - log r(X_n)."""
        return jax.tree.map(lambda leaf: leaf[: self.atoms], self.tilts).log_r_range()

    def _terms(self, first: Array, size: int, *ends: Tree) -> Array:
        """log w + log dP_θ/dP for `size` atoms from `first` on, atoms by paths."""
        cut = lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size)
        weights, thetas, psis, tilts = jax.tree.map(cut, (self.log_weights, self.thetas, self.psis, self.tilts))
        return weights[:, None] + _log_terms(thetas, psis, tilts, *ends)

    def _log_ratio_at_once(self, s: Array, n: Array, start: Tree, state: Tree) -> Array:
        """A usual table takes one fused reduction, and no loop."""
        rows = len(self.log_weights)
        if rows <= ATOMS_ON_ACCELERATOR:
            return _log_sum_in_one_pass(self._terms(0, rows, s, n, start, state))

        def add_block(block: Array, total: Array) -> Array:
            first = jnp.minimum(block * ATOMS_ON_ACCELERATOR, rows - ATOMS_ON_ACCELERATOR)
            is_new = first + np.arange(ATOMS_ON_ACCELERATOR)[:, None] >= block * ATOMS_ON_ACCELERATOR
            terms = self._terms(first, ATOMS_ON_ACCELERATOR, s, n, start, state)
            return jnp.logaddexp(total, _log_sum_in_one_pass(jnp.where(is_new, terms, -np.inf)))

        blocks = (self.atoms + ATOMS_ON_ACCELERATOR - 1) // ATOMS_ON_ACCELERATOR
        return lax.fori_loop(np.int32(0), blocks, add_block, jnp.full(n.shape, -np.inf, s.dtype))


class FiniteMixture(Proposal):
    """A mixture of finitely many tilts, its atoms.

    Attributes:
        thetas: the tilt of each atom, along the first axis.
        log_weights: their log weights, up to a constant.

    Both are leaves that `jax.grad` reaches through `jaxis.log_second_moment`.
    """

    def __init__(self, thetas: Numbers, log_weights: Numbers) -> None:
        self.thetas = real("thetas", thetas, (1, 2))
        self.log_weights = real("log_weights", log_weights, (1,), infinite=True)
        require("log_weights", self.log_weights, lambda x: np.isfinite(x.max()), "finite for some atom, and never +inf")
        if len(self.thetas) != len(self.log_weights):
            raise JaxisError(
                f"There are {len(self.thetas)} atoms and {len(self.log_weights)} weights; give one for each."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.thetas.shape[1:]

    @property
    def weights(self) -> Array:
        """The probability of each atom."""
        return jax.nn.softmax(self.log_weights) if is_traced(self) else np.exp(log_chances(self))

    def means(self, model: Model) -> Array:
        """The long-run mean of `model` under each atom."""
        return precisely(_means, require_tilts(model, "means"), self.thetas)

    def __len__(self) -> int:
        return len(self.thetas)

    def _needs_cgf(self) -> bool:
        return is_traced(self) or bool(np.any(self.thetas))

    def _atoms(self) -> "FiniteMixture":
        return self

    def _ratio_cost(self) -> int:
        return len(self)

    def _driver(self, model: Model) -> AtomDriver:
        if not is_traced(self.thetas) and np.any(self.thetas):
            require_tilts(model, "A mixture of fixed tilts")
        if under_trace(self, model):
            thetas, log_weights = cast((self.thetas, self.log_weights))
            extra = -len(self) % _AT_ONCE
            thetas = jnp.concatenate([thetas, jnp.repeat(thetas[:1], extra, axis=0)])
            log_weights = jnp.pad(jax.nn.log_softmax(log_weights), (0, extra), constant_values=-jnp.inf)
            bounds = Categorical(jnp.exp(log_weights)).bounds.rows
            return AtomDriver(np.int32(len(self)), bounds, log_weights, thetas, *tabulate(model, thetas))
        capacity = atom_capacity(model, len(self))
        log_weights = np.pad(log_chances(self), (0, capacity - len(self)), constant_values=-np.inf)
        table = pad((np.asarray(self.thetas, float), *tabulate(model, self.thetas)), capacity)
        return AtomDriver(np.int32(len(self)), draw_bounds(log_weights), log_weights, *table)

    def _driver_for(self, model: Model, count: int) -> Driver:
        driver = self._driver(model)
        if model.shape != () or not isinstance(driver.tilts, CountTilt):
            return driver
        return TabulatedDriver(driver, SumTable.of(driver.tilts, len(self), count))

    def _describe(self) -> str:
        if is_traced(self) or len(self) > 1:
            return f"mixture of {len(self):,} tilts"
        return (
            f"one tilt, θ = {np.array2string(np.asarray(self.thetas[0]), precision=6)}"
            if np.any(self.thetas)
            else "no tilt"
        )

    def _repr_html_(self) -> str:
        heaviest = np.argsort(-self.weights)[:8]
        cells = [(f"{self.weights[k]:.3g}", np.array2string(np.asarray(self.thetas[k]), precision=4)) for k in heaviest]
        cells += [("…", "…")] * (len(self) > 8)
        rows = "".join(f"<tr><td>{weight}</td><td>{html.escape(theta)}</td></tr>" for weight, theta in cells)
        return (
            f"<table><caption>{html.escape(self._describe())}</caption><tr><th>weight</th><th>θ</th></tr>{rows}</table>"
        )


def log_chances(mixture: FiniteMixture) -> np.ndarray:
    """On the host, the log probability of each atom."""
    log_weights = np.asarray(mixture.log_weights, float)
    return log_weights - log_sum_exp(log_weights)


def direct(model: Model) -> FiniteMixture:
    """No tilt: plain Monte Carlo, for events that are not rare and for comparison."""
    return FiniteMixture(np.zeros((1, *check_model(model).shape)), [0.0])


def finite(model: Model, means: Numbers, weights: Numbers | None = None) -> FiniteMixture:
    """The mixture of the tilts that have the given `means`. `weights` are equal by default, and scaled to sum to 1.

    >>> jx.proposals.finite(jx.Normal(0.0, 2.0), [-1.0, 2.0], [3, 1]).thetas
    array([-0.25,  0.5 ])
    """
    means = real("means", means, (0, 1, 2))
    model = require_tilts(model, "proposals.finite")
    if means.shape[1:] != model.shape or means.ndim == 0:
        raise JaxisError(
            f"means has shape {means.shape}; give a list of points, each of the model's shape {model.shape}."
        )
    weights = np.ones(len(means)) if weights is None else non_negative("weights", weights, (1,))
    require("weights", weights, lambda x: x.sum() > 0, "positive for some atom")
    if under_trace(model, means):
        thetas = jax.vmap(solve_dual, (None, 0))(cast(model), cast(means))[0]
    else:
        thetas, _, statuses = solve_duals(model, means)
        for k in np.flatnonzero(statuses):
            check_solved(f"means[{k}]", means[k], statuses[k])
    with np.errstate(divide="ignore"):
        return FiniteMixture(thetas, jnp.log(weights) if is_traced(weights) else np.log(weights))
