"""An event joined to a model's shape and a float width: when to look, and what a look decides."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import Condition, Passage
from jaxis._models.base import Model
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.blocks import pad
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._numerics.traced import Traced

RUNNING, HIT, GAVE_UP, EXPIRED, UNDEFINED = range(5)


def _time_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


@contextlib.contextmanager
def explain_tracing(name: str, given: str) -> Iterator[None]:
    """Turns the failures of a user's function on traced values into errors that name a remedy."""
    try:
        yield
    except JaxisError:
        raise
    except jax.errors.TracerBoolConversionError as error:
        raise JaxisError(
            f"{name} uses `if`, `and`, `or`, `max` or `min` on a traced value; "
            "use jnp.where, &, |, jnp.maximum or jnp.minimum."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxisError(
            f"{name} passes a traced value to NumPy, SciPy, `math`, `float` or a list index; "
            "use jax.numpy (jnp) functions, and jnp.asarray(table)[n - 1] to index."
        ) from error
    except Exception as error:
        raise JaxisError(f"{name} failed on {given}: {type(error).__name__}: {error}") from error


def _margin(name: str, condition: Condition, model: Model) -> Traced:
    """value - threshold, raised by its own rounding error where ties carry mass."""
    dtype, tie_scale = ambient(), model._tie_scale()
    examples = model._observed(), jax.ShapeDtypeStruct((), _time_dtype())

    def plain(s: Tree, n: Array) -> Array:
        value, threshold = condition(s, n)
        if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array) or jnp.shape(value) != ():
            got = f"shape {value.shape}" if hasattr(value, "shape") else f"{value!r:.40}"
            raise JaxisError(f"{name} must return one number, but returned {got}; reduce it with jnp.max or jnp.sum.")
        return jnp.asarray(value, dtype) - jnp.asarray(threshold, dtype)

    with explain_tracing(name, f"a point of shape {jax.tree.map(lambda leaf: leaf.shape, examples[0])}"):
        margin = Traced(plain, *examples)
        if shape := getattr(examples[0], "shape", ()):
            # JAX clamps an index that is out of range, where NumPy raises.
            with contextlib.suppress(TypeError, AttributeError, ValueError, ArithmeticError), np.errstate(all="ignore"):
                jax.eval_shape(lambda n: condition(np.ones(shape).view(_Strict), n)[0], examples[1])
    if tie_scale is None:
        return margin
    coarse = dtype == np.float32 or "f32" in str(margin.program.jaxpr)

    def tolerant(s: Tree, n: Array, differentiate: bool = True) -> Array:
        value, steps = margin(s, n), n.astype(dtype)
        size = jnp.abs(jnp.asarray(condition(s, n)[1], dtype))
        if differentiate:
            slopes = jax.grad(margin, allow_int=True)(s, n)
            for leaf, slope in zip(jax.tree.leaves(s), jax.tree.leaves(slopes), strict=True):
                if jnp.issubdtype(leaf.dtype, jnp.floating):
                    reach = jnp.abs(leaf) + jnp.sqrt(steps) * tie_scale
                    size += jnp.sum(jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0) * reach)
        if dtype == np.float32:
            return value + size * jnp.minimum(2 + jnp.sqrt(steps) / 2, 8) * 2.0**-23
        return value + size * (2.0**-22 if coarse else jnp.minimum(64 + 4 * steps, 2**15) * 2.0**-52)

    try:
        return Traced(tolerant, *examples)
    except (ValueError, TypeError, NotImplementedError):  # the function has no derivative
        return Traced(lambda s, n: tolerant(s, n, differentiate=False), *examples)


class _Strict(np.ndarray):
    """A point that stays a NumPy array when divided by a traced time."""

    def __truediv__(self, other: Any) -> Any:
        return np.asarray(self) if isinstance(other, jax.Array) else np.asarray(self) / other


class Rule(Pytree):
    """Built in the ambient precision. Every number is a leaf, so another threshold or horizon compiles nothing."""

    static_fields = ("leaps", "once", "dtype")

    def __init__(self, event: Passage, model: Model, last: int | None = None) -> None:
        self.margins = [_margin(name, condition, model) for name, condition in event._conditions().items()]
        self.dtype = ambient()
        self.first = np.int32(event.n0)
        self.last = np.int32(min(event.n1 or LARGEST_TIME, last or LARGEST_TIME))
        self.once: bool = event.n0 == event.n1
        self.looks = None
        if event.looks is not None and not self.once:
            self.looks = pad(np.array(event.looks, np.int32), max(64, 1 << len(event.looks).bit_length()))
        # Whether paths jump from look to look, rather than being judged after every step.
        self.leaps: bool = self.once or self.looks is not None or event.n0 >= 0.8 * (event.n1 or LARGEST_TIME)

    def evaluate(self, s: Tree, n: Array) -> list[Array]:
        """For each lane the margin to reach and, if there is one, the margin to give up."""
        return [jax.vmap(margin, in_axes=-1)(s, n.astype(_time_dtype())) for margin in self.margins]

    def judge(self, s: Tree, n: Array) -> Array:
        reach, *quit = self.evaluate(s, n)
        status = jnp.where(n >= self.last, np.int32(EXPIRED), np.int32(RUNNING))
        for margin, verdict in [*((margin, GAVE_UP) for margin in quit), (reach, HIT)]:
            status = jnp.where(margin < 0, status, jnp.where(margin >= 0, np.int32(verdict), np.int32(UNDEFINED)))
        return jnp.where(n >= self.first, status, np.int32(RUNNING))

    def next_look(self, n: Array) -> Array:
        if self.looks is None:
            return jnp.maximum(n + 1, self.first)
        return jnp.take(self.looks, jnp.searchsorted(self.looks, n, side="right"), mode="clip")
