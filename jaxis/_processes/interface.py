"""What the other packages may ask of a model.

Users subclass `Model`, so its hooks begin with an underscore: they cannot clash with a user's fields, and no release
promises them. Only this package calls them, and `base.py` says what each must return.
"""

import jax
import numpy as np

from jaxis._draws.recipes import Recipe
from jaxis._laws.base import Law, Model
from jaxis._laws.names import by_name, flat_names
from jaxis._laws.tilt import Tilt
from jaxis._numerics.pytree import Array, Tree
from jaxis._processes.clocked import Clocked
from jaxis._processes.continuous import InContinuousTime
from jaxis._processes.markov import MarkovAdditive
from jaxis._processes.process import Process
from jaxis._tracing.traced import Traced


def observed_form(model: Model) -> Tree:
    """The shapes and types of what an event is given of one path, before it is `named`."""
    return model._observed()


def named(model: Model, x: Tree) -> Tree:
    """What the user sees of `x`: a dictionary if the model has names, else `x` itself.

    The first axis of `x` runs over the coordinates, and any further axes are kept.
    """
    return by_name(model._names(), x)


def as_seen(model: Model, observed: Tree, n: Array) -> tuple[Tree, Array]:
    """The two arguments of the user's functions: the `named` state and the step, or the state and the real time."""
    return (observed["x"], observed["t"]) if isinstance(model, Clocked) else (named(model, observed), n)


def is_continuous(model: Model) -> bool:
    """Whether it is a user's model in continuous time, which must be lowered to steps before it can run."""
    return isinstance(model, InContinuousTime)


def coordinate_names(model: Model) -> list[str]:
    """One for each number that an event sees, such as "load" or "parts[2]"; without names "x" or "x[0]"."""
    if (names := model._names()) is not None:
        return flat_names(names)
    leaves = jax.tree.leaves_with_path(model._observed())
    stems = [(jax.tree_util.keystr(path, simple=True, separator=".") or "x", leaf.shape) for path, leaf in leaves]
    return [f"{stem}{list(index) or ''}" for stem, shape in stems for index in np.ndindex(shape)]


def parts_of(model: Model) -> list[Model]:
    """The model, and every model inside it."""
    return model._parts()


def recipe_of(model: Model) -> Recipe:
    """Its step as a function of elementary draws."""
    return model._prepare()


def step_functions(model: Model) -> tuple[Traced | None, Traced | None]:
    """The user's functions for the noise and for the update, each if there is one."""
    return model._functions() if isinstance(model, Process) else (None, None)


def reads_the_step(model: Model) -> bool:
    """Whether its noise or its update depends on n."""
    noise, update = step_functions(model)
    return (noise is not None and any(noise.dependence(1))) or (update is not None and any(update.dependence(2)))


def noise_form(process: Process) -> jax.ShapeDtypeStruct:
    """The shape and type of one draw of the noise."""
    return process._noise_form(process._observed())


def tie_scale(model: Model) -> Array | None:
    """The size of the increments that carry mass; None if none do."""
    return model._tie_scale()


def log_untrusted(model: Model) -> float:
    """The log of a bound on the chance that a step draws from beyond where its law is known."""
    return model._log_untrusted()


def has_tilts(model: Model) -> bool:
    """Whether it has ψ and exponential tilts. The functions below need them."""
    return model._without_tilts() is None


def is_gaussian(model: Model) -> bool:
    """Whether its steps are independent and normal."""
    return isinstance(model, Law) and model._is_gaussian()


def sampler_at(model: Model, theta: Array) -> Tilt:
    return model._tilt(theta)


def cgf_and_sampler(model: Model, theta: Array) -> tuple[Array, Tilt]:
    """Both from one solution of the eigenproblem."""
    return model._cgf_and_tilt(theta)


def log_eigenvector(chain: MarkovAdditive, theta: Array) -> Array:
    """log r(·; θ) at every state."""
    return chain._eigen(theta)[1]


def transient_of(model: Model, mean: np.ndarray, n: np.ndarray) -> np.ndarray | float:
    """E S_n - n μ under the tilts whose long-run means μ are the rows of `mean`."""
    return model._transient(mean, n)


def tilts_per_call(model: Model, most: int) -> int:
    """How many tilts a compiled call should take, given the cost of ψ."""
    return model._tilts_per_call(most)
