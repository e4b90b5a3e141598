"""The forms that an option's value takes on the command line and in a TOML file."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxhiv.errors import InputError


def _unchanged(value: Any, usage: "Usage") -> Any:
    return value


class Usage(NamedTuple):
    """How an option is typed, for messages: its flag, and the pattern of its value."""

    flag: str
    metavar: str


class Form(NamedTuple):
    """`typed` is what the command line gives, which `parse` turns into the keyword's value.

    `toml` is the type that a TOML file may give. Text there that `may_name_file` is looked for
    beside that file.
    """

    typed: Any
    toml: Any
    metavar: str
    parse: Callable[[Any, Usage], Any] = _unchanged
    may_name_file: bool = False


def _numbers(text: str, usage: Usage) -> list[float]:
    try:
        return [float(word) for word in text.split(",") if word.strip()]
    except ValueError:
        raise InputError(
            f"{usage.flag} '{text}' is not understood. Write numbers as 1,2.5,4."
        ) from None


def _number_or_word(text: str, usage: Usage) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _year_range(text: str, usage: Usage) -> list[int]:
    if not (years := re.fullmatch(r"(\d{4})\s*[-:,]\s*(\d{4})", text)):
        raise InputError(f"{usage.flag} is '{text}'. Write it as 2024-2030.")
    return [int(year) for year in years.groups()]


def _quantity_names(texts: list[str], usage: Usage) -> list[str] | None:
    # A comma inside brackets belongs to an element's name.
    names = re.split(r",(?![^\[]*\])", ",".join(texts))
    return [name.strip() for name in names if name.strip()] or None


def _values_by_name(texts: list[str], usage: Usage) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise InputError(
                f"{usage.flag} '{text}' is not understood. Write {usage.flag} {usage.metavar}."
            )
        values.setdefault(name.strip(), []).append(value.strip())
    return values


def _last_value_by_name(texts: list[str], usage: Usage) -> dict[str, str]:
    return {name: values[-1] for name, values in _values_by_name(texts, usage).items()}


def _header_by_name(texts: list[str], usage: Usage) -> dict[str, str]:
    for name, headers in _values_by_name(texts, usage).items():
        if len(set(headers)) > 1:
            raise InputError(f"{usage.flag} {name}=... is given twice. Give one header for it.")
    return _last_value_by_name(texts, usage)


def _duration_by_year(texts: list[str], usage: Usage) -> dict[str, str]:
    durations: dict[str, str] = {}
    for text in texts:
        year, equals, duration = text.partition("=")
        if not equals or ":" in year or year in durations:
            raise InputError(
                f"{usage.flag} '{text}' is not understood. Give each year once, as in "
                f"{usage.flag} 1996=weibull:shape=2.5,scale=20."
            )
        durations[year] = duration
    return durations


_Table = dict[str, Any]

FLAG = Form(bool, bool, "")
WHOLE = Form(int, int, "N")
NUMBER = Form(float, float, "X")
TEXT = Form(str, str, "NAME")
LABEL = Form(str, str | int, "NAME")
# These stay text for their readers, since the time "1985" is a span and 1985 is a point.
NUMBER_OR_TEXT = Form(str, float | str, "X")
NUMBER_OR_WORD = Form(str, float | str, "X", _number_or_word)
NUMBERS = Form(str, list[float], "X,Y", _numbers)
YEAR_RANGE = Form(str, list[int], "FROM-TO", _year_range)
# Text with commas, which its reader splits.
LIST_TEXT = Form(str, str | int | list[Any], "A,B")

FILE = Form(Path, str | _Table, "FILE", may_name_file=True)
DURATION = Form(str, str | _Table, "DURATION", may_name_file=True)

REPEATED_FILES = Form(list[Path], str | _Table | list[Any], "FILE", may_name_file=True)
REPEATED_NUMBERS = Form(list[float], float | list[float], "X")
REPEATED_LABELS = Form(list[str], str | int | list[str | int], "NAME")
QUANTITY_NAMES = Form(list[str], str | list[str], "A,B", _quantity_names)
VALUES_BY_NAME = Form(list[str], _Table, "NAME=VALUE", _values_by_name)
VALUE_BY_NAME = Form(list[str], _Table, "NAME=VALUE", _last_value_by_name)
HEADER_BY_NAME = Form(list[str], dict[str, str], "NAME=HEADER", _header_by_name)
DURATION_BY_YEAR = Form(list[str], _Table, "YEAR=DURATION", _duration_by_year)
