"""Counts with one look, whose sums come from a table."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_close
from test_samplers import p_value, tilted_p

import jaxis as jx
from jaxis._numerics.tables import alias_table
from jaxis._proposals.tabulated import MOST_ATOMS
from jaxis._simulation.problem import Plan, Problem

KEY = np.zeros(2, np.uint32)


def runner(law, thetas, n, **options):
    proposal = jx.proposals.FiniteMixture(thetas, np.zeros(len(thetas)))
    return Problem(law, jx.Tail(lambda mu: mu, 0.0, n)).runner(Plan(proposal, None), **options)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([0.0, 0.5, 1.0, 2.0]) | st.floats(1e-20, 1e3), min_size=1, max_size=40).filter(any))
def test_an_alias_table_gives_back_its_masses(masses):
    keep, alias = alias_table(masses := np.array(masses))
    drawn = keep / 2**31 + np.bincount(alias, 1 - keep / 2**31, len(masses))
    np.testing.assert_allclose(drawn / len(masses), masses / masses.sum(), atol=2.0**-31)


@pytest.mark.parametrize(
    ("law", "n", "reference", "wrong"),
    [
        (jx.Bernoulli(0.3), 20_000, *(stats.binom(20_000, tilted_p(p, 0.2)) for p in (0.3, 0.3001))),
        (jx.Bernoulli(0.9), 7, *(stats.binom(7, tilted_p(p, 0.2)) for p in (0.9, 0.905))),
        (jx.Binomial(5, 0.01), 40, *(stats.binom(200, tilted_p(p, 0.2)) for p in (0.01, 0.0103))),
        (jx.Poisson(0.5), 9000, *(stats.poisson(mean * np.exp(0.2)) for mean in (4500, 4503))),
        (jx.NegativeBinomial(0.5, 0.4), 3, *(stats.nbinom(n, 1 - 0.6 * np.exp(0.2)) for n in (1.5, 1.56))),
    ],
)
def test_each_atom_draws_its_exact_law(law, n, reference, wrong):
    paths = runner(law, [-0.1, 0.2], n)
    batch = paths.batch(KEY, 0, 260_000)
    sums = batch.position.sum[batch.choice == 1]
    assert paths.driver.table.count == n
    assert p_value(sums, reference) > 1e-4 > p_value(sums, wrong)


@pytest.mark.parametrize(("atoms", "n"), [(MOST_ATOMS + 1, 100), (1, 10**6)], ids=["many atoms", "a wide law"])
def test_what_does_not_fit_is_drawn_as_ever(atoms, n):
    arguments = jx.Bernoulli(0.3), np.linspace(0.1, 0.2, atoms), n
    sums = [runner(*arguments, tabulated=choice).batch(KEY, 0, 1000).position.sum for choice in (True, False)]
    np.testing.assert_array_equal(*sums)


def test_both_tails_of_a_count():
    result = jx.estimate(jx.Bernoulli(0.3), jx.Tail(lambda mu: abs(mu - 0.3), 0.03, 10_000), 0, rel_error=0.003)
    assert_close(result, stats.binom.sf(3299, 10_000, 0.3) + stats.binom.cdf(2700, 10_000, 0.3))
