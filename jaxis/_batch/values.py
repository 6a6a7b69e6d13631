"""Reading values from a command line as people type them."""

import ast
import decimal
import re
from collections.abc import Sequence
from typing import Any

from jaxis._errors import JaxisError

_WORDS = {"true": True, "false": False, "none": None, "null": None}
# Text in quotes, or one character. Quotes count only around a whole value, so those of Lloyd's and 5" are plain text.
_TOKEN = re.compile(r"""(?<![^\s,=:(\[{])[rb]?(["'])(?:\\\1|(?!\1).)*\1(?=\s*(?:[,:)\]}]|$))|.""", re.DOTALL)


def rejoin(arguments: Sequence[str]) -> list[str]:
    """Undoes the shell's split of `c=40, 50, 60` at its spaces."""
    joined: list[str] = []
    for argument in arguments:
        if joined and joined[-1].endswith(",") and not argument.startswith("--"):
            joined[-1] += argument
        else:
            joined.append(argument)
    return joined


def value(text: str) -> Any:
    """A number, a truth value, None, a Python literal, or else the text. 1e6 and 1_000 are integers; 1.0 is not."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        exact = decimal.Decimal(text)
        is_whole = exact.is_finite() and abs(exact) < 2**64 and exact == exact.to_integral_value()
        return int(exact) if is_whole and ("." not in text or "e" in text.lower()) else float(exact)
    except (ArithmeticError, ValueError):
        pass
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, ArithmeticError, RecursionError, MemoryError):
        return text


def number(option: str, text: str | None) -> Any:
    """Also with commas between thousands, and as a percentage."""
    if text is None:
        return None
    plain = re.sub(r"[, ]", "", text) if re.fullmatch(r"\s*[1-9]\d{0,2}((, ?| )\d{3})+\s*", text) else text.strip()
    read = value(plain.removesuffix("%"))
    if isinstance(read, bool) or not isinstance(read, int | float) or (isinstance(read, int) and abs(read) > 2**64):
        raise JaxisError(f"{option} must be a number, such as 0.01, 1e6 or 1_000; got {text!r}.")
    return read / 100 if plain.endswith("%") else read


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in (match[0] for match in _TOKEN.finditer(text)):
        depth = max(depth + (token in ("(", "[", "{")) - (token in (")", "]", "}")), 0)
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part for part in parts if part.strip()]


def _check_no_thousands(option: str, name: str, parts: list[str]) -> None:
    """Refuses commas that were meant to part thousands: those of 1,000, and in a sweep those of 1,500,2,500."""
    text = ",".join(part.strip() for part in parts)
    opens_with_zero = re.search(r"(^|,)[-+]?\d{1,3},0\d\d(\.\d*)?($|,)", text)
    alternates = option == "--sweep" and re.fullmatch(r"\d{1,2},\d{3}(,\d{1,2},\d{3})+", text)
    if opens_with_zero or alternates:
        raise JaxisError(
            f"{option} {name}={text:.60} seems to have commas between thousands, but a comma parts values here; "
            "write 1000 or 1_000. If the values are meant as they stand, drop leading zeros and put them in order."
        )


def assignments(option: str, texts: Sequence[str]) -> dict[str, list[Any]]:
    """The values given to each name by arguments such as `c=40,50` and `c=70,n0=10`."""
    found: dict[str, list[str]] = {}
    for text in texts:
        values = None
        for part in _split(text) or [""]:
            name, equals, rest = part.partition("=")
            if equals and (name := name.strip()).isidentifier() and rest.strip():
                if name in found:
                    raise JaxisError(f"{option} gives {name} twice; give it once.")
                values = found[name] = [rest]
            elif values is None:
                raise JaxisError(f"{option} takes NAME=VALUE, such as c=70; got {text!r}.")
            else:
                values.append(part)
    for name, parts in found.items():
        _check_no_thousands(option, name, parts)
    return {name: [value(part) for part in parts] for name, parts in found.items()}


def shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(\d{1,18})\s*/\s*(\d{1,18})\s*", text)) or int(match[1]) >= int(match[2]):
        raise JaxisError(f"--shard takes I/N with I from 0 to N - 1, such as 0/8; got {text!r}.")
    return int(match[1]), int(match[2])
