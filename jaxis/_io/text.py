"""Showing results: tables for a terminal and a notebook, and numbers that a float cannot hold."""

import html
import math
from typing import Any

import jax
import numpy as np


def html_table(cells: list[tuple[str, str]]) -> str:
    row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    return "<table>" + "".join(row.format(html.escape(name), html.escape(value)) for name, value in cells) + "</table>"


class Tabular:
    """Shows as named rows, followed by its `warnings` if it has any."""

    def _rows(self) -> dict[str, str]:
        raise NotImplementedError

    def _notes(self) -> list[tuple[str, str]]:
        return [("warning", sentence) for sentence in getattr(self, "warnings", ())]

    def _cells(self) -> list[tuple[str, str]]:
        return [*self._rows().items(), *self._notes()]

    def __str__(self) -> str:
        width = 2 + max(len(name) for name, _ in self._cells())
        return "\n".join(f"{name:<{width}}{value}" for name, value in self._cells())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return html_table(self._cells())


def from_log(log_value: float, digits: int) -> str:
    """exp(log_value) to `digits` significant digits, such as 1.3e-2174."""
    if not math.isfinite(log_value):
        return "0" if log_value < 0 else "inf"
    if -7 < log_value < 9:
        return f"{math.exp(log_value):#.{digits}g}".rstrip(".").replace(".e", "e")
    exponent = math.floor(log_value / math.log(10))
    mantissa = round(math.exp(log_value - exponent * math.log(10)), digits - 1)
    if mantissa >= 10:
        mantissa, exponent = mantissa / 10, exponent + 1
    return f"{mantissa:.{digits - 1}f}e{exponent:+03d}"


def digits_for(rel_error: float) -> int:
    """Enough significant digits to show two of the error."""
    return min(max(2 - math.floor(math.log10(rel_error)), 2), 12) if 0 < rel_error < math.inf else 2


def show(state: Any, digits: int = 8) -> str:
    """What an event sees of one path, on one line."""
    text = lambda leaf: np.array2string(np.asarray(leaf), precision=digits, threshold=12, separator=", ")
    return " ".join(str(jax.tree.map(text, state)).replace("'", "").replace("\\n", " ").split())
