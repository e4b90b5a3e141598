"""One row per case, with its dates of diagnosis and of report, counted into a triangle."""

from typing import NamedTuple

import numpy as np

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.delays.triangle import (
    Triangle,
    check_size,
    count_column,
    increments,
    refuse_negative_totals,
)
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Values
from jaxhiv.io.tables.count_layouts import CUMULATIVE
from jaxhiv.io.tables.dates import FIRST_YEAR, LAST_YEAR, Kind, Spans, read_span
from jaxhiv.io.tables.days import month_days, to_months, to_years

DAYS_IN = {"day": 1, "week": 7}
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_INSTANT = 1e-6
# In days: the length given to a time that is written as a number.
_MOMENT = 1e-3
# 5 January 1970, from which weeks are counted.
_MONDAY = 4


class _Scale(NamedTuple):
    """Time counted in periods. Weeks begin on the weekday of the day `first_day`."""

    period: str
    first_day: float = _MONDAY

    def of(self, days: Values) -> Values:
        if self.period in DAYS_IN:
            return (days - self.first_day) / DAYS_IN[self.period]
        return to_months(days) / MONTHS_IN[self.period]

    def years(self, periods: np.ndarray) -> Values:
        if self.period in DAYS_IN:
            return to_years(self.first_day + 1.0 * periods * DAYS_IN[self.period])
        return periods * MONTHS_IN[self.period] / 12


def date_columns(table: Table) -> tuple[str, ...]:
    """The names of the two dates, if the table has both. Outbreaks are listed by onset."""
    first = next(filter(table.has, ("diagnosis", "onset")), None)
    return (first, "report") if first and table.has("report") else ()


def from_case_rows(
    table: Table,
    period: str,
    as_of: str | float | None,
    max_steps: int,
    cumulative: bool | None = None,
) -> Triangle:
    """Reports are counted in periods that end at the close of the data, so no cell is partial."""
    names = date_columns(table)
    table = table.complete(*names)
    days, first_day = _dates(table, names)
    scale = _Scale(_period(period, days), first_day)
    table, times = _usable_rows(table, names, scale.of(days), scale.period)
    (diagnosed, diagnosed_by), (reported, reported_by) = times
    weights = _cases(table, diagnosed, reported, cumulative)

    close = reported_by.max() if as_of is None else scale.of(_closing_day(as_of))[0]
    reported = np.maximum((reported + reported_by) / 2, diagnosed)
    known = reported < close
    if not known.any():
        raise InputError(f"{table.name} has no report by --as-of {as_of}. Give a later date.")
    if not known.all():
        table.warn(f"{(~known).sum():,} rows reported after --as-of were left out.")
    last = int(np.ceil(close - _INSTANT)) - 1
    row = np.floor((diagnosed + diagnosed_by)[known] / 2).astype(int).clip(max=last)
    delay = np.maximum(last - np.floor(close - reported[known]).astype(int) - row, 0)
    first = row.min()
    shape = (last - first + 1, delay.max() + 1)
    check_size(table, *shape, max_steps)
    counts = np.zeros(shape)
    np.add.at(counts, (row - first, delay), weights[known])
    elapsed = close - last
    if elapsed < 0.9:
        table.warn(
            f"reports close {elapsed:.0%} of the way through the last {scale.period}, whose "
            f"expected cases are for the whole {scale.period}. If they close later, give --as-of."
        )
    edges = scale.years(np.arange(first, last + 2))
    delays = np.arange(shape[1])
    complete = delays <= np.arange(shape[0])[::-1, None]
    triangle = Triangle(edges[:-1], edges[1:], delays, counts, complete, f"{scale.period}s")
    refuse_negative_totals(table, triangle)
    return triangle


def _usable_rows(
    table: Table, names: tuple[str, ...], times: np.ndarray, period: str
) -> tuple[Table, np.ndarray]:
    """The rows whose report follows their diagnosis, and whose dates each lie in one period.

    `times` are in periods, as [diagnosis, report] by [start, end] by row.
    """
    (diagnosed, _), (_, reported_by) = times
    early = reported_by <= diagnosed + _INSTANT
    table = table.without(early, names, "the report comes before the diagnosis", "Correct it")
    times = times[..., ~early]
    vague = (times[:, 1] - times[:, 0] > 1 + _INSTANT).any(axis=0)
    problem = f"a date does not say which {period} it is in"
    table = table.without(vague, names, problem, "Give the date in full or a longer --period")
    return table, times[..., ~vague]


def _dates(table: Table, names: tuple[str, ...]) -> tuple[np.ndarray, float]:
    """The days of [diagnosis, report] by [start, end] by row, and a day on which weeks begin."""
    spans = [_column(table, name) for name in names]
    days = np.array([[column.start, column.end] for column in spans])
    starts = np.unique(days[:, 0])
    are_days = all((column.kind == Kind.DAY).all() for column in spans)
    if are_days and len(starts) > 2 and not np.ptp(starts % 7):
        table.warn("all dates fall on one weekday, so each was read as the first day of a week.")
        days[:, 1] = days[:, 0] + 7
        return days, starts[0] % 7
    return days, _MONDAY


def _column(table: Table, name: str) -> Spans:
    spans = table.spans(name)
    table.reject(
        (spans.start < FIRST_YEAR) | (spans.start > LAST_YEAR),
        name,
        f"this is not a date, or a year between {FIRST_YEAR} and {LAST_YEAR}",
        "Write dates as 1985-04-23, 1985-04 or 1985-Q2.",
    )
    if (spans.kind == Kind.NUMBER).all() and not (spans.start % 1).any():
        spans = Spans(spans.start, spans.start + 1, spans.kind)
    spans = _in_days(spans)
    start = np.where(spans.kind == Kind.DAY, np.floor(spans.start), spans.start)
    return Spans(start, np.maximum(spans.end, start + _MOMENT), spans.kind)


def _in_days(spans: Spans) -> Spans:
    """A decimal year counts months as twelfths, so that 1985.25 begins the second quarter."""
    days = spans.in_days()
    numbers = spans.kind == Kind.NUMBER
    for edge, years in ((days.start, spans.start), (days.end, spans.end)):
        month = np.floor(12 * years[numbers] + 1e-9)
        first, following = month_days(month), month_days(month + 1)
        edge[numbers] = first + (12 * years[numbers] - month).clip(0) * (following - first)
    return days


def _period(option: str, days: np.ndarray) -> str:
    """By default quarters, or what suits a short series or dates that are only years."""
    if option:
        period = option.lower().removesuffix("s")
        choices = DAYS_IN | MONTHS_IN
        if period not in choices:
            raise InputError(f"--period has no length '{option}'. {suggestion(option, choices)}")
        return period
    # In days: how long each case's less precise date is, and how long the whole series.
    date_length = (days[:, 1] - days[:, 0]).max(axis=0)
    span = np.ptp(days)
    if date_length.min() > 100:
        return "year"
    if (date_length == 7).all():
        return "week"
    if span > 183 or np.median(date_length) > 31:
        return "quarter"
    if np.median(date_length) > 7:
        return "month"
    return "week" if span > 100 or np.median(date_length) > 1 else "day"


def _cases(table: Table, diagnosed: Values, reported: Values, cumulative: bool | None) -> Values:
    place = count_column(table, "count")
    if place is None:
        table.refuse_unused()
        if cumulative:
            table.require("count")
        _warn_if_tabulated(table, diagnosed, reported)
        return np.ones(len(table))
    table.use(place, "count")
    counts = table.counts(place, signed=True)
    table.refuse_unused()
    header = table.headers[place]
    _, series = np.unique(diagnosed, return_inverse=True)
    if len(np.unique(diagnosed + 1j * reported)) < len(table):
        if cumulative or (cumulative is None and CUMULATIVE.search(header)):
            raise InputError(
                f"{table.name} has several running totals for one pair of dates. Select one "
                "series with --where."
            )
        return counts
    return increments(table, series, reported, counts, header, cumulative)


def _warn_if_tabulated(table: Table, diagnosed: Values, reported: Values) -> None:
    """A line list repeats its pairs of dates long before it fills most of a triangle."""
    is_once_each = len(np.unique(diagnosed + 1j * reported)) == len(table) > 2
    cells = len(np.unique(diagnosed)) * len(np.unique(np.round(reported - diagnosed, 1)))
    unused = [table.headers[place] for place in table.unread()]
    if is_once_each and 2 * len(table) > cells and unused:
        table.warn(
            "each pair of dates comes once, as in a table of counts, but each row was taken as one "
            f"case. If one of {shortlist(map(repr, unused))} holds counts, give --column "
            "count=HEADER."
        )


def _closing_day(as_of: str | float) -> Values:
    spans = read_span(as_of)
    if not FIRST_YEAR <= spans.end[0] <= LAST_YEAR:
        raise InputError(f"--as-of is {as_of}. Give the last day of reports, as in 1992-12-31.")
    return _in_days(spans).end
