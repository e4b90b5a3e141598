"""Numbers and users' text as people should see them."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

_MISSING = "\N{EN DASH}"
# Also the marks that reverse text, and the bytes of a file name that is not Unicode.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_ACRONYMS = re.compile(r"\b(aic|aids|art|bic|cd4|ecdc|hiv|prcc)\b")
# Names of columns whose numbers `aligned` writes in a special way.
_TIMES = re.compile(r"(?<!per_)(?<![a-z])(year|time|date|start|end|period|cohort|from|to)(?![a-z])")
_LABELS = re.compile(r"^(draw|seed|subject|row|group)$")
_SCORES = re.compile(r"(^|_)(aicc?|bic|deviance|log_likelihood)$")
# Times whose median lies between these are calendar years.
_EARLIEST_YEAR, _LATEST_YEAR = 1800, 2300


def printable(text: str) -> str:
    """The text with control characters, which could steer a terminal, written out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def spoken(name: str) -> str:
    """The name of a table or a column in words: "aids_cases" reads as "AIDS cases"."""
    words = re.sub(r"\bprep\b", "PrEP", cell(name).replace("_", " "))
    return _ACRONYMS.sub(lambda match: match[0].upper(), words)


def titled(name: str) -> str:
    """A name in words, as a heading: "hiv_deaths" reads as "HIV deaths"."""
    words = spoken(name)
    return words[:1].upper() + words[1:]


def plural(noun: str, count: float) -> str:
    """The noun as it follows this count: "case" or "cases"."""
    return noun if count == 1 else f"{noun}s"


def holds_at(reference: Mapping[str, Any]) -> str:
    """A further sentence on the covariate values at which results hold, if there are any."""
    values = [
        f"{name} = {value if isinstance(value, str) else number(value)}"
        for name, value in reference.items()
    ]
    return f" This holds at {', '.join(values)}." if values else ""


def number(value: float, digits: int = 4) -> str:
    """A number to `digits` significant digits, but never rounded beyond the units."""
    if math.isnan(value):
        return _MISSING
    if math.isinf(value):
        return "unbounded"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def rounded(value: float, digits: int = 3) -> str:
    """A number for a sentence: 734,512 reads as 735,000."""
    return number(float(f"{value:.{digits}g}"), digits)


def with_limits(value: float, lower: float, upper: float, level: float, unit: str = "") -> str:
    """For example "9.8 years (95% interval 8.1 to 12.3)". A narrow interval gets more digits."""
    digits = next((n for n in (3, 4, 5) if rounded(lower, n) != rounded(upper, n)), 3)
    suffix = "%" if unit == "%" else f" {unit}"
    text = f"{rounded(value, digits)}{suffix}".strip()
    if math.isnan(lower) and math.isnan(upper):
        return text

    def limit_text(limit: float) -> str:
        if math.isnan(limit):
            return "undefined"
        if unit == "%" and math.isfinite(limit):
            return f"{rounded(limit, digits)}%"
        return rounded(limit, digits)

    return f"{text} ({100 * level:g}% interval {limit_text(lower)} to {limit_text(upper)})"


def cell(value: Any) -> str:
    """A setting or a label, with nothing rounded away that a user might have typed."""
    if getattr(value, "ndim", 0):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return _MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.8g}" if math.isfinite(value) else number(value)
    if isinstance(value, list | tuple):
        return ", ".join(map(_nested, value))
    if isinstance(value, dict):
        entries = {key: _nested(item) for key, item in value.items() if item is not None}
        return "; ".join(f"{cell(key)} = {text}" for key, text in entries.items() if text != "()")
    return printable(str(value)).replace("\n", " ").replace("\t", " ")


def aligned(values: Sequence[float], name: str) -> list[str]:
    """Numbers that are read together, with the same decimals as far as their sizes allow.

    `name` tells calendar times and labels, which are written in full, and scores, of which only
    differences matter.
    """
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    is_calendar = (
        _TIMES.search(name) and sizes and _EARLIEST_YEAR < statistics.median(sizes) < _LATEST_YEAR
    )
    if is_calendar or _LABELS.search(name):
        return [cell(round(float(value), 2 if is_calendar else 8)) for value in values]
    if _SCORES.search(name):
        return [f"{value:,.2f}" if abs(value) < 1e12 else number(value) for value in values]
    # The column's decimals give its median three significant digits.
    has_fractions = any(size % 1 for size in sizes)
    column_decimals = _decimals(statistics.median_high(sizes), 3) if has_fractions else 0

    def written(value: float) -> str:
        if not 1e-4 <= abs(value) < 1e12:
            return number(value + 0.0, 2)  # Adding 0.0 turns -0.0 into 0.0.
        # Whatever the column's decimals, a value keeps two to five significant digits.
        fewest = _decimals(value, 2) if value % 1 else 0
        decimals = min(max(column_decimals, fewest), _decimals(value, 5))
        return f"{value:,.{decimals}f}"

    return [written(value) for value in values]


def _decimals(value: float, digits: int) -> int:
    """The decimal places that show this many significant digits."""
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0)


def _nested(value: Any) -> str:
    return f"({cell(value)})" if isinstance(value, list | tuple | dict) else cell(value)
