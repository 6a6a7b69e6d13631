"""Laws given by their quantiles, against SciPy far into both tails."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy_families
from scipy import integrate, special, stats
from support import assert_close
from test_samplers import p_value

import jaxis as jx
from jaxis._laws.checks import check_law
from jaxis._laws.tabulated import Tabulated
from jaxis._numerics.precision import cast, using
from jaxis._numerics.stream import Stream
from jaxis._numerics.tables import gather

_at_score = jax.jit(lambda law, z: law._at_score(z))


def quantiles(law, z, dtype=np.float64):
    with using(dtype):
        return np.asarray(_at_score(*cast((check_law("law", law), np.asarray(z, float)))), float)


def tail_error(x, z, reference):
    """The largest relative error of the tail probability that `reference` gives to x."""
    with np.errstate(all="ignore"):
        log_tails = np.where(z > 0, reference.logsf(x), reference.logcdf(x))
    return np.abs(log_tails - special.log_ndtr(-np.abs(z))).max()


def draw(law, theta, count=1.0, lanes=130_000):
    """Sums of `count` draws under the tilt, straight from the sampler."""

    def sums(law):
        tilt = gather(jax.vmap(law._tilt)(np.array([theta], float)), np.zeros(lanes, np.int32))
        stream = Stream(np.ones(2, np.uint32), (np.arange(lanes, dtype=np.uint32), np.zeros(lanes, np.uint32)), 0)
        return tilt.draw(stream) if count == 1 else tilt.draw_sum(stream, np.full(lanes, count))

    with using(np.float64):
        return np.asarray(jax.jit(sums)(check_law("law", law)))


# The law, its reference, a reference that is 0.1% off, and the scores between which floats can resolve it.
BUILT_IN = {
    "lognormal": (jx.LogNormal(1.0, 2.0), stats.lognorm(2, scale=np.e), stats.lognorm(2.002, scale=np.e), -37, 37),
    "pareto": (jx.Pareto(2.5, 3.0), stats.pareto(2.5, scale=3), stats.pareto(2.5025, scale=3), -6, 37),
    "pareto with no mean": (jx.Pareto(0.3), stats.pareto(0.3), stats.pareto(0.3003), -6, 19),
    "weibull": (jx.Weibull(0.5, 2.0), stats.weibull_min(0.5, scale=2), stats.weibull_min(0.5005, scale=2), -26, 37),
    "light weibull": (jx.Weibull(3.0), stats.weibull_min(3), stats.weibull_min(3.003), -37, 37),
    "uniform": (jx.Uniform(0.0, 2.0), stats.uniform(0, 2), stats.uniform(0, 2.002), -37, 6),
    **{
        f"t {df}": (jx.StudentT(df), stats.t(df), stats.t(df, scale=1.001**power), -depth, depth)
        for df, depth, power in [(0.05, 5, 100), (1, 26, 5), (3, 37, 1), (40, 37, 1), (1e9, 37, 1)]
    },
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_quantiles_far_into_both_tails(name):
    law, reference, wrong, low, high = BUILT_IN[name]
    z = np.linspace(low, high, 200)
    x = quantiles(law, z)
    assert tail_error(x, z, reference) < 1e-5
    assert tail_error(x, z, wrong) > 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["lognormal", "pareto with no mean", "weibull", "uniform", "t 0.05", "t 40"])
def test_quantiles_are_finite_and_increasing_at_any_score(name, dtype):
    x = quantiles(BUILT_IN[name][0], np.sinh(np.linspace(-12, 12, 200)), dtype)
    assert np.isfinite(x).all()
    assert np.all(np.diff(x) >= 0)


@pytest.mark.parametrize("name", ["pareto", "light weibull", "t 3", "t 40"])
def test_float32_keeps_its_digits_beyond_its_smallest_probability(name):
    law, z = BUILT_IN[name][0], np.linspace(-18, 18, 200)
    assert np.allclose(quantiles(law, z, np.float32), quantiles(law, z), rtol=2e-4, atol=0)


def test_traced_degrees_of_freedom():
    z, df = np.linspace(-20, 20, 41), np.array([1.0, 4.0, 300.0])
    with using(np.float64):
        x = jax.jit(jax.vmap(lambda df: jx.StudentT(df)._at_score(z)))(df)
    assert tail_error(np.asarray(x), z, stats.t(df[:, None])) < 1e-9


@pytest.mark.parametrize("name", ["lognormal", "t 3"])
def test_plain_draws(name):
    law, reference = BUILT_IN[name][:2]
    sample = draw(law, 0.0)
    assert p_value(sample, reference) > 1e-4
    assert p_value(1.1 * sample, reference) < 1e-4


def test_coordinates_are_independent():
    first, second = np.log(draw(jx.LogNormal([0.0, 1.0], 1.0), [0.0, 0.0]))
    assert p_value(second - first, stats.norm(1, 2**0.5)) > 1e-4


@pytest.mark.parametrize("theta", [-300.0, -0.2, 1e-20, 4.0])
def test_tilted_uniform(theta):
    sample = draw(jx.Uniform(1.0, 3.0), theta)
    distance, decay = (3 - sample if theta > 0 else sample - 1), max(abs(theta), 1e-6)
    reference = stats.truncexpon(2 * decay, scale=1 / decay)
    assert p_value(distance, reference) > 1e-4
    assert p_value(0.97 * distance, reference) < 1e-4


def test_tilted_negative_binomial():
    sample = draw(jx.NegativeBinomial(0.5, 0.4), 0.3, count=5.0)
    assert p_value(sample, stats.nbinom(2.5, 1 - 0.6 * np.exp(0.3))) > 1e-4
    assert p_value(sample, stats.nbinom(2.6, 1 - 0.6 * np.exp(0.3))) < 1e-4


def by_quadrature(reference, theta, low, high):
    x = np.linspace(low, high, 400_001)
    heights = theta * x + reference.logpdf(x)
    return heights.max() + np.log(integrate.simpson(np.exp(heights - heights.max()), x=x))


@pytest.mark.parametrize(
    ("law", "reference", "theta", "low", "high"),
    [
        (jx.LogNormal(0.0, 1.0), stats.lognorm(1), -0.5, 0, 100),
        (jx.LogNormal(0.0, 0.125), stats.lognorm(0.125), -1e4, 0, 1),
        (jx.Pareto(0.5), stats.pareto(0.5), -0.01, 1, 3000),
        (jx.Weibull(2.0), stats.weibull_min(2), 100.0, 0, 100),
        (jx.Weibull(1.0, 2.0), stats.expon(scale=2), 0.49, 0, 4000),
        *[(jx.Uniform(-1.0, 2.0), stats.uniform(-1, 3), theta, -1, 2) for theta in (-50.0, 0.16, 0.17)],
        (stats.invgauss(0.5), stats.invgauss(0.5), 1.0, 0, 100),
    ],
)
def test_cgf_where_it_is_finite(law, reference, theta, low, high):
    tolerance = 1e-5 if hasattr(law, "dist") else 1e-8
    assert jx.cgf(law, theta) == pytest.approx(by_quadrature(reference, theta, low, high), rel=tolerance)
    assert jx.cgf(law, 0.0) == 0


def test_cgf_is_infinite_where_it_should_be():
    for law, theta in [
        (jx.LogNormal(), 1e-9), (jx.Pareto(50.0), 1e-9), (jx.Weibull(0.99), 1e-9), (jx.Weibull(1.0, 2.0), 0.5),
        (jx.StudentT(50.0), -1e-9), (stats.levy(), 1e-9), (stats.invgauss(0.5), 2.1),
        (jx.NegativeBinomial(2, 0.5), 0.7),
    ]:  # fmt: skip
        assert jx.cgf(law, theta) == np.inf
    assert jx.cgf(jx.Autoregressive(0.5, jx.LogNormal()), 0.1) == np.inf


def test_what_needs_tilts_names_the_remedy():
    law, event = jx.Compound(jx.Poisson(3.0), jx.Pareto(2.0)) - 9, jx.Ruin(10.0)
    for call in [
        lambda: jx.tilt_for(law, 1.0), lambda: jx.rate(law, 1.0), lambda: jx.adjustment_coefficient(law),
        lambda: jx.eigenfunction(law, 0.0), lambda: jx.proposals.finite(law, [1.0]), lambda: jx.approximate(law, event),
        lambda: jx.simulate(law, jx.Ruin(10.0, horizon=5), jx.proposals.FiniteMixture(np.array([-1.0]), [0.0]), 0, 10),
        lambda: jx.proposals.dominating(law, event), lambda: jx.proposals.grid(law, event),
    ]:  # fmt: skip
        with pytest.raises(jx.JaxisError, match=r"Pareto has a heavy tail.*proposals\.learned"):
            call()


@pytest.mark.parametrize(
    "build",
    [
        lambda: jx.LogNormal(0, 0), lambda: jx.Pareto(-1), lambda: jx.Weibull(1, 0), lambda: jx.StudentT(0),
        lambda: jx.Uniform(1, 1), lambda: jx.NegativeBinomial(1, 0), lambda: jx.Compound(stats.fisk(2), jx.Normal()),
        lambda: jx.cgf(stats.gamma, 0.0), lambda: jx.cgf(stats.fisk(-1), 0.0), lambda: jx.Normal() * stats.norm(),
        lambda: jx.cgf(stats.norm(0, -1), 0.0), lambda: jx.cgf(stats.wishart(3, 1.0), 0.0),
    ],
)  # fmt: skip
def test_bad_parameters(build):
    with pytest.raises(jx.JaxisError):
        build()


# A distribution, and the scores between which SciPy's own tails are a fair reference.
TABULATED = {
    "levy": (stats.levy(1, 3), -30, 20),
    "inverse Gaussian": (stats.invgauss(0.5, scale=2), -30, 30),
    "a pole at each end": (stats.beta(0.5, 0.5), -25, 4),
    "a pole inside": (stats.dweibull(0.5), -30, 30),
    "a zero inside": (stats.dweibull(2), -30, 30),
    "kinks": (stats.trapezoid(0.2, 0.7), -30, 6),
    "narrow and far from its ends": (stats.beta(1e4, 3e4), -30, 30),
    "an end that depends on the shape": (stats.genpareto(-0.3), -30, 10),
    "gumbel": (stats.gumbel_r(-2, 5), -30, 30),
}


@pytest.mark.parametrize("name", TABULATED)
def test_tabulated_quantiles(name):
    reference, low, high = TABULATED[name]
    z = np.linspace(low, high, 200)
    x = quantiles(reference, z)
    assert tail_error(x, z, reference) < 1e-5
    assert tail_error(x * 1.001, z, reference) > 1e-4
    assert check_law("law", reference)._log_untrusted() < np.log(1e-90)
    for dtype in np.float32, np.float64:
        beyond = quantiles(reference, np.sinh(np.linspace(-12, 12, 200)), dtype)
        assert np.isfinite(beyond).all() and np.all(np.diff(beyond) >= 0)


class Logistic(stats.rv_continuous):
    """Known only by a distribution function, whose right tail is lost to rounding."""

    def _cdf(self, x):
        return special.expit(x)


class Contradicted(Logistic):
    """Beyond 1e-6, its density tells another story."""

    def _pdf(self, x):
        return stats.logistic.pdf(x) * np.where(x > 14, 0.5, 1)

    def _sf(self, x):
        return special.expit(-x)


class Broken(stats.rv_continuous):
    """Its density fails at about 1e-12, too far out to show in its total."""

    def _pdf(self, x):
        return stats.logistic.pdf(x) * np.where(x > 28, 1e-3, 1)


class DensityOnly(stats.rv_continuous):
    def _pdf(self, x):
        return stats.logistic.pdf(x)


@pytest.mark.parametrize(
    ("family", "least", "most"), [(Logistic, 5.5, 8), (Contradicted, 2, 4.8), (Broken, 6, 7.1), (DensityOnly, 30, 38)]
)
def test_a_table_is_trusted_only_as_far_as_it_is_right(family, least, most):
    law = check_law("law", family(name="norm")())
    depth = law._depth()[1]
    z = np.linspace(0.1, depth, 200)
    assert least < depth < most
    tails, untrusted = special.ndtr(-z), special.ndtr(-depth)
    assert np.all(np.abs(stats.logistic.sf(quantiles(law, z)) - tails) < 1e-4 * tails + 2 * untrusted)
    assert law._log_untrusted() >= special.log_ndtr(-depth) - 1e-9


def test_untrusted_mass_counts_every_claim():
    claim = check_law("law", Logistic()())
    total = jx.Compound(jx.Poisson(1000.0), claim) + jx.Normal()
    assert total._log_untrusted() == pytest.approx(claim._log_untrusted() + np.log(1000))
    assert jx.Pareto(1.0)._log_untrusted() == -np.inf


def test_a_density_that_does_not_add_up_is_refused():
    class Half(stats.rv_discrete):
        def _pmf(self, k):
            return 0.25 * 0.5**k

    with pytest.raises(jx.JaxisError, match="add up to 1"):
        check_law("law", Half()())


@pytest.mark.parametrize(
    ("reference", "tail", "values"),
    [
        (stats.zipf(2.5, loc=3), lambda k: special.zeta(2.5, k - 2) / special.zeta(2.5), [4, 5, 9, 1000, 20_000]),
        (stats.planck(0.5), None, [0, 1, 2, 50, 1200]),
        (stats.dlaplace(0.01), None, [-1000, -1, 0, 1, 1500]),
        (stats.hypergeom(10**6, 10**5, 10**4), None, [900, 1000, 1500]),
        (stats.randint(0, 10**9), None, [0, 5, 10**9 - 3, 10**9 - 2]),
    ],
)
def test_counts_step_at_the_right_scores(reference, tail, values):
    values = np.array(values, float)
    tails = (tail or reference.sf)(values)
    below = 1 - tails if tail else reference.cdf(values)
    score = lambda change: np.where(tails < 0.5, -special.ndtri(tails / change), special.ndtri(below * change))
    assert np.array_equal(quantiles(reference, score(1 - 2e-5)), values)
    assert np.array_equal(quantiles(reference, score(1 + 2e-5)), values + 1)


def test_a_count_with_no_mean():
    z = np.linspace(1, 12, 200)
    x = quantiles(stats.zipf(1.2), z)
    assert np.all(x == np.round(x))
    assert np.abs(np.log(special.zeta(1.2, x + 0.5) / special.zeta(1.2)) - special.log_ndtr(-z))[z > 2].max() < 1e-4


@pytest.mark.parametrize(
    "reference",
    [
        stats.norm(1, 2), stats.expon(1, 2), stats.gamma(2, 1, 3), stats.erlang(2, scale=3), stats.chi2(3, 1, 2),
        stats.uniform(1, 2), stats.laplace(1, 2), stats.pearson3(-1.5, 1, 2), stats.bernoulli(0.3, 2),
        stats.binom(n=7, p=0.3), stats.poisson(3, loc=-1), stats.nbinom(2.5, 0.3), stats.geom(0.2), stats.skellam(2, 3),
        stats.hypergeom(20, 7, 12, loc=1), stats.poisson_binom([0.1, 0.5]), stats.Normal(mu=1, sigma=2),
        stats.rv_discrete(values=([-1, 2.5], [0.3, 0.7]))(loc=2), stats.norm,
        stats.rv_histogram(([1, 0, 3], [0, 2, 4, 6]), density=False),
        stats.rv_histogram(([1, 0, 3], [0, 1, 4, 6]), density=False)(1, 2),
    ],
    ids=lambda reference: type(getattr(reference, "dist", reference)).__name__,
)  # fmt: skip
def test_light_families_get_tilts(reference):
    law = check_law("law", reference)
    assert law._without_tilts() is None
    up, down = jx.cgf(reference, 1e-4), jx.cgf(reference, -1e-4)
    variance = reference.var() if hasattr(reference, "var") else reference.variance()
    assert (up - down) / 2e-4 == pytest.approx(reference.mean(), abs=1e-4)
    assert (up + down) / 1e-8 == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize(
    "reference",
    [
        stats.lognorm(0.7, 1, 2),
        stats.pareto(3, 1, 2),
        stats.weibull_min(0.7, 1, 2),
        stats.t(3, 1, 2),
        stats.cauchy(1, 2),
    ],
    ids=lambda reference: reference.dist.name,
)
def test_heavy_families_map_to_built_in_laws(reference):
    law, z = check_law("law", reference), np.linspace(-3, 12, 200)
    assert not any(isinstance(part, Tabulated) for part in law._parts())
    x = quantiles(law._parts()[-1], z)
    for outer in law._parts()[-2::-1]:
        x = outer.factor * x + outer.shift
    assert tail_error(x, z, reference) < 1e-5


def test_scipy_on_either_side_and_inside():
    one, exact = stats.expon(scale=0.5), np.log(2 / (2 - 1))
    for law in jx.Constant(0) + one, one + jx.Constant(0), one - jx.Constant(0), -(jx.Constant(0) - one):
        assert jx.cgf(law, 1.0) == pytest.approx(exact)
    for model in jx.Compound(stats.bernoulli(1.0), one), jx.Mixture([one, one], [0.5, 0.5]), jx.Autoregressive(0, one):
        assert jx.cgf(model, 1.0) == pytest.approx(exact)
    assert jx.tilt_for(one, 1.0) == pytest.approx(1.0)
    assert jx.cgf(stats.multivariate_normal([1, 0], [[2, 1], [1, 2]]), [1.0, 1.0]) == pytest.approx(4)
    assert jx.cgf(stats.multinomial(5, [0.2, 0.8]), [1.0, 0.0]) == pytest.approx(5 * np.log(0.8 + 0.2 * np.e))


def test_vector_parameters_and_unlike_tables():
    for reference in stats.fisk(3, scale=[1, 2]), stats.fisk([3, 1], scale=[1, 2]):
        levels = reference.cdf(draw(reference, [0.0, 0.0]).T)
        assert min(p_value(column, stats.uniform()) for column in levels.T) > 1e-4
        assert abs(np.corrcoef(levels.T)[0, 1]) < 4 / np.sqrt(len(levels))
    sample = draw(jx.Mixture([stats.rayleigh(), stats.levy_l()], [0.5, 0.5]), 0.0)
    assert p_value(sample[sample > 0], stats.rayleigh()) > 1e-4
    assert p_value(sample[sample < 0], stats.levy_l()) > 1e-4


def test_newer_random_variables():
    z = np.linspace(-5, 20, 200)
    assert tail_error(quantiles(stats.truncate(stats.Normal(), lb=1), z), z, stats.truncnorm(1, np.inf)) < 1e-5
    assert tail_error(quantiles(2 * stats.make_distribution(stats.levy)(), z), z, stats.levy(scale=2)) < 1e-5


def test_conversion_while_tracing():
    quantile = jax.jit(lambda scale: check_law("noise", stats.fisk(1.25, scale=scale))._at_score(jax.numpy.ones(())))
    assert quantile(2.0) == pytest.approx(stats.fisk.ppf(special.ndtr(1), 1.25, scale=2), rel=1e-5)


@pytest.mark.slow
def test_stable_laws_beyond_the_reach_of_scipy():
    z = np.linspace(-4, 20, 200)
    assert tail_error(quantiles(stats.levy_stable(0.5, 1.0, scale=2), z), z, stats.levy(scale=2)) < 1e-4


@pytest.mark.slow
def test_scipy_is_not_imported_until_it_is_met():
    code = "import sys, jaxis as jx; jx.StudentT(3) + jx.Pareto(2); assert 'scipy.stats' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["levy", "invgamma", "beta", "gumbel_r", "zipf"])
def test_a_slice_of_the_study_of_families(name):
    truth, result, _ = scipy_families.trial(name, 2, rel_error=0.005)
    assert_close(result, truth)


@pytest.mark.slow
def test_an_event_beyond_a_table_warns():
    event = lambda level: jx.Tail(lambda mu: mu, level, 2)
    within = jx.estimate(Logistic()(), event(5.0), key=0, rel_error=0.005)
    assert_close(within, (np.exp(10) * 9 + 1) / np.expm1(10) ** 2)
    with pytest.warns(jx.JaxisWarning, match="beyond the depth"):
        jx.estimate(Logistic()(), event(25.0), key=0)
