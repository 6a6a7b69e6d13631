import math

import jax
import numpy as np
import pytest

import jaxis as jx

NORMAL, PLANE, TAIL = jx.Normal(0.0, 1.0), jx.Normal([0.0, 0.0], 1.0), jx.Tail(lambda mu: mu, 1.0, 25)
with_g = lambda g, model=NORMAL: jx.estimate(model, jx.Tail(g, 1.0, 5), 0)

CASES = [
    (lambda: jx.MarkovAdditive([[0.5, 0.4], [0.5, 0.5]], [NORMAL] * 2), "row 0 of transition sums to 0.9"),
    (lambda: jx.MarkovAdditive(np.eye(2), [NORMAL] * 2), "transition is reducible"),
    (lambda: jx.MarkovAdditive([[0, 1], [1, 0]], [NORMAL]), "increments must hold 2"),
    (lambda: jx.MarkovAdditive([[0, 1], [1, 0]], [NORMAL, PLANE]), "increments has laws of shapes"),
    (lambda: jx.MarkovAdditive([[0, 1], [1, 0]], [NORMAL] * 2, initial=2), "initial"),
    (lambda: jx.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "cov must be positive semidefinite"),
    (lambda: jx.Normal(math.nan, 1), "mean holds NaN"),
    (lambda: jx.Normal([0, 0], [1, 1, 1]), "same length"),
    (lambda: jx.Exponential(-1), "rate must be positive"),
    (lambda: jx.Bernoulli(1.5), "p must be between"),
    (lambda: jx.Discrete([1, 2], [1.0]), "probs must have shape"),
    (lambda: jx.PhaseType([1, 0], [[-1, 1], [1, -1]]), "no exit"),
    (lambda: jx.Compound(NORMAL, NORMAL), "count must be"),
    (lambda: NORMAL * NORMAL, "product or ratio"),
    (lambda: jx.Autoregressive(1.0, NORMAL), "not stationary"),
    (lambda: jx.Crossing(abs, 1.0, n0=5, n1=2), "n0=5 is after n1=2"),
    (lambda: jx.Crossing(abs, 1.0, looks=[3, 2]), "looks must be increasing"),
    (lambda: jx.Tail(abs, 1.0, 2.5), "n must be a whole number"),
    (lambda: jx.Ruin(1.0, lower=2.0), "must be below level"),
    (lambda: with_g(lambda mu: mu, PLANE), "g must return one number"),
    (lambda: with_g(lambda mu: mu[2], PLANE), "g failed .*IndexError"),
    (lambda: with_g(np.exp), "g passes a traced value to NumPy"),
    (lambda: with_g(math.exp), "jax.numpy"),
    (lambda: with_g(lambda mu: mu if mu > 0 else 0.0), "jnp.where"),
    (lambda: jx.estimate(PLANE, jx.Ruin(3.0), 0), "Ruin needs a scalar model"),
    (lambda: jx.estimate(TAIL, NORMAL, 0), "model must be"),
    (lambda: jx.estimate(NORMAL, TAIL, "seed"), "key must be"),
    (lambda: jx.estimate(NORMAL, TAIL, 0, rel_error=5), "rel_error must be a fraction"),
    (lambda: jx.estimate(NORMAL, TAIL, 0, paths=0), "paths must be"),
    (lambda: jx.estimate(NORMAL, TAIL, 0, dtype="float16"), "dtype must be"),
    (lambda: jx.estimate(NORMAL, TAIL, 0, proposal=jx.proposals.direct(PLANE)), "build the proposal from this model"),
    (lambda: jx.estimate(jx.Exponential(1.0), TAIL, 0, proposal=jx.proposals.finite(NORMAL, [2.0])), "not finite"),
    (lambda: jx.proposals.finite(jx.Bernoulli(0.5), [0.5, 2.0]), r"means\[1\]"),
    (lambda: jax.jit(lambda mean: jx.estimate(jx.Normal(mean, 1.0), TAIL, 0))(0.0), "use simulate"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_error_names_the_cause(call, message):
    with pytest.raises(jx.JaxisError, match=message):
        call()
