"""Linear algebra and callbacks, as they are compiled inside jaxis."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

from jaxis._numerics.precision import using

# Several solves at once in each of several kernels at once, with gradients and large callbacks.
CROWD = """
import jax, jax.numpy as jnp, numpy as np
from jaxis._numerics.precision import using
from jaxis._numerics.settings import Threads
from jaxis._simulation.layout import cores

def margin(a):
    a = a @ a.T + jnp.eye(12)
    parts = jnp.linalg.solve(a, a[0]), jnp.linalg.eigvalsh(a), jnp.linalg.svdvals(a), jnp.linalg.cholesky(a)
    return sum(part.sum() for part in parts) + jnp.abs(jnp.fft.fft(a)).sum()

double = lambda a: jax.pure_callback(lambda a: 2 * a, a, a)
kernel = jax.jit(lambda a: jax.vmap(jax.grad(margin))(double(a)))
def call(seed):
    with using(np.float64):
        return bool(np.isfinite(kernel(np.random.default_rng(seed).normal(size=(1000, 12, 12)))).all())
call(0)
with Threads(2 * cores()) as threads:
    print(all(threads.map(call, range(4 * cores()))))
"""


@pytest.mark.slow
def test_linear_algebra_in_many_threads_does_not_hang():
    done = subprocess.run([sys.executable, "-c", CROWD], capture_output=True, text=True, check=True, timeout=100)
    assert done.stdout.split() == ["True"]


def test_a_batch_becomes_a_loop_only_inside_jaxis_and_keeps_its_values():
    def factors(a):
        bands = a[..., 0].at[..., 0].set(0), a[..., 1] + 9, a[..., 2].at[..., -1].set(0)
        return jnp.linalg.qr(a), jnp.linalg.slogdet(a), jax.lax.linalg.tridiagonal_solve(*bands, a), jnp.fft.rfft2(a)

    a = np.random.default_rng(0).normal(size=(2, 3, 4, 4)).astype(np.float32)
    outside = jax.jit(lambda a: factors(a)).lower(a)
    with using(np.float32):
        inside = jax.jit(lambda a: factors(a)).lower(a)
    assert "2x3x4x4xf32>) -> " in outside.as_text() and inside.as_text().count("while") > outside.as_text().count(
        "while"
    )
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-5), inside.compile()(a), outside.compile()(a))


@pytest.mark.parametrize("callback", [jax.pure_callback, io_callback])
@pytest.mark.parametrize("shape", [(), (3, 2), (0,)])
def test_a_callback_keeps_all_64_bits_without_the_global_setting(callback, shape):
    given = [np.full(shape, value) for value in (1 + 2.0**-50, 2**40 + 1, 1j + 2.0**-50, True, np.float32(0.1))]
    with using(np.float64):
        echo = jax.jit(lambda *args: callback(lambda *seen: seen, args, *args)).lower(*given).compile()
        given_on_device = jax.device_put(given)
    returned = echo(*given_on_device)  # here, as on XLA's threads, x64 is off
    for a, b in zip(given, returned, strict=True):
        np.testing.assert_array_equal(a, np.asarray(b), strict=True)
