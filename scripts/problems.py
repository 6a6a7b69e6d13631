"""Problems with exact answers, chosen to be awkward. Run: python scripts/problems.py [part of a name ...]"""

import itertools
import secrets
import sys
import time
import warnings
from math import exp, log, sqrt

import exact
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy import integrate, special, stats

import jaxis as jx

PROBLEMS = {}  # name -> () -> (model, event, log of the probability)
normal_tail = lambda z: special.log_ndtr(-z)
identity = lambda mu: mu


def problem(build):
    PROBLEMS[build.__name__] = build
    return build


def any_of(*logs):
    """Of independent events."""
    return log(-np.expm1(np.log1p(-np.exp(logs)).sum()))


def chain(transition, steps, **options):
    return jx.MarkovAdditive(transition, [jx.Constant(step) for step in steps], **options)


@problem
def thin_slab():
    event = jx.Tail(lambda mu: -jnp.abs(mu - 1), b=-0.002, n=25)
    return jx.Normal(0, 1), event, log(stats.norm.sf(4.99) - stats.norm.sf(5.01))


@problem
def slab_before_a_half_line():
    event = jx.Tail(lambda mu: jnp.maximum(mu - 1.2, 0.001 - jnp.abs(mu + 1)), b=0, n=25)
    return jx.Normal(0, 1), event, log(stats.norm.sf(6) + stats.norm.sf(4.995) - stats.norm.sf(5.005))


@problem
def small_ball():
    event = jx.Tail(lambda mu: -jnp.sum((mu - jnp.array([0.8, -0.5, 0.6])) ** 2), b=-0.01, n=25)
    return jx.Normal(np.zeros(3), 1), event, stats.ncx2.logcdf(0.25, 3, 25 * 1.25)


@problem
def corner_in_eight_dimensions():
    std = np.linspace(0.5, 2, 8)
    return jx.Normal(0, std), jx.Tail(jnp.min, b=0.5, n=16), normal_tail(2 / std).sum()


@problem
def four_corners():
    event = jx.Tail(lambda mu: jnp.min(jnp.abs(mu)), b=1, n=16)
    return jx.Normal([0.05, 0], 1), event, log((stats.norm.sf(3.8) + stats.norm.sf(4.2)) * 2 * stats.norm.sf(4))


@problem
def largest_of_forty():
    std = np.linspace(0.95, 1.05, 40)
    event = jx.Tail(lambda mu: jnp.max(jnp.abs(mu)), b=1.1, n=25)
    return jx.Normal(0, std), event, any_of(*(log(2) + normal_tail(5.5 / std)))


@problem
def units_far_apart():
    event = jx.Tail(lambda mu: jnp.maximum(mu[0] * 1e9, (mu[1] - 5e9) / 1e8), b=1, n=30)
    return jx.Normal([0, 5e9], [1e-9, 1e8]), event, any_of(*[normal_tail(sqrt(30))] * 2)


@problem
def large_mean():
    return jx.Normal(1e6, 1), jx.Tail(identity, b=1e6 + 0.5, n=100), normal_tail(5)


@problem
def singular_covariance():
    model = jx.MultivariateNormal([0, 1, 0], [[1, 1, 0], [1, 1, 0], [0, 0, 0]])
    return model, jx.Tail(lambda mu: jnp.abs(mu.sum() - 1), b=2, n=30), log(2) + normal_tail(sqrt(30))


@problem
def correlated_ellipse():
    cov = np.array([[1, 0.999], [0.999, 1]])
    event = jx.Tail(lambda mu: mu @ jnp.asarray(np.linalg.inv(cov)) @ mu, b=4, n=10)
    return jx.MultivariateNormal([0, 0], cov), event, -20.0


@problem
def sphere_in_fifty_dimensions():
    return jx.Normal(np.zeros(50), 1), jx.Tail(lambda mu: mu @ mu, b=13, n=10), stats.chi2.logsf(130, 50)


@problem
def cylinder_or_plane():
    event = jx.Tail(lambda mu: jnp.maximum(mu[:5] @ mu[:5] / 50, mu[7] / 5.8), b=1, n=1)
    return jx.Normal(np.zeros(9), 1), event, any_of(stats.chi2.logsf(50, 5), normal_tail(5.8))


@problem
def off_centre_sphere():
    return jx.Normal(np.full(6, 0.05), 1), jx.Tail(lambda mu: mu @ mu, b=3, n=20), stats.ncx2.logsf(60, 6, 0.3)


@problem
def yes_or_no_function():
    event = jx.Passage(lambda s, n: (s[0] > 14) & (s[1] < -10), n0=16, n1=16)
    return jx.Normal([0, 0], 1), event, normal_tail(3.5) + normal_tail(2.5)


@problem
def exactly_one_value():
    return jx.Poisson(1), jx.Passage(lambda s, n: -jnp.abs(s - 60), n0=20, n1=20), stats.poisson.logpmf(60, 20)


@problem
def rare_counts():
    return jx.Poisson(1e-9), jx.Tail(identity, b=0.25, n=10), exact.poisson_tail(1e-8, 3)


@problem
def huge_counts():
    return jx.Poisson(1e6), jx.Tail(identity, b=1_001_500, n=20), exact.poisson_tail(2e7, 20_030_000)


@problem
def no_event_at_all():
    return jx.Poisson(3), jx.Tail(lambda mu: -mu, b=0, n=20), -60.0


@problem
def near_the_edge_of_theta():
    return jx.Exponential(1), jx.Tail(identity, b=200, n=2), log(401) - 400


@problem
def tiny_waiting_times():
    return jx.Exponential(1), jx.Tail(lambda mu: -mu, b=-1e-9, n=5), stats.gamma.logcdf(5e-9, 5)


@problem
def small_gamma_shape():
    return jx.Gamma(0.01, 2), jx.Tail(identity, b=0.5, n=20), stats.gamma.logsf(20, 0.2)


@problem
def likelihood_ratio_of_exponentials():
    low, high = (-special.lambertw(-exp(-2), branch).real for branch in (0, -1))
    event = jx.Tail(lambda mu: mu - 1 - jnp.log(mu), b=1, n=15)
    return jx.Exponential(1), event, log(stats.gamma.cdf(15 * low, 15) + stats.gamma.sf(15 * high, 15))


@problem
def ratio_of_variances():
    model = jx.Independent([jx.Gamma(0.5, 0.5), jx.Gamma(0.5, 0.5)])
    return model, jx.Tail(lambda mu: mu[0] / mu[1], b=15, n=20), stats.f.logsf(15, 20, 20)


@problem
def two_sided_t():
    event = jx.Tail(lambda m: 3 * jnp.abs(m[0]) / jnp.sqrt(m[1] - m[0] ** 2), b=12, n=10)
    return jx.NormalMoments(0, 3), event, log(2) + stats.t.logsf(12, 9)


@problem
def goodness_of_fit():
    probs, n = np.array([0.1, 0.2, 0.3, 0.4]), 60
    counts = np.array([(*c, n - sum(c)) for c in itertools.product(range(n + 1), repeat=3) if sum(c) <= n])
    extreme = special.xlogy(counts, counts / (n * probs)).sum(1) >= 18
    event = jx.Tail(lambda mu: jnp.sum(xlogy(mu, mu / probs)), b=18 / n, n=n)
    return jx.Discrete(np.eye(4), probs), event, log(stats.multinomial.pmf(counts[extreme], n, probs).sum())


@problem
def five_poisson_cells():
    """A likelihood ratio statistic, whose dominating points fill a surface in five dimensions."""
    k = np.arange(70)
    terms, mass = special.xlogy(k, k / 12) - k + 12, stats.poisson.pmf(k, 12)
    pair, pair_mass = np.add.outer(terms, terms).ravel(), np.outer(mass, mass).ravel()
    order = np.argsort(pair)
    tail = np.append(np.cumsum(pair_mass[order][::-1])[::-1], 0)
    truth = (np.outer(pair_mass, mass) * tail[np.searchsorted(pair[order], 18 - np.add.outer(pair, terms))]).sum()
    return jx.Poisson(np.ones(5)), jx.Tail(lambda mu: jnp.sum(xlogy(mu, mu) - mu + 1), b=1.5, n=12), log(truth)


@problem
def decimal_lattice():
    event = jx.Tail(identity, b=0.24, n=30)
    return jx.Discrete([0.1, 0.3], [0.7, 0.3]), event, stats.binom.logsf(20, 30, 0.3)


@problem
def certain():
    return jx.Exponential(1), jx.Tail(identity, b=-1, n=5), 0.0


@problem
def ruin_is_certain():
    return jx.Normal(0.5, 1), jx.Ruin(30), 0.0


@problem
def fair_game():
    return jx.Discrete([-1, 1], [0.5, 0.5]), jx.Ruin(60, lower=-4), log(4 / 64)


@problem
def ruin_in_heavy_traffic():
    return jx.Exponential(1.0) - jx.Exponential(0.95), jx.Ruin(200), log(0.95) - 10


@problem
def ruin_from_nothing():
    return jx.Exponential(2.0) - jx.Exponential(1.0), jx.Ruin(0), log(0.5)


@problem
def ruin_with_phase_type_claims():
    initial, generator = [0.7, 0.3, 0], [[-3, 2, 0], [0, -2, 1], [0.5, 0, -1.5]]
    model = jx.PhaseType(initial, generator) - jx.Exponential(0.5)
    return model, jx.Ruin(30), log(exact.phase_type_ruin(initial, generator, 0.5, 30))


@problem
def ruin_sooner_than_usual():
    truth = exact.iid_passage([-1, 2], [0.75, 0.25], 40, lambda s, n: s >= 45)
    return jx.Discrete([-1, 2], [0.75, 0.25]), jx.Ruin(45, horizon=40), log(truth)


@problem
def give_up_cuts_the_likely_way():
    reach, give_up = (lambda s, n: s - 30), (lambda s, n: n - 40)
    truth = exact.iid_passage([-1, 1], [0.45, 0.55], 40, lambda s, n: s >= 30)
    return jx.Discrete([-1, 1], [0.45, 0.55]), jx.Passage(reach, give_up), log(truth)


@problem
def triangular_test():
    reach, give_up = (lambda s, n: s - 16 - 0.125 * n), (lambda s, n: 0.375 * n - 16 - s)
    truth = exact.iid_passage([-1, 1], [0.6, 0.4], 130, lambda s, n: reach(s, n) >= 0, lambda s, n: give_up(s, n) >= 0)
    return jx.Discrete([-1, 1], [0.6, 0.4]), jx.Passage(reach, give_up), log(truth)


@problem
def one_low_bound_among_many():
    bounds = np.where(np.arange(1, 61) == 37, 5.0, 6.0) * np.sqrt(np.arange(1, 61))
    event = jx.Passage(lambda s, n: s - jnp.asarray(bounds)[n - 1], n1=60)
    return jx.Normal(0, 1), event, log(exact.normal_looks(bounds, points=801))


@problem
def repeated_significance_test():
    truth = exact.normal_looks(5.5 * np.sqrt(np.arange(1, 201)), two_sided=True, points=601)
    return jx.Normal(0, 1), jx.Crossing(lambda mu: mu**2, c=5.5**2, n1=200), log(truth)


@problem
def periodic_chain():
    transition, steps = [[0, 0, 0.7, 0.3], [0, 0, 0.4, 0.6], [0.8, 0.2, 0, 0], [0.5, 0.5, 0, 0]], [-2, 1, -1, 2]
    truth = exact.walk_on_integers(transition, steps, 80, lambda s, n: s >= 40)[0]
    return chain(transition, steps), jx.Ruin(40, horizon=80), log(truth)


@problem
def sticky_chain():
    transition = [[0.999, 0.001], [0.05, 0.95]]
    truth = exact.walk_on_integers(transition, [0, 1], 300, lambda s, n: (n == 300) & (s >= 240), start=[1, 0])[0]
    return chain(transition, [0, 1], initial=0), jx.Tail(identity, b=0.8, n=300), log(truth)


@problem
def twenty_states():
    transition, steps = np.random.default_rng(2).dirichlet(np.full(20, 0.3), 20), np.arange(20)
    truth = exact.walk_on_integers(transition, steps, 30, lambda s, n: (n == 30) & (s >= 450))[0]
    return chain(transition, steps), jx.Tail(identity, b=15, n=30), log(truth)


@problem
def start_beyond_the_long_run_means():
    """No long-run mean exceeds 1/2 or so, but a short path can."""
    transition, steps = [[0.9, 0.1, 0], [0, 0, 1], [1, 0, 0]], [0, 3, -2]
    truth = exact.walk_on_integers(transition, steps, 10, lambda s, n: s >= 6, start=[1, 0, 0])[0]
    return chain(transition, steps, initial=0), jx.Ruin(6, horizon=10), log(truth)


@problem
def slow_autoregression():
    gains = (1 - 0.95 ** np.arange(1, 31)) / 0.05
    z = (30 * 12 - 2 * 0.95 * gains[-1]) / np.linalg.norm(gains)
    return jx.Autoregressive(0.95, jx.Normal(0, 1), initial=2), jx.Tail(identity, b=12, n=30), normal_tail(z)


@problem
def alternating_autoregression():
    gains = (1 - (-0.8) ** np.arange(1, 41)) / 1.8
    event = jx.Tail(jnp.abs, b=0.5, n=40)
    return jx.Autoregressive(-0.8, jx.Normal(0, 1)), event, log(2) + normal_tail(20 / np.linalg.norm(gains))


@problem
def vector_autoregression():
    matrix, direction = np.array([[0.5, 0.3], [-0.2, 0.4]]), np.array([1.0, -2.0])
    gains = direction @ np.cumsum([np.linalg.matrix_power(matrix, k) for k in range(60)], axis=0)
    event = jx.Tail(lambda mu: mu @ direction, b=2.5, n=60)
    return jx.Autoregressive(matrix, jx.Normal([0, 0], 1)), event, normal_tail(150 / np.linalg.norm(gains))


@problem
def contaminated_normal():
    k = np.arange(21)
    truth = stats.binom.pmf(k, 20, 0.01) @ stats.norm.sf(50 / np.sqrt(20 + 24 * k))
    return jx.Mixture([jx.Normal(0, 1), jx.Normal(0, 5)], [0.99, 0.01]), jx.Tail(identity, b=2.5, n=20), log(truth)


@problem
def empirical_sample():
    sample = np.random.default_rng(1).geometric(0.3, 5000)
    law = np.bincount(sample) / len(sample)
    total = np.ones(1)
    for _ in range(25):
        total = np.convolve(total, law)
    return jx.Discrete(sample), jx.Tail(identity, b=7, n=25), log(total[175:].sum())


class Laplace(jx.Law):
    scale: float

    def cgf(self, theta):
        return -jnp.log(1 - (self.scale * theta) ** 2)

    def sample(self, key, theta):
        up, down = jax.random.exponential(key, (2,))
        return up / (1 / self.scale - theta) - down / (1 / self.scale + theta)


@problem
def own_law():
    truth = integrate.quad(lambda y: stats.gamma.pdf(y, 10) * stats.gamma.sf(30 + y, 10), 0, 80, epsabs=0)[0]
    return Laplace(1.0), jx.Tail(jnp.abs, b=3, n=10), log(2 * truth)


def main(patterns, rel_error=0.005):
    warnings.simplefilter("ignore", jx.JaxisWarning)
    failed = 0
    names = [name for name in PROBLEMS if not patterns or any(pattern in name for pattern in patterns)]
    for name in names:
        model, event, truth = PROBLEMS[name]()
        key, began = secrets.randbits(31), time.perf_counter()
        result = jx.estimate(model, event, key, rel_error=rel_error, max_seconds=30)
        errors = np.expm1(result.log_probability - truth) / result.rel_error
        holds = abs(errors) < 4 and result.stop_reason == "rel_error" and not result.warnings
        failed += not holds
        print(
            f"{'ok  ' if holds else 'FAIL'} {name:34} log p {truth:8.2f} {errors:+6.1f} s.e. "
            f"variance {result.relative_variance:8.3g} {time.perf_counter() - began:5.1f} s key {key:<10}",
            result.proposal,
            *result.warnings,
            flush=True,
        )
    print(f"{len(names) - failed} of {len(names)} hold")
    return failed > 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
