"""Versioned JSON files that are written whole or not at all."""

import contextlib
import errno
import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxis._errors import JaxisError


def _draft_for(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Check the path"
        raise JaxisError(f"Cannot write {path}: {error.strerror}. {remedy}, or choose another place.") from None


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def check_writable(path: Path) -> None:
    """Raises now what `write_atomically` would raise later, and changes nothing."""
    with _writing(path):
        if path.is_dir() or (path.exists() and not os.access(path, os.W_OK)):
            code = errno.EISDIR if path.is_dir() else errno.EACCES
            raise OSError(code, os.strerror(code))
        if not _is_stream(path):
            (draft := _draft_for(path.resolve())).touch(exist_ok=False)
            draft.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    """A link is followed and a file keeps its permissions; a pipe or a device is written to, never replaced."""
    with _writing(path):
        if _is_stream(path):
            path.write_bytes(data)
            return
        draft = _draft_for(target := path.resolve())
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_document(path: Path, kind: str, version: int, content: Any) -> None:
    document = {"format": f"jaxis {kind}", "version": version, "sha256": _checksum(content), "content": content}
    write_atomically(path, json.dumps(document, allow_nan=False).encode())


def read_document(path: Path, kind: str, version: int) -> Any:
    """The content of a file of this format version, or of an earlier one."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise JaxisError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError):
        document = None
    if isinstance(document, dict) and document.get("format") == f"jaxis {kind}":
        if isinstance(written := document.get("version"), int) and written > version:
            raise JaxisError(
                f"{path} has format version {written}, newer than this jaxis reads ({version}); upgrade jaxis."
            )
        with decoding(path, kind):
            if written in range(1, version + 1) and document["sha256"] == _checksum(document["content"]):
                return document["content"]
    raise _damaged(path, kind)


def _damaged(path: Path, kind: str, cause: str = "") -> JaxisError:
    return JaxisError(
        f"{path} is damaged, or is not a jaxis {kind}{cause}; restore it, or move it away to start again."
    )


@contextlib.contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Reports any failure to make sense of a document's content as damage to its file."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = str(error) if isinstance(error, JaxisError) else f"{type(error).__name__}: {error}"
        raise _damaged(path, kind, f" ({cause.rstrip('.'):.200})") from None


def to_plain(value: Any) -> Any:
    """Nested lists and dictionaries for strict JSON, with the infinities as the strings "inf" and "-inf"."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and np.isfinite(value).all():
        return value.tolist()  # a mixture may hold millions of numbers
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: to_plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return str(value) if isinstance(value, float) and abs(value) == float("inf") else value


def from_plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: from_plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value
