"""Any Markov process, given by its start, its noise and its update."""

import contextlib
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.processes import ProcessRecipe
from jaxis._draws.recipes import ConstantRecipe, LawRecipe, Recipe
from jaxis._errors import JaxisError
from jaxis._laws.base import Law, Model
from jaxis._laws.checks import check_law, check_model
from jaxis._laws.names import by_name
from jaxis._numerics.arguments import is_traced, widen
from jaxis._numerics.precision import ambient, cast, under_trace, using
from jaxis._numerics.pytree import Array, Tree
from jaxis._numerics.tables import Shared
from jaxis._processes.continuous import InContinuousTime
from jaxis._tracing.atoms import keeps_noise_atomless
from jaxis._tracing.evaluating import evaluated
from jaxis._tracing.explaining import explain_tracing
from jaxis._tracing.indexing import has_lookups
from jaxis._tracing.lookup import with_tables
from jaxis._tracing.rounding import sum_error
from jaxis._tracing.traced import Traced

_KINDS = "bif"  # a leaf of the state is boolean, whole or real, and takes the last of these that it ever needs


def _is_numbers(node: Any) -> bool:
    inside = lambda item: isinstance(item, numbers.Number) or hasattr(item, "dtype") or _is_numbers(item)
    return isinstance(node, list) and bool(node) and all(map(inside, node))


def _is_leaf(node: Any) -> bool:
    """A list of numbers is a vector, unless its items differ in shape."""
    return isinstance(node, Model) or (_is_numbers(node) and len({np.shape(item) for item in node}) == 1)


def _read_leaf(leaf: Any) -> Any:
    if is_traced(leaf) and not isinstance(leaf, Model):
        return jnp.asarray(leaf)
    if not (isinstance(leaf, numbers.Number | list) or hasattr(leaf, "__array__")):
        try:
            return check_law("start", leaf)
        except JaxisError:
            pass
    array = np.asarray(leaf)
    if array.dtype.kind not in "biuf" or np.isnan(array).any() or not array.size:
        raise JaxisError(
            f"start must hold real numbers or i.i.d. laws, alone or in a dictionary or tuple; got {leaf!r:.80}."
        )
    return widen(array) if array.dtype.kind == "f" else array


def _kind(dtype: Any) -> int:
    return _KINDS.index("i" if np.dtype(dtype).kind == "u" else np.dtype(dtype).kind)


def _form(shape: tuple[int, ...], kind: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype((np.bool_, np.int64, np.float64)[kind]))


def _trace(function: Callable[..., Tree], *examples: Tree) -> Traced:
    return Traced(with_tables(function), *examples)


def _run(function: Traced, *args: Tree, has_atoms: bool = True, settle: bool = True) -> tuple[Tree, Array]:
    """The result, and whether its indices were in range. The last argument is the time.

    A state on a lattice that is `settle`d returns to 0 exactly.
    """
    errors = [sum_error(leaf, args[-1]) if has_atoms else None for leaf in jax.tree.leaves(args)]
    return evaluated(function, args, errors, settle=settle)


def _add(x: Tree, e: Tree, n: Array) -> Tree:
    return {name: x[name] + e[name] for name in e} if isinstance(e, dict) else x + e


class Process(Model):
    """The Markov process X_n = update(X_(n-1), e_n, n), for n = 1, 2, .... Events see X_n where they would see S_n.

    Args:
        start: X_0: a number, an array, or a pytree of them. A leaf may be a law, which is drawn once a path.
        noise: the law of e_n; or a `MarkovAdditive` or `Autoregressive`, whose increments are the noise; or a function
            `(x, n)` that returns the law of e_n from the state before step n.
        update: a function `(x, e, n)` of one path, written in `jax.numpy`; `x + e` by default. A whole number in
            `start` stays whole, and can index a table, for as long as `update` keeps it so.

    >>> cusum = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
    >>> print(f"{jx.estimate(cusum, jx.Ruin(20, horizon=200), key=0).probability:.0e}")
    5e-08
    """

    def __init__(
        self, start: Tree, noise: Model | Callable[[Tree, Array], Law],
        update: Callable[[Tree, Array, Array], Tree] | None = None,
    ) -> None:  # fmt: skip
        self.initial = jax.tree.map(_read_leaf, start, is_leaf=_is_leaf)
        if not self._starts():
            raise JaxisError(f"start must hold at least one number or law; got {start!r:.80}.")
        if isinstance(noise, Process | InContinuousTime | type | numbers.Number | list | str | None):
            raise JaxisError(
                f"noise must be a law such as Normal(0, 1), a chain, or a function (x, n) that returns a law; "
                f"got {noise!r:.80}."
            )
        self.noise: Any = noise if callable(noise) else check_model(noise)
        if update is not None and not callable(update):
            raise JaxisError(f"update must be a function, such as lambda x, e, n: x + e; got {update!r:.80}.")
        self.update = update or _add
        with contextlib.nullcontext() if under_trace(self.initial) else using(np.float64):  # as it will be run
            self._observed()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the state, if it is a number or a vector; else `()`."""
        return self.initial.shape if len(getattr(self.initial, "shape", (0, 0))) < 2 else ()

    def _starts(self) -> list[Any]:
        return jax.tree.leaves(self.initial, is_leaf=_is_leaf)

    def _law_of_noise(self, x: Tree, n: Array) -> Law:
        law = with_tables(self.noise)(x, n)
        try:
            return check_model(check_law("noise", law))  # type: ignore[return-value]
        except JaxisError:
            raise JaxisError(
                f"noise must return a law, such as Normal(x, 1.0), and not a draw from one; it returned {law!r:.80}."
            ) from None

    def _noise_form(self, state: Tree) -> jax.ShapeDtypeStruct:
        if isinstance(self.noise, Model):
            return _form(self.noise.shape, 2)
        with explain_tracing("noise", "a state like start and a time n"):
            return jax.eval_shape(lambda x, n: jnp.zeros(self._law_of_noise(x, n).shape), state, _form((), 1))

    def _as_seen(self, e: Array, x: Tree, n: Array) -> Tree:
        """A draw of the noise as `update` sees it: by name, unless it is only added to a vector."""
        if self.update is _add and not isinstance(x, dict):
            return e
        if isinstance(self.noise, Model):
            return by_name(self.noise._names(), e)
        found = []
        jax.eval_shape(lambda x, n: found.append(self._law_of_noise(x, n)._names()), x, n)
        return by_name(found[0], e)

    def _next(self, x: Tree, e: Array, n: Array) -> Tree:
        """The user's update, as arrays in the structure and the shapes of x."""
        with explain_tracing("update", "a state like start, a draw of the noise and a time n"):
            result = with_tables(self.update)(x, self._as_seen(e, x, n), n)
            try:
                following = jax.tree.map(lambda old, new: jnp.asarray(new), x, result)
            except (ValueError, TypeError):
                following = None
        shapes = lambda tree: jax.tree.map(jnp.shape, tree)
        if following is None or shapes(following) != shapes(x):
            raise JaxisError(
                f"update must return a state with the structure and the shapes of start, {shapes(x)}, but returned "
                f"{shapes(result)}; give start that form, or return every part of the state."
            )
        return following

    def _observed(self) -> Tree:
        first = lambda leaf: _form(leaf.shape, 2 if isinstance(leaf, Law) else _kind(leaf.dtype))
        state = jax.tree.map(first, self.initial, is_leaf=_is_leaf)
        while True:
            following = jax.eval_shape(lambda *args: self._next(*args), state, self._noise_form(state), _form((), 1))
            wider = jax.tree.map(lambda a, b: _form(a.shape, max(_kind(a.dtype), _kind(b.dtype))), state, following)
            if wider == state:
                return state
            state = wider

    def _functions(self) -> tuple[Traced | None, Traced]:
        """The noise, if it is a function, and the update, as they are now."""
        state, time = self._observed(), _form((), 1)
        noise = None if isinstance(self.noise, Model) else _trace(self._law_of_noise, state, time)
        return noise, _trace(self._next, state, self._noise_form(state), time)

    def _has_atoms(self, update: Traced) -> bool:
        """Whether X_n may have one; False only where that is sure."""
        sources = [self.noise, *(leaf for leaf in self._starts() if isinstance(leaf, Law))]
        is_atomless = all(isinstance(source, Model) and source._tie_scale() is None for source in sources)
        return not (is_atomless and keeps_noise_atomless(update))

    def _prepare(self) -> Recipe:
        noise, update = self._functions()
        state, time, has_atoms = self._observed(), _form((), 1), self._has_atoms(update)

        def following(x: Tree, e: Array, n: Array) -> tuple[Tree, Array]:
            result, sound = _run(update, x, e, n, has_atoms=has_atoms)
            if noise is not None and has_lookups(noise):
                sound &= _run(noise, x, n, settle=False)[1]
            return jax.tree.map(lambda old, new: new.astype(old.dtype), x, result), jnp.asarray(sound)

        def start(leaf: Any) -> LawRecipe:
            return leaf._prepare() if isinstance(leaf, Law) else ConstantRecipe(cast(leaf * 1.0, ambient()))  # type: ignore[return-value]

        return ProcessRecipe(
            [start(leaf) for leaf in self._starts()],
            self.noise._prepare()
            if noise is None
            else Shared(Traced(lambda *at: _run(noise, *at, settle=False)[0]._recipe(None), state, time)),
            Shared(Traced(following, state, self._noise_form(state), time)),
        )

    def _tie_scale(self) -> Array | None:
        """The update leaves no residue at 0, so only a share of the state itself is in doubt."""
        return 0.0 if self._has_atoms(self._functions()[1]) else None

    def _without_tilts(self) -> str | None:
        return "a Process is not a sum of steps"

    def _log_untrusted(self) -> float:
        logs = [super()._log_untrusted()]
        if not isinstance(self.noise, Model):
            note = lambda x, n: logs.append(self._law_of_noise(x, n)._log_untrusted())
            with using(np.float64):  # as it was run
                jax.eval_shape(note, self._observed(), _form((), 1))
        return float(np.logaddexp.reduce(logs))

    def cgf(self, theta: Array) -> Array:
        raise JaxisError("A Process has no cgf, since it is not a sum of steps; use estimate or proposals.learned.")

    def _shown(self) -> dict[str, Any]:
        return {"start": self.initial, "noise": self.noise, "update": self.update}
