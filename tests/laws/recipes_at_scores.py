"""A recipe as a function of the normal draws that it asks for."""

import jax
import jax.numpy as jnp

from jaxis._draws.lanes import for_all_lanes


class Given:
    """A source that hands out the rows of `z`."""

    def __init__(self, z):
        self.rest, self.lanes = z, z.shape[-1]

    def normal(self, shape, active, basis=None):
        size = shape[0] if shape else 1
        z, self.rest = self.rest[:size], self.rest[size:]
        return z.reshape(*shape, self.lanes)


@jax.jit
def at_scores(recipe, z):
    value = for_all_lanes(recipe).total(source := Given(z), jnp.ones(z.shape[-1], bool))
    assert not len(source.rest)
    return value
