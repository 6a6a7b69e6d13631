"""`jax.jit` with the compiler options that suit jaxis's functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxis._numerics.precision import under_trace

# On CPU each core runs calls of its own, in lanes that fit its cache. XLA's splitting of single operations over
# threads, and its hand-off of small reductions to a library, only cost time at that size. The widest vectors
# are used where the processor has them.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
# For small computations, which take longer to compile than to run.
_QUICK_OPTIONS = _CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.cache
def _options(platform: str, quick: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    options = _QUICK_OPTIONS if quick else _CPU_OPTIONS
    try:
        jax.jit(lambda: np.int32(0), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # another version of XLA, with other options
        return _options(platform, False) if quick else {}
    return options


@functools.cache
def compiled(function: Callable[..., Any], platform: str, quick: bool = False, **settings: Any) -> Callable[..., Any]:
    """For calls from the host only: JAX refuses compiler options inside another transformation."""
    return jax.jit(function, compiler_options=_options(platform, quick), **settings)


def small_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for the solves and tables, with options that shorten compilation when the host calls it."""
    nested = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if under_trace(args):
            return nested(*args)
        platform = getattr(jax.default_device.value, "platform", None) or jax.default_backend()
        return compiled(function, platform, True)(*args)

    return call
