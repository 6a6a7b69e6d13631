"""What becomes of a second method when the time runs out."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from jaxis._sampling import choice
from jaxis._sampling.candidates import Candidate
from jaxis._sampling.methods import Method
from jaxis._simulation.budget import Budget
from jaxis._simulation.clock import Clock


@pytest.mark.parametrize(("is_disputed", "chosen"), [(False, "first"), (True, "second")])
def test_only_a_disputed_plan_is_worth_overrunning_the_time_for(is_disputed, chosen):
    clock = Clock(1e6)

    def late(*_):
        clock.run_out()
        clock.watch("training")()
        return Candidate("second", is_sound=True)

    first = Method(0.0, lambda *_: Candidate("first", is_disputed=is_disputed))
    witnesses = SimpleNamespace(problem=SimpleNamespace(clock=clock), key=np.zeros(2, np.uint32))
    with mock.patch.multiple(choice, first_methods=lambda *_: [first], further_methods=lambda *_: [Method(1.0, late)]):
        assert choice.choose(witnesses, Budget(rel_error=0.01)).plan == chosen
    clock.watch("the run")()  # which has its grace again
