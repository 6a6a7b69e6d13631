"""Equinox modules and Diffrax solves, whose guards raise in branches that are never taken."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx
from jaxis._numerics.precision import using
from jaxis._simulation.rule import Rule

NORMAL = jx.Normal(0.0, 1.0)


def halved(x):
    """By an adaptive solve of y' = -y for a time of log 2."""
    term, steps = diffrax.ODETerm(lambda t, y, args: -y), diffrax.PIDController(1e-6, 1e-6)
    return diffrax.diffeqsolve(term, diffrax.Bosh3(), 0.0, np.log(2), 0.1, x, stepsize_controller=steps).ys[0]


class Halving(eqx.Module):
    layer: eqx.nn.Linear

    def __init__(self):
        layer = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=jax.random.key(0))
        self.layer = eqx.tree_at(lambda layer: layer.weight, layer, jnp.full((1, 1), 0.5, np.float32))

    def __call__(self, x, e=0.0, n=None):
        return self.layer(eqx.error_if(x, jnp.abs(x) > 1e30, "too large")) + e


@pytest.mark.parametrize("half", [Halving(), pytest.param(halved, marks=pytest.mark.slow)], ids=["equinox", "diffrax"])
def test_values_and_slopes_in_update_noise_and_event(half):
    model = jx.Process(0.0, lambda x, n: jx.Normal(half(x), 1.0), lambda x, e, n: half(x) + e)
    x, n = np.linspace(1, 3, 5), np.ones(5, int)
    with using(np.float64):
        recipe, rule = model._prepare(), Rule(jx.Passage(lambda x, n: half(x) - 1, n1=3), model)
        step = lambda x, n: rule.margins[0](recipe.update.value(x, 1.0, n)[0], n)
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(step)))(x, n)
        law = jax.jit(jax.vmap(recipe.noise.value))(x, n)
    np.testing.assert_allclose(values, x / 4 - 0.5, atol=1e-4)
    np.testing.assert_allclose(slopes, 0.25, atol=1e-3)
    assert any(np.allclose(np.ravel(leaf), x / 2, atol=1e-4) for leaf in jax.tree.leaves(law) if leaf.size == 5)


@pytest.mark.slow
def test_a_module_is_an_update_and_a_solve_is_an_event():
    term = diffrax.ODETerm(lambda t, y, args: -y)
    one_step = lambda x: diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 0.5, 0.5, x, max_steps=1).ys[0]
    event = jx.Passage(lambda x, n: one_step(x) - 2.5, looks=[2])
    result = jx.estimate(jx.Process(0.0, NORMAL, Halving()), event, 0, rel_error=0.005)
    assert_close(result, stats.norm.sf(5 / np.sqrt(1.25)))
