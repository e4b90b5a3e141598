"""Units of time."""

from typing import Any

from jaxhiv.errors import InputError, suggestion

UNITS = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "quarters": 91.3125, "years": 365.25}


def unit_factor(source: str, target: str) -> float:
    """What to multiply a time by to take it from one unit to another."""
    return UNITS[unit_name(source)] / UNITS[unit_name(target)]


def unit_name(name: Any) -> str:
    """The key of `UNITS` that a user's spelling stands for."""
    word = str(name).strip().lower()
    for spelling in (word, word + "s"):
        if spelling in UNITS:
            return spelling
    raise InputError(f"'{name}' is not a unit of time. {suggestion(word, UNITS)}")
