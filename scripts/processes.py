"""Processes from many fields, with exact answers. Run: python scripts/processes.py [part of a name ...]"""

import sys

import exact
import jax.numpy as jnp
import numpy as np
from judging import judge
from scipy import stats

import jaxis as jx

PROCESSES = {}  # name -> () -> (model, event, probability)


def process(build):
    PROCESSES[build.__name__] = build
    return build


def finally_(margin, last):
    return jx.Passage(lambda x, n: margin(x), looks=[last])


def outcomes(law, most):
    return enumerate(law.pmf(np.arange(most + 1)))


@process
def branching_population():
    successors = lambda x: outcomes(stats.poisson(0.7 * x), 200)
    truth = exact.first_passage(*exact.enumerate_chain(2, successors, lambda x: x >= 40, lambda x: x == 0))
    return jx.Process(2, lambda x, n: jx.Poisson(0.7 * x), lambda x, e, n: e), jx.Ruin(40, lower=0), truth


@process
def fixation_of_a_harmful_allele():
    chance = lambda x: 0.85 * x / (50 - 0.15 * x)
    successors = lambda x: outcomes(stats.binom(50, chance(x)), 50)
    truth = exact.first_passage(*exact.enumerate_chain(1, successors, lambda x: x == 50, lambda x: x == 0))
    return jx.Process(1, lambda x, n: jx.Binomial(50, chance(x)), lambda x, e, n: e), jx.Ruin(50, lower=0), truth


@process
def reed_frost_outbreak():
    successors = lambda x: [((x[0] - k, k), p) for k, p in outcomes(stats.binom(x[0], 1 - 0.99 ** x[1]), x[0])]
    truth = exact.first_passage(*exact.enumerate_chain((40, 1), successors, lambda x: x[0] <= 8, lambda x: not x[1]))
    model = jx.Process((40, 1), lambda x, n: jx.Binomial(x[0], 1 - 0.99 ** x[1]), lambda x, e, n: (x[0] - e, e))
    return model, jx.Passage(lambda x, n: 8 - x[0], lambda x, n: -x[1]), truth


@process
def ehrenfest_urn_empties():
    successors = lambda x: [(x - 1, x / 40), (x + 1, 1 - x / 40)]
    truth = exact.first_passage(*exact.enumerate_chain(20, successors, lambda x: x == 0), 150)
    model = jx.Process(20, lambda x, n: 1 - 2 * jx.Bernoulli(x / 40))
    return model, jx.Passage(lambda x, n: -x, n1=150), truth


@process
def run_of_forty_heads():
    truth = exact.first_passage(*exact.enumerate_chain(0, lambda x: [(0, 0.5), (x + 1, 0.5)], lambda x: x == 40), 300)
    return jx.Process(0, jx.Bernoulli(0.5), lambda x, e, n: (x + 1) * e), jx.Ruin(40, horizon=300), truth


@process
def polya_urn():
    model = jx.Process(0, lambda x, n: jx.Bernoulli((5 + x) / (19 + n)))
    return model, finally_(lambda x: x - 90, 100), stats.betabinom.sf(89, 100, 5, 15)


@process
def coupons_still_missing():
    """The margin is flat until the last step, and only a yes or a no."""
    successors = lambda x: [(x, x / 20), (x + 1, 1 - x / 20)]
    kernel = exact.enumerate_chain(0, successors, lambda x: x > 16)[0]
    model = jx.Process(0, lambda x, n: jx.Bernoulli(1 - x / 20))
    return model, jx.Passage(lambda x, n: (n == 120) & (x <= 16), n1=120), np.linalg.matrix_power(kernel, 120)[0].sum()


@process
def stock_runs_out():
    successors = lambda x: [((40 if x < 22 else x) - k, p) for k, p in outcomes(stats.poisson(4), 70)]
    truth = exact.first_passage(*exact.enumerate_chain(40, successors, lambda x: x < 0), 52)
    model = jx.Process(40, jx.Poisson(4.0), lambda x, e, n: jnp.where(x < 22, 40, x) - e)
    return model, jx.Passage(lambda x, n: -1 - x, n1=52), truth


@process
def four_of_six_fail_before_repair():
    fails = lambda x: (6 - x) * 1e-5 / ((6 - x) * 1e-5 + 1)
    successors = lambda x: [(x + 1, fails(x)), (x - 1, 1 - fails(x))]
    truth = exact.first_passage(*exact.enumerate_chain(1, successors, lambda x: x == 4, lambda x: x == 0))
    return jx.Process(1, lambda x, n: 2 * jx.Bernoulli(fails(x)) - 1), jx.Ruin(4, lower=0), truth


@process
def tiny_units_far_from_zero():
    model = jx.Process(1e3, jx.Normal(0.0, 1e-6), lambda x, e, n: 1e3 + 0.8 * (x - 1e3) + e)
    chain = exact.discretise(lambda x: stats.norm(0.8 * x), 0.0, -10.0, 10.0, reflects=False)
    return model, jx.Passage(lambda x, n: jnp.abs(x - 1e3) - 1e-5, n1=60), exact.first_passage(*chain, 60)


@process
def wealth_over_thirty_decades():
    model = jx.Process(1.0, jx.LogNormal(0.0, 1.5), lambda x, e, n: x * e)
    return model, finally_(lambda x: x - 1e30, 60), stats.norm.sf(np.log(1e30) / 1.5 / 60**0.5)


def thirty_sensors(margin):
    model = jx.Process(np.zeros(30), jx.Normal(np.zeros(30), 1.0), lambda x, e, n: 0.7 * x + e)
    return model, finally_(lambda x: margin(x / np.linalg.norm(0.7 ** np.arange(10))), 10)


@process
def largest_of_thirty_sensors():
    return *thirty_sensors(lambda z: z.max() - 5.7), -np.expm1(30 * stats.norm.logcdf(5.7))


@process
def mean_of_thirty_sensors():
    return *thirty_sensors(lambda z: z.sum() / 30**0.5 - 5.5), stats.norm.sf(5.5)


@process
def energy_of_thirty_sensors():
    return *thirty_sensors(lambda z: z @ z - 95), stats.chi2.sf(95, 30)


@process
def any_of_two_dozen_charts():
    model = jx.Process(np.zeros(24), jx.Normal(np.full(24, -0.5), 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
    one = exact.first_passage(*exact.cusum(16), 40)
    return model, jx.Passage(lambda x, n: x.max() - 16, n1=40), -np.expm1(24 * np.log1p(-one))


@process
def cusum_for_ten_thousand_steps():
    model = jx.Process(0.0, jx.Normal(-0.5, 1.0), lambda x, e, n: jnp.maximum(x + e, 0))
    return model, jx.Ruin(22, horizon=10_000), exact.first_passage(*exact.cusum(22), 10_000)


@process
def claims_at_a_random_rate():
    start = {"rate": jx.Gamma(3.0, 6.0), "claims": 0}
    model = jx.Process(start, lambda x, n: jx.Poisson(x["rate"]), lambda x, e, n: x | {"claims": x["claims"] + e})
    return model, finally_(lambda x: x["claims"] - 70, 20), stats.nbinom.sf(69, 3, 6 / 26)


@process
def record_flood():
    model = jx.Process(0.0, jx.Pareto(2.0, 1.0), lambda x, e, n: jnp.maximum(x, e))
    return model, finally_(lambda x: x - 1e5, 100), -np.expm1(100 * np.log1p(-1e-10))


@process
def shiryaev_roberts():
    chain = exact.discretise(lambda y: stats.norm(np.logaddexp(0, y) - 0.5), -50.0, -9.0, np.log(1e9), reflects=True)
    model = jx.Process(0.0, jx.Normal(0.0, 1.0), lambda x, e, n: (1 + x) * jnp.exp(e - 0.5))
    return model, jx.Ruin(1e9, horizon=120), exact.first_passage(*chain, 120)


@process
def chances_from_a_table():
    chances = np.random.default_rng(0).beta(0.3, 5, 80)
    law = np.ones(1)
    for p in chances:
        law = np.convolve(law, [1 - p, p])
    return jx.Process(0, lambda x, n: jx.Bernoulli(chances[n - 1])), finally_(lambda x: x - 18, 80), law[18:].sum()


@process
def discounted_correlated_losses():
    lags = np.arange(40)
    weights = np.triu(0.8 ** (lags - lags[:, None])) @ 0.95 ** (lags + 1)
    model = jx.Process(0.0, jx.Autoregressive(0.8, jx.Normal(0.0, 1.0)), lambda x, e, n: x + 0.95**n * e)
    return model, finally_(lambda x: x - 6 * np.linalg.norm(weights), 40), stats.norm.sf(6)


@process
def margin_climbs_the_wrong_way():
    """The margin rises towards 7 standard deviations above, and is flat towards the likelier 5.5 below."""
    reach = lambda x: jnp.where(x < -5.5 * 50**0.5, 0.0, jnp.maximum(x, 0) - 7 * 50**0.5)
    return jx.Process(0.0, jx.Normal(0.0, 1.0)), finally_(reach, 50), stats.norm.sf([7, 5.5]).sum()


@process
def oscillator_in_resonance():
    """The noise must change its sign with the phase."""
    turn = 0.98 * np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    spread = np.linalg.norm([np.linalg.matrix_power(turn, k)[0, 1] for k in range(40)])
    model = jx.Process([0.0, 0.0], jx.Normal(0.0, 1.0), lambda x, e, n: (turn @ x).at[1].add(e))
    return model, finally_(lambda x: x[0] - 5.5 * spread, 40), stats.norm.sf(5.5)


@process
def table_2():
    walk, crossing = jx.examples.regime_switching()
    return jx.Process(np.zeros(3), walk), crossing, 1.35944e-7


if __name__ == "__main__":
    names = [name for name in PROCESSES if not sys.argv[1:] or any(part in name for part in sys.argv[1:])]
    sys.exit(judge(((name, *PROCESSES[name]()) for name in names), rel_error=0.02, seconds=180))
