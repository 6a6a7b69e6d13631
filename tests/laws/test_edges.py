"""A state may take a parameter to the edge of its range, where the law is its limit, but not beyond."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_close, slow_except

import jaxis as jx
from jaxis._draws.lanes import for_all_lanes
from jaxis._draws.source import Source, log_ratios
from jaxis._numerics.precision import using
from jaxis._numerics.stream import Stream

LANES, ENDLESS = 64, None
# The law of a number t, and the size of its draws at t = 0. At t = -0.5 it has no meaning.
EDGES = {
    "normal": (lambda t: jx.Normal(2.0, t), 2),
    "correlated": (lambda t: jx.MultivariateNormal(jnp.full(2, 2.0), t * jnp.eye(2)), 2),
    "moments": (lambda t: jx.NormalMoments(1.0, t), 1),
    "uniform": (lambda t: jx.Uniform(2.0, 2 + t), 2),
    "exponential": (jx.Exponential, ENDLESS),
    "exponential of mean 0": (lambda t: stats.expon(scale=t), 0),
    "gamma shape": (lambda t: jx.Gamma(t, 1.0), 0),
    "gamma rate": (lambda t: jx.Gamma(2.0, t), ENDLESS),
    "gamma both": (lambda t: jx.Gamma(t, t), 0),
    "bernoulli": (lambda t: jx.Bernoulli(1 - t), 1),
    "binomial size": (lambda t: jx.Binomial(t, 0.3), 0),
    "binomial chance": (lambda t: jx.Binomial(50, 1 - t), 50),
    "poisson": (jx.Poisson, 0),
    "negative binomial size": (lambda t: jx.NegativeBinomial(t, 0.5), 0),
    "negative binomial chance": (lambda t: jx.NegativeBinomial(3.0, 1 - t), 0),
    "negative binomial both": (lambda t: jx.NegativeBinomial(t, t), 0),
    "lognormal": (lambda t: jx.LogNormal(0.0, t), 1),
    "lognormal median": (lambda t: jx.LogNormal(jnp.log(t), 1.0), 0),
    "pareto scale": (lambda t: jx.Pareto(2.0, t), 0),
    "pareto shape": (jx.Pareto, ENDLESS),
    "weibull": (lambda t: jx.Weibull(2.0, t), 0),
    "student": (jx.StudentT, ENDLESS),
    "table": (lambda t: jx.Discrete([1.0, 2.0], jnp.array([t, 1 - t])), 2),
    "mixture": (lambda t: jx.Mixture([jx.Normal(), jx.Constant(2)], jnp.array([t, 1 - t])), 2),
    "compound": (lambda t: jx.Compound(jx.Poisson(t), jx.LogNormal()), 0),
    "stopped phase": (lambda t: jx.PhaseType([1, 0], jnp.array([[-1, 1], [0, -t]])), ENDLESS),
    "closed phases": (lambda t: jx.PhaseType([1, 0], jnp.array([[-1, 1], [1, -1 - t]])), ENDLESS),
    "tabulated": (lambda t: stats.gumbel_r(2, t), 2),
    "marginals": (lambda t: jx.Copula([jx.Gamma(t, 1), jx.NegativeBinomial(t, 0.5), jx.Poisson(t)], np.eye(3)), 0),
}


@pytest.mark.parametrize("name", slow_except(list(EDGES), ["exponential", "gamma shape", "negative binomial size"]))
def test_every_law_at_its_edge(name):
    law_at, size = EDGES[name]

    @jax.jit
    def draw(t):
        numbers, tilt = jnp.arange(LANES, dtype=np.uint32), jnp.full((16, LANES), 0.1, np.float32)
        source = Source(Stream(np.ones(2, np.uint32), (numbers, numbers), 0), tilt, jnp.array(-2.0))
        value = for_all_lanes(jx.Independent([law_at(t)])._recipe(None)).total(source, jnp.ones(LANES, bool))
        return value, log_ratios(source.draws, tilt[None], source.log_floor)

    with using(np.float64):
        (value, ratio), (beyond, its_ratio) = jax.tree.map(np.asarray, [draw(0.0), draw(-0.5)])
    assert np.isfinite([*value, *ratio]).all()
    assert np.all(np.abs(value) > 1e100) if size is ENDLESS else np.allclose(value, size)
    assert np.isnan([*beyond, *its_ratio]).any(0).all()


@pytest.mark.slow
def test_an_outbreak_that_may_die_out():
    sizes = np.arange(1, 12)
    moves = stats.nbinom.pmf(sizes, sizes[:, None], 2 / 3)
    truth = np.linalg.solve(np.eye(11) - moves, stats.nbinom.sf(11, sizes, 2 / 3))[0]
    model = jx.Process(1, lambda x, n: jx.NegativeBinomial(x, 2 / 3), lambda x, e, n: e)
    assert_close(jx.estimate(model, jx.Ruin(12, horizon=40), 0, rel_error=0.006), truth)


@pytest.mark.slow
def test_only_the_states_that_paths_visit_need_a_law():
    """This one has none at the state 0, which the lanes hold before their paths begin."""
    from_ = lambda start: jx.Process(start, lambda x, n: jx.NegativeBinomial(x - 2.0, 2 / 3), lambda x, e, n: 3 + e)
    event, first = jx.Ruin(12, horizon=2), np.arange(9)
    truth = stats.nbinom.sf(8, 3, 2 / 3) + stats.nbinom.pmf(first, 3, 2 / 3) @ stats.nbinom.sf(8, first + 1, 2 / 3)
    assert_close(jx.estimate(from_(5), event, 0, rel_error=0.005), truth)
    with pytest.raises(jx.JaxisError, match="in step 1 from the state 1"):
        jx.estimate(from_(1), event, 0)
