"""What `+`, `-`, `*`, `/` and `@` make of a law."""

from typing import Any

import numpy as np

from jaxis._laws.arithmetic import Affine, Linear, Sum, read_operand
from jaxis._laws.base import OPERATORS, Law, Model
from jaxis._laws.checks import check_law, stands_for_law
from jaxis._laws.sums import gather_terms
from jaxis._numerics.arguments import real
from jaxis._numerics.pytree import Array


def _read_term(other: Any) -> Law | Array:
    is_law = isinstance(other, Model) or stands_for_law(other)
    return check_law("a term of a sum", other) if is_law else read_operand(other)


def _affine(law: Law, factor: Any, shift: Any) -> Law:
    """`factor * law + shift`. A loop that shifts or scales a law again and again must not nest it ever deeper."""
    outer = Affine(law, factor, shift)
    if isinstance(law, Affine) and isinstance(law.law, Affine):
        return _affine(law.law, outer.factor * law.factor, outer.factor * law.shift + outer.shift)
    return outer


def add(law: Law, other: Any) -> Law:
    term = _read_term(other)
    return gather_terms(Sum(law, term)) if isinstance(term, Law) else _affine(law, 1.0, term)


def subtract(law: Law, other: Any) -> Law:
    return add(law, -_read_term(other))


def subtract_from(law: Law, other: Any) -> Law:
    term = _read_term(other)
    return add(term, -law) if isinstance(term, Law) else _affine(law, -1.0, term)


def multiply(law: Law, factor: Any) -> Law:
    return _affine(law, read_operand(_read_factor(factor)), 0.0)


def divide(law: Law, divisor: Any) -> Law:
    with np.errstate(divide="ignore"):
        return multiply(law, 1 / read_operand(_read_factor(divisor)))


def _read_factor(factor: Any) -> Any:
    """A SciPy distribution becomes a law, so that it is refused as one."""
    return check_law("a factor", factor) if stands_for_law(factor) else factor


def project(law: Law, matrix: Any) -> Law:
    """`matrix @ law`."""
    return gather_terms(Linear(law, matrix))


def project_right(law: Law, matrix: Any) -> Law:
    """`law @ matrix`."""
    return project(law, real("matrix", matrix, (1, 2)).T)


OPERATORS.update({
    "law + x": add, "law - x": subtract, "x - law": subtract_from, "law * x": multiply, "law / x": divide,
    "x @ law": project, "law @ x": project_right,
})  # fmt: skip
