"""The picture of how one draw fails."""

from typing import TYPE_CHECKING

import numpy as np

from jaxis._errors import JaxisError
from jaxis._plot.canvas import MUTED, axes_or_new, literal
from jaxis._sampling.failure_modes import FailureModes, leading_inputs, numbers_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def failure_modes(found: FailureModes, ax: "Axes | None" = None) -> "Axes":
    """The importance of the leading inputs, parted by mode, with their values at the first mode's design point."""
    if not isinstance(found, FailureModes):
        raise JaxisError(f"found must be what result.failure_modes(model, event) returns; got {found!r:.80}.")
    ax, listed = axes_or_new(ax), leading_inputs(found)
    places, left = np.arange(len(listed)), np.zeros(len(listed))
    for k, mode in enumerate(found.modes):
        widths = mode.share * numbers_of(mode.importance)[listed]
        ax.barh(places, widths, left=left, label=f"mode {k + 1}: {mode.share:.0%}, β = {mode.reliability_index:.2f}")
        left = left + widths
    if found.other_share >= 0.005:
        widths = np.maximum(numbers_of(found.importance)[listed] - left, 0)
        ax.barh(places, widths, left=left, color=MUTED, label=f"others: {found.other_share:.0%}")
    point = numbers_of(found.modes[0].point)
    ax.set_yticks(places, [literal(f"{found.names[k]} = {point[k]:.4g}") for k in listed])
    ax.set(xlabel="importance", ylabel="at the design point of mode 1", ylim=(len(listed) - 0.5, -0.5))
    ax.legend(fontsize="small", frameon=False)
    return ax
