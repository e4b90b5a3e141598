"""The columns of a case file, under TESSy's headers, hivPlatform's, or plain names."""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.settings import EARLIEST_YEAR
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Values
from jaxhiv.io.tables.dates import Kind

# The first header of each is TESSy's. The plain name serves as a header too.
HEADERS = {
    "id": ("recordid",),
    "country": ("reportingcountry",),
    "age": ("age",),
    "sex": ("gender",),
    "transmission": ("transmission",),
    "cd4": ("cd4_num", "FirstCD4Count"),
    "latest_cd4": ("cd4latest", "LatestCD4Count"),
    "viral_load": ("vllatest", "LatestVLCount"),
    "acute": ("acuteinfection",),
    "hiv_status": ("hivstatus",),
    "birth_country": ("countryofbirth",),
    "nationality": ("countryofnationality",),
    "origin": ("regionoforigin",),
    "diagnosis": ("dateofdiagnosisisodate", "DateOfHIVDiagnosis", "DateOfDiagnosisYear"),
    "notification": ("dateofnotificationisodate", "DateOfNotification", "DateOfNotificationYear"),
    "aids_date": ("dateofaidsdiagnosisisodate", "DateOfAIDSDiagnosis", "DateOfAIDSDiagnosisYear"),
    "cd4_date": ("firstcd4dateisodate", "DateOfFirstCD4Count"),
    "latest_cd4_date": ("cd4latestdateisodate", "DateOfLatestCD4Count"),
    "viral_load_date": ("vllatestdateisodate", "DateOfLatestVLCount"),
    "death_date": ("dateofdeathisodate", "DateOfDeath", "DateOfDeathYear"),
    "arrival": ("yearofarrivalisodate", "DateOfArrival", "YearOfArrival"),
    "art_date": ("artdateisodate", "DateOfArt"),
}
_OTHER_NAMES = {"notification": ("report",)}
_UNKNOWN = ("", "UNK", "UNKNOWN", "MISSING")
_EARLIEST_ARRIVAL = 1900
# These place a case in the counts. Other dates only serve adjustments, which allow for gaps.
_COUNTED_DATES = ("diagnosis", "aids_date", "cd4_date", "death_date")


class Dates(NamedTuple):
    """The span that each cell names and its midpoint, in years, and the midpoint's day number."""

    start: Values
    middle: Values
    end: Values
    day: Values


def find(table: Table, name: str) -> str | None:
    """The name under which the table has a column. A choice by `--column` comes first."""
    names = (*HEADERS.get(name, ()), name, *_OTHER_NAMES.get(name, ()))
    return next(filter(table.is_chosen, names), None) or next(filter(table.has, names), None)


def holds_cases(table: Table) -> bool:
    """Whether the table has one row per case, and not counts by year."""
    # TESSy's and hivPlatform's full dates of diagnosis occur in no table of counts.
    if table.has("dateofdiagnosisisodate") or table.has("DateOfHIVDiagnosis"):
        return True
    return bool(find(table, "cd4")) and not (table.has("hiv_aids") or table.has("HIVAIDS"))


def read_dates(table: Table, name: str) -> Dates:
    """NaN where a date is missing, or the whole column. A bare year spans that year."""
    if (column := find(table, name)) is None:
        missing = np.full(len(table), np.nan)
        return Dates(missing, missing, missing, missing)
    try:
        spans = table.spans(column, missing="allow")
    except InputError as error:
        if name in _COUNTED_DATES:
            raise
        raise InputError(
            f"{error} To go on without this column, give --ignore {table.header(column)}."
        ) from None
    whole_year = (spans.kind == Kind.NUMBER) & (spans.start == np.floor(spans.start))
    middle = spans.at("middle") + whole_year / 2
    earliest = _EARLIEST_ARRIVAL if name == "arrival" else EARLIEST_YEAR
    impossible = (middle < earliest) | (middle >= datetime.date.today().year + 1)
    problem = f"before {earliest} or in the future"
    if name in _COUNTED_DATES:
        table.reject(impossible, column, f"this date is {problem}", "Correct it, or write UNK.")
    elif impossible.any():
        rows = shortlist(table.row_numbers[impossible], 5)
        table.warn(
            f"dates in '{table.header(column)}' {problem} are taken as missing: rows {rows}."
        )
    start, middle, end = (
        np.where(impossible, np.nan, time) for time in (spans.start, middle, spans.end + whole_year)
    )
    return Dates(start, middle, end, _day_numbers(middle))


def _day_numbers(times: Values) -> Values:
    """The nearest whole day since 1970 of each decimal year."""
    year = np.floor(times)
    since_1970 = np.nan_to_num(year - 1970).astype(int).astype("datetime64[Y]")
    following = since_1970 + np.timedelta64(1, "Y")
    start, end = (day.astype("datetime64[D]").astype(int) for day in (since_1970, following))
    return np.rint(start + (times - year) * (end - start))


def read_numbers(table: Table, name: str) -> Values:
    """NaN where a number is missing, or the whole column. Only the first CD4 count must be plain.

    Elsewhere a band such as "25-29" stands for its midpoint, and "<50" or "60+" for that number.
    """
    if (column := find(table, name)) is None:
        return np.full(len(table), np.nan)
    try:
        return table.numbers(column, missing="allow")
    except InputError:
        if name == "cd4":
            raise
    table.warn(
        f"the column '{table.header(column)}' has text. A band was read as its midpoint or its one "
        "end, and other text as missing."
    )
    codes, labels = table.categories(column, missing="allow")
    return np.array([_band_midpoint(label) for label in labels])[codes]


def _band_midpoint(label: str) -> float:
    """The mean of the first two numbers in the text, its one number, or else NaN."""
    ends = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", label)[:2]]
    return sum(ends) / len(ends) if ends else np.nan


def read_labels(
    table: Table, name: str, recode: Callable[[str], str | None] = str
) -> pd.Categorical:
    """Labels as `recode` gives them, and missing where it gives None or they say "unknown"."""
    if (column := find(table, name)) is None:
        return pd.Categorical.from_codes(np.full(len(table), -1), pd.Index([], dtype=str))
    codes, labels = table.categories(column, missing="allow")
    recoded = [None if label.upper() in _UNKNOWN else recode(label) for label in labels]
    return pd.Categorical(pd.Series(recoded, dtype=object))[codes]
