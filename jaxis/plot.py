"""Pictures, with matplotlib from the extra `plot`. Each function takes axes, or makes them, and returns them."""

from jaxis._numerics.settings import export as _export
from jaxis._plot.modes import failure_modes
from jaxis._plot.problems import atoms, paths, report
from jaxis._plot.results import convergence, curve, history, weights

__all__ = ["atoms", "convergence", "curve", "failure_modes", "history", "paths", "report", "weights"]

_export(globals())
