"""Printing numbers that a float cannot hold."""

import math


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
