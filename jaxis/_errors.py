"""The exception and the warning that jaxis raises."""

import inspect
import warnings
from collections.abc import Iterable


class JaxisError(ValueError):
    """Bad input, or a problem that cannot be solved as stated. The message names the cause and the remedy."""


class JaxisWarning(UserWarning):
    """A reason to distrust an estimate or its error bar. The same sentence is in `Estimate.warnings`."""


def warn(sentences: Iterable[str]) -> None:
    """Issues each as a `JaxisWarning` from the line that called into jaxis."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxis":
        frame = frame.f_back
        level += 1
    for sentence in sentences:
        warnings.warn(sentence, JaxisWarning, stacklevel=level)
