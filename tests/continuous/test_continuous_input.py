"""Bad input for the models in continuous time."""

import jax.numpy as jnp
import pytest

import jaxis as jx

QUEUE = jx.JumpProcess(0, [1, -1], lambda x: [1.0, 2.0 * (x > 0)])
BROWNIAN = jx.Diffusion(0.0, 0.0, 1.0)

FAULTS = {
    "3 rates, but there are 2 changes": lambda: jx.JumpProcess(0, [1, -1], lambda x: [1.0, x, x]),
    "names 'il', which start does not have": lambda: jx.JumpProcess({"ill": 1}, [{"il": 1}], lambda x: [1.0]),
    "depend on the time are not supported": lambda: jx.JumpProcess(0, [1], lambda x, t: [t]),
    r"changes\[1\] has shape": lambda: jx.JumpProcess([0, 0], [[1, 0], 1], lambda x: [1.0, 1.0]),
    "one entry for each kind": lambda: jx.JumpProcess(0, [], lambda x: []),
    "fixed numbers": lambda: jx.JumpProcess(jx.Poisson(1.0), [1], lambda x: [1.0]),
    "uses `if`": lambda: jx.JumpProcess(0, [1], lambda x: [1.0 if x > 0 else 2.0]),
    "drift has shape": lambda: jx.Diffusion([0.0, 0.0], lambda x, t: jnp.zeros(3), 1.0),
    "volatility has 3 rows": lambda: jx.Diffusion([0.0, 0.0], 0.0, jnp.eye(3)),
    "must have those of start": lambda: jx.Diffusion({"a": 0.0, "b": 0.0}, {"a": 1.0}, 1.0),
    r"jumps must be \(rate, law\)": lambda: jx.Diffusion(0.0, 0.0, 1.0, jumps=jx.Normal(0.0, 1.0)),
    "counts steps": lambda: jx.estimate(QUEUE, jx.Passage(lambda x, t: x - 5, n1=10), 0),
    "Only a JumpProcess or a Diffusion": lambda: jx.estimate(jx.Normal(0.0, 1.0), jx.Ruin(5, horizon=2.5), 0),
    "both the horizon": lambda: jx.Passage(lambda x, t: x, n1=3, until=3),
    "until must be positive": lambda: jx.Passage(lambda x, t: x, until=0),
    "already meets lower": lambda: jx.estimate(QUEUE, jx.Ruin(5, lower=0), 0),
    "has no slope": lambda: jx.estimate(BROWNIAN, jx.Passage(lambda x, t: x > 5, until=1), 0),
    "too often": lambda: jx.estimate(QUEUE, jx.Passage(lambda x, t: x - 9 + jnp.sin(t)), 0),
    "explodes: a path made": lambda: jx.estimate(
        jx.JumpProcess(1, [1], lambda x: [x**2]), jx.Passage(lambda x, t: 3 - x, looks=[10]), 0
    ),
    "never settle": lambda: jx.steady_state(jx.Normal(0.0, 1.0), lambda x: x - 5, 0),
    "changes with the time": lambda: jx.steady_state(jx.Diffusion(0.0, lambda x, t: t - x, 1.0), lambda x: x - 5, 0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(jx.JaxisError, match=message):
        FAULTS[message]()


@pytest.mark.slow
def test_a_negative_rate_is_shown_with_its_state():
    model = jx.JumpProcess({"n": 0}, [{"n": 1}], lambda x: [2.5 - x["n"]])
    with pytest.raises(jx.JaxisError, match=r"-0.5 for changes\[0\] in the state \{n: 3\}"):
        jx.simulate(model, jx.Passage(lambda x, t: x["n"] - 9, until=50), jx.proposals.direct(model), 0, 100)


def test_until_is_the_last_step_in_discrete_time():
    assert jx.Passage(lambda s, n: s, until=20).n1 == 20
    assert jx.Ruin(3, horizon=0.5).horizon == 0.5
