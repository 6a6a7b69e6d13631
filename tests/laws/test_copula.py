"""Copulas against exact joint tails, and the quantile functions of their marginals."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from recipes_at_scores import at_scores
from scipy import integrate, special, stats
from support import SIGMAS, assert_close

import jaxis as jx
from jaxis._laws.checks import check_marginal
from jaxis._laws.student import StudentScores
from jaxis._numerics.precision import cast, using
from jaxis._numerics.quantiles import negative_binomial_at_score

NORMAL, PAIR = jx.Normal(0.0, 1.0), np.array([[1, 0.5], [0.5, 1]])
SCORES = np.linspace(-12, 12, 97) + 0.003


def draws(law, z, dtype=np.float64):
    with using(dtype):
        return np.asarray(at_scores(law._prepare(), cast(z)), float)


def joint_tail(u, rho, df):
    """P{both beyond their upper u-quantiles}, by integrating the law of one given the other."""
    if df is None:
        given = lambda v: stats.norm.sf((stats.norm.isf(u) - rho * stats.norm.isf(v)) / np.sqrt(1 - rho**2))
    else:
        level, at = stats.t.isf(u, df), lambda v: stats.t.isf(v, df)
        given = lambda v: stats.t.sf(level, df + 1, rho * at(v), np.sqrt((1 - rho**2) * (df + at(v) ** 2) / (df + 1)))
    return u * integrate.quad(lambda share: given(u * share), 0, 1, epsabs=0, epsrel=1e-6)[0]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("df", "u", "centre", "wrong"), [
    (None, 4e-7, [3.7, 3.7], (0.51, None)), (4, 4e-9, [1.4, 1.4, 5.6], (0.5, 4.3)),
])  # fmt: skip
def test_joint_tails_at_1e_9(df, u, centre, wrong, side):
    """By one shift of the normal draws, so that no estimator of jaxis is involved."""
    references = stats.gamma(2.5, scale=2), stats.lognorm(0.8)
    law = jx.Copula([jx.Gamma(2.5, 0.5), references[1]], PAIR, df)
    shift = np.array(centre)[:, None] * np.array([side, side, 1])[: len(centre), None]
    z = shift + np.random.default_rng(0).normal(size=(len(shift), 400_000))
    levels = np.array([[one.isf(u) if side > 0 else one.ppf(u)] for one in references])
    weights = np.all(side * draws(law, z) > side * levels, 0) * np.exp(np.sum(shift**2 / 2 - shift * z, 0))
    mean, error, truth = weights.mean(), weights.std() / np.sqrt(weights.size), joint_tail(u, 0.5, df)
    assert 5e-10 < truth < 2e-9
    assert abs(mean - truth) < SIGMAS * error
    assert abs(mean - joint_tail(u, *wrong)) > SIGMAS * error


@pytest.mark.parametrize("df", [0.3, 1, 4, 50, 1e6])
def test_students_scores_far_into_both_tails(df):
    normal, mixing = (grid.ravel() for grid in np.meshgrid(SCORES, [-9.0, -1.0, 0.5, 4.0, 9.0]))
    tails = stats.norm.sf(abs(mixing))
    t = normal / np.sqrt(np.where(mixing > 0, stats.chi2.ppf(tails, df), stats.chi2.isf(tails, df)) / df)
    with using(np.float64):
        z = np.asarray(jax.jit(StudentScores.of)(StudentScores(np.array(float(df))), normal, mixing))
    assert np.array_equal(np.sign(z), np.sign(t))
    assert np.abs(special.log_ndtr(-np.abs(z)) - stats.t.logsf(np.abs(t), df)).max() < 1e-5


HISTOGRAM = stats.rv_histogram(([3, 0, 1, 2], [0.0, 1, 2, 5, 5.5]), density=False)
CONTINUOUS = [
    (jx.Normal(1, 2), stats.norm(1, 2)), (jx.Exponential(4), stats.expon(scale=0.25)),
    (jx.Gamma(0.7, 2), stats.gamma(0.7, scale=0.5)), (2 * jx.Pareto(3) - 1, stats.pareto(3, -1, 2)),
    (jx.Constant(0) - stats.gumbel_r(), stats.gumbel_l()), (stats.laplace(1, 2),) * 2, (stats.t(3, 0, 2),) * 2,
    (jx.Weibull(2.0), stats.weibull_min(2)), (HISTOGRAM, HISTOGRAM),
]  # fmt: skip
COUNTS = [
    (jx.Bernoulli(1e-20), stats.bernoulli(1e-20)), (jx.Binomial(30, 0.7), stats.binom(30, 0.7)),
    (jx.Poisson(90.0), stats.poisson(90)), (stats.geom(0.1),) * 2, (stats.poisson_binom([0.1, 0.5]),) * 2,
    (jx.Discrete([3, 1, 2, 0], [1e-30, 0.5, 0.5, 0]), stats.rv_discrete(values=([1, 2, 3], [0.5, 0.5, 1e-30]))),
]  # fmt: skip


def quantiles_of_count(reference, z, last):
    values = np.arange(last)
    masses = reference.logpmf(values)
    below, above = np.logaddexp.accumulate(masses), np.logaddexp.accumulate(masses[::-1])[-2::-1]
    tails = special.log_ndtr(-np.abs(z))
    return np.where(z > 0, np.searchsorted(-above, -tails), np.searchsorted(below, tails))


@pytest.mark.slow
def test_every_marginal_keeps_its_law_in_both_tails():
    pairs = CONTINUOUS + COUNTS
    law = jx.Copula([given for given, _ in pairs], np.eye(len(pairs)))
    x = draws(law, np.tile(SCORES, (len(pairs), 1)))
    tails = stats.norm.sf(abs(SCORES))
    for row, (_, reference) in zip(x, CONTINUOUS, strict=False):
        np.testing.assert_allclose(row, np.where(SCORES > 0, reference.isf(tails), reference.ppf(tails)), 2e-5)
    for row, (_, reference) in zip(x[len(CONTINUOUS) :], COUNTS, strict=True):
        np.testing.assert_array_equal(row, quantiles_of_count(reference, SCORES, 2000))


def test_negative_binomial_quantiles():
    for n, p in [(0.01, 0.5), (0.1, 0.001), (0.6, 0.02), (1, 0.3), (3.5, 1 - 2.0**-20), (40, 0.01), (1e5, 0.9)]:
        exact = quantiles_of_count(stats.nbinom(n, p), SCORES, 150_000)
        for dtype, error in [(np.float64, 0), (np.float32, 1e-3)]:
            with using(dtype):
                np.testing.assert_allclose(negative_binomial_at_score(float(n), p, SCORES), exact, error)


def test_scipy_laws_that_are_built_from_parts_get_a_table():
    mixture = stats.Mixture([stats.Normal(mu=0, sigma=1), stats.Normal(mu=4, sigma=1)], weights=[0.7, 0.3])
    z = np.linspace(-5, 5, 20)
    with using(np.float64):
        at = lambda law: np.asarray(jax.jit(lambda law: law._at_score(z))(check_marginal("law", law)))
        np.testing.assert_allclose(at(mixture), mixture.icdf(special.ndtr(z)), atol=1e-4)
        np.testing.assert_array_equal(at(stats.skellam(3, 5)), stats.skellam(3, 5).ppf(special.ndtr(z)))


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 3])
def test_the_derivative_holds_at_the_origin_too(df):
    laws = [jx.Exponential(1), jx.Gamma(2, 1), jx.StudentT(5), jx.Uniform(), jx.Weibull(2), stats.gumbel_r()]
    law, size = jx.Copula(laws, 0.3 + 0.7 * np.eye(6), df), 6 + (df is not None)
    z = np.column_stack([np.zeros(size), np.linspace(-2, 3, size)])
    with using(np.float64):
        recipe = law._prepare()
        slopes = jax.jit(jax.grad(lambda z: at_scores(recipe, z).sum()))(z)
        along = lambda step: (at_scores(recipe, z + step) - at_scores(recipe, z - step)).sum(0) / 2e-4
        np.testing.assert_allclose(slopes, [along(1e-4 * axis[:, None]) for axis in np.eye(size)], 1e-3, 1e-6)


def test_hundreds_of_unlike_marginals_are_stacked_in_their_order():
    kinds = [lambda k: jx.Normal(k, 1), lambda k: stats.gumbel_r(k), lambda k: jx.Discrete(k + np.arange(3 + k % 2))]
    law = jx.Copula({f"x{k}": kinds[k % 3](k) for k in range(300)}, np.eye(300))
    assert len(law._parts()) < 10
    x = draws(law, np.full((300, 2), -0.1), np.float32)[:, 0] - np.arange(300)
    np.testing.assert_allclose(x, [-0.1, stats.gumbel_r.ppf(special.ndtr(-0.1)), 1] * 100, atol=1e-4)


def test_a_frame_is_matched_by_label():
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    frame = pd.DataFrame(matrix, list("abc"), list("abc")).loc[list("cab"), list("bca")]
    for marginals in dict.fromkeys("abc", NORMAL), pd.Series(dict.fromkeys("abc", NORMAL)):
        assert np.array_equal(jx.Copula(marginals, frame).correlation, matrix)
    assert jx.Copula([NORMAL] * 3, frame).correlation[0].tolist() == [1, 0.3, 0.1]


NAMED = {"a": NORMAL, "b": NORMAL}
REFUSED = [
    (lambda: jx.Copula([NORMAL] * 3, 1.9 * np.eye(3) - 0.9), "positive definite, but has the eigenvalue -0.8"),
    (lambda: jx.Copula(NAMED, np.ones((2, 2))), "positive definite"),
    (lambda: jx.Copula(NAMED, np.eye(3)), r"shape \(2, 2\)"),
    (lambda: jx.Copula(NAMED, 2 * PAIR), "1 on its diagonal"),
    (lambda: jx.Copula(NAMED, np.triu(PAIR)), "symmetric"),
    (lambda: jx.Copula(NAMED, pd.DataFrame(PAIR, list("ab"), list("ac"))), "columns .* lack 'b'"),
    (lambda: jx.Copula(NAMED, pd.DataFrame(PAIR)), "to_numpy"),
    (lambda: jx.Copula({"a": NORMAL, "b": NORMAL + jx.Poisson(1)}, PAIR), r"\['b'\] .* no quantile function"),
    (lambda: jx.Copula([jx.Normal([0, 0], 1)], PAIR), "scalar law"),
    (lambda: jx.Copula(NORMAL, PAIR), "list or dictionary"),
    (lambda: jx.Copula(NAMED, PAIR, df=0), "df must be positive"),
    (lambda: jx.Copula(NAMED, PAIR, df=np.array([3, 4])), "df must be a number"),
    (lambda: jx.cgf(jx.Copula(NAMED, PAIR), [0.1, 0.1]), "no cgf"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED)
def test_errors_name_the_cause(call, message):
    with pytest.raises(jx.JaxisError, match=message):
        call()


@pytest.mark.slow
def test_as_the_step_of_a_walk():
    event = jx.Passage(lambda s, n: s["a"] + s["b"] - 20, looks=[5])
    assert_close(jx.estimate(jx.Copula(NAMED, PAIR), event, 0, rel_error=0.005), stats.norm.sf(20 / np.sqrt(15)))


@pytest.mark.slow
def test_as_a_severity_and_from_a_state():
    law = jx.Compound(jx.Constant(3), jx.Copula([NORMAL, jx.Exponential(1.0)], PAIR, df=3))
    noise = lambda x, n: jx.Copula([jx.Normal(x[0], 1), NORMAL], jnp.where(np.eye(2), 1, x[1] / 2))
    process = jx.Process(np.ones(2), noise)
    ends = lambda model: jx.simulate(model, jx.LimitState(lambda x: x[0]), jx.proposals.direct(model), 0, 20_000).sum
    assert stats.kstest(ends(law)[:, 1], stats.gamma(3).cdf).pvalue > 1e-4
    assert stats.kstest(ends(process).sum(1), stats.norm(3, 3**0.5).cdf).pvalue > 1e-4
