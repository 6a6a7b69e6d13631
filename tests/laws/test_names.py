"""Laws whose coordinates have names."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx
from jaxis._processes.interface import coordinate_names, named

NORMAL = jx.Normal(0.0, 1.0)
INPUTS = jx.Independent({"wind": jx.Normal(5, 1), "parts": jx.Normal([1, 2], 1), "ice": stats.norm(-3)})


def test_a_flat_vector_by_name():
    x = np.arange(24.0).reshape(4, 2, 3)
    for seen in named(INPUTS, x), jax.jit(named)(pickle.loads(pickle.dumps(INPUTS)), x):
        assert list(seen) == ["wind", "parts", "ice"]
        assert all(map(np.array_equal, seen.values(), [x[0], x[1:3], x[3]]))
    assert named(NORMAL, x) is x
    nested = jx.Independent({"deck": INPUTS, "age": NORMAL})
    assert named(nested, np.arange(5))["deck"]["ice"] == 3
    assert coordinate_names(nested) == ["deck.wind", "deck.parts[0]", "deck.parts[1]", "deck.ice", "age"]
    assert coordinate_names(jx.Normal([0, 0], 1)) == ["x[0]", "x[1]"]
    assert coordinate_names(jx.Process({"a": 0.0, "b": [0.0]}, NORMAL, lambda x, e, n: x)) == ["a", "b[0]"]


def test_names_pass_through_what_keeps_the_coordinates():
    law = jx.Independent(dict.fromkeys("edcba", NORMAL))
    for model in [
        2 * law - 1, sum([law] * 20), law + jx.Poisson(np.ones(5)), jx.Mixture([law, -law], [0.5, 0.5]),
        jx.Compound(jx.Poisson(2), law), jx.Autoregressive(0.5, law), jx.MarkovAdditive([[1]], [law]),
    ]:  # fmt: skip
        assert coordinate_names(model) == list("edcba")
    assert coordinate_names(np.ones(5) @ law) == ["x"]
    other = jx.Independent(dict.fromkeys("abcde", NORMAL))
    for combine in lambda: law + other, lambda: jx.Mixture([law, other], [0.5, 0.5]):
        with pytest.raises(jx.JaxisError, match="same names in the same order"):
            combine()


@pytest.mark.parametrize("name", ["snow", 0])
def test_a_missing_name_lists_the_names(name):
    with pytest.raises(jx.JaxisError, match=f"no input named {name!r}.*'wind', 'parts', 'ice'"):
        jx.estimate(INPUTS, jx.LimitState(lambda x: x[name]), 0)


@pytest.mark.slow
def test_hundreds_of_unlike_laws_are_stacked_in_their_order():
    kinds = [lambda k: jx.Normal(k, 0.01), jx.Constant, lambda k: jx.Uniform([k, k], k + 0.01)]
    law = jx.Independent({f"x{k}": kinds[k % 3](k) for k in range(300)})
    means = np.repeat(np.arange(300), [1, 1, 2] * 100)
    assert len(law._parts()) < 10
    np.testing.assert_allclose(jax.jit(jax.grad(law.cgf))(jnp.zeros(400)), means, atol=0.01)
    np.testing.assert_allclose(jax.jit(law.sample)(jax.random.key(0), jnp.zeros(400)), means, atol=0.1)
    model = law + jx.LogNormal(np.full(400, -9.0), 0.1)  # drawn by its recipe
    paths = jx.simulate(model, jx.LimitState(lambda x: x["x7"]), jx.proposals.direct(model), 0, 8)
    np.testing.assert_allclose(np.column_stack(list(paths.sum.values())), np.tile(means, (8, 1)), atol=0.1)


@pytest.mark.slow
def test_events_expectations_and_paths_see_the_names():
    event = jx.Tail(lambda mu: mu["wind"] + mu["parts"].sum() - mu["ice"], 11 + 5, 4)
    result = jx.estimate(INPUTS, event, 0, rel_error=0.005, keep_paths=100)
    assert_close(result, stats.norm.sf(5))
    shapes = [(name, x.shape) for name, x in result.sample.sum.items()]
    assert shapes == [("wind", (100,)), ("parts", (100, 2)), ("ice", (100,))]
    found = jx.expectation(INPUTS, event, lambda s, n: s["wind"] - 20, 0)
    assert abs(found.value - stats.norm.pdf(5) / stats.norm.sf(5)) < 4 * found.std_error


@pytest.mark.slow
def test_an_update_sees_the_names_of_its_noise():
    noise = jx.Independent({"up": jx.Constant(3), "down": jx.Constant(1)})
    net = lambda x, e, n: x + e["up"] - e["down"]
    for model, end in [
        (jx.Process(0.0, noise, net), 8), (jx.Process(0.0, lambda x, n: n * noise, net), 20),
        (jx.Process({"down": 0.0, "up": 0.0}, noise), {"down": 4, "up": 12}),
    ]:  # fmt: skip
        paths = jx.simulate(model, jx.Passage(lambda x, n: 1.0, looks=[4]), jx.proposals.direct(model), 0, 2)
        assert jax.tree.map(lambda x: x[0], paths.sum) == end
    with pytest.raises(jx.JaxisError, match="'up', 'down'"):
        jx.Process(0.0, noise, lambda x, e, n: e["left"])
