"""What a single cell looks like, for telling data from headers, totals and notes."""

import re
from collections.abc import Sequence

from jaxhiv.io.tables.cells import ABSENT, BLANK, SUPPRESSED
from jaxhiv.io.tables.dates import is_date

TOTAL = (
    r"(?i)^((grand |sub-?|column |row )?(totals?|totaal|totale|totalt)|sum|summe|gesamt|insgesamt"
    r"|all years)($|[^a-z])"
)
_NUMBER = re.compile(r"[<>=+\u2212'-]?\s?[.,]?\d[\d\s.,'\u2019]*([eE][+-]?\d+)?[*%]?|-?inf", re.I)
_NO_VALUE = re.compile(f"{BLANK}|{ABSENT}|{SUPPRESSED}".replace("(?i)", ""), re.I)
_UNITS = re.compile(
    r"[(\[].*[)\]]|units?:?|%|#|persons|people|(in )?(year|month|week|day)s|y{4}.*|[dm]{2}\W.*",
    re.I,
)


def is_value(text: str) -> bool:
    """Whether the text is a number or a date."""
    return len(text) < 100 and (bool(_NUMBER.fullmatch(text)) or is_date(text))


def is_no_value(text: str) -> bool:
    """Whether the text says, in so many words, that a value is missing."""
    return 0 < len(text) < 30 and bool(_NO_VALUE.match(text))


def holds_values(column: Sequence[str]) -> bool:
    """Whether these cells are from a column of numbers or dates, perhaps with slips in it."""
    values = sum(map(is_value, column))
    stated = sum(bool(cell) and not is_no_value(cell) for cell in column)
    return values > 0 and 3 * values >= stated


def is_total(text: str) -> bool:
    return bool(re.match(TOTAL, text))


def is_units_row(row: list[str]) -> bool:
    """Whether the row gives units, with perhaps a dash for the columns that have none."""
    units = [cell for cell in row if cell not in ("", "-")]
    return all(map(_UNITS.fullmatch, units)) and (bool(units) or not row[0])


def is_rule(row: list[str]) -> bool:
    """Whether the row is a line of dashes, as under the header of a printed table."""
    return all(re.fullmatch(r":?[-=_+]{3,}:?", cell) for cell in row if cell)
