"""Section 3 of the paper: ψ, r and the eigenmeasure from the cycles of a split chain, and checks of its conditions.

Everything but `martingale` needs only a model's `start` and its `step` at θ = 0, so it can test a derivation of ψ
and r, or stand in for one.
"""

from jaxis._numerics.settings import export as _export
from jaxis._regeneration.checks import Check, Report, check_drift, check_moments
from jaxis._regeneration.estimates import Measurement, cgf, eigenfunction, eigenmeasure_mass, martingale
from jaxis._regeneration.split import Cycles, Minorization, at_state, simulate_cycles

__all__ = [
    "Check", "Cycles", "Measurement", "Minorization", "Report", "at_state", "cgf", "check_drift", "check_moments",
    "eigenfunction", "eigenmeasure_mass", "martingale", "simulate_cycles",
]  # fmt: skip

_export(globals())
