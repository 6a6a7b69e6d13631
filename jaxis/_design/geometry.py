"""A model and an event, with all that is known of them before a proposal is chosen."""

import contextlib
import functools
import hashlib
import math
import threading
from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from jaxis._design.horizon import Horizon, choose_horizon
from jaxis._design.landscape import Landscape
from jaxis._design.rounding import float32_error
from jaxis._design.search import Survey, survey
from jaxis._design.terrain import Terrain
from jaxis._errors import JaxisError
from jaxis._events import Passage, check_event
from jaxis._models.base import Law, Model
from jaxis._models.checks import check_model
from jaxis._numerics.precision import read_dtype, under_trace, using
from jaxis._proposals.base import Proposal
from jaxis._proposals.finite import direct
from jaxis._simulation.paths import read_max_steps
from jaxis._simulation.rule import Rule
from jaxis._simulation.runner import Runner, cores
from jaxis._simulation.validation import check_custom, custom_parts

_SAFE_IN_FLOAT32 = 1e-4  # rounding error of a log weight
_REMEMBERED = 16
_surveys: OrderedDict[Any, Survey] = OrderedDict()
_lock = threading.Lock()


def digest(*trees: Any) -> str:
    """Of the numbers in pytrees."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.asarray(leaf)
        total.update(repr(array.shape).encode() + array.astype("<f8").tobytes())
    return total.hexdigest()


class Geometry:
    """Searches the event on first need. The search depends on no key, so a repeated problem reuses it.

    With `eager`, the kernel for a small mixture is compiled on another core while the search runs.
    """

    def __init__(
        self, model: Model, event: Passage, *, dtype: Any = None, max_steps: Any = None, eager: bool = False
    ) -> None:
        model = check_model(model)
        self.model, self.event = model, check_event(event)
        if under_trace(model, event):
            raise JaxisError(
                "This function runs on the host, so it cannot be called under jit, vmap or grad; "
                "use simulate there, or sensitivity for gradients."
            )
        self._dtype = None if dtype is None else read_dtype(dtype)
        self._max_steps, self._last = max_steps, read_max_steps(event, max_steps)
        check_custom(model)
        with using(np.float64):
            self.rule = Rule(event, model)
        self._warming = threading.Thread(target=self._warm_up, name="jaxis")
        if eager and not self.is_iid and not custom_parts(model) and cores() > 1:  # the search of a law is soon over
            self._warming.start()
        self.landscape = Landscape(model)
        self.terrain = Terrain(self.landscape, event, self.rule)

    def _warm_up(self) -> None:
        likely = np.dtype(np.float32 if self.model._tie_scale() is None else np.float64)
        likely = likely if self._dtype is None else self._dtype
        with contextlib.suppress(Exception):  # the run itself will meet the same error, and raise it
            Runner(self.model, self.event, direct(self.model), likely, None).compile()

    @functools.cached_property
    def survey(self) -> Survey:
        identity = jax.tree.structure((self.model, self.rule)), digest(self.model, self.rule)
        with _lock:
            found = _surveys.pop(identity, None)
        found = survey(self.terrain) if found is None else found
        with _lock:
            _surveys[identity] = found
            if len(_surveys) > _REMEMBERED:
                _surveys.popitem(last=False)
        return found

    @functools.cached_property
    def horizon(self) -> Horizon:
        return choose_horizon(self.event, self.survey, self._last, chosen=self._max_steps is not None)

    @functools.cached_property
    def _rule32(self) -> Rule:
        with using(np.float32):
            return Rule(self.event, self.model)

    @functools.cached_property
    def float32_error(self) -> float:
        return float32_error(self.terrain, self.survey, self._rule32)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        if self._dtype is not None:
            return self._dtype
        safe = self.model._tie_scale() is None and self.float32_error < _SAFE_IN_FLOAT32
        return np.dtype(np.float32 if safe else np.float64)

    def runner(self, proposal: Proposal, event: Passage | None = None, model: Model | None = None) -> Runner:
        """With `event` or `model`, for a neighbour of this problem that shares its float width and its last step."""
        if self._warming.is_alive():
            self._warming.join()
        rule = None
        if event is None:
            rule = self._rule32 if self.dtype == np.float32 else self.rule
            rule = rule._replace(last=np.int32(self.horizon.last or rule.last))
        return Runner(model or self.model, event or self.event, proposal, self.dtype, self.horizon.last, rule)

    def path_cost(self, steps: float, atoms: float) -> float:
        """Roughly the nanoseconds that a path takes on two cores. No clock is read, so a key fixes the design."""
        size = self.landscape.dimension + (not self.is_iid)
        looks = min(steps, self.terrain.times.count)
        walk = 12 * looks if self.rule.leaps and self.is_iid else steps
        return (60 + 3 * size * walk + atoms * (1 + math.sqrt(size) / 3)) * self.dtype.itemsize / 4

    @property
    def is_iid(self) -> bool:
        return isinstance(self.model, Law)
