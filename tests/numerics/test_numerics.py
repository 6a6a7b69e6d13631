"""The forms that only a TPU or a very large batch would use, run here."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from jaxis._numerics import elementary, linear, tables
from jaxis._numerics.perron import perron


def test_the_logarithm_without_64_bit_words():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-87, 87, 5000)), 1 + rng.normal(0, 1e-6, 100), np.sqrt([0.5, 2])])
    with jax.enable_x64():
        mantissa, exponent = map(np.asarray, jax.jit(elementary._split_by_scaling)(x))
        usual = np.asarray(jax.jit(elementary.log)(x))
        on_tpu = jax.export.export(jax.jit(elementary.log), platforms=["tpu"])(x).mlir_module()
    np.testing.assert_array_equal(np.ldexp(mantissa, exponent), x)
    assert np.abs(np.log2(mantissa)).max() < 0.500001
    np.testing.assert_allclose(usual, np.log(x), rtol=1e-14)
    assert "i64" not in on_tpu.replace("array<i64", "").replace(": i64", "")


def test_elimination_solves_a_system_that_needs_pivots():
    rng = np.random.default_rng(0)
    matrix, rhs = rng.normal(size=(7, 7)) * (1 - np.eye(7)), rng.normal(size=7)
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(linear._eliminate)(matrix, rhs), np.linalg.solve(matrix, rhs), rtol=1e-10)
        check_grads(linear.solve, (matrix + 5 * np.eye(7), rhs), order=1)
        assert "LuDecomposition" not in jax.export.export(linear.solve, platforms=["tpu"])(matrix, rhs).mlir_module()


@pytest.mark.parametrize("most", [0, 2**31 - 1], ids=["by axis", "flat"])
def test_take_and_put(most, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_FLAT", most)
    array, index = np.arange(60).reshape(2, 3, 10), np.array([7, 0, 9], np.int32)
    np.testing.assert_array_equal(tables.take(jnp.asarray(array), index), array[..., index])
    changed = tables.put(jnp.asarray(array), index, -array[..., index])
    np.testing.assert_array_equal(changed, np.where(np.isin(np.arange(10), index), -array, array))


@pytest.mark.slow
def test_rows_beyond_the_reach_of_int32_are_read_correctly():
    rows, columns = 520, 2**22 + 1
    array = jnp.broadcast_to((np.arange(rows) % 251).astype(np.uint8)[:, None], (rows, columns))
    taken = jax.jit(tables.take)(array, np.array([0, columns - 1], np.int32))
    np.testing.assert_array_equal(taken[:, 1], np.arange(rows) % 251)


@pytest.mark.parametrize("batch", [(2,), (9,), (2, 9), (9, 2)])
def test_a_batch_of_perron_roots_is_right_in_either_layout(batch):
    rng = np.random.default_rng(0)
    weights, exponents = rng.dirichlet(np.ones(4), 4), rng.normal(0, 3, (*batch, 4, 4))
    solve = functools.reduce(lambda inner, _: jax.vmap(inner), batch, functools.partial(perron, weights))
    with jax.enable_x64():
        roots = np.asarray(solve(exponents)[0])
    np.testing.assert_allclose(roots, np.log(np.linalg.eigvals(weights * np.exp(exponents)).real.max(-1)), atol=1e-11)
