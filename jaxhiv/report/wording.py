"""Numbers and users' text as people should see them."""

import math
import numbers
import re
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_CALENDAR_COLUMNS = re.compile(r"(^|_)(year|start|end|period|draw|seed|cohort)$")


def printable(text: str) -> str:
    """The text with control characters, which could steer a terminal, written out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def number(value: float, digits: int = 4) -> str:
    """A number to `digits` significant digits, but never rounded beyond the units."""
    if math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "unbounded"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def rounded(value: float, digits: int = 3) -> str:
    """A number for a sentence: 734,512 reads as 735,000."""
    return number(float(f"{value:.{digits}g}"), digits)


def with_limits(value: float, lower: float, upper: float, level: float, unit: str = "") -> str:
    """For example "9.8 years (95% interval 8.1 to 12.3)"."""
    text = f"{rounded(value)} {unit}".strip()
    if math.isnan(lower) and math.isnan(upper):
        return text
    return f"{text} ({100 * level:g}% interval {rounded(lower)} to {rounded(upper)})"


def cell(value: Any, column: str = "") -> str:
    """One cell of a table. Calendar times get no thousands separator."""
    if value is None:
        return "\N{EN DASH}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real):
        if _CALENDAR_COLUMNS.search(column) and math.isfinite(value):
            return f"{float(value):.10g}" if float(value) % 1 == 0 else f"{float(value):.6g}"
        return number(float(value))
    if isinstance(value, list | tuple):
        return ", ".join(cell(item, column) for item in value)
    if isinstance(value, dict):
        return "; ".join(f"{key} = {cell(item, key)}" for key, item in value.items())
    return printable(str(value))
