"""Matplotlib, which is optional and so is imported on first use."""

from typing import Any

from jaxis._errors import JaxisError

MAIN, EVENT, MUTED = "tab:blue", "tab:orange", "0.55"


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise JaxisError("Plots need matplotlib, the extra `plot`; run `pip install matplotlib`.") from None
    return matplotlib.pyplot


def literal(text: str) -> str:
    """So that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def axes_or_new(ax: Any) -> Any:
    if ax is None:
        return pyplot().subplots(figsize=(6, 3.8), layout="constrained")[1]
    if not isinstance(ax, pyplot().Axes):
        raise JaxisError(f"ax must be matplotlib axes, or None for new ones; got {ax!r:.80}.")
    return ax
