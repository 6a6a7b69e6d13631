"""The `Model` and `Law` interfaces, and the arithmetic of laws."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._models.tilt import CustomLawTilt, CustomTilt, LawTilt, Tilt, apply_matrix
from jaxis._numerics.arguments import real
from jaxis._numerics.precision import ambient, cast, dot
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.stream import Stream, single_stream
from jaxis._numerics.tables import Shared, one_lane


class Model(Pytree):
    """A Markov additive process (X_n, S_n). Subclass it to bring your own.

    Annotated attributes become the constructor's arguments and the leaves of a frozen pytree; name any that must
    stay plain Python values in `static_fields`. Every method sees one path and is written in `jax.numpy`.
    """

    __array_ufunc__: ClassVar[None] = None  # so that NumPy leaves `array @ law` to the law

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an increment and of θ: `()`, the default, or `(d,)`."""
        return ()

    def cgf(self, theta: Array) -> Array:
        """ψ(θ), the log of the Perron root of the tilted kernel; `inf` or NaN outside its domain."""
        raise _missing(self, "cgf(theta)")

    def log_eigenfunction(self, state: Tree, theta: Array) -> Array:
        """log r(state; θ), up to a constant that may depend on θ."""
        raise _missing(self, "log_eigenfunction(state, theta)")

    def start(self, key: Array) -> Tree:
        """A draw of X_0 from the model's own law."""
        raise _missing(self, "start(key)")

    def step(self, key: Array, state: Tree, theta: Array) -> tuple[Tree, Array]:
        """The next state and the increment, drawn from the tilted kernel (3.5)."""
        raise _missing(self, "step(key, state, theta)")

    def caveat(self, theta: np.ndarray) -> str | None:
        """A sentence if the moment conditions are known to fail at the tilt θ; `estimate` turns it into a warning."""
        return None

    def _observed(self) -> Tree:
        """The shapes and types of what an event sees of one path, in the ambient precision: S_n, or a state."""
        return jax.ShapeDtypeStruct(self.shape, ambient())

    def _without_tilts(self) -> str | None:
        """Why the model has no ψ and no exponential tilts, as a clause such as "Pareto has a heavy tail"; else None."""
        return next(filter(None, (part._without_tilts() for part in self._children())), None)

    def _tilt(self, theta: Array) -> Tilt:
        return CustomTilt(Shared(self), theta)

    def _cgf_and_tilt(self, theta: Array) -> tuple[Array, Tilt]:
        return self.cgf(theta), self._tilt(theta)

    def _tie_scale(self) -> Array | None:
        """The size of the increments that carry mass, which sets the rounding error of a tie; None if none do."""
        return 0.0

    def _transient(self, mean: np.ndarray, n: np.ndarray) -> np.ndarray | float:
        """E S_n - n μ under the tilts whose long-run means μ are the rows of `mean`, where that is not small."""
        return 0.0

    def _cgf_work(self) -> int:
        """Roughly the operations in one evaluation of ψ."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self))

    def _tilts_per_call(self, most: int) -> int:
        """The size of a compiled call. A short call is padded to it, which only a cheap ψ can afford."""
        return max(2, min(most, 2**18 // max(self._cgf_work(), 1)))

    def _children(self) -> list["Model"]:
        inside = jax.tree.leaves(list(vars(self).values()), is_leaf=lambda node: isinstance(node, Model))
        return [node for node in inside if isinstance(node, Model)]

    def _parts(self) -> list["Model"]:
        """This model and every model inside it."""
        return [self, *(part for child in self._children() for part in child._parts())]


class Law(Model):
    """The law of i.i.d. increments. Subclass it with `cgf` and `sample` to bring your own.

    Laws combine: `a + b` and `a - b` for independent `a` and `b`, `k * a`, `a + k` and `matrix @ a`.

    >>> class Laplace(jx.Law):
    ...     scale: float
    ...     def cgf(self, theta):
    ...         return -jnp.log(1 - (self.scale * theta) ** 2)
    ...     def sample(self, key, theta):
    ...         up, down = jax.random.exponential(key, (2,))
    ...         return up / (1 / self.scale - theta) - down / (1 / self.scale + theta)
    >>> round(float(jx.cgf(Laplace(1.0) + 2, 0.5)), 4)
    1.2877
    """

    # Whether stacking the numbers of scalar laws of this class gives the law of independent coordinates.
    _broadcasts: ClassVar[bool] = False

    def sample(self, key: Array, theta: Array) -> Array:
        """One draw from the tilted law exp(θ'x - ψ(θ)) dF(x)."""
        raise _missing(self, "sample(key, theta)")

    def log_eigenfunction(self, state: Tree, theta: Array) -> Array:
        return jnp.zeros(())

    def start(self, key: Array) -> Tree:
        return ()

    def step(self, key: Array, state: Tree, theta: Array) -> tuple[Tree, Array]:
        return (), self.sample(key, theta)

    def _tilt(self, theta: Array) -> LawTilt:
        return CustomLawTilt(Shared(self), theta)

    def _is_gaussian(self) -> bool:
        return False

    def _is_separable(self) -> bool:
        """Whether the coordinates are known to be independent."""
        return self._broadcasts or self.shape in ((), (1,))

    def __add__(self, other: Any) -> "Law":
        return Sum(self, other) if isinstance(other, Model) else Affine(self, 1.0, other)

    def __sub__(self, other: Any) -> "Law":
        return self + (-check_law("a term of a sum", other) if isinstance(other, Model) else -_operand(other))

    def __rsub__(self, other: Any) -> "Law":
        return Affine(self, -1.0, other)

    def __neg__(self) -> "Law":
        return Affine(self, -1.0, 0.0)

    def __mul__(self, factor: Any) -> "Law":
        return Affine(self, factor, 0.0)

    def __truediv__(self, divisor: Any) -> "Law":
        with np.errstate(divide="ignore"):
            return self * (1 / _operand(divisor))

    def __rmatmul__(self, matrix: Any) -> "Law":
        return Linear(self, matrix)

    __radd__ = __add__
    __rmul__ = __mul__


# The one-path methods are called several times in a trace, and this traces a chain's eigenproblem only once.
_tilt_of = jax.jit(lambda model, theta: model._tilt(theta))


class BuiltinLaw(Law):
    """A law that defines `_tilt`, from which `sample` follows."""

    def sample(self, key: Array, theta: Array) -> Array:
        return one_lane(_tilt_of(cast(self), cast(theta * 1.0))).draw(single_stream(key))[..., 0]

    def _tie_scale(self) -> Array | None:
        return None


class BuiltinModel(Model):
    """A model that defines `_tilt`, from which the sampling methods follow."""

    def log_eigenfunction(self, state: Tree, theta: Array) -> Array:
        return _tilt_of(cast(self), theta).log_r(jnp.asarray(state)[..., None])[0]

    def start(self, key: Array) -> Tree:
        return one_lane(_tilt_of(cast(self), jnp.zeros(self.shape))).start(single_stream(key))[..., 0]

    def step(self, key: Array, state: Tree, theta: Array) -> tuple[Tree, Array]:
        state, increment = one_lane(_tilt_of(cast(self), theta)).step(single_stream(key), jnp.asarray(state)[..., None])
        return state[..., 0], increment[..., 0]


def _missing(model: Model, method: str) -> JaxisError:
    return JaxisError(f"{type(model).__name__} does not define {method}; add that method to the class.")


def _operand(value: Any) -> Array:
    if isinstance(value, Model):
        raise JaxisError("A product or ratio of laws has no known tilt; multiply by a number, or write your own Law.")
    return real("a number combined with a law", value, (0, 1))


def check_law(name: str, law: Any) -> Law:
    if not isinstance(law, Law):
        raise JaxisError(f"{name} must be an i.i.d. law such as Normal(0, 1) or Constant(2); got {law!r:.80}.")
    return law


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise JaxisError(f"model must be a jaxis model such as Normal(0, 1); got {model!r:.80}.")
    return model


def largest_tie_scale(models: Any) -> Array | None:
    """A bound on the scales of those `models` that have ties."""
    scales = [scale for model in models if (scale := model._tie_scale()) is not None]
    return sum(scales) if scales else None


class SumTilt(LawTilt):
    left: LawTilt
    right: LawTilt

    def draw(self, stream: Stream) -> Array:
        return self.left.draw(stream) + self.right.draw(stream)

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return self.left.draw_sum(stream, count) + self.right.draw_sum(stream, count)


class Sum(BuiltinLaw):
    """`left + right`, independent."""

    _broadcasts = True

    def __init__(self, left: Law, right: Any) -> None:
        self.left, self.right = left, check_law("a term of a sum", right)
        if left.shape != right.shape:
            raise JaxisError(
                f"Laws of shapes {left.shape} and {right.shape} cannot be added; give them one shape, "
                "with Independent or `vector * law`."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.left.shape

    def cgf(self, theta: Array) -> Array:
        return self.left.cgf(theta) + self.right.cgf(theta)

    def _tilt(self, theta: Array) -> LawTilt:
        return SumTilt(self.left._tilt(theta), self.right._tilt(theta))

    def _tie_scale(self) -> Array | None:
        scales = self.left._tie_scale(), self.right._tie_scale()
        return None if scales[0] is None or scales[1] is None else scales[0] + scales[1]

    def _is_gaussian(self) -> bool:
        return self.left._is_gaussian() and self.right._is_gaussian()

    def _is_separable(self) -> bool:
        return self.left._is_separable() and self.right._is_separable()

    def __repr__(self) -> str:
        return f"({self.left!r} + {self.right!r})"


class AffineTilt(LawTilt):
    inner: LawTilt
    factor: Array
    shift: Array

    def draw(self, stream: Stream) -> Array:
        return self.factor * self.inner.draw(stream) + self.shift

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return self.factor * self.inner.draw_sum(stream, count) + count * self.shift


class Affine(BuiltinLaw):
    """`factor * law + shift`, coordinate by coordinate."""

    _broadcasts = True

    def __init__(self, law: Law, factor: Any, shift: Any) -> None:
        self.law, self.factor, self.shift = law, _operand(factor), _operand(shift)
        if len({law.shape, self.factor.shape, self.shift.shape} - {()}) > 1:
            other = self.factor.shape or self.shift.shape
            raise JaxisError(
                f"A law of shape {law.shape} cannot be combined with numbers of shape {other}; match them."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape or self.factor.shape or self.shift.shape

    def _inner(self, theta: Array) -> Array:
        return self.factor * theta if self.law.shape else jnp.sum(self.factor * theta)

    def cgf(self, theta: Array) -> Array:
        return self.law.cgf(self._inner(theta)) + jnp.sum(self.shift * theta)

    def _tilt(self, theta: Array) -> LawTilt:
        return AffineTilt(self.law._tilt(self._inner(theta)), self.factor, self.shift)

    def _tie_scale(self) -> Array | None:
        scale = self.law._tie_scale()
        return None if scale is None else scale * abs(self.factor).max() + abs(self.shift).max()

    def _is_gaussian(self) -> bool:
        return self.law._is_gaussian()

    def _is_separable(self) -> bool:
        return self.law._is_separable() and self.shape == self.law.shape


class LinearTilt(LawTilt):
    inner: LawTilt
    matrix: Array

    def draw(self, stream: Stream) -> Array:
        return apply_matrix(self.matrix, self.inner.draw(stream))

    def draw_sum(self, stream: Stream, count: Array) -> Array:
        return apply_matrix(self.matrix, self.inner.draw_sum(stream, count))


class Linear(BuiltinLaw):
    """`matrix @ law`; a vector in place of the matrix gives a scalar law."""

    def __init__(self, law: Law, matrix: Any) -> None:
        self.law, self.matrix = law, real("matrix", matrix, (1, 2))
        if self.matrix.shape[-1:] != law.shape:
            raise JaxisError(
                f"matrix has shape {self.matrix.shape} and the law {law.shape}; `matrix @ law` needs a vector law "
                "and one column for each of its coordinates."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:-1]

    def cgf(self, theta: Array) -> Array:
        return self.law.cgf(dot(theta, self.matrix))

    def _tilt(self, theta: Array) -> LawTilt:
        return LinearTilt(self.law._tilt(dot(theta, self.matrix)), self.matrix)

    def _tie_scale(self) -> Array | None:
        scale = self.law._tie_scale()
        return None if scale is None else scale * abs(self.matrix).sum(-1).max()

    def _is_gaussian(self) -> bool:
        return self.law._is_gaussian()
