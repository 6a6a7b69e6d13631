"""What an event decides at one look, and what is read from a user's traced function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis as jx
from jaxis._numerics.arguments import widen
from jaxis._numerics.precision import ambient, using
from jaxis._simulation.rule import HIT, RUNNING, UNDEFINED, Rule
from jaxis._tracing.traced import Traced


class Seen(jx.Model):
    """A model of which events see a state like `example`."""

    example: object

    def _tie_scale(self):
        return 0.0

    def _observed(self):
        return jax.eval_shape(lambda: jax.tree.map(jnp.asarray, self.example))


def hits(model, event, s, n, dtype=np.float64):
    with using(dtype):
        s = jax.tree.map(jnp.asarray, s)
        times = np.broadcast_to(np.int32(n), jax.tree.leaves(s)[0].shape[-1:])
        status = np.asarray(jax.jit(Rule.judge)(Rule(event, model), s, times))
    assert set(status) <= {HIT, RUNNING} or event.n1 in times
    return (status == HIT).tolist()


def test_events_see_any_pytree():
    model = Seen({"level": np.zeros(2), "count": 0, "up": True})
    s = {"level": np.array([[1.0, 1, 1], [2, 2, 0]]), "count": np.array([3, 3, 3]), "up": np.array([True, False, True])}
    event = jx.Passage(lambda x, n: jnp.where(x["up"], x["level"].sum() - x["count"], -1.0))
    assert hits(model, event, s, 1) == [True, False, False]
    assert hits(model, jx.Tail(lambda mu: mu["level"][1] + mu["count"], 2.5, 2), s, 2) == [True, True, False]
    assert hits(Seen({"queue": 0}), jx.Ruin(3), {"queue": np.array([2, 3])}, 1) == [False, True]
    with pytest.raises(jx.JaxisError, match="scalar"):
        hits(model, jx.Ruin(3), s, 1)


def test_traced_keeps_trees_and_knows_what_depends_on_what():
    number = jax.ShapeDtypeStruct((), ambient())
    swap = jax.jit(lambda a, b: (b, a))
    traced = Traced(lambda x, e: {"a": swap(x[0], e)[0], "b": 2 * x[1], "c": 1.0}, (number, number), number)
    assert traced((1.0, 2.0), 3.0) == {"a": 3.0, "b": 4.0, "c": 1.0}
    assert traced.dependence(0) == [False, True, False]
    assert traced.dependence(1) == [True, False, False]


TENTHS = jx.Discrete([-0.1, 0.1])
BELOW, ABOVE, RESIDUE = sum([0.1] * 10), sum([0.1] * 3), 0.3 - sum([0.1] * 3)  # 1, 0.3 and 0, each a little off


class Coin(jx.Law):
    """A user's own lattice law."""

    size: float

    def cgf(self, theta):
        return jnp.log(jnp.cosh(self.size * theta))

    def sample(self, key, theta):
        return jnp.where(jax.random.uniform(key) < jax.nn.sigmoid(2 * self.size * theta), self.size, -self.size)


@pytest.mark.parametrize(
    ("reach", "tie", "expected"),
    [
        (lambda s, n: s - 1.0, BELOW, [False, True, True]),
        (lambda s, n: s >= 1.0, BELOW, [False, True, True]),
        (lambda s, n: s > 0.3, ABOVE, [False, False, True]),
        (lambda s, n: s <= 0.3, ABOVE, [True, True, False]),
        (lambda s, n: s == 0.3, ABOVE, [False, True, False]),
        (lambda s, n: jnp.floor(s) - 1, BELOW, [False, True, True]),
        (lambda s, n: s.astype(int) - 1, BELOW, [False, True, True]),
        (lambda s, n: jnp.sign(s), RESIDUE, [False, True, True]),
        (lambda s, n: -(s % 1), BELOW, [False, True, False]),
        (lambda s, n: jax.lax.cond(n > 3, lambda: s >= 1.0, lambda: False), BELOW, [False, True, True]),
        (lambda s, n: jnp.logaddexp(s, 0.0) - np.logaddexp(1.0, 0.0), BELOW, [False, True, True]),
        (lambda s, n: jnp.array([3.0, -3.0]) @ jnp.stack([s, 1.0]), BELOW, [False, True, True]),
        (lambda s, n: jax.lax.fori_loop(0, 2, lambda _, x: 2 * x, s) - 4, BELOW, [False, True, True]),
        (lambda s, n: s - np.float32([0.3, 1.1])[1], 1.1, [False, True, True]),
    ],
)
def test_a_tie_is_kept_and_its_neighbours_are_not_moved(reach, tie, expected):
    assert hits(TENTHS, jx.Passage(reach), tie + np.array([-1e-12, 0, 1e-12]), 10) == expected


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_a_users_lattice_keeps_a_tie_at_zero_and_the_digits_of_a_tiny_sum(unit):
    step = 0.1 * unit
    residue = -abs(sum([step] * 7) - sum([step] * 3) - sum([step] * 4)) or -np.spacing(step)
    s = np.array([residue, -1e-9 * unit, -np.pi * 1e-19 * unit])
    assert hits(Coin(step), jx.Passage(lambda s, n: s), s, 14) == [True, False, False]


def test_a_huge_value_beside_a_pole_is_no_tie():
    studentised = jx.Passage(lambda s, n: -1 / jnp.sqrt(1 - s) - 3)
    assert hits(TENTHS, studentised, np.array([BELOW]), 10) == [False]


@pytest.mark.filterwarnings("error")
def test_a_guarded_division_by_zero_is_silent():
    sizes = np.array([2.0, 0.0])
    rule = Rule(jx.Tail(lambda mu: jnp.where(sizes > 0, mu / sizes, 0).max(), 3.0, 1), jx.Poisson([1.0, 1.0]))
    assert list(rule.judge(np.array([[6.0, 5.0], [1.0, 1.0]]), np.ones(2, np.int32)) == HIT) == [True, False]


def test_a_state_keeps_ties_in_any_units():
    s = {"x": np.array([BELOW, 1 - 1e-12]) * 1e-30}
    assert hits(Seen({"x": 0.0}), jx.Passage(lambda x, n: x["x"] >= 1e-30), s, 10) == [True, False]


def test_each_coordinate_has_its_own_tolerance():
    model = jx.Independent([jx.Discrete([0, 1e9]), TENTHS])
    limits = jnp.array([2e10, 1.0], np.float32)
    s = np.array([[2e10, 2e10 - 1, 1e10, 1e10], [0, 0, BELOW, 1 - 1e-12]])
    assert hits(model, jx.Passage(lambda s, n: jnp.max(s - limits)), s, 100) == [True, False, True, False]


def test_a_float32_table_is_read_as_it_was_meant():
    table = jnp.array([1000.05, 12_345_678, np.log(19)], np.float32)
    at = lambda k: jx.Passage(lambda s, n: s - table[k])
    assert hits(TENTHS, at(0), np.array([1000.05, 1000.05 - 1e-7]), 1) == [True, False]
    assert hits(jx.Normal(0, 1), at(0), 1000.05 + np.array([1e-7, -1e-7]), 1) == [True, False]
    assert hits(TENTHS, at(1), np.array([12_345_678, 12_345_677.9]), 1) == [True, False]
    assert hits(TENTHS, at(2), np.log(19) - np.array([1e-7, 1e-5]), 1) == [True, False]


def test_ties_in_float32():
    s = np.array([np.cumsum(np.full(7, 0.3, np.float32))[-1], 2.0999], np.float32)
    assert hits(TENTHS, jx.Passage(lambda s, n: s == 2.1), s, 7, np.float32) == [True, False]


def test_widening_agrees_with_printing():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=20_000) * 10.0 ** rng.integers(-12, 20, 20_000)).astype(np.float32)
    assert np.array_equal(widen(values).astype(np.float32), values)
    assert np.mean(widen(values) == values.astype(str).astype(float)) > 0.99  # some have two shortest decimals
    assert widen(np.float32([0.36, 1e-9, 1000.005, 0, np.inf])).tolist() == [0.36, 1e-9, 1000.005, 0, np.inf]


NORMAL, LOOKS = jx.Normal(0.0, 1.0), [33, 50, 75, 100]
BOUNDS = jnp.array([4.0, 3.0, 2.0, 1.0])
BY_LOOK = dict(zip(LOOKS, [4.0, 3.0, 2.0, 1.0], strict=True))


@pytest.mark.parametrize(
    ("event", "time"),
    [
        (jx.Passage(lambda s, n: s - BOUNDS[n - 1], looks=LOOKS), 33),
        (jx.Passage(lambda s, n: s - BOUNDS[n], n1=4), 4),
        (jx.Passage(lambda s, n: s >= BOUNDS[n - 1]), 5),
        (jx.Passage(lambda s, n: s, lambda s, n: BOUNDS[-n] - s, n1=9), 5),
        (jx.Passage(lambda s, n: s >= jnp.take(BOUNDS, n - 1), n1=5), 5),
        (jx.Passage(lambda s, n: s - BOUNDS[n - jnp.arange(2)].sum(), n1=4), 4),
        (jx.Passage(lambda s, n: s - BOUNDS[n // 10**6], n0=3 * 10**6, n1=4 * 10**6), 4 * 10**6),
        (jx.Passage(lambda s, n: jnp.where(s > 0, s - BOUNDS[n - 1], -1), n1=5), 5),
        (jx.Passage(lambda s, n: s - BY_LOOK[n], looks=[33, 51]), 51),
    ],
)
def test_an_index_out_of_range_is_refused(event, time):
    with pytest.raises(jx.JaxisError, match=f"n={time} .*length 4.*searchsorted"):
        Rule(event, NORMAL)


@pytest.mark.parametrize(
    "reach",
    [
        lambda s, n: s - BOUNDS[jnp.minimum(n, 4) - 1],
        lambda s, n: s - BOUNDS[-jnp.maximum(5 - n, 1)],
        lambda s, n: s - jnp.where(n <= 4, BOUNDS[n - 1], 1.0),
        lambda s, n: ((n <= 4) & (s >= BOUNDS[n - 1])) | ((n > 4) & (s >= 1)),
        lambda s, n: s - jax.lax.cond(n <= 4, lambda: BOUNDS[n - 1], lambda: BOUNDS[3]),
        lambda s, n: s - jnp.interp(n, jnp.arange(1, 5), BOUNDS),
    ],
)
def test_a_guarded_index_is_sound(reach):
    assert hits(NORMAL, jx.Passage(reach), np.full(4, 2.5), [2, 3, 5, 10**6]) == [False, True, True, True]


@pytest.mark.slow
def test_an_index_from_the_state_is_checked_on_the_path():
    with using(np.float64):
        rule = Rule(jx.Passage(lambda s, n: n >= BOUNDS[s.astype(int) - 10]), jx.Poisson(1.0))
        assert rule.judge(np.array([10.0, 13, 14]), np.full(3, 2)).tolist() == [RUNNING, HIT, UNDEFINED]


def test_plain_tables_can_be_indexed():
    pandas = pytest.importorskip("pandas")
    steps, series = [4.0, 3.0, 2.0, 1.0], pandas.Series(BY_LOOK)
    array, frame = np.array(steps), pandas.DataFrame({"z": steps})
    position = lambda n: jnp.searchsorted(jnp.asarray(LOOKS), n)
    helper = lambda n: steps[position(n)]
    for reach in [
        lambda s, n: s - helper(n) * len(steps + steps) / 8,
        lambda s, n: s - (2 * array)[position(n)] / 2,
        lambda s, n, table=tuple(steps): s - table[position(n)],
        lambda s, n: s - BY_LOOK[n],
        lambda s, n: s - series[n],
        lambda s, n: s - series.iloc[position(n)],
        lambda s, n: s - frame["z"][position(n)],
    ]:
        assert hits(NORMAL, jx.Passage(reach, looks=LOOKS), np.full(4, 2.5), LOOKS) == [False, False, True, True]
    assert type(steps) is list and type(BY_LOOK) is dict


MATRIX = np.float32([[2, 1, 0], [1, 2, 1], [0, 1, 2]])


@pytest.mark.slow
@pytest.mark.parametrize("model", [jx.Poisson(np.ones(3)), jx.Normal(np.zeros(3), 1.0)], ids=["ties", "none"])
def test_away_from_ties_a_margin_is_the_functions_own_value(model):
    def reach(s, n):
        parts = [
            jnp.sort(s)[1], jax.lax.top_k(s, 2)[0].sum(), s[jnp.argmax(s)], jnp.median(s), jnp.std(s), jnp.prod(s),
            s @ jnp.linalg.solve(MATRIX, s), jnp.linalg.eigvalsh(MATRIX * s[0])[0], jnp.abs(jnp.fft.fft(s))[1],
            jax.nn.logsumexp(s), jax.nn.relu(s[0]), jax.scipy.stats.norm.logcdf(s[1]), jax.scipy.special.xlogy(n, s[2]),
            jax.scipy.special.betainc(2.0, 3.0, s[0] / 9), jnp.interp(s[0], jnp.arange(3.0), MATRIX[0]),
            s.at[n % 3].add(1).max(), jnp.roll(s, n)[0], jnp.polyval(MATRIX[0], s[0]), jnp.cumsum(s)[1], s[0] // 0.7,
            jax.lax.while_loop(lambda x: x < 9, lambda x: 2 * x, s[0]), jax.random.bits(jax.random.key(0), (), "uint8"),
            jax.pure_callback(np.cbrt, jax.ShapeDtypeStruct((), s.dtype), s[0], vmap_method="expand_dims"),
        ]  # fmt: skip
        return sum(parts)

    s, n = np.random.default_rng(0).uniform(1, 3, (3, 5)), np.arange(1, 6)
    with using(np.float64):
        margins = jax.jit(Rule.evaluate)(Rule(jx.Passage(reach, n1=5), model), s, n)[0]
        np.testing.assert_allclose(margins, jax.jit(jax.vmap(reach, -1))(s, n), rtol=1e-6)


def test_a_traced_threshold_keeps_ties_and_a_slip_is_refused_under_jit():
    judge = lambda event: Rule(event, TENTHS).judge(np.array([BELOW, 0.999]), np.array([4, 4]))
    status = jax.jit(lambda b: judge(jx.Passage(lambda s, n: s >= b * BOUNDS[n - 1], n1=4)))(1.0)
    assert (status == HIT).tolist() == [True, False]
    with pytest.raises(jx.JaxisError, match="past the end"):
        jax.jit(lambda: judge(jx.Passage(lambda s, n: s - BOUNDS[n], n1=4)))()


@pytest.mark.parametrize("unit", [1e-21, 0.1, 7e18 / 3])
def test_a_process_keeps_ties_in_its_update(unit):
    process = jx.Process((0.0, False), TENTHS, lambda x, e, n: (x[0] + e, x[0] + e > 3 * unit))
    with using(np.float64):
        update, x, seen = jax.jit(process._prepare().update.value.__call__), (0.0, False), []
        for n, steps in enumerate([1, 1, 1, 1, -3, -1], 1):
            seen.append(x := update(x, steps * unit, n)[0])
    assert [bool(above) for _, above in seen] == [False, False, False, True, False, False]
    assert float(x[0]) == 0
