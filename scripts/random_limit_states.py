"""Random limit states with known answers. Run: python scripts/random_limit_states.py [count] [first seed]

Each is a shape in a few rotated directions of 2 to 500 normal scores. The inputs have mixed marginals, which g maps
back to their scores, so the probability is at most a one-dimensional integral.
"""

import sys

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from judging import judge, seeds
from scipy import integrate, stats

import jaxis as jx

tail = stats.norm.sf


def expected(function, law):
    """The mean of function(t), by parts that each hold some of the law's far tails."""
    chances = 10.0 ** -np.arange(1, 26, 2)
    edges = np.unique([*law.ppf(chances), law.median(), *law.isf(chances)])
    part = lambda a, b: integrate.quad(lambda t: function(t) * law.pdf(t), a, b, epsabs=1e-22, epsrel=1e-7)[0]
    return sum(map(part, edges, edges[1:]))


# Each shape takes a generator, a distance and the most directions, and gives g of those directions and its probability.
def plane(rng, beta, most):
    return lambda u: beta - u[0], tail(beta)


def quadric(rng, beta, most):
    count, curvature = int(rng.integers(1, most)), rng.uniform(-0.15, 0.5)
    truth = expected(lambda r: tail(beta + curvature * r**2), stats.chi(count))
    return lambda u: beta + curvature * u[1 : count + 1] @ u[1 : count + 1] - u[0], truth


def union(rng, beta, most):
    betas = beta + rng.uniform(0, 0.8, rng.integers(2, most + 1))
    units = 10 ** rng.uniform(-1, 1, len(betas))  # so that the slope leads to a lesser mode
    return lambda u: jnp.min(units * (betas - u[: len(betas)])), -np.expm1(np.log1p(-tail(betas)).sum())


def intersection(rng, beta, most):
    betas = beta * np.sqrt(rng.dirichlet(np.ones(rng.integers(2, min(most, 5) + 1))))
    return lambda u: jnp.max(betas - u[: len(betas)]), tail(betas).prod()


def slab(rng, beta, most):
    near, width = beta - 1, 10 ** rng.uniform(-2.5, -0.5)
    return lambda u: jnp.abs(u[0] - near - width / 2) - width / 2, tail(near) - tail(near + width)


def kink(rng, beta, most):
    slope = rng.uniform(-0.7, 2)
    return lambda u: beta + slope * jnp.abs(u[1]) - u[0], expected(lambda t: tail(beta + slope * t), stats.halfnorm())


def step(rng, beta, most):
    edge = rng.uniform(0.5, 3)
    lower = np.sqrt(beta**2 - edge**2)
    truth = tail(edge) * tail(lower) + tail(-edge) * tail(beta + 0.3)
    return lambda u: jnp.where(u[1] > edge, lower, beta + 0.3) - u[0], truth


SHAPES = [plane, quadric, union, intersection, slab, kink, step]


def score(log_tail):
    """From the log of the upper tail, without losing either end."""
    upper, lower = jnp.exp(log_tail), -jnp.expm1(log_tail)
    return jnp.where(upper < 0.5, -1, 1) * ndtri(jnp.maximum(jnp.minimum(upper, lower), 1e-300))


def marginals(rng, size):
    """Vector laws by name, each with the map from its draws to their normal scores."""
    a, b = rng.uniform(1, 3, (2, size))
    return {
        "normal": (jx.Normal(100 * a, b), lambda x: (x - 100 * a) / b),
        "lognormal": (jx.LogNormal(a, b / 10), lambda x: (jnp.log(x) - a) * 10 / b),
        "exponential": (jx.Exponential(a), lambda x: score(-a * x)),
        "weibull": (jx.Weibull(a, b), lambda x: score(-((x / b) ** a))),
    }


def generate(seed):
    rng, shape = np.random.default_rng(seed), SHAPES[seed % len(SHAPES)]
    size = round(2 * 250 ** rng.random())
    most, truth = min(size, 12), 1.0
    while not 1e-14 < truth < 1e-3:
        g, truth = shape(rng, rng.uniform(3.5, 6.5), most)
    axes = np.linalg.qr(rng.normal(size=(size, most)) * rng.exponential(size=(size, 1)))[0]
    counts = dict(zip(marginals(rng, 1), rng.multinomial(size, rng.dirichlet(np.ones(4))), strict=True))
    parts = {name: marginals(rng, count)[name] for name, count in counts.items() if count}
    scores = lambda x: jnp.concatenate([to_scores(x[name]) for name, (_, to_scores) in parts.items()])
    model = jx.Independent({name: law for name, (law, _) in parts.items()})
    return f"{seed}, {shape.__name__} in {size}", model, jx.LimitState(lambda x: g(scores(x) @ axes)), truth


if __name__ == "__main__":
    sys.exit(judge(map(generate, seeds(150)), rel_error=0.02))
