"""Progress bars."""

import sys
import warnings
from typing import Any

from jaxis._errors import JaxisError

_DELAY = 2  # seconds before a bar that was not asked for appears


def read_progress(progress: Any) -> bool | None:
    if progress is not None and not isinstance(progress, bool):
        raise JaxisError(f"progress must be True, False or None for automatic; got {progress!r:.80}.")
    return progress


def progress_bar(progress: bool | None, **options: Any) -> Any:
    """By default it shows only in a terminal or a notebook."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    shown = watched if progress is None else progress
    return tqdm(leave=bool(progress), delay=0 if progress else _DELAY, disable=not shown, **options)
