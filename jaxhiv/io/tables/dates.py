"""Dates, months, quarters and years from text, as spans of decimal years."""

import calendar
import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np
import pyarrow.compute as pc

from jaxhiv.errors import InputError
from jaxhiv.io.tables.cells import CellError, Cells, Mask, Rows, Values, text_cells, to_numpy
from jaxhiv.io.tables.days import month_days, to_days
from jaxhiv.io.tables.headers import key

DateOrder = Literal["day-first", "month-first"]
Edge = Literal["start", "middle", "end"]

# Numbers in this range may be calendar years.
FIRST_YEAR, LAST_YEAR = 1800, 2200


class Kind(IntEnum):
    """What a cell names. From YEARS on, each kind is more precise than the one before."""

    NONE = 0
    NUMBER = 1
    YEARS = 2
    MONTHS = 3
    WEEK = 4
    DAY = 5


@dataclass(frozen=True)
class Spans:
    """The stretch of time that each cell names. A plain number starts and ends at itself.

    A cell with a time of day is `timed`. It starts at that time, and its end is that of its day.
    """

    start: Values
    end: Values
    kind: Rows
    timed: Mask | np.bool_ = np.False_

    def in_days(self) -> "Spans":
        """The same in days since 1970, where a month has its own length and not a twelfth."""
        is_months = self.kind == Kind.MONTHS

        def days(years: Values) -> Values:
            months = np.rint(12 * np.where(is_months, years, 0))
            return np.where(is_months, month_days(months), to_days(years))

        return Spans(days(self.start), days(self.end), self.kind, self.timed)

    def at(self, edge: Edge) -> Values:
        if edge == "middle":
            return np.where(self.kind == Kind.DAY, self.start, (self.start + self.end) / 2)
        return (self.start if edge == "start" else self.end).copy()


_MONTH_NAMES = (
    "january januar januari janvier janv enero ene janeiro gennaio gen",
    "february februar februari fevrier fevr fev febrero fevereiro febbraio",
    "march marz mrz maart mrt mars marzo marco",
    "april avril avr abril abr aprile",
    "may mai mei mayo maio maggio mag",
    "june juni juin junio junho giugno giu",
    "july juli juillet juil julio julho luglio lug",
    "august augustus aout agosto ago",
    "september sept septembre septiembre setembro set settembre",
    "october oktober okt octobre octubre outubro out ottobre ott",
    "november novembre noviembre novembro",
    "december dezember dez decembre diciembre dic dezembro dicembre",
)
MONTHS = {
    word: month
    for month, words in enumerate(_MONTH_NAMES, 1)
    for word in (words[:3], *words.split())
}

_CLOCK = (
    r"(?i)(?:T|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:Z|UTC|[+-][\d:]+)?$"
)
_YEAR, _SHORT_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_DAY, _NAME = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<name>[^\W\d_]{3,10})"
_GAP, _PART = r"[\s,./-]*", r"(?P<part>[qh])(?P<index>[1-4])"
_NOTE = r"(?:\s*[*†‡§¶¹²³]+|\s*[(\[][^\W\d_][^)\]]*[)\]]|\s*\[\d\]|\s*(?:p|prov|prel)[a-z]*\.?)"
_FORMS = [
    re.compile(form, re.I | re.A if "name" not in form else re.I)
    for form in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?{_SHORT_YEAR}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?",
        rf"{_YEAR}(?:[-/]|[ -]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}{_GAP}{_PART}",
        rf"{_PART}{_GAP}{_SHORT_YEAR}",
        rf"(?P<index>[1-4])(?P<part>q){_GAP}{_SHORT_YEAR}",
        rf"{_YEAR}-?w(?P<week>\d\d?)",
        rf"{_NAME}{_GAP}{_SHORT_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_SHORT_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[\s,./-]+{_SHORT_YEAR}",
        rf"{_YEAR}\s*(?:[-\u2013]|to)\s*(?P<last>[12]\d{{3}}|\d\d)",
        _YEAR,
    )
]
_ANNOTATION = re.compile(_NOTE + "{1,2}$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.I)
_CENTURY_PIVOT = 50
_NOTHING = (np.nan, np.nan, Kind.NONE)

# The named groups of the form that a text matches; empty if it is no date.
Fields = dict[str, str]


def parse_dates(
    cells: Cells, order: DateOrder | None, warn: Callable[[str], None], header: str = ""
) -> Spans:
    """The span that each cell names; of kind NONE where it is no date."""
    # Dates repeat, so each is read once; times of day do not, so they are split off first.
    codes, texts = Cells(pc.replace_substring_regex(cells.text, _CLOCK, "")).distinct()
    parsed = [_fields(text) for text in texts.to_pylist()]
    parsed = _with_weeks(parsed, "week" in header.lower())
    readings = [
        [_span(fields, candidate) for fields in parsed] for candidate in _orders(parsed, order)
    ]
    spans = np.array(_settled(readings, parsed, codes, warn), float).reshape(-1, 3)[codes]
    if any(len(fields.get("year", "")) == 2 for fields in parsed):
        warn(f"two-digit years were read as 19{_CENTURY_PIVOT} to 20{_CENTURY_PIVOT - 1}")
    split_years = np.array([_is_split_year(fields) for fields in parsed], bool)
    if split_years.sum() > 1 and split_years[[bool(fields) for fields in parsed]].all():
        raise CellError(
            split_years[codes],
            "this looks like a year that runs across two calendar years",
            "Give the dates on which each period begins and ends, in columns 'start' and 'end'.",
        )
    start, end, kind = spans[:, 0], spans[:, 1], spans[:, 2].astype(int)
    timed = cells.matches(_CLOCK) & (kind == Kind.DAY)
    return Spans(start + (end - start) * _share_of_day(cells, timed), end, kind, timed)


def read_span(text: str | float) -> Spans:
    """The one span that an option names."""
    try:
        number = np.array([float(text)])
        return Spans(number, number, np.array([Kind.NUMBER]))
    except (TypeError, ValueError):
        try:
            spans = parse_dates(text_cells([str(text)]), None, lambda _: None)
        except CellError:
            spans = None
    if spans is None or spans.kind[0] == Kind.NONE:
        raise InputError(f"'{text}' is not a clear time. Write it as 1985.5 or 1985-07-01.")
    return spans


def read_time(text: str | float, *, at: Edge = "start") -> float:
    """A calendar time typed as an option: a number as it is, a date or month in years."""
    return float(read_span(text).at(at)[0])


def order_shown(cells: Cells) -> DateOrder | None:
    """The order of day and month, if some of the dates prove one and none the other."""
    orders: dict[DateOrder, str] = {
        "day-first": r"^(1[3-9]|2\d|3[01])[-/.] ?\d\d?[-/.]",
        "month-first": r"^\d\d?[-/.] ?(1[3-9]|2\d|3[01])[-/.]",
    }
    shown = [order for order, pattern in orders.items() if cells.matches(pattern).any()]
    return shown[0] if len(shown) == 1 else None


def without_note(text: str) -> str:
    """The text without a closing remark or footnote mark: "2020 (provisional)" gives "2020"."""
    return _ANNOTATION.sub("", text) if len(text) <= 100 else text


def is_date(text: str) -> bool:
    """Whether the text names a year or a part of one, in either order of day and month."""
    fields = _fields(re.sub(_CLOCK, "", text[:100]))
    return any(_span(fields, order)[2] for order in ("day-first", "month-first"))


def _fields(text: str) -> Fields:
    if len(text) > 100:
        return {}
    text = _WEEKDAY.sub("", without_note(text.lstrip("'")))
    for form in _FORMS:
        if match := form.fullmatch(text):
            fields = {name: value for name, value in match.groupdict().items() if value}
            if "name" in fields:
                fields["month"] = str(MONTHS.get(key(fields["name"]), 0))
            return fields
    return {}


def _with_weeks(parsed: list[Fields], is_named: bool) -> list[Fields]:
    """TESSy writes the 13th week as 2013-13, which only the whole column tells from a month."""
    year_and_month = {"year", "month"}
    pairs = [
        (int(fields["year"]), int(fields["month"]))
        for fields in parsed
        if fields.keys() == year_and_month
    ]
    beyond = {number for _, number in pairs if number > 12}
    if not is_named:
        # 2010-14 and 2015-19 are spans of years, and one 13 among months is a slip.
        years_differ = len(dict(pairs)) == len(pairs)
        are_spans = years_differ and all(number > max(year % 100, 12) for year, number in pairs)
        is_slip = len(beyond) < 3 and any(number <= 12 for _, number in pairs)
        if not beyond or max(beyond) > 53 or are_spans or is_slip:
            return parsed
    return [
        {"year": fields["year"], "week": fields["month"]}
        if fields.keys() == year_and_month
        else fields
        for fields in parsed
    ]


def _is_split_year(fields: Fields) -> bool:
    """Whether this is a year that runs into the next, as 2009-10 does."""
    tail = fields.get("last") or fields.get("month", "")
    return (
        len(tail) == 2
        and not fields.keys() & {"day", "name"}
        and int(tail) == (int(fields["year"]) + 1) % 100
    )


def _orders(parsed: list[Fields], order: DateOrder | None) -> list[str]:
    """The orders of day and month under which the column is to be tried."""
    if order:
        return [order]
    needs_order = any("first" in fields for fields in parsed)
    return ["day-first", "month-first"] if needs_order else ["day-first"]


def _settled(
    readings: list[list[tuple]], parsed: list[Fields], codes: Rows, warn: Callable[[str], None]
) -> list[tuple]:
    """The reading under which more cells are dates; the table refuses those that are left."""
    valid = [sum(span[2] != Kind.NONE for span in reading) for reading in readings]
    if len(readings) == 1 or valid[0] != valid[1]:
        return readings[int(np.argmax(valid))]
    differs = np.array(
        [day_first != month_first for day_first, month_first in zip(*readings, strict=True)]
    )
    if not differs.any():
        return readings[0]
    if all(fields.get("mark", ".") == "." for fields in parsed):
        warn("dates written with dots were read day first; --date-order changes that")
        return readings[0]
    raise CellError(
        differs[codes],
        "the column does not settle whether the day or the month comes first",
        "Give --date-order day-first or --date-order month-first.",
    )


def _span(fields: Fields, order: str) -> tuple[float, float, Kind]:
    if not fields:
        return _NOTHING
    number = {name: int(value) for name, value in fields.items() if value.isdecimal()}
    year = number["year"]
    if year < 100:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    if "first" in number:
        day, month = ("first", "second") if order == "day-first" else ("second", "first")
        number |= {"day": number[day], "month": number[month]}
    try:
        if "day" in number:
            return _days(datetime.date(year, number["month"], number["day"]), 1, Kind.DAY)
        if "week" in number:
            return _days(datetime.date.fromisocalendar(year, number["week"], 1), 7, Kind.WEEK)
    except ValueError:
        return _NOTHING
    if "month" in number and number["month"] > 12 and len(fields["month"]) == 2:
        # 1982-84 is a range of years. A last year of 0 marks what is neither that nor a month.
        number["last"] = number.pop("month") if number["month"] > year % 100 else 0
    if "last" in number:
        last = number["last"] if number["last"] > 100 else year // 100 * 100 + number["last"]
        return (year, last + 1, Kind.YEARS) if last > year else _NOTHING
    if "month" in number or "part" in fields:
        parts = {"q": 4, "h": 2, "": 12}[fields.get("part", "").lower()]
        index = number.get("month", number.get("index", 0))
        span = (year + (index - 1) / parts, year + index / parts, Kind.MONTHS)
        return span if 1 <= index <= parts else _NOTHING
    return year, year + 1, Kind.YEARS


def _days(first: datetime.date, length: int, kind: Kind) -> tuple[float, float, Kind]:
    start, end = (
        day.year + (day.timetuple().tm_yday - 1) / (365 + calendar.isleap(day.year))
        for day in (first, first + datetime.timedelta(length))
    )
    return start, end, kind


def _share_of_day(cells: Cells, timed: Mask) -> Values:
    share = np.zeros(len(cells))
    if timed.any():
        clock = pc.replace_substring_regex(
            cells.text.filter(timed), "(?s)^.*?" + _CLOCK, r"\1:\2:0\3:\4"
        )
        parts = pc.split_pattern(pc.utf8_lower(clock), ":")
        hour, minute, second, half = (pc.list_element(parts, place) for place in range(4))
        hours, half = to_numpy(hour.cast("float64")), to_numpy(half)
        hours = np.where(half == "", hours, hours % 12 + 12 * (half == "pm"))
        minutes = to_numpy(minute.cast("float64")) + to_numpy(second.cast("float64")) / 60
        share[timed] = (hours + minutes / 60) / 24
    return share
