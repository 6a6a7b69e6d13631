"""The `Model` and `Law` interfaces."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._draws.custom import CustomLawRecipe, CustomRecipe, Scales
from jaxis._draws.recipes import LawRecipe, Recipe
from jaxis._errors import JaxisError
from jaxis._laws.names import Names
from jaxis._laws.tilt import CustomLawTilt, CustomTilt, LawTilt, Tilt
from jaxis._numerics.compiling import small_jit
from jaxis._numerics.precision import ambient, cast, precisely
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.settings import with_usual_settings
from jaxis._numerics.tables import Shared

# The results of arithmetic are laws made of laws, of which no law knows. `operators` fills this.
OPERATORS: dict[str, Callable[["Law", Any], "Law"]] = {}

_compiled_recipe = small_jit(lambda model: model._recipe(None))


class Model(Pytree):
    """A Markov additive process (X_n, S_n). Subclass it to bring your own.

    Annotated attributes become the constructor's arguments and the leaves of a frozen pytree; name any that must
    stay plain Python values in `static_fields`. Every method sees one path and is written in `jax.numpy`.
    """

    __slots__ = ("_coordinate_labels",)  # see `labels`
    __array_ufunc__: ClassVar[None] = None  # so that NumPy leaves `array @ law` to the law

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("jaxis."):  # users call these directly too
            for name in vars(cls).keys() & {"__init__", "cgf", "log_eigenfunction", "start", "step", "sample"}:
                setattr(cls, name, with_usual_settings(vars(cls)[name]))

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
        """The next state and the increment, from the model's own step tilted by exp(θ'ξ - ψ(θ)) r(y) / r(x)."""
        raise _missing(self, "step(key, state, theta)")

    def caveat(self, theta: np.ndarray) -> str | None:
        """A sentence if the moment conditions are known to fail at the tilt θ; `estimate` turns it into a warning."""
        return None

    def _observed(self) -> Tree:
        """The shapes and types of what an event sees of one path, in the ambient precision: S_n, or a state."""
        return jax.ShapeDtypeStruct(self.shape, ambient())

    def _names(self) -> Names | None:
        """Of the coordinates, if users see them as a dictionary."""
        return None

    def _without_tilts(self) -> str | None:
        """Why the model has no ψ and no exponential tilts, as a clause such as "Pareto has a heavy tail"; else None."""
        return next(filter(None, (part._without_tilts() for part in self._children())), None)

    def _log_untrusted(self) -> float:
        """The log of a bound on the chance that one step draws from a tail beyond where its law is known."""
        return float(np.logaddexp.reduce([-np.inf, *(part._log_untrusted() for part in self._children())]))

    def _recipe(self, loadings: Array | None) -> Recipe:
        """The step as a function of elementary draws, for one path.

        `loadings` are the weights of a vector law's coordinates in the sums that it enters, a row for each, if known.
        """
        return CustomRecipe(self, Scales.of(self))

    def _prepare(self) -> Recipe:
        """The recipe, compiled as one call."""
        return _compiled_recipe(cast(self))

    def _tilt(self, theta: Array) -> Tilt:
        return CustomTilt(Shared(self), theta)

    def _cgf_and_tilt(self, theta: Array) -> tuple[Array, Tilt]:
        return self.cgf(theta), self._tilt(theta)

    def _tie_scale(self) -> Array | None:
        """For each coordinate, or for all, the size of the increments that carry mass; None if none do.

        It sets the rounding error of a tie. Of a user's own model only the mean and the spread are known.
        """
        try:
            return precisely(_typical_step, self)
        except (ValueError, TypeError, NotImplementedError):  # the cgf has no derivative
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

    def _recipe(self, loadings: Array | None) -> LawRecipe:
        return CustomLawRecipe(self, Scales.of(self))

    def _tilt(self, theta: Array) -> LawTilt:
        return CustomLawTilt(Shared(self), theta)

    def _is_gaussian(self) -> bool:
        return False

    def _is_separable(self) -> bool:
        """Whether the coordinates are known to be independent."""
        return self._broadcasts or self.shape in ((), (1,))

    def _has_quantiles(self) -> bool:
        """Whether a scalar law defines `_at_score`."""
        return type(self)._at_score is not Law._at_score

    def _at_score(self, z: Array) -> Array:
        """F⁻¹(Φ(z)) for each coordinate, which increases with z and is exact far into both tails."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Law":
        return OPERATORS["law + x"](self, other)

    def __sub__(self, other: Any) -> "Law":
        return OPERATORS["law - x"](self, other)

    def __rsub__(self, other: Any) -> "Law":
        return OPERATORS["x - law"](self, other)

    def __neg__(self) -> "Law":
        return self * -1.0

    def __mul__(self, factor: Any) -> "Law":
        return OPERATORS["law * x"](self, factor)

    def __truediv__(self, divisor: Any) -> "Law":
        return OPERATORS["law / x"](self, divisor)

    def __matmul__(self, matrix: Any) -> "Law":
        return OPERATORS["law @ x"](self, matrix)

    def __rmatmul__(self, matrix: Any) -> "Law":
        return OPERATORS["x @ law"](self, matrix)

    __radd__ = __add__
    __rmul__ = __mul__


class FrozenDistribution(Protocol):
    """Such as `scipy.stats.gamma(2.0)`."""

    @property
    def dist(self) -> object: ...


LawLike: TypeAlias = Law | FrozenDistribution


@small_jit
def _typical_step(model: Model) -> Array:
    zero = jnp.zeros(model.shape)
    mean, variance = jax.grad(model.cgf)(zero), jax.hessian(model.cgf)(zero)
    size = jnp.abs(mean) + jnp.sqrt(jnp.diagonal(variance) if model.shape else variance)
    return jnp.where(jnp.isfinite(size), size, 0)


def _missing(model: Model, method: str) -> JaxisError:
    return JaxisError(f"{type(model).__name__} does not define {method}; add that method to the class.")
