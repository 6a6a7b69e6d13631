"""What `+`, `-`, `*`, `/` and `@` make of a law."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxis._laws.arithmetic import Affine, Linear, Sum, read_operand
from jaxis._laws.base import OPERATORS, Law, Model
from jaxis._laws.checks import check_law, stands_for_law
from jaxis._laws.labels import columns, labelled, matched, rows
from jaxis._laws.sums import gather_terms
from jaxis._numerics.arguments import real
from jaxis._numerics.pytree import Array


def _read_term(other: Any) -> Law | Array:
    return check_law("a term of a sum", other) if isinstance(other, Model) else read_operand(other)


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
    return _affine(law, read_operand(factor), 0.0)


def divide(law: Law, divisor: Any) -> Law:
    with np.errstate(divide="ignore"):
        return multiply(law, 1 / read_operand(divisor))


def project(law: Law, matrix: Any) -> Law:
    """`matrix @ law`."""
    result = gather_terms(Linear(law, matrix))
    is_frame = columns(matrix) is not None
    matched({"the weights": columns(matrix) if is_frame else rows(matrix), "the law": rows(law)})
    return labelled(result, rows(matrix) if is_frame else None)


def project_right(law: Law, matrix: Any) -> Law:
    """`law @ matrix`."""
    return project(law, matrix.T if hasattr(matrix, "iloc") else real("matrix", matrix, (1, 2)).T)


def _by_coordinate(operator: Callable[[Law, Any], Law]) -> Callable[[Law, Any], Law]:
    """`operator`, which pairs each coordinate with an entry, with an eye on their labels."""

    def call(law: Law, other: Any) -> Law:
        other = check_law("an operand", other) if stands_for_law(other) else other
        is_one_row = columns(other) is not None and len(other) == 1
        labels = {"the law": rows(law), "what it is combined with": columns(other) if is_one_row else rows(other)}
        return labelled(operator(law, other), matched(labels))

    return call


_BY_COORDINATE = {"law + x": add, "law - x": subtract, "x - law": subtract_from, "law * x": multiply, "law / x": divide}
OPERATORS.update({name: _by_coordinate(operator) for name, operator in _BY_COORDINATE.items()})
OPERATORS.update({"x @ law": project, "law @ x": project_right})
