"""Away from a tie, a user's function gives inside jaxis what it gives under `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

import jaxis as jx
from jaxis._numerics.precision import using
from jaxis._processes.interface import tie_scale
from jaxis._simulation.margins import trace_margin
from jaxis._tracing.traced import Traced

SIZE = 3
NORMAL, LATTICE = jx.Normal(np.zeros(SIZE), 1.0), jx.Poisson(np.ones(SIZE))
RNG = np.random.default_rng(0)
POINTS, TIMES = RNG.normal(size=(200, SIZE)), RNG.integers(1, 4, 200)
MATRIX, TABLE = np.float32(RNG.normal(size=(SIZE, SIZE))), np.float32(RNG.normal(size=SIZE))
KEY = jax.random.key(0)

doubled = jax.custom_vjp(lambda x: 2 * x)
doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))
rounded_straight_through = jax.custom_jvp(lambda x: jnp.round(4 * x) / 4)
rounded_straight_through.defjvp(lambda x, slope: (rounded_straight_through(*x), *slope))

unknown_p = core.Primitive("unknown")  # with no derivative, and for float32 only
unknown_p.def_abstract_eval(lambda x: x if x.dtype == np.float32 else pytest.fail("widened"))
batching.defvectorized(unknown_p)
mlir.register_lowering(unknown_p, mlir.lower_fun(jnp.sin, multiple_results=False))


def on_host(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")


# Each takes a vector and the time to a vector.
PIECES = {
    "arithmetic": lambda x, n: (x * x[::-1] - 0.3) / (1 + x**2),
    "time": lambda x, n: x / jnp.sqrt(n) + 0.1,
    "float32": lambda x, n: x * TABLE + np.float32(0.1),
    "half": lambda x, n: x + x.astype(jnp.bfloat16).astype(x.dtype),
    "product": lambda x, n: jnp.tanh(MATRIX @ x),
    "solve": lambda x, n: jnp.linalg.solve(jnp.eye(SIZE) + jnp.outer(x, x), x + 1),
    "read": lambda x, n: x + jnp.asarray(TABLE)[n - 1] * x[jnp.argmax(x)],
    "write": lambda x, n: x.at[n - 1].add(1.0),
    "sort": lambda x, n: jnp.sort(x) + 0.1 * jnp.argsort(x),
    "digitize": lambda x, n: x + jnp.digitize(x, np.sort(TABLE)),
    "custom_jvp": lambda x, n: x + jax.nn.relu(x) + rounded_straight_through(x),
    "custom_vjp": lambda x, n: doubled(x) - 1,
    "callback": lambda x, n: on_host(np.arcsinh)(x),
    "random": lambda x, n: x + jax.random.normal(KEY, x.shape, np.float32),
    "unknown": lambda x, n: x + unknown_p.bind(x.astype(np.float32)),
}
JOINS = {
    "then": lambda f, g: lambda x, n: g(f(x, n), n),
    "plus": lambda f, g: lambda x, n: f(x, n) + g(x, n),
    "cond": lambda f, g: lambda x, n: lax.cond(x[0] > 0.1, f, g, x, n),
    "scan": lambda f, g: lambda x, n: lax.scan(lambda y, t: (f(y, n) + t, g(y, n)), x, TABLE[:2])[1].sum(0),
    "while": lambda f, g: (
        lambda x, n: lax.while_loop(
            lambda c: (c[0] < 2) & (c[1][0] < 0.7), lambda c: (c[0] + 1, f(c[1], n)), (0, g(x, n))
        )[1]
    ),
}
RECIPES = st.recursive(
    st.sampled_from(list(PIECES)), lambda inner: st.tuples(st.sampled_from(list(JOINS)), inner, inner), max_leaves=5
)


def build(recipe):
    return PIECES[recipe] if isinstance(recipe, str) else JOINS[recipe[0]](*map(build, recipe[1:]))


def margin_of(reach, model):
    return trace_margin("reach", lambda s, n: (reach(s, n), 0.0), model, [1, 2, 3])


def assert_as_written(function, models):
    reach = lambda x, n: function(x, n) @ np.array([1.0, -0.6, 0.3]) - 0.123
    with using(np.float64):
        each = lambda x, n: [f(x, n) for f in (reach, *(margin_of(reach, model) for model in models))]
        expected, *found = map(np.asarray, jax.jit(jax.vmap(each))(POINTS, TIMES))
    for values in found:
        np.testing.assert_array_equal(values >= 0, expected >= 0)
        np.testing.assert_allclose(values, expected, rtol=1e-4, atol=1e-4)  # float32 constants are read as decimals


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.tuples(st.sampled_from(list(JOINS)), RECIPES, RECIPES), st.sampled_from([LATTICE, LATTICE, NORMAL]))
def test_a_random_function_decides_as_under_vmap(recipe, model):
    assert_as_written(build(recipe), [model])


@pytest.mark.parametrize("join", ["cond", "scan", "while"])
@pytest.mark.parametrize("pieces", [("custom_vjp", "callback"), ("unknown", "random")])
def test_what_jaxis_cannot_read_runs_untouched(join, pieces):
    assert_as_written(build((join, *pieces)), [LATTICE, NORMAL])


def network(x, n):
    rng = np.random.default_rng(0)
    hidden = jnp.tile(x, 16)
    for _ in range(12):
        hidden = jax.nn.relu(np.float32(rng.normal(size=(48, 48)) / 5) @ hidden)
    return hidden.sum()


def recurrence(x, n):
    """It stays on a circle, while a bound that ignores signs grows as 2.4 to the power of the turns."""
    return lax.fori_loop(0, 200, lambda _, y: (1.9 * y[0] - y[1], y[0]), (x[0], x[1]))[0]


def unrolled(x, n):
    for _ in range(60):
        x = x + x - x
    return x[0]


def finite_difference(x, n):
    return (recurrence(x + 1e-11, n) - recurrence(x, n)) / 1e-11 + x[2]


def chaos(x, n):
    return lax.fori_loop(0, 100, lambda _, y: 4 * y * (1 - y), jax.nn.sigmoid(x[0]))


@pytest.mark.parametrize("deep", [network, recurrence, unrolled, finite_difference, chaos])
def test_depth_does_not_widen_a_tie(deep):
    with using(np.float64):
        below = jax.jit(jax.vmap(lambda x, n: margin_of(lambda x, n: (y := deep(x, n)) - (y + 1e-5), LATTICE)(x, n)))
        assert (np.asarray(below(POINTS, TIMES)) < 0).all()


def test_a_loop_that_waits_for_a_small_step_ends():
    def turns(x, n):
        is_moving = lambda c: (jnp.abs(c[1] - c[2]) >= 1e-15) & (c[0] < 1000)
        return lax.while_loop(is_moving, lambda c: (c[0] + 1, jnp.cos(c[1]), c[1]), (0, x[0], x[1]))[0]

    with using(np.float64):
        assert jax.jit(jax.vmap(margin_of(turns, LATTICE)))(POINTS, TIMES).max() < 200


@pytest.mark.parametrize("model", [NORMAL, LATTICE], ids=["no atoms", "atoms"])
def test_only_the_branch_that_is_taken_has_effects_and_has_them_once(model):
    seen = []

    def reach(x, n):
        note = lambda name: lambda: (jax.debug.callback(lambda _: seen.append(name), x), x[n - 1] * TABLE[0])[1]
        return lax.cond(x[0] > 0, note("taken"), note("not taken"))

    with using(np.float64):
        jax.jit(margin_of(reach, model).__call__)(np.ones(SIZE), 2)
    jax.effects_barrier()
    assert seen == ["taken"]


@pytest.mark.parametrize("model", [NORMAL, LATTICE], ids=["no atoms", "atoms"])
def test_the_derivative_is_the_users_own_even_on_the_boundary(model):
    through_host = jax.custom_jvp(on_host(np.sin))
    through_host.defjvp(lambda x, slope: (through_host(*x), on_host(np.cos)(*x) * slope[0]))

    def value(x, n):
        looped = lax.fori_loop(0, 2, lambda _, y: doubled(y), x[n - 1]) * TABLE[0]
        return looped + rounded_straight_through(x[0]) + through_host(x[2]) + on_host(np.sqrt)(n * 1.0)

    with using(np.float64):
        level = float(jax.jit(value)(POINTS[0], TIMES[0]))
        slopes = lambda f: jax.jit(jax.vmap(jax.grad(f)))(POINTS, TIMES)
        np.testing.assert_allclose(
            slopes(margin_of(lambda x, n: value(x, n) - level, model)), slopes(value), rtol=1e-12
        )


def test_with_no_atoms_the_traced_function_is_the_users():
    reach = lambda x, n: jnp.where(x[0] > 0, jax.nn.relu(x).sum(), jnp.floor(x[1])) / n
    walk = jx.Process(np.zeros(SIZE), NORMAL, lambda x, e, n: jnp.sin(x) + np.sqrt(2) * e)
    with using(np.float64):
        for model in (NORMAL, walk):
            margin = margin_of(reach, model)
            assert (
                margin.program
                == Traced(
                    lambda x, n: jnp.asarray(reach(x, n), float) - jnp.asarray(0.0, float), *margin.forms()
                ).program
            )


@pytest.mark.parametrize(
    ("update", "has_atoms"),
    [
        (lambda x, e, n: x + e, False),
        (lambda x, e, n: jnp.maximum(x, 0) - jnp.exp(e) / 3, False),
        (lambda x, e, n: jnp.maximum(x + e, 0), True),
        (lambda x, e, n: x + 0.1 + np.array([0, 1, 1]) * e, True),
        (lambda x, e, n: x + e[0], True),
        (lambda x, e, n: x + e - jnp.maximum(x + e - 0.3, 0), True),
        (lambda x, e, n: x + jnp.where(e > 0, 0.1, -0.1), True),
    ],
)
def test_a_process_is_taken_to_have_atoms_unless_it_cannot(update, has_atoms):
    with using(np.float64):
        assert (tie_scale(jx.Process(np.zeros(SIZE), NORMAL, update)) is not None) == has_atoms
