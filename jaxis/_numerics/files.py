"""Versioned JSON files that are written whole or not at all."""

import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Any

from jaxis._errors import JaxisError


def write_atomically(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise JaxisError(f"Cannot write {path}: {error.strerror}. Free some space or choose another place.") from None
    finally:
        if draft.exists():
            draft.unlink()


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_document(path: Path, kind: str, version: int, content: Any) -> None:
    document = {"format": f"jaxis {kind}", "version": version, "sha256": _checksum(content), "content": content}
    write_atomically(path, json.dumps(document, allow_nan=False).encode())


def read_document(path: Path, kind: str, version: int) -> Any:
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise JaxisError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError:
        document = None
    if isinstance(document, dict) and document.get("format") == f"jaxis {kind}":
        if isinstance(written := document.get("version"), int) and written > version:
            raise JaxisError(f"{path} has format version {written}, newer than this jaxis reads ({version}); upgrade jaxis.")
        if written == version and document.get("sha256") == _checksum(document.get("content")):
            return document["content"]
    raise JaxisError(f"{path} is damaged, or is not a jaxis {kind}; restore it, or move it away to start again.")


def to_plain(value: Any) -> Any:
    """Nested lists and dictionaries for strict JSON, with the infinities as the strings "inf" and "-inf"."""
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
