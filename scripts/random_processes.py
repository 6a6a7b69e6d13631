"""Random processes on 16 states. Run: python scripts/random_processes.py [count] [first seed] [no_tables]

Each state has four moves, some of them rare or long. The margin follows the state, misleads, or is flat: a boolean.
"""

import sys

import exact
import jax.numpy as jnp
import numpy as np
from judging import judge, seeds

import jaxis as jx

STATES, MOVES = 16, 4


def generate(seed):
    rng, states = np.random.default_rng(seed), np.arange(STATES)
    while True:
        jumps = np.column_stack([rng.integers(*ends, STATES) for ends in [(-3, 0), (-1, 2), (1, 3), (2, 14)]])
        following = np.clip(states[:, None] + jumps, 0, STATES - 1)
        chances = rng.dirichlet([8, 3, rng.uniform(0.5, 3), 1], STATES)
        chances[:, 3] *= 10 ** -rng.uniform(2, 12) * (rng.random(STATES) < 0.5)
        chances[:, 2] *= np.where(rng.random(STATES) < 0.1, 10 ** -rng.uniform(1, 5), 1)
        chances /= chances.sum(1, keepdims=True)
        last, quits = int(rng.integers(10, 200)), rng.random() < 0.3
        successors = lambda x, following=following, chances=chances: zip(following[x], chances[x], strict=True)
        chain = exact.enumerate_chain(1, successors, lambda x: x == STATES - 1, lambda x, quits=quits: quits and x == 0)
        if 1e-18 < (truth := exact.first_passage(*chain, last)) < 1e-4:
            break
    kind = ["follows", "misleads", "is flat"][seed % 3]
    margins = np.append([states - STATES, -1.0 - rng.permutation(STATES), 0 * states - 1.0][seed % 3][:-1], 0.0)
    margins = margins >= 0 if kind == "is flat" else margins
    giving_up = np.where((states == 0) & quits, 0.0, -1.0)
    model = jx.Process(1, lambda x, n: jx.Discrete(following[x], chances[x]), lambda x, e, n: e.astype(jnp.int32))
    return (
        f"{seed}, margin {kind}",
        model,
        jx.Passage(lambda x, n: margins[x], lambda x, n: giving_up[x], n1=last),
        truth,
    )


if __name__ == "__main__":
    sys.exit(judge(map(generate, seeds(200)), rel_error=0.02))
