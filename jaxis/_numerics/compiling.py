"""`jax.jit` with the compiler options that suit jaxis's functions, and room for the code that it makes."""

import dataclasses
import functools
import gc
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._numerics.loops import for_accelerator
from jaxis._numerics.precision import on_host, under_trace
from jaxis._numerics.settings import chosen_devices

# On CPU each core runs calls of its own, in lanes that fit its cache. XLA's splitting of single operations over
# threads, and its hand-off of small reductions to a library, only cost time at that size. JAX 0.12 would also compile
# the whole path loop as one small kernel, which runs up to four times slower. The widest vectors are used where the
# processor has them. XLA would drop the barriers of `unfused` before it fuses.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,small-while-loop-hoisting,cse_barrier_expander",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# For small computations, which take longer to compile than to run.
_QUICK_OPTIONS = _CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.6  # of the memory maps that are free; at Linux's default the rest holds some twenty more kinds of problem
_JITTED = type(jax.jit(abs))
_made: list[Any] = []  # by `compiled`
_others_maps = 0  # those that were left when jaxis last forgot its own


def make_room() -> None:
    """Forgets the code that jaxis has compiled, before there is so much that the process would crash.

    On a CPU, XLA maps three regions of memory for each loop that it compiles, about a thousand for a new kind of
    problem. Linux allows a process 65,530, and XLA answers a refusal with a segmentation fault.
    """
    _forget_if_crowded(len(chosen_devices()[0].client.live_executables()))


def _count_maps() -> int:
    return _MAPS.read_bytes().count(b"\n")


def _own_functions() -> list[Any]:
    """The jitted functions that jaxis keeps: those of `compiled`, and those that its modules and classes name."""
    scopes: list[Any] = [
        vars(module) for name, module in list(sys.modules.items()) if name.partition(".")[0] == "jaxis"
    ]
    scopes += [vars(value) for scope in scopes for value in scope.values() if isinstance(value, type)]
    named = [value for scope in scopes for value in scope.values() if isinstance(value, _JITTED)]
    return [*_made, *(function for function in named if function.__module__.partition(".")[0] != "jax")]


@functools.lru_cache(1)  # reading the maps takes milliseconds, so they are read only after a compilation
def _forget_if_crowded(executables: int) -> None:
    global _others_maps
    try:
        maps, most = _count_maps(), int(_MOST_MAPS.read_text())
    except OSError:  # not Linux
        return
    _others_maps = min(_others_maps, maps)
    if maps - _others_maps > _CROWDED * (most - _others_maps):
        for function in _own_functions():
            function.clear_cache()
        gc.collect()
        _others_maps = _count_maps()


def unfused(tree: Any) -> Any:
    """`tree`, computed once and stored.

    On a CPU, XLA does not vectorise a loop that reads what it computes in several ways, as a concatenation, a
    reduction or a sum of rows does. That costs a factor of ten, unless the values are stored first. On an
    accelerator each stored value would cost a launch, so there nothing is.
    """
    return jax.tree.map(jnp.asarray, tree) if for_accelerator() else jax.lax.optimization_barrier(tree)


@functools.cache
def _options(platform: str, quick: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options = _QUICK_OPTIONS if quick else _CPU_OPTIONS
    while options:
        try:
            jax.jit(lambda: unfused(np.int32(0)), compiler_options=options).lower().compile()
            break
        except jax.errors.JaxRuntimeError as error:  # another version of XLA, which names the option that it lacks
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = known if len(known) < len(options) else {}
    return options


@functools.cache
def compiled(function: Callable[..., Any], platform: str, quick: bool = False, **settings: Any) -> Callable[..., Any]:
    """For calls from the host only: JAX refuses compiler options inside another transformation."""
    _made.append(jitted := jax.jit(function, compiler_options=_options(platform, quick), **settings))
    return jitted


def small_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for the solves and tables, with options that shorten compilation when the host calls it."""
    nested = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if under_trace(args):
            return nested(*args)
        return compiled(function, chosen_devices()[0].platform, True)(*args)

    return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flattened:
    """An argument of thousands of short calls, each of which would else flatten it node by node in Python."""

    leaves: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Flattened":
        return cls(*jax.tree.flatten(tree))

    @property
    def tree(self) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves)


def _on_tree(function: Callable[..., Any], fixed: Flattened, *args: Any) -> Any:
    return function(fixed.tree, *args)


def held(function: Callable[..., Any], fixed: Any, *, quick: bool = False) -> Callable[..., Any]:
    """`function(fixed, *args)` compiled for the host's short calls."""
    with on_host():
        jitted = compiled(_on_tree, chosen_devices()[0].platform, quick, static_argnums=0)
        return functools.partial(jitted, function, jax.device_put(Flattened.of(fixed)))
