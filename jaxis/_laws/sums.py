"""Long sums of laws.

A sum built from `Sum`, `Affine` and `Linear` is shift + Σ weights @ law over its terms. Terms of one kind join into
a single weights @ (vector law), so the size of the result grows with the number of kinds, not of terms.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxis._laws.arithmetic import Affine, Linear, Sum
from jaxis._laws.base import Law, Model
from jaxis._laws.independent import Independent
from jaxis._laws.stack import JOIN_FROM, join, kind
from jaxis._numerics.arguments import is_traced
from jaxis._numerics.pytree import Array

# As weights, a plain vector term is an identity matrix, which is worth its zeros only for a short vector.
_WIDEST_PLAIN, _WIDEST = 8, 256
_DEEPEST = 16  # a sum of more terms is rebuilt as a balanced tree, which keeps recursion shallow


class _Term(NamedTuple):
    weights: Array  # a row for each coordinate of the sum, and a column for each of the law's
    law: Law


def gather_terms(law: Law) -> Law:
    """The same law with its like terms joined; `law` itself if it has few."""
    size = math.prod(law.shape)
    if law._names() is not None:  # weights would lose them
        return _balanced(_addends(law))
    if size <= _WIDEST_PLAIN:
        return _gathered(law)
    addends = _addends(law)
    weighted = [addend for addend in addends if size <= _WIDEST and _is_weighted(addend)]
    plain = [addend for addend in addends if size > _WIDEST or not _is_weighted(addend)]
    if not plain:
        return _gathered(law)
    if len(weighted) < 2 and len(plain) <= _DEEPEST:
        return law
    return _balanced([*plain, _gathered(_balanced(weighted))] if weighted else plain)


def _is_weighted(law: Model) -> bool:
    """Whether every term of a vector law already has a weight for each coordinate."""
    if isinstance(law, Affine | Sum):
        return all(map(_is_weighted, law._children()))
    return isinstance(law, Linear) or not law.shape


def _gathered(law: Law) -> Law:
    terms, shift = _expand(law, np.eye(math.prod(law.shape)))
    groups: dict[Hashable, list[_Term]] = {}
    for position, term in enumerate(terms):
        groups.setdefault(kind(term.law) or position, []).append(term)
    gathered = [term for group in groups.values() for term in _joined(group)]
    if len(gathered) == len(terms) <= _DEEPEST:
        return law
    total = _balanced([_as_law(term, law.shape) for term in gathered])
    return Affine(total, 1.0, shift.reshape(law.shape)) if is_traced(shift) or shift.any() else total


def _addends(law: Law) -> list[Law]:
    return [*_addends(law.left), *_addends(law.right)] if isinstance(law, Sum) else [law]


def _product(weights: Array, matrix: Array) -> Array:
    return jnp.dot(weights, matrix, precision="highest") if is_traced(weights, matrix) else weights @ matrix


def _expand(law: Law, weights: Array) -> tuple[list[_Term], Array]:
    """The terms and the shift of weights @ law."""
    if isinstance(law, Linear):
        return _expand(law.law, _product(weights, law.matrix.reshape(weights.shape[1], -1)))
    if isinstance(law, Affine):
        scaled = weights * law.factor
        terms, shift = _expand(law.law, scaled if law.law.shape else scaled.sum(1, keepdims=True))
        return terms, shift + (weights * law.shift).sum(1)
    if isinstance(law, Sum):
        pieces = [_expand(law.left, weights), _expand(law.right, weights)]
    elif isinstance(law, Independent):
        ends = np.cumsum([0, *(math.prod(part.shape) for part in law.laws)])
        pieces = [_expand(part, weights[:, ends[k] : ends[k + 1]]) for k, part in enumerate(law.laws)]
    else:
        return [_Term(weights, law)], np.zeros(len(weights))
    return [term for terms, _ in pieces for term in terms], sum(shift for _, shift in pieces)


def _joined(group: list[_Term]) -> list[_Term]:
    weights = [term.weights for term in group]
    if len(group) == 1 or sum(part.shape[1] for part in weights) < JOIN_FROM:
        return group
    return [_Term((jnp if is_traced(weights) else np).hstack(weights), join([term.law for term in group]))]


def _as_law(term: _Term, shape: tuple[int, ...]) -> Law:
    weights = term.weights.reshape(shape + term.law.shape)
    return Linear(term.law, weights) if term.law.shape else Affine(term.law, weights, 0.0)


def _balanced(laws: list[Law]) -> Law:
    half = len(laws) // 2
    return Sum(_balanced(laws[:half]), _balanced(laws[half:])) if half else laws[0]
