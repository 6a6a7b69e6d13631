"""Working under any of JAX's settings: those that would break jaxis are lifted for a call, and the device is kept."""

import contextlib
import contextvars
import functools
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_USUAL: tuple[tuple[Any, Any], ...] = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.transfer_guard_host_to_device, "allow"),
    (jax.transfer_guard_device_to_device, "allow"),
    (jax.transfer_guard_device_to_host, "allow"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)
_own = threading.local()
_at_work = contextvars.ContextVar("at_work", default=False)


def at_work() -> bool:
    """Whether this thread is inside a call of jaxis."""
    return _at_work.get()


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Local to the thread. jaxis broadcasts, mixes types, passes NumPy arrays, and marks values with NaN and inf."""
    with contextlib.ExitStack() as stack:
        stack.callback(_at_work.reset, _at_work.set(True))
        for setting, usual in _USUAL:
            if setting.value not in (usual, None):
                stack.enter_context(setting(usual))
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # under a transformation the mesh is the caller's, and stays
                stack.enter_context(jax.set_mesh(None))
        yield


def with_usual_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with usual_settings():
            return function(*args, **kwargs)

    return call


def export(namespace: dict[str, Any]) -> None:
    """Makes each function in the `__all__` of a public module run with the usual settings."""
    for name in namespace["__all__"]:
        if inspect.isfunction(namespace[name]):
            namespace[name] = with_usual_settings(namespace[name])
            namespace[name].__module__ = namespace["__name__"]  # where pickle will look for it


def chosen_devices() -> tuple[Any, ...]:
    """The devices of this process that paths run on: all of them, unless `jax.default_device` names one or a kind."""
    default = jax.default_device.value
    return tuple(jax.local_devices(backend=default)) if default is None or isinstance(default, str) else (default,)


class Threads(ThreadPoolExecutor):
    """Workers whose tasks run with the usual settings, on the default device of the thread that submits them."""

    def __init__(self, count: int) -> None:
        super().__init__(count, "jaxis")

    def submit(self, task: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        device = jax.default_device.value

        def run() -> Result:
            with usual_settings(), jax.default_device(device):
                return task(*args, **kwargs)

        return super().submit(run)


def own_threads(count: int) -> Threads:
    """Workers that the calling thread keeps from call to call, and that end with it.

    New ones would cost a short batch a millisecond, and the allocator keeps some memory for each.
    """
    pools, name = vars(_own), f"{count} in {os.getpid()}"  # a forked process has none of its parent's threads
    if name not in pools:
        pools[name] = Threads(count)
    return pools[name]
