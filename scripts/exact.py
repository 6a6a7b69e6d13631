"""Reference values that use no sampling and no part of jaxis."""

import numpy as np
from scipy import special, stats

CHAIN = np.array([[0.5, 0.3, 0.2], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]])  # of the paper's two examples
NEGLIGIBLE = 1e-100  # products of smaller masses can be subnormal, which is slow on Intel's processors


def stationary(transition):
    size = len(transition)
    return np.linalg.solve((np.eye(size) - np.asarray(transition) + 1).T, np.ones(size))


def walk_on_integers(transition, steps, last, reach=None, give_up=None, start=None):
    """Carries the law of (X_n, S_n) forward, where entering state y adds steps[y].

    Returns the probability absorbed by `reach`, the possible sums, and the law at `last` of what was not absorbed.
    """
    transition = np.asarray(transition, float)
    sums = np.arange(last * min(0, *steps), last * max(0, *steps) + 1)
    law = np.outer(stationary(transition) if start is None else start, sums == 0)
    absorbed = 0.0
    for n in range(1, last + 1):
        law = np.array([np.roll(transition[:, y] @ law, step) for y, step in enumerate(steps)])
        if reach is not None:
            absorbed += (law * reach(sums, n)).sum()
            law = law * ~reach(sums, n)
        if give_up is not None:
            law = law * ~give_up(sums, n)
    return absorbed, sums, law


def iid_passage(values, probs, last, reach, give_up=None):
    return walk_on_integers(np.tile(probs, (len(probs), 1)), values, last, reach, give_up)[0]


def table_1(n, transition=CHAIN):
    """P{S_n >= 2.7 n or S_n <= 1.5 n} in Example 1."""
    _, sums, law = walk_on_integers(transition, [1, 2, 3], n)
    return law[:, (10 * sums >= 27 * n) | (10 * sums <= 15 * n)].sum()


def table_1_variance(n, thetas, weights):
    """The relative variance of one path in Example 1 under a mixture of tilts, with X_0 from its own law."""
    eigen = [np.linalg.eig(CHAIN * np.exp(theta * np.arange(1, 4))) for theta in thetas]
    eigen = [(np.log(values.real.max()), np.abs(vectors[:, values.real.argmax()])) for values, vectors in eigen]
    second = 0.0
    for first in range(3):
        _, sums, law = walk_on_integers(CHAIN, [1, 2, 3], n, start=np.eye(3)[first] / 3)
        ratio = sum(
            weight * np.outer(r / r[first], np.exp(theta * sums - n * psi))
            for weight, theta, (psi, r) in zip(weights, thetas, eigen, strict=True)
        )
        second += (law / ratio)[:, (10 * sums >= 27 * n) | (10 * sums <= 15 * n)].sum()
    return second / table_1(n) ** 2 - 1


def table_2(c, n0, n1, step=0.125):
    """P{|S_n|² >= c n for some n0 <= n <= n1} in Example 2, by quadrature on a grid of (S¹, |(S², S³)|).

    The distance from the first axis is a two-dimensional Bessel walk. Cells that the boundary cuts are absorbed in
    proportion, which leaves an error of order step²; two grids and Richardson's rule remove it.
    """

    def flushed(masses):
        return np.where(masses < NEGLIGIBLE, 0.0, masses)

    def on_grid(h):
        edge = np.sqrt(c * n1) + 8
        x, radius = np.arange(-np.ceil(edge / h), np.ceil(edge / h) + 1) * h, np.arange(h / 2, edge, h)
        moves = [flushed(h * stats.norm.pdf(x[:, None] - x - drift)) for drift in (-1, 0, 1)]
        spreads = radius * np.exp(-((radius[:, None] - radius) ** 2) / 2) * special.i0e(radius[:, None] * radius)
        spreads = flushed(spreads / np.where(radius < edge - 7, spreads.sum(1), 1 / h)[:, None])
        first = radius * np.exp(-(radius**2) / 2)
        law = [np.outer(h * stats.norm.pdf(x - drift), first / first.sum()) / 3 for drift in (-1, 0, 1)]
        distance, absorbed = np.hypot(x[:, None], radius), 0.0
        for n in range(1, n1 + 1):
            if n > 1:
                law = [moves[y] @ flushed(np.tensordot(CHAIN[:, y], law, 1)) @ spreads for y in range(3)]
            if n >= n0:
                outside = np.clip((distance - np.sqrt(c * n)) / (2 * h) + 0.5, 0, 1)
                absorbed += sum((part * outside).sum() for part in law)
                law = [part * (1 - outside) for part in law]
        return absorbed

    return (4 * on_grid(step) - on_grid(2 * step)) / 3


def normal_looks(bounds, two_sided=False, points=2001):
    """P{S_n >= bounds[n - 1] for some n}, or the same for |S_n|, for standard normal steps; by Simpson's rule."""
    nodes, mass, total = np.zeros(1), np.ones(1), 0.0
    simpson = np.r_[1, np.tile([4, 2], points // 2)[:-1], 1] / 3
    for n, bound in enumerate(bounds, 1):
        total += mass @ (stats.norm.sf(bound - nodes) + two_sided * stats.norm.sf(bound + nodes))
        new = np.linspace(-bound if two_sided else -9 * np.sqrt(n), bound, points)
        nodes, mass = new, (stats.norm.pdf(new[:, None] - nodes) @ mass) * simpson * (new[1] - new[0])
    return total


def poisson_tail(mean, least):
    """log P{N >= least}, summed term by term: SciPy's own tail is 4% low at a mean of 2e7."""
    return special.logsumexp(stats.poisson.logpmf(np.arange(least, least + 50 * np.sqrt(mean) + 100), mean))


def phase_type_ruin(initial, generator, arrival_rate, level):
    """With Poisson arrivals, a unit premium rate and phase-type claims; the maximum is again of phase type."""
    from scipy.linalg import expm

    generator = np.asarray(generator, float)
    ladder = -arrival_rate * np.asarray(initial) @ np.linalg.inv(generator)
    return (ladder @ expm((generator + np.outer(-generator.sum(1), ladder)) * level)).sum()


def first_passage(kernel, alarms, steps=None):
    """From state 0 of a chain that stays undecided by `kernel`: the chance of an alarm within `steps`, or ever."""
    if steps is None:
        return np.linalg.solve(np.eye(len(alarms)) - kernel, alarms)[0]
    law, total = np.eye(len(alarms))[0], 0.0
    for _ in range(steps):
        total, law = total + law @ alarms, law @ kernel
    return total


def mean_passage(kernel, alarms):
    """The mean step of that alarm. The chance of leaving a state is summed, since 1 - kernel would cancel."""
    others = kernel * (1 - np.eye(len(alarms)))
    return np.linalg.solve(np.diag(alarms + others.sum(1)) - others, np.ones(len(alarms)))[0]


def enumerate_chain(start, successors, is_alarm, is_over=lambda state: False):
    """`kernel` and `alarms` on the states that `successors(state)`, pairs of a state and its chance, leads to."""
    numbers, moves, waiting = {start: 0}, [], [start]
    while waiting:
        state = waiting.pop()
        for following, chance in successors(state):
            if chance > 0 and (is_alarm(following) or not is_over(following)):
                if not is_alarm(following) and following not in numbers:
                    numbers[following] = len(numbers)
                    waiting.append(following)
                moves.append((numbers[state], -1 if is_alarm(following) else numbers[following], chance))
    table = np.zeros((len(numbers), len(numbers) + 1))
    rows, columns, chances = zip(*moves, strict=True)
    np.add.at(table, (rows, columns), chances)
    return table[:, :-1], table[:, -1]


def discretise(law_from, start, low, high, *, reflects, nodes=300):
    """The same for a real state with the next law `law_from(x)`, by Gauss-Legendre quadrature on (low, high).

    Passing `high` is an alarm. Passing `low` is one too, unless it `reflects` the state to `low`.
    """
    points, weights = np.polynomial.legendre.leggauss(nodes)
    points, weights = (low + high + (high - low) * points) / 2, weights * (high - low) / 2
    law = law_from(np.concatenate([[start, low], points])[:, None])
    below, above = law.cdf(low), law.sf(high)
    kernel = np.hstack([0 * below, below if reflects else 0 * below, law.pdf(points) * weights])
    return kernel, np.ravel(above if reflects else above + below)


def cusum(limit, drift=-0.5, start=0.0):
    return discretise(lambda x: stats.norm(x + drift), start, 0.0, limit, reflects=True)


def within_time(rates, time):
    """The transition matrix of a jump process with these off-diagonal `rates`. No term is negative, so none cancels."""
    leaving = rates.sum(1)
    squarings = max(int(np.ceil(np.log2(leaving.max() * time))), 0) + 1
    step, jumps = time / 2**squarings, rates + np.diag(leaving.max() - leaving)
    term = total = np.eye(len(rates))
    for k in range(1, 40 + len(rates)):
        term = term @ jumps * (step / k)
        total = total + term
    return np.linalg.matrix_power(total * np.exp(-leaving.max() * step), 2**squarings)


def long_run_law(rates):
    """The stationary law of an irreducible jump process, by the elimination of Grassmann, Taksar and Heyman."""
    rates, law = np.array(rates, float), np.ones(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(rates)):
        law[k] = law[:k] @ rates[:k, k]
    return law / law.sum()


def mean_time(rates, start):
    """Until the last state: by renewal, from the long run of a process that restarts from there at the rate 1."""
    law = long_run_law(np.vstack([rates[:-1], np.eye(len(rates))[start]]))
    return law[:-1].sum() / law[-1]


def birth_and_death(up, down, top):
    """The rates on the states 0 to `top`."""
    return np.diag([float(up(x)) for x in range(top)], 1) + np.diag([float(down(x)) for x in range(1, top + 1)], -1)


def reached_by(rates, start, time):
    """The chance of having been in the last state."""
    return within_time(np.vstack([rates[:-1], 0 * rates[-1]]), time)[start, -1]
