"""An event joined to a model's shape and a float width: when to look, and what a look decides."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis._events import Passage, check_steps, conditions_of
from jaxis._laws.base import Model
from jaxis._numerics.arguments import LARGEST_TIME
from jaxis._numerics.blocks import pad
from jaxis._numerics.precision import ambient
from jaxis._numerics.pytree import Array, Pytree, Tree
from jaxis._processes.interface import named, observed_form
from jaxis._simulation.margins import time_dtype, trace_margin
from jaxis._tracing.indexing import times_to_check
from jaxis._tracing.traced import Traced

RUNNING, HIT, GAVE_UP, EXPIRED, UNDEFINED = range(5)
BROKEN = 5  # the step itself had no meaning, where UNDEFINED says that of the event


def reads_the_time(event: Passage, model: Model) -> bool:
    """Whether a margin depends on n."""
    margins = lambda s, n: [condition(named(model, s), n) for condition in conditions_of(event).values()]
    return any(Traced(margins, observed_form(model), jax.ShapeDtypeStruct((), time_dtype())).dependence(1))


class Rule(Pytree):
    """Built in the ambient precision. Every number is a leaf, so another threshold or horizon compiles nothing."""

    static_fields = ("leaps", "once", "dtype")

    def __init__(self, event: Passage, model: Model, last: int | None = None) -> None:
        check_steps(event)
        self.dtype = ambient()
        self.first = np.int32(event.n0)
        self.last = np.int32(min(event.n1 or LARGEST_TIME, last or LARGEST_TIME))
        times = event.looks or times_to_check(event.n0, max(event.n0, int(self.last)))
        by_name = lambda condition: lambda s, n: condition(named(model, s), n)
        self.margins = [trace_margin(name, by_name(one), model, times) for name, one in conditions_of(event).items()]
        self.once: bool = event.n0 == event.n1
        self.looks = None
        if event.looks is not None and not self.once:
            self.looks = pad(np.array(event.looks, np.int32), max(64, 1 << len(event.looks).bit_length()))
        # Whether paths jump from look to look, rather than being judged after every step.
        self.leaps: bool = self.once or self.looks is not None or event.n0 >= 0.8 * (event.n1 or LARGEST_TIME)

    def evaluate(self, s: Tree, n: Array) -> list[Array]:
        """For each lane the margin to reach and, if there is one, the margin to give up."""
        return [jax.vmap(margin, in_axes=-1)(s, n.astype(time_dtype())) for margin in self.margins]

    def judge(self, s: Tree, n: Array) -> Array:
        return self.decide(self.evaluate(s, n), n)

    def decide(self, margins: list[Array], n: Array) -> Array:
        """The status of paths whose margins at the look n are those that `evaluate` gives."""
        reach, *quit = margins
        status = jnp.where(n >= self.last, np.int32(EXPIRED), np.int32(RUNNING))
        for margin, verdict in [*((margin, GAVE_UP) for margin in quit), (reach, HIT)]:
            status = jnp.where(margin < 0, status, jnp.where(margin >= 0, np.int32(verdict), np.int32(UNDEFINED)))
        return jnp.where(n >= self.first, status, np.int32(RUNNING))

    def next_look(self, n: Array) -> Array:
        if self.looks is None:
            return jnp.maximum(n + 1, self.first)
        return jnp.take(self.looks, jnp.searchsorted(self.looks, n, side="right"), mode="clip")
