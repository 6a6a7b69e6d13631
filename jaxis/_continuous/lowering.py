"""The one door from continuous time to steps."""

import numpy as np

from jaxis._continuous.jump_chain import lower_jumps
from jaxis._continuous.scheme import lower_diffusion
from jaxis._continuous.watching import Lowered, Watch
from jaxis._events import Passage
from jaxis._laws.base import Model
from jaxis._numerics.precision import on_host
from jaxis._processes.diffusion import Diffusion
from jaxis._processes.jumps import JumpProcess


def lower(model: Model, event: Passage, step: float | None = None, *, stops: bool = True) -> Lowered:
    """A model in discrete time and its event come back as they are.

    Unless the event `stops` the process, it is only read after each step, and paths can go on through it.
    """
    if not isinstance(model, JumpProcess | Diffusion):
        return Lowered(model, event)
    with on_host(), np.errstate(all="ignore"):
        watch = Watch(model, event)
        if isinstance(model, JumpProcess):
            return lower_jumps(model, watch, stops=stops)
        return lower_diffusion(model, watch, step, stops=stops)
