"""`jax.jit` with the compiler options that suit jaxis's functions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# On CPU each core runs calls of its own, in lanes that fit its cache. XLA's splitting of single operations over
# threads, and its hand-off of small reductions to a library, only cost time at that size. The widest vectors
# are used where the processor has them.
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    try:
        jax.jit(lambda: np.int32(0), compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # another version of XLA, with other options
        return {}
    return _CPU_OPTIONS


@functools.cache
def compiled(function: Callable[..., Any], platform: str, **settings: Any) -> Callable[..., Any]:
    """For calls from the host only: JAX refuses compiler options inside another transformation."""
    return jax.jit(function, compiler_options=_options(platform), **settings)
