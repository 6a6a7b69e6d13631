"""Dependent coordinates with given marginals.

For independent standard normal z and a root L L' = R of the correlation, y = L z has standard normal coordinates, and
those of the law are x_i = F_i⁻¹(Φ(y_i)). Student's copula first replaces y_i by the normal score of y_i / √(W / ν),
where the χ² variable W is made from one more normal draw. No probability is ever formed, so both tails stay exact.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.copulas import CopulaRecipe
from jaxis._draws.recipes import LawRecipe
from jaxis._draws.source import basis_for, valid
from jaxis._errors import JaxisError
from jaxis._laws.base import LawLike
from jaxis._laws.builtin import BuiltinLaw
from jaxis._laws.checks import check_marginal
from jaxis._laws.discrete import with_steps
from jaxis._laws.independent import Independent, kinds_joined
from jaxis._laws.labels import columns, labelled
from jaxis._laws.names import Names, listed
from jaxis._laws.student import StudentScores
from jaxis._numerics.arguments import is_traced, positive, real
from jaxis._numerics.precision import cast, dot
from jaxis._numerics.pytree import Array, Numbers

_ROUNDING = 1e-6  # that a correlation's symmetry and diagonal may be off by, as one computed in float32 is
_SINGULAR = 1e-13  # an eigenvalue below this share of the largest is 0 to rounding


class Copula(BuiltinLaw):
    """Scalar laws joined by a normal copula, or with `df` by Student's, under which extremes come together.

    Args:
        marginals: a list of scalar laws, or a dictionary of them, which events then see.
        correlation: the copula's own, and not Pearson's of the marginals. A data frame is matched by label.
        df: the degrees of freedom of Student's copula.

    >>> losses = jx.Copula({"fire": jx.Exponential(1.0), "flood": jx.Pareto(2.0)}, [[1, 0.5], [0.5, 1]], df=4)
    >>> losses.shape
    (2,)
    """

    def __init__(
        self, marginals: Sequence[LawLike] | Mapping[Any, LawLike], correlation: Numbers, df: float | None = None
    ) -> None:
        if not (hasattr(marginals, "keys") or isinstance(marginals, list | tuple | np.ndarray)) or not len(marginals):
            raise JaxisError(f"marginals must be a non-empty list or dictionary of laws; got {marginals!r:.80}.")
        given: Any = marginals
        labels = list(given.keys()) if hasattr(given, "keys") else None  # a Series has them too
        entries = enumerate(given) if labels is None else given.items()
        laws = [check_marginal(f"marginals[{label!r}]", law) for label, law in entries]
        self.marginals = Independent(
            dict(zip(marginals, laws, strict=True)) if isinstance(marginals, Mapping) else kinds_joined(laws)
        )
        self.correlation = _read_correlation(correlation, labels, len(laws))
        labelled(self, labels or columns(correlation))
        self._root = _root(self.correlation)
        if is_traced(df):
            raise JaxisError("df must be a plain number, since Student's scores are tabulated once; do not trace it.")
        is_normal = df is None or (isinstance(df, float) and df == np.inf)
        self.student = None if is_normal else StudentScores(positive("df", df))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.marginals.shape

    def _names(self) -> Names | None:
        return self.marginals._names()

    def _at_scores(self, z: Array, mixing: Array | None) -> Array:
        """One draw of the law from independent normal ones."""
        scores, one = dot(self._root, z), jnp.ones_like(z)
        if self.student is not None:
            scores = self.student.of(scores, mixing)
        at = self.marginals._at_score
        return valid(at(one) >= at(-one), at(scores))  # a negative scale or shape turns a law around

    def sample(self, key: Array, theta: Array) -> Array:
        z = jax.random.normal(key, (self.shape[0] + 1,))
        return valid(jnp.all(theta == 0), cast(self)._at_scores(z[:-1], z[-1]))

    def cgf(self, theta: Array) -> Array:
        raise JaxisError("A Copula has no cgf in closed form; use estimate or proposals.learned, which need none.")

    def _without_tilts(self) -> str | None:
        return "a Copula has no tilts in closed form"

    def _tie_scale(self) -> Array | None:
        return self.marginals._tie_scale()

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        law, one = self._replace(marginals=with_steps(self.marginals), correlation=None), jnp.ones(self.shape)
        if loadings is not None:
            loadings = dot(loadings * (law.marginals._at_score(one) - law.marginals._at_score(-one)), self._root)
        at_scores = jax.tree_util.Partial(Copula._at_scores, law)
        return CopulaRecipe(at_scores, self.shape[0], self.student is not None, basis_for(loadings, one))

    def _shown(self) -> dict[str, Any]:
        df = {} if self.student is None else {"df": self.student.df}
        return {"marginals": self.marginals, "correlation": self.correlation, **df}


def _in_order(frame: Any, labels: list[Hashable] | None) -> Any:
    """A data frame with its rows and columns in the order of `labels`; without them, in that of its columns."""
    for word, own in ("rows", list(frame.index)), ("columns", list(frame.columns)):
        if labels is not None and (len(own) != len(labels) or set(own) != set(labels) or len(set(own)) < len(own)):
            missing = [label for label in labels if label not in own]
            fault = f"lack {listed(missing)}" if missing else f"are {listed(own)}"
            raise JaxisError(
                f"The {word} of correlation must be labelled {listed(labels)}, once each, but {fault}; "
                "relabel or select them, or pass correlation.to_numpy() to match by position."
            )
    if labels is None and frame.index.is_unique and set(frame.index) == set(frame.columns):
        labels = list(frame.columns)
    return frame if labels is None else frame.loc[labels, labels]


def _read_correlation(given: Any, labels: list[Hashable] | None, size: int) -> Array:
    matrix = real("correlation", _in_order(given, labels) if hasattr(given, "columns") else given, (2,))
    if matrix.shape != (size, size):
        raise JaxisError(
            f"correlation must have shape {(size, size)}, a row and a column for each marginal, but has {matrix.shape}."
        )
    if is_traced(matrix):
        return matrix
    if np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
        raise JaxisError("correlation must have 1 on its diagonal; divide a covariance by the standard deviations.")
    if np.abs(matrix - matrix.T).max() > _ROUNDING:
        raise JaxisError("correlation must be symmetric; fill in both of its triangles.")
    return np.where(np.eye(size, dtype=bool), 1, (matrix + matrix.T) / 2)


def _root(correlation: Array) -> Array:
    """The symmetric root, under which no marginal is first; for a traced matrix Cholesky's, which has a derivative."""
    if is_traced(correlation):
        return valid(jnp.abs(jnp.diag(correlation) - 1) < 10 * _ROUNDING, jnp.linalg.cholesky(correlation))
    values, vectors = np.linalg.eigh(correlation)
    if values[0] <= _SINGULAR * values[-1]:
        raise JaxisError(
            f"correlation must be positive definite, but has the eigenvalue {values[0]:.3g}; check its entries or "
            "shrink them towards 0, and write an input that others determine as a function of them."
        )
    return vectors * np.sqrt(values) @ vectors.T
