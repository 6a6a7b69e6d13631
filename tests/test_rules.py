"""What an event decides at one look, and what is read from a user's traced function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxis as jx
from jaxis._numerics.precision import ambient, using
from jaxis._numerics.traced import Traced
from jaxis._simulation.rule import HIT, RUNNING, Rule


class Seen(jx.Model):
    """A model of which events see a state like `example`."""

    example: object

    def _observed(self):
        return jax.eval_shape(lambda: jax.tree.map(jnp.asarray, self.example))


def hits(model, event, s, n, dtype=np.float64):
    with using(dtype):
        s = jax.tree.map(jnp.asarray, s)
        times = np.broadcast_to(np.int32(n), jax.tree.leaves(s)[0].shape[-1:])
        status = np.asarray(jax.jit(Rule.judge)(Rule(event, model), s, times))
    assert set(status) <= {HIT, RUNNING} or event.n1 in times
    return (status == HIT).tolist()


def test_events_see_any_pytree():
    model = Seen({"level": np.zeros(2), "count": 0, "up": True})
    s = {"level": np.array([[1.0, 1, 1], [2, 2, 0]]), "count": np.array([3, 3, 3]), "up": np.array([True, False, True])}
    event = jx.Passage(lambda x, n: jnp.where(x["up"], x["level"].sum() - x["count"], -1.0))
    assert hits(model, event, s, 1) == [True, False, False]
    assert hits(model, jx.Tail(lambda mu: mu["level"][1] + mu["count"], 2.5, 2), s, 2) == [True, True, False]
    assert hits(Seen({"queue": 0}), jx.Ruin(3), {"queue": np.array([2, 3])}, 1) == [False, True]
    with pytest.raises(jx.JaxisError, match="scalar"):
        hits(model, jx.Ruin(3), s, 1)


def test_traced_keeps_trees_and_knows_what_depends_on_what():
    number = jax.ShapeDtypeStruct((), ambient())
    swap = jax.jit(lambda a, b: (b, a))
    traced = Traced(lambda x, e: {"a": swap(x[0], e)[0], "b": 2 * x[1], "c": 1.0}, (number, number), number)
    assert traced((1.0, 2.0), 3.0) == {"a": 3.0, "b": 4.0, "c": 1.0}
    assert traced.dependence(0) == [False, True, False]
    assert traced.dependence(1) == [True, False, False]
