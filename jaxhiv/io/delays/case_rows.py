"""One row per case, with its dates of diagnosis and of report, counted into a triangle."""

import numpy as np

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.delays.triangle import Triangle, check_size
from jaxhiv.io.tables import Table, read_time
from jaxhiv.io.tables.cells import Values
from jaxhiv.io.tables.dates import Kind

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_DATES = ("diagnosis", "report")
_INSTANT = 1e-6


def has_case_rows(table: Table) -> bool:
    """Whether the table has both dates."""
    return all(map(table.has, _DATES))


def from_case_rows(table: Table, period: str, as_of: str | float | None, most: int) -> Triangle:
    """Reports are counted in periods that end at the close of the data, so no cell is partial."""
    if period and period not in MONTHS_IN:
        raise InputError(f"--period has no length '{period}'. {suggestion(period, MONTHS_IN)}")
    (diagnosed, diagnosed_by), (reported, reported_by) = (_months(table, name) for name in _DATES)
    table.reject(
        reported_by <= diagnosed + _INSTANT,
        _DATES,
        "the report comes before the diagnosis",
        "Correct the dates, or remove the row.",
    )
    vagueness = np.maximum(diagnosed_by - diagnosed, reported_by - reported)
    period = period or ("year" if vagueness.min() > 3.5 else "quarter")
    length = MONTHS_IN[period]
    table.reject(
        vagueness > length + _INSTANT,
        _DATES,
        f"a date does not say which {period} it is in",
        "Give the date in full, or a longer --period.",
    )
    close = reported_by.max() if as_of is None else _closing_month(as_of)
    weights = table.counts("count") if table.has("count") else np.ones(len(table))
    table.refuse_unused()
    reported = np.maximum((reported + reported_by) / 2, diagnosed)
    if not (known := reported < close).any():
        raise InputError(f"{table.name} has no report by --as-of {as_of}. Give a later date.")
    if not known.all():
        table.warn(f"{(~known).sum():,} rows reported after --as-of were left out.")

    last = int(np.ceil(close / length - _INSTANT)) - 1
    row = ((diagnosed + diagnosed_by)[known] / 2 // length).astype(int).clip(max=last)
    delay = np.maximum(last - ((close - reported[known]) // length).astype(int) - row, 0)
    first, shape = row.min(), (last - row.min() + 1, delay.max() + 1)
    check_size(table, *shape, most)
    counts = np.zeros(shape)
    np.add.at(counts, (row - first, delay), weights[known])
    if (gone := close / length - last) < 0.9:
        table.warn(
            f"reports close {gone:.0%} of the way through the last {period}, whose expected cases "
            f"are for the whole {period}. If they close later, give --as-of."
        )
    edges, delays = np.arange(first, last + 2) * length / 12, np.arange(shape[1])
    complete = delays <= np.arange(shape[0])[::-1, None]
    return Triangle(edges[:-1], edges[1:], delays, counts, complete, f"{period}s")


def _months(table: Table, name: str) -> tuple[Values, Values]:
    """When each cell's time starts and ends, in calendar months since the year 0."""
    spans = table.spans(name)
    table.reject(
        (spans.start < 1800) | (spans.start > 2200),
        name,
        "this is not a date, or a year between 1800 and 2200",
        "Write dates as 1985-04-23, 1985-04 or 1985-Q2.",
    )
    start, end = 12 * spans.start, 12 * spans.end
    if (spans.kind == Kind.NUMBER).all() and not (spans.start % 1).any():
        return start, start + 12
    days = spans.kind == Kind.DAY
    start[days], end[days] = _calendar_months(spans.start[days]), _calendar_months(spans.end[days])
    return start, np.maximum(end, start + 2 * _INSTANT)


def _calendar_months(years: Values) -> Values:
    """Days of the year into months, which are of unequal length."""
    whole = np.floor(years + 1e-9).astype(int)
    new_year, next_year = ((whole + n - 1970).astype("M8[Y]").astype("M8[D]") for n in (0, 1))
    day = new_year + np.floor((years - whole) * (next_year - new_year).astype(int) + 1e-6).astype(
        int
    )
    month = day.astype("M8[M]")
    first, following = month.astype("M8[D]"), (month + np.timedelta64(1, "M")).astype("M8[D]")
    return 1970 * 12 + month.astype(int) + (day - first) / (following - first)


def _closing_month(as_of: str | float) -> float:
    start, end = read_time(as_of), read_time(as_of, at="end")
    if not 1800 <= end <= 2200:
        raise InputError(f"--as-of is {as_of}. Give the last day of reports, as in 1992-12-31.")
    is_day = 0 < end - start < 0.01
    return float(_calendar_months(np.array([end]))[0]) if is_day else 12 * end
