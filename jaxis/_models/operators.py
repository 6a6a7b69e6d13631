"""What `+`, `-`, `*`, `/` and `@` make of a law."""

from typing import Any

import numpy as np

from jaxis._models.arithmetic import Affine, Linear, Sum, read_operand
from jaxis._models.base import Law, Model
from jaxis._models.checks import check_law
from jaxis._numerics.arguments import real


def add(law: Law, other: Any) -> Law:
    if isinstance(other, Model):
        return Sum(law, check_law("a term of a sum", other))
    return Affine(law, 1.0, other)


def subtract(law: Law, other: Any) -> Law:
    return add(law, -check_law("a term of a sum", other) if isinstance(other, Model) else -read_operand(other))


def subtract_from(law: Law, other: Any) -> Law:
    return Affine(law, -1.0, other)


def multiply(law: Law, factor: Any) -> Law:
    return Affine(law, factor, 0.0)


def divide(law: Law, divisor: Any) -> Law:
    with np.errstate(divide="ignore"):
        return multiply(law, 1 / read_operand(divisor))


def project(law: Law, matrix: Any) -> Law:
    """`matrix @ law`."""
    return Linear(law, matrix)


def project_right(law: Law, matrix: Any) -> Law:
    """`law @ matrix`."""
    return Linear(law, real("matrix", matrix, (1, 2)).T)
