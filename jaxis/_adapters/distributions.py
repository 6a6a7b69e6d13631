"""Recognising SciPy's distributions without importing SciPy, which jaxis does not require."""

import sys
from typing import Any

from jaxis._laws.base import Law
from jaxis._laws.checks import ADAPTERS, Adapter


def _is_scipy(value: object) -> bool:
    """Whether `value` is an object of `scipy.stats`, or of a user's subclass of one."""
    return "scipy.stats" in sys.modules and any(
        base.__module__.startswith("scipy.stats.") for base in type(value).__mro__
    )


def _convert(distribution: Any) -> Law:
    from jaxis._adapters.frozen import from_scipy

    return from_scipy(distribution)


def _tabulate(distribution: Any) -> Law:
    from jaxis._adapters.frozen import as_table

    return as_table(distribution)


ADAPTERS.append(Adapter(_is_scipy, _convert, _tabulate))
