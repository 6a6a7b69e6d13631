"""What the runners share whose paths end on the host, where a path with no meaning is judged by its weight."""

import math
from typing import NoReturn

import jax
import numpy as np

from jaxis._errors import JaxisError
from jaxis._events import fault_at
from jaxis._numerics.blocks import log_sum_exp
from jaxis._numerics.pytree import Array, Tree
from jaxis._simulation.kernel import Batch
from jaxis._simulation.rule import GAVE_UP, HIT, UNDEFINED
from jaxis._simulation.running import Runner, show
from jaxis._simulation.summary import Summary, summarise_blocks

_NEGLIGIBLE = math.log(1e-4)  # the probability of undefined paths that is passed over, against that of the event
_UNHEARD_OF = math.log(1e-12)  # and in itself, while no path has hit
_LARGEST_RANGE = 2**18  # paths whose ends are held at a time


class HostRunner(Runner):
    def numbers(self, paths: np.ndarray) -> np.ndarray:
        """Of this shard's `paths`, in the whole job."""
        first, step = map(np.uint64, self.shard)
        return first + step * paths.astype(np.uint64)

    def compile(self) -> None:
        """Its kernels are compiled as they are met."""

    def summaries(self, key: Array, first: int, count: int) -> list[Summary]:
        summaries = []
        for start in range(first, first + count, _LARGEST_RANGE):
            ends = self.batch(key, start, min(_LARGEST_RANGE, first + count - start))
            summaries += summarise_blocks(ends.log_weight, ends.position.status, ends.position.time, self.lanes)
        return summaries

    def checked(self, batch: Batch, count: int | None = None) -> Batch:
        """Exploring paths go where the model hardly ever does, and a function may be undefined there. Such paths count
        as misses if they are too unlikely to matter, and are refused otherwise.

        `count` is that of all the paths, if the batch holds only some.
        """
        at, undefined = batch.position, batch.position.status >= UNDEFINED
        if not undefined.any():
            return batch
        log_hits = log_sum_exp(batch.log_weight[at.status == HIT])
        log_allowed = log_hits + _NEGLIGIBLE if log_hits > -np.inf else math.log(count or len(undefined)) + _UNHEARD_OF
        if self.refuses_undefined and not log_sum_exp(batch.log_weight[undefined]) < log_allowed:
            k = np.flatnonzero(undefined)[np.argmax(batch.log_weight[undefined])]
            self._refuse(jax.tree.map(lambda leaf: leaf[..., k], at.sum), int(at.time[k]), at.status[k])
        return batch._replace(position=at._replace(status=np.where(undefined, np.int32(GAVE_UP), at.status)))

    def _refuse(self, seen: Tree, n: int, status: int) -> NoReturn:
        if (fault := fault_at(self.event, seen, of_model=status != UNDEFINED)) is not None:
            raise JaxisError(fault)
        if status == UNDEFINED:
            self._refuse_event(f"n={n}, where it saw {show(seen, model=self.model)}")
        raise JaxisError(
            f"The model gave NaN or an impossible parameter on a simulated path, in step {n} from the state "
            f"{show(seen)}. There, noise must give a law with valid parameters (a positive rate, chances from 0 to 1 "
            "that sum to 1, a whole count), and update a number with every index within its table; guard them with "
            "jnp.where or jnp.maximum, or stop such paths with give_up."
        )
