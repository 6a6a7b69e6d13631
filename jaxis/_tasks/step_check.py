"""The bias that a diffusion's step leaves, by Richardson's comparison with a run at four times the step.

If the bias is c h, the two answers differ by 3 c h, so a third of their gap estimates it. The scheme mostly has order
2, and the estimate is then five times too high.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxis._continuous.step import COARSER
from jaxis._errors import JaxisError
from jaxis._sampling.limits import Limits
from jaxis._simulation.clock import Clock

_CHECK_SHARE = 0.25  # of a time limit
_TIME_TO_REFINE = 0.35  # the share of a time limit that may be spent, for a run at a finer step still to be begun
_REFINEMENTS = 3
_BLIND = 3.0  # times the error that is allowed: a check with more noise than that has not seen enough

_Result = TypeVar("_Result")


class Reading(NamedTuple):
    """Of a run's answers, each with its standard error and the size against which that is judged."""

    value: np.ndarray | float
    error: np.ndarray | float
    size: np.ndarray | float
    is_sound: bool  # whether the run ended with no warning
    is_interrupted: bool


class StepCheck(NamedTuple):
    """Both are empty for a model that has no bias."""

    checks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    bias: float = 0.0  # relative


def _compare(step: float, fine: Reading, coarse: Reading | None, allowed: np.ndarray) -> StepCheck:
    unchecked = (
        f"The bias from the diffusion's step of {step:.3g} is unknown, since the run at a coarser step that checks it "
        "gave no sound answer; allow more time."
    )
    if coarse is None or not coarse.is_sound:
        return StepCheck((), (unchecked,), math.inf)
    bias, noise = (x / (COARSER - 1) for x in (np.abs(fine.value - coarse.value), np.hypot(fine.error, coarse.error)))
    share, share_noise = float(np.max(bias / fine.size)), float(np.max(noise / fine.size))
    figure = f"{100 * share:.2g}% ± {100 * share_noise:.2g}%"
    if np.any(bias > allowed + noise):
        sentence = (
            f"The diffusion's step of {step:.3g} leaves a bias of up to about {figure}, which the error bar leaves "
            "out; allow more time, ask for less precision, or smooth the coefficients."
        )
        return StepCheck((), (sentence,), share)
    if np.any(noise > _BLIND * allowed):
        return StepCheck((), (unchecked,), math.inf)
    sentence = f"A run at {COARSER} times the diffusion's step of {step:.3g} puts its bias at {figure} or less."
    return StepCheck((sentence,), (), share)


def with_step_checked(
    solve: Callable[[float, Limits, Clock], _Result], read: Callable[[_Result], Reading], step: float | None,
    limits: Limits, clock: Clock, first: Callable[[], _Result], *, refines: bool = True,
) -> tuple[_Result, StepCheck]:  # fmt: skip
    """The `first` result, which is at `step` and on `clock`; or one that `solve` gives at a finer step, if need be."""
    if step is None:
        return first(), StepCheck()
    seconds = clock.seconds
    clock.seconds *= 1 - _CHECK_SHARE
    fine, coarse = read(result := first()), None
    if not fine.is_sound or fine.is_interrupted:
        sentence = f"The bias from the diffusion's step of {step:.3g} was not checked."
        return result, StepCheck((), (sentence,), math.inf)
    clock.seconds = max(seconds, clock.elapsed + _CHECK_SHARE * seconds)
    allowed = lambda reading: np.maximum(reading.error, (limits.rel_error or 0) / 2 * reading.size)
    try:
        left = None if seconds == math.inf else clock.seconds - clock.elapsed
        precision = min(float(np.max(allowed(fine) / fine.size)), 0.5)
        coarse = read(solve(COARSER * step, Limits(None, precision, left), Clock(left)))
    except JaxisError:  # the scheme may be unstable at that step
        pass
    except KeyboardInterrupt:
        refines = False
    check = _compare(step, fine, coarse, allowed(fine))
    for _ in range(_REFINEMENTS * refines):
        if not check.warnings or clock.spent(_TIME_TO_REFINE) or (coarse is not None and coarse.is_interrupted):
            break
        try:
            finer = solve(step / COARSER, limits, clock)
        except (JaxisError, KeyboardInterrupt):
            break
        if not read(finer).is_sound or read(finer).is_interrupted:
            break
        result, step, coarse, fine = finer, step / COARSER, fine, read(finer)
        check = _compare(step, fine, coarse, allowed(fine))
    return result, check
