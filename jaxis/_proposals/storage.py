"""Proposals as plain data, and in files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxis._errors import JaxisError
from jaxis._io.files import from_plain, read_document, to_plain, write_document
from jaxis._proposals.base import Proposal
from jaxis._proposals.continuous import ContinuousMixture
from jaxis._proposals.dynamic import DynamicTilting
from jaxis._proposals.finite import FiniteMixture
from jaxis._proposals.gaussian import GaussianMixture

# The names here and the fields of these classes are the file format.
_VERSION = 1
_KINDS: dict[str, type[Proposal]] = {
    "finite": FiniteMixture, "conjugate": GaussianMixture, "continuous": ContinuousMixture, "dynamic": DynamicTilting,
}  # fmt: skip


def encode(proposal: Proposal) -> dict[str, Any]:
    for kind, cls in _KINDS.items():
        if type(proposal) is cls:
            return {"kind": kind, "fields": to_plain(vars(proposal))}
    raise JaxisError(f"proposal must be the result of a function in jaxis.proposals; got {proposal!r:.80}.")


def decode(data: dict[str, Any]) -> Proposal:
    fields = from_plain(data["fields"])
    return _KINDS[data["kind"]](**{name: np.array(x) if isinstance(x, list) else x for name, x in fields.items()})


def save(proposal: Proposal, path: str | os.PathLike[str]) -> None:
    """Writes any proposal to a versioned JSON file, to the last bit. The file is replaced whole or not at all."""
    if not isinstance(path, str | os.PathLike):
        raise JaxisError(f"path must name a file, as in save(proposal, 'proposal.json'); got {path!r:.80}.")
    write_document(Path(path), "proposal", _VERSION, encode(proposal))


def load(path: str | os.PathLike[str]) -> Proposal:
    """Reads a proposal that `save` wrote. Nothing in the file is executed."""
    return decode(read_document(Path(path), "proposal", _VERSION))
