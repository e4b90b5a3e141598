"""One row per case, in the headers of European surveillance (TESSy), counted by year."""

import datetime
from typing import NamedTuple

import numpy as np

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.settings import EARLIEST_YEAR, Settings
from jaxhiv.io.cd4.surveillance import CD4_SERIES, Series, Surveillance
from jaxhiv.io.size import check_size
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Mask, Rows, Values
from jaxhiv.io.tables.dates import Kind

DIAGNOSIS = "dateofdiagnosisisodate"
_CD4, _CD4_DATE = "cd4_num", "firstcd4dateisodate"
_AIDS, _DEATH, _GROUP = "dateofaidsdiagnosisisodate", "dateofdeathisodate", "transmission"
_AT_DIAGNOSIS_DAYS = 90
_STAGE_LIMITS = (500, 350, 200)
_HIGHEST_CD4 = 6000
_UNKNOWN = "unknown"


class _Dates(NamedTuple):
    """The calendar year and the day number of each midpoint, and the end of its span in years."""

    year: Values
    day: Values
    end: Values


def read_cases(table: Table, max_groups: int) -> Surveillance:
    """AIDS within 90 days makes a case `hiv_aids`; otherwise a timely CD4 count gives its stage."""
    diagnosis, aids = _dates(table, DIAGNOSIS), _dates(table, _AIDS)
    dated = ~np.isnan(diagnosis.year)
    if not dated.any():
        raise InputError(f"{table.name}: no case has a date of diagnosis. Check that column.")
    _note(table, ~dated, "have no date of diagnosis and were left out")
    with_aids = aids.day - diagnosis.day <= _AT_DIAGNOSIS_DAYS
    early = aids.day - diagnosis.day < -366
    _note(table, early, "had AIDS over a year before their HIV diagnosis, and count as hiv_aids")
    stage = np.where(with_aids, -1, _stages(table, diagnosis))
    events = {"diagnoses": diagnosis.year, "hiv_aids": np.where(with_aids, diagnosis.year, np.nan)}
    events |= {
        key: np.where(stage == k, diagnosis.year, np.nan) for k, key in enumerate(CD4_SERIES)
    }
    events["aids"] = aids.year
    if table.has(_DEATH):
        death = _dates(table, _DEATH)
        _note(table, death.day - diagnosis.day < -366, "died over a year before their diagnosis")
        events["deaths"] = death.year

    group, groups = _groups(table, dated, max_groups)
    first = int(min(np.nanmin(year[dated], initial=np.inf) for year in events.values()))
    years = np.arange(first, int(diagnosis.year[dated].max()) + 1)
    series = {}
    for key, year in events.items():
        counted = dated & (year <= years[-1])
        counts = np.zeros((len(years), len(groups)))
        np.add.at(counts, (year[counted].astype(int) - first, group[counted]), 1)
        series[key] = Series(table.name, counts, np.ones(len(years), bool))

    settings, origins = Settings(), {}
    elapsed = diagnosis.end[dated].max() - years[-1]
    # At the last year's pace, ten cases or more would have fallen in the empty stretch.
    if elapsed < 0.92 and (1 - elapsed) * np.sum(diagnosis.year == years[-1] - 1) >= 10:
        settings = Settings(last_year=int(years[-1]) - 1)
        origins = {"last_year": f"{table.name}: the last whole year"}
        table.warn(f"diagnoses stop partway through {years[-1]}, so by default it is left out.")
    warnings = list(table.warnings)
    return Surveillance(
        table.name, years, groups, series, table.digest, warnings, settings, origins
    )


def _dates(table: Table, column: str) -> _Dates:
    spans = table.spans(column, missing="allow")
    whole_year = (spans.kind == Kind.NUMBER) & (spans.start == np.floor(spans.start))
    middle = spans.at("middle") + whole_year / 2
    table.reject(
        (middle < EARLIEST_YEAR) | (middle >= datetime.date.today().year + 1),
        column,
        f"this date is before {EARLIEST_YEAR} or in the future",
        "Correct it, or write UNK.",
    )
    year = np.floor(middle)
    since_1970 = np.nan_to_num(year - 1970).astype(int).astype("datetime64[Y]")
    following = since_1970 + np.timedelta64(1, "Y")
    start, end = (day.astype("datetime64[D]").astype(int) for day in (since_1970, following))
    return _Dates(year, np.rint(start + (middle - year) * (end - start)), spans.end + whole_year)


def _stages(table: Table, diagnosis: _Dates) -> Rows:
    """Each case's CD4 stage from 0, or -1 where it has none."""
    count = table.numbers(_CD4, missing="allow")
    table.reject(count < 0, _CD4, "a CD4 count cannot be negative", "Correct it, or write UNK.")
    _note(table, count > _HIGHEST_CD4, f"have a CD4 count above {_HIGHEST_CD4}, taken as missing")
    usable = count <= _HIGHEST_CD4
    if table.has(_CD4_DATE):
        usable &= ~(np.abs(_dates(table, _CD4_DATE).day - diagnosis.day) > _AT_DIAGNOSIS_DAYS)
    else:
        table.warn(f"there is no column '{_CD4_DATE}', so every CD4 count is taken as timely.")
    return np.where(usable, (count[:, None] < _STAGE_LIMITS).sum(axis=1), -1)


def _groups(table: Table, dated: Mask, max_groups: int) -> tuple[Rows, tuple[str, ...]]:
    column = next(
        filter(table.has, ("group", _GROUP) if table.is_chosen("group") else (_GROUP, "group")),
        None,
    )
    if column is None:
        return np.zeros(len(table), int), ("all",)
    codes, labels = table.categories(column, missing="allow")
    source = f"{table.name}, column '{table.header(column)}'"
    check_size(source, groups=len(labels), max_groups=max_groups)
    named = [_UNKNOWN if label.upper() in ("", "UNK") else label for label in labels]
    groups = sorted({named[code] for code in np.unique(codes[dated])})
    places = np.array([groups.index(label) if label in groups else 0 for label in named])
    return places[codes], tuple(groups)


def _note(table: Table, marked: Mask, what: str) -> None:
    if marked.any():
        rows = shortlist(table.row_numbers[marked], 5)
        table.warn(f"{marked.sum():,} of {len(table):,} cases {what} (rows: {rows}).")
