"""Random walks that one fixed tilt may get wrong. Run: python scripts/random_walks.py [count] [first seed]

Each family draws its numbers at random and keeps its structure, so the problems share compiled code. The chance of
a rare component is drawn near that of the event, where the two ways in compete.
"""

import sys

import jax.numpy as jnp
import numpy as np
from judging import judge, seeds
from scipy import integrate, optimize, stats

import jaxis as jx


def sum_reaches(level, n):
    return jx.Tail(lambda mu: mu, level / n, n)


def near(rng, p):
    return p * 10 ** rng.uniform(-2.5, 0.5)


def contaminated(rng, z):
    n, wide = int(rng.integers(2, 200)), rng.uniform(1, 30)
    level, chance = z * n**0.5, near(rng, stats.norm.sf(z)) / n
    jump, k = level * rng.choice([0, 0.3, 0.7, 2]), np.arange(min(n, 8) + 1)
    truth = stats.binom.pmf(k, n, chance) @ stats.norm.sf(level, k * jump, np.sqrt(n - k + k * wide**2))
    return jx.Mixture([jx.Normal(0, 1), jx.Normal(jump, wide)], [1 - chance, chance]), sum_reaches(level, n), truth


def compound(rng, z):
    n, shape, claims = int(rng.integers(8, 50)), rng.uniform(0.5, 4), 10 ** rng.uniform(-3, 1.5)
    k = np.arange(1, 600)
    tail = lambda level: stats.poisson.pmf(k, claims) @ stats.gamma.sf(level, k * shape)
    level = optimize.brentq(lambda level: tail(level) - stats.norm.sf(z), 1e-9, 2e3)
    return jx.Compound(jx.Poisson(claims / n), jx.Gamma(shape, 1.0)), sum_reaches(level, n), tail(level)


def regimes(rng, z):
    n, shift, std = int(rng.integers(20, 150)), rng.uniform(0, 3), rng.uniform(0.5, 3)
    enter, leave = near(rng, stats.norm.sf(z)) ** rng.choice([1, 1, 0.3]), 10 ** rng.uniform(-2.5, -0.5)
    transition, start = np.array([[1 - enter, enter], [leave, 1 - leave]]), int(rng.random() < 0.2)
    visits = np.outer(np.eye(2)[start], np.eye(n + 1)[0])
    for _ in range(n):
        visits = transition.T @ visits
        visits[1] = np.roll(visits[1], 1)
    k = np.arange(n + 1)
    tail = lambda level: visits.sum(0) @ stats.norm.sf(level, k * shift, np.sqrt(n - k + k * std**2))
    level = optimize.brentq(lambda level: tail(level) - 2 * stats.norm.sf(z), 0, 1e3)
    model = jx.MarkovAdditive(transition, [jx.Normal(0, 1), jx.Normal(shift, std)], initial=start)
    return model, sum_reaches(level, n), tail(level)


def autoregression(rng, z):
    n, a, start = int(rng.integers(5, 120)), rng.choice([-1, 1]) * (1 - 10 ** rng.uniform(-2, 0)), rng.normal(0, 3)
    sums = np.cumsum(a ** np.arange(n))
    level = start * a * sums[-1] + z * np.linalg.norm(sums)
    return jx.Autoregressive(a, jx.Normal(0, 1), start), sum_reaches(level, n), stats.norm.sf(z)


def two_stages(rng, z):
    first, last = int(rng.integers(3, 60)), int(rng.integers(70, 140))
    angle, rest = rng.uniform(0.2, 1.4), stats.norm(0, (last - first) ** 0.5)
    gate = z * np.cos(angle) * first**0.5
    high, low = gate + z * np.sin(angle) * rest.std() * np.array([1, -rng.uniform(0.8, 1.3)])
    density = lambda s: stats.norm.pdf(s, 0, first**0.5) * (rest.sf(high - s) + rest.cdf(low - s))
    reach = lambda s, n: jnp.where(n == last, jnp.maximum(s - high, low - s), -1.0)
    event = jx.Passage(reach, lambda s, n: jnp.where(n == first, gate - s, -1.0), looks=[first, last])
    return jx.Normal(0, 1), event, integrate.quad(density, gate, gate + 15 * first**0.5, epsabs=0)[0]


def bent(rng, z):
    """A corridor that the walk must stay above, and a boundary with a notch."""
    last, notch = 60, int(rng.integers(5, 60))
    n, hump = np.arange(1, last + 1), rng.uniform(0, 0.25) * z
    floor = np.round(hump * np.sqrt(last) * np.sin(np.pi * n / last) ** 2 - 4)
    ceiling = np.round(z * np.sqrt(last) * np.where(n == notch, rng.uniform(0.7, 1.1) * np.sqrt(notch / last), 1))
    values, chances = np.array([-2, -1, 0, 1, 2]), rng.dirichlet([10, 40, 60, 40, 10])
    sums, mass, truth = np.arange(-2 * last, 2 * last + 1), np.eye(4 * last + 1)[2 * last], 0.0
    for low, high in zip(floor, ceiling, strict=True):
        mass = np.convolve(mass, chances, "same")
        truth += mass[sums >= high].sum()
        mass[(sums >= high) | (sums <= low)] = 0
    event = jx.Passage(lambda s, n: s - ceiling[n - 1], lambda s, n: floor[n - 1] - s, n1=last)
    return jx.Discrete(values, chances), event, truth


def several_dimensions(rng, z):
    """A normal with a jump, a count and a waiting time: the first passes its level, or both of the others do."""
    n, rate, p = int(rng.integers(8, 60)), 10 ** rng.uniform(-2, 1), stats.norm.sf(z)
    chance, share = near(rng, p) / n, rng.uniform(0.2, 0.8)
    count, wait = stats.poisson.isf(p**share, n * rate) + 1, stats.gamma.ppf(p ** (1 - share), n)
    jumps = -np.expm1(n * np.log1p(-chance))
    first, others = p * (1 - jumps) + jumps, stats.poisson.sf(count - 1, n * rate) * p ** (1 - share)
    model = jx.Independent([jx.Normal(0, 1) + 1e3 * jx.Bernoulli(chance), jx.Poisson(rate), jx.Exponential(1.0)])
    reach = lambda s, _: jnp.maximum(s[0] - z * n**0.5, jnp.minimum(s[1] - count, wait - s[2]))
    return model, jx.Passage(reach, looks=[n]), first + others - first * others


FAMILIES = [contaminated, compound, regimes, autoregression, two_stages, bent, several_dimensions]


def generate(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    return f"{family.__name__} {seed}", *family(rng, rng.uniform(4, 7.5))


if __name__ == "__main__":
    sys.exit(judge(map(generate, seeds(300)), rel_error=0.02))
