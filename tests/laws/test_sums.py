"""Arithmetic of laws: pandas on either side, and long sums that compile as one vector law."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import assert_close

import jaxis as jx
from jaxis._laws.discrete import without_repeats
from jaxis._numerics.precision import cast
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import gather

RNG = np.random.default_rng(0)
TABLES = [jx.Discrete(RNG.normal(size=size), RNG.dirichlet(np.ones(size))) for size in RNG.integers(1, 12, 60)]
MIXTURES = [jx.Mixture([jx.Constant(0), jx.Gamma(2.0, k + 1.0)], [0.9, 0.1]) for k in range(30)]


def table_cgf(table, theta):
    return special.logsumexp(theta * table.values, b=table.probs)


def test_pandas_on_either_side():
    weights, chances = pd.Series([1.0, 2.0, 3.0], index=list("abc")), pd.Series([0.1, 0.2, 0.3])
    frame, law = pd.DataFrame([[1.0, 2.0, 3.0], [0.0, 1.0, 0.0]]), jx.Bernoulli(chances)
    exact = np.log1p(chances.to_numpy() * np.expm1(0.5 * weights.to_numpy())).sum()
    for scalar in weights @ law, law @ weights:
        assert jx.cgf(scalar, 0.5) == pytest.approx(exact)
    assert jx.cgf(jx.Independent([2 * (frame @ law) - 1]), [0.25, 0.0]) == pytest.approx(exact - 0.25)
    assert jx.cgf((frame @ law).sum(), 0.5) == pytest.approx(jx.cgf(frame.sum() @ law, 0.5))  # rows share the draw
    assert np.array([law, law]).shape == (2,)
    for vector in frame @ law, law @ frame.T:
        assert jx.cgf(vector, [0.5, 0.0]) == pytest.approx(exact)
    for scaled in weights * law, law * weights, law / (1 / weights):
        assert jx.cgf(scaled, [0.5] * 3) == pytest.approx(exact)
    plain = jx.cgf(law, [1, 1, 1])
    assert jx.cgf(weights + law, [1, 1, 1]) == pytest.approx(plain + 6)
    assert jx.cgf(law - weights, [1, 1, 1]) == pytest.approx(plain - 6)
    assert jx.cgf(weights - law, [-1, -1, -1]) == pytest.approx(plain - 6)
    assert jx.cgf(frame.iloc[[0]].T * law, [0.5] * 3) == pytest.approx(exact)
    with pytest.raises(jx.JaxisError, match="@"):
        frame * law


def test_a_sum_of_thousands_is_one_vector_law():
    weights, chances = RNG.normal(size=3000), RNG.random(3000)
    law = sum(w * jx.Bernoulli(p) + 1 for w, p in zip(weights, chances, strict=True))
    assert len(law._parts()) <= 3
    assert jx.cgf(law, 0.3) == pytest.approx(np.log1p(chances * np.expm1(0.3 * weights)).sum() + 900)


def test_a_long_sum_of_long_vectors():
    loadings, chances, theta = RNG.normal(size=(200, 20)), RNG.random(200), RNG.normal(size=20) / 10
    law = sum((g * (jx.Bernoulli(p) - p) for g, p in zip(loadings, chances, strict=True)), jx.Normal(np.zeros(20), 1))
    exact = np.log1p(chances * np.expm1(loadings @ theta)).sum() - chances @ loadings @ theta + theta @ theta / 2
    assert len(law._parts()) <= 5
    assert jx.cgf(law, theta) == pytest.approx(exact)


def test_repeated_shifts_and_scales_do_not_nest():
    law = jx.Poisson(2.0)
    for _ in range(1500):
        law = -law + 1
    assert len(law._parts()) <= 3
    assert jx.cgf(law, 0.5) == pytest.approx(2 * np.expm1(0.5))


def test_unlike_terms_join_kind_by_kind():
    terms = [law for pair in zip(TABLES, MIXTURES, strict=False) for law in pair]
    law = sum(terms)
    assert len(law._parts()) < 12
    exact = sum(table_cgf(t, 0.4) for t in TABLES[:30]) + np.log(0.9 + 0.1 / (1 - 0.4 / np.arange(1, 31)) ** 2).sum()
    assert jx.cgf(law, 0.4) == pytest.approx(exact)
    assert len((np.ones(60) @ jx.Independent(terms))._parts()) < 12


def test_independent_tables_keep_their_order():
    law, theta = jx.Independent([jx.Poisson(1.0), *TABLES]), RNG.normal(size=61)
    assert len(law._parts()) == 4
    assert jx.cgf(law, theta) == pytest.approx(np.expm1(theta[0]) + sum(map(table_cgf, TABLES, theta[1:])))


def test_scipy_laws_join_only_with_their_own_table():
    law = sum([stats.fisk(3, scale=k + 1) for k in range(20)] + [stats.fisk(4)] * 20, jx.Constant(0))
    assert len(law._parts()) < 10
    totals = [jax.jit(type(part)._at_score)(part, np.ones(20)).sum() for part in law._parts() if part.shape == (20,)]
    assert totals == pytest.approx(
        [210 * stats.fisk.ppf(special.ndtr(1), 3), 20 * stats.fisk.ppf(special.ndtr(1), 4)], 1e-4
    )


@pytest.mark.parametrize("count", [None, 40.0])
def test_stacked_tables_are_drawn_independently_from_their_tilts(count):
    tables, lanes = [table for table in TABLES if table.values.size > 1][:12], 40_000
    theta = np.linspace(-1, 1, 12)

    @jax.jit
    def draw(law):
        tilt = gather(jax.vmap(law._tilt)(cast(theta[None])), np.zeros(lanes, np.int32))
        stream = Stream(np.ones(2, np.uint32), (np.arange(lanes, dtype=np.uint32), np.zeros(lanes, np.uint32)), 0)
        return tilt.draw(stream) if count is None else tilt.draw_sum(stream, np.full(lanes, count, np.float32)) / count

    sample = np.asarray(draw(cast(jx.Independent(tables))), float)
    errors = sample.std(1) / np.sqrt(lanes)
    means = lambda theta: [
        table.values @ special.softmax(np.log(table.probs) + t * table.values)
        for table, t in zip(tables, theta, strict=True)
    ]
    assert np.abs((sample.mean(1) - means(theta)) / errors).max() < 4
    assert np.abs((sample.mean(1) - means(1.1 * theta)) / errors).max() > 4
    assert np.abs(np.corrcoef(sample) - np.eye(12)).max() < 4 / np.sqrt(lanes)


def test_gradients_reach_the_terms_of_a_long_sum():
    chances = np.linspace(0.1, 0.6, 6)
    slopes = jax.grad(lambda p: jx.cgf(sum(jx.Bernoulli(p[k]) for k in range(6)), 1.0))(chances)
    assert np.allclose(slopes, np.expm1(1) / (1 + chances * np.expm1(1)), rtol=1e-5)


NUMBER = st.floats(0.1, 1.0)
TERM = st.tuples(st.sampled_from(["scalar", "vector", "projection", "table"]), NUMBER, NUMBER, NUMBER)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(TERM, min_size=1, max_size=25))
def test_joining_keeps_the_law_of_a_sum_of_vectors(terms):
    theta, total, exact = np.array([0.3, -0.7]), 0, 0.0
    for form, a, b, c in terms:
        pair, matrix = np.array([a, b]), np.array([[a, b, c], [c, -a, 0.0]])
        if form == "scalar":
            total, exact = total - pair * jx.Poisson(c), exact + c * np.expm1(-pair @ theta)
        elif form == "vector":
            total, exact = total + c * jx.Poisson(pair) + b, exact + pair @ np.expm1(c * theta) + b * theta.sum()
        elif form == "projection":
            total, exact = matrix @ jx.Poisson([a, b, c]) + total, exact + np.expm1(theta @ matrix) @ [a, b, c]
        else:
            total, exact = total + pair * TABLES[int(9 * c)], exact + table_cgf(TABLES[int(9 * c)], pair @ theta)
    assert jx.cgf(total, theta) == pytest.approx(exact)


@pytest.mark.slow
def test_the_tail_of_a_hundred_unlike_tables():
    tables = [jx.Discrete(range(n + 1), stats.binom.pmf(range(n + 1), n, 0.1)) for n in [1, 2, 3, 4, 5] * 20]
    result = jx.estimate(sum(tables), jx.Tail(lambda mu: mu, 70, 1), key=0, rel_error=0.005)
    assert_close(result, stats.binom.sf(69, 300, 0.1))


def test_merging_the_repeats_of_a_sample_keeps_its_cgf():
    model = jx.Discrete(np.random.default_rng(0).poisson(3, 5000)) + jx.Normal(0.0, 1.0)
    merged = without_repeats(model)
    assert max(map(np.size, jax.tree.leaves(merged))) < 20
    assert float(jx.cgf(merged, 0.7)) == pytest.approx(float(jx.cgf(model, 0.7)), rel=1e-5)
