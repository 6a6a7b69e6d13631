"""Proposals as plain data, and in files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxis._errors import JaxisError
from jaxis._io.files import decoding, from_plain, read_document, to_plain, write_document
from jaxis._proposals.base import Proposal
from jaxis._proposals.continuous import ContinuousMixture
from jaxis._proposals.doob import DoobTilts
from jaxis._proposals.dynamic import DynamicTilting
from jaxis._proposals.finite import FiniteMixture
from jaxis._proposals.gaussian import GaussianMixture
from jaxis._proposals.in_time import SplittingInTime
from jaxis._proposals.learned import LearnedTilts
from jaxis._proposals.scores import ScoreMixture, SplittingInScores

# The names here and the fields of these classes are the file format.
_VERSION = 1
_KINDS: dict[str, type[Proposal]] = {
    "finite": FiniteMixture, "conjugate": GaussianMixture, "continuous": ContinuousMixture, "dynamic": DynamicTilting,
    "learned": LearnedTilts, "scores": ScoreMixture, "splitting in scores": SplittingInScores,
    "splitting in time": SplittingInTime, "table": DoobTilts,
}  # fmt: skip
# The fields, of any kind, that have a row for each component of a mixture.
_BY_COMPONENT = ("log_weights", "centres", "factors", "cells", "normals", "levels", "multiples", "lowest", "gaps")


def _by_name(value: Any) -> Any:
    return value._asdict() if hasattr(value, "_asdict") else value


def encode(proposal: Proposal) -> dict[str, Any]:
    for kind, cls in _KINDS.items():
        if type(proposal) is cls:
            return {"kind": kind, "fields": to_plain({name: _by_name(value) for name, value in vars(proposal).items()})}
    raise JaxisError(f"proposal must be the result of a function in jaxis.proposals; got {proposal!r:.80}.")


def _numbers(name: str, value: Any) -> Any:
    """A number, an array, or a dictionary of them."""
    if isinstance(value, dict):
        return {key: _numbers(name, item) for key, item in value.items()}
    array = np.array(value)
    if array.dtype.kind not in "fiu" or np.isnan(array).any():
        raise JaxisError(f"its field {name} must hold numbers")
    return array if isinstance(value, list) else value


def decode(data: dict[str, Any]) -> Proposal:
    """For use within `decoding`, which reports what is wrong with `data`."""
    if data["kind"] not in _KINDS:
        raise JaxisError(f"it holds a proposal of the unknown kind {data['kind']!r:.40}, which a later jaxis may read")
    fields = {name: _numbers(name, value) for name, value in from_plain(data["fields"]).items()}
    if len({len(fields[name]) for name in _BY_COMPONENT if name in fields}) > 1:
        raise JaxisError("its fields differ in length")
    proposal = _KINDS[data["kind"]](**fields)
    if len(proposal.shape) > 1 or not proposal._describe():
        raise JaxisError("its fields have the wrong shapes")
    return proposal


def save(proposal: Proposal, path: str | os.PathLike[str]) -> None:
    """Writes any proposal to a versioned JSON file, to the last bit. The file is replaced whole or not at all."""
    if not isinstance(path, str | os.PathLike):
        raise JaxisError(f"path must name a file, as in save(proposal, 'proposal.json'); got {path!r:.80}.")
    write_document(Path(path), "proposal", _VERSION, encode(proposal))


def load(path: str | os.PathLike[str]) -> Proposal:
    """Reads a proposal that `save` wrote. Nothing in the file is executed."""
    if not isinstance(path, str | os.PathLike):
        raise JaxisError(f"path must name a file, as in load('proposal.json'); got {path!r:.80}.")
    content = read_document(Path(path), "proposal", _VERSION)
    with decoding(Path(path), "proposal"):
        return decode(content)
