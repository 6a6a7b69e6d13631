"""Callbacks that print alike are told apart, in compiled code and in checkpoints."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_close

import jaxis as jx
from jaxis._tracing.traced import Traced

NORMAL = jx.Normal(0.0, 1.0)


class Fitted:
    def __init__(self, slope):
        self.slope = slope

    def __repr__(self):
        return "Fitted()"

    def __eq__(self, other):
        return True

    def __hash__(self):
        return 0

    def __call__(self, x):
        return x * self.slope

    def predict(self, x):
        return x * self.slope


def on_host(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


@pytest.mark.parametrize("function_of", [lambda model: model, lambda model: model.predict])
def test_a_callback_is_known_as_the_object_that_it_is(function_of):
    program = lambda model: Traced(on_host(function_of(model)), np.float32(0)).program
    one = Fitted(1.0)
    assert program(one) == program(one) != program(Fitted(2.0))
    assert program(one).operations == program(Fitted(2.0)).operations


def test_so_is_one_that_rides_in_the_structure_of_an_argument():
    apply = lambda function, x: function(x)
    call = lambda model: lambda x: jax.pure_callback(apply, x, jax.tree_util.Partial(model), x)
    one, two = (Traced(call(model), np.float32(0)).program for model in (Fitted(1.0), Fitted(2.0)))
    assert one != two


@pytest.mark.slow
def test_a_second_model_gets_its_own_estimate_and_not_the_checkpoint_of_the_first(tmp_path):
    event = lambda slope: jx.Tail(on_host(Fitted(slope).predict), 3.0, 1)
    assert_close(jx.batch.run(NORMAL, event(1.0), 0, rel_error=0.005, checkpoint=tmp_path), stats.norm.sf(3))
    assert_close(jx.estimate(NORMAL, event(0.5), 0, rel_error=0.005), stats.norm.sf(6))
    with pytest.raises(jx.JaxisError, match="another problem"):
        jx.batch.run(NORMAL, event(0.5), 0, checkpoint=tmp_path)
    assert_close(jx.batch.run(NORMAL, event(1.0), 0, rel_error=0.005, checkpoint=tmp_path), stats.norm.sf(3))
