"""A triangle from a row for each cell, or from a column for each delay."""

import re
import shlex
from typing import NamedTuple

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.io.delays.triangle import (
    Cells,
    Triangle,
    check_size,
    count_column,
    increments,
    refuse_negative_totals,
)
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import CellError, Mask, Rows, Values, text_cells
from jaxhiv.io.tables.count_layouts import CUMULATIVE
from jaxhiv.io.tables.dates import is_date, parse_dates
from jaxhiv.io.tables.lookup import Column
from jaxhiv.io.tables.numbers import looks_numeric
from jaxhiv.io.tables.periods import to_periods
from jaxhiv.io.tables.words import is_total

_DELAY_HEADER = re.compile(
    r"(?i)(?:cum\w*?)?[\W_]*(?:x|d|t|n|cases|(?:delay|lag|dev)[a-z]*|day|week|month|quarter|year)?"
    r"[ ._+-]*(\d{1,3}(?:\.\d+)?)[+.]?[ _]*(?:[dwmqy]|(?:day|week|month|quarter|year)s?)?"
)
# The delays that make up one period, where the two are in different units.
_OTHER_SLOPES = (2, 3, 4, 7, 12, 13, 52, 1 / 3, 1 / 4, 1 / 7, 1 / 12)


class _Entries(NamedTuple):
    """Each stated cell: its row of the table, its delay and its cases."""

    row: Rows
    delay: Values
    cases: Values
    unfinished: Mask
    header: str | None


def delay_columns(table: Table) -> list[int]:
    """The places of the columns of a wide triangle, headed by delays or by periods of report."""
    for fits in (_DELAY_HEADER.fullmatch, is_date):
        places = [place for place, header in enumerate(table.headers) if place and fits(header)]
        if len(places) > 1:
            return places
    return []


def from_cells(table: Table, max_steps: int, cumulative: bool | None) -> Triangle:
    """The triangle, with the cells whose time has not come marked as not complete."""
    name = _period_column(table)
    table = table.complete(name, "delay") if isinstance(name, str) else table.complete("delay")
    start, end = table.periods(name)
    entries = _long(table) if table.has("delay") else _wide(table, start, end)
    table.refuse_unused()
    # Complex numbers sort by start and then end, much faster than rows of a matrix do.
    spans, period = np.unique(start + 1j * end, return_inverse=True)
    starts, ends = spans.real, spans.imag
    overlapping = np.append(False, starts[1:] < ends[:-1] - 1e-9)
    remedy = "Give separate periods of one length."
    table.reject(overlapping[period], name, "the period overlaps an earlier one", remedy)
    delays, column = np.unique(entries.delay, return_inverse=True)
    check_size(table, len(starts), len(delays), max_steps)
    period = period[entries.row]
    cell = period * len(delays) + column
    table.reject(
        np.isin(np.arange(len(table)), entries.row[np.bincount(cell)[cell] > 1]),
        [name, "delay"],
        "this period and delay are given more than once",
        "Add such rows up, or select one group with --where.",
    )

    def spread(values: np.ndarray) -> np.ndarray:
        cells = np.zeros((len(starts), len(delays)), values.dtype)
        cells[period, column] = values
        return cells

    cases = increments(table, period, entries.delay, entries.cases, entries.header, cumulative)
    counts = spread(np.nan_to_num(cases))
    listed = spread(np.ones(len(cases), bool))
    unfinished = spread(entries.unfinished)
    age = np.rint((starts[-1] - starts) / np.mean(ends - starts))
    observable = _observable(table, listed, counts, unfinished, age, delays)
    triangle = Triangle(starts, ends, delays, counts, observable & ~unfinished)
    refuse_negative_totals(table, triangle)
    return triangle


def _period_column(table: Table) -> Column:
    # Beside a column of quarters or months, the years are the period and those narrow it.
    for name in ("period", "year", "week", "diagnosis", "onset"):
        if len(table.candidates(name)) == 1:
            return name
    if table.has("delay") or _DELAY_HEADER.fullmatch(table.headers[0]):
        return "period"
    table.use(0, "period")
    return 0


def _long(table: Table) -> _Entries:
    delay = table.numbers("delay")
    place = count_column(table, "cases")
    table.reject(delay < 0, "delay", "the delay is negative", "Correct it, or remove the row.")
    column = "cases" if place is None else place
    table.use(column, "cases")
    cases = table.counts(column, missing="allow", signed=True)
    unfinished = np.isnan(cases)
    if table.has("incomplete"):
        unfinished |= table.flags("incomplete", missing=False)
    return _Entries(np.arange(len(table)), delay, cases, unfinished, table.header(column))


def _wide(table: Table, start: Values, end: Values) -> _Entries:
    places = delay_columns(table)
    headers = [table.headers[place] for place in places]
    if is_date(headers[0]):
        delay = np.rint((_report_periods(table, headers) - start[:, None]) / np.mean(end - start))
    else:
        numbers = [float(match[1]) for match in map(_DELAY_HEADER.fullmatch, headers) if match]
        delay = np.tile(numbers, (len(table), 1))
    for place in places:
        table.use(place, "cases at a delay")
    _refuse_unnamed_delays(table, places)
    # Empty cells are the future here, and need no warning.
    before = len(table.warnings)
    cases = np.column_stack([table.counts(n, missing="allow", signed=True) for n in places])
    del table.warnings[before:]
    early = ((delay < 0) & (np.nan_to_num(cases) != 0)).any(axis=1)
    table.reject(early, 0, "cases are reported before their period", "Correct the row.")
    # A cell that is suppressed, or empty between counts, is unobserved and not 0.
    followed = np.maximum.accumulate(~np.isnan(cases)[:, ::-1], axis=1)[:, ::-1]
    worded = np.column_stack([table.cells(n).matches(r"(?i)[<*]|suppress") for n in places])
    hidden = np.isnan(cases) & (followed | worded) & (delay >= 0)
    if hidden.any():
        table.warn(
            f"{hidden.sum():,} cells are suppressed, or empty before a later count, and were taken "
            "as unobserved. Write 0 where nothing was reported."
        )
    kept = (~np.isnan(cases) & (delay >= 0)) | hidden
    if not kept.any():
        raise InputError(f"{table.name}: every count is empty. Check the columns.")
    cumulative_header = next(filter(CUMULATIVE.search, (*headers, table.origin.title)), None)
    return _Entries(np.nonzero(kept)[0], delay[kept], cases[kept], hidden[kept], cumulative_header)


def _refuse_unnamed_delays(table: Table, delay_places: list[int]) -> None:
    for place in table.unread():
        header = table.headers[place]
        is_beside = delay_places[0] - 1 <= place <= delay_places[-1] + 1
        if is_beside and not is_total(header) and looks_numeric(table.cells(place)).any():
            raise InputError(
                f"{table.name}: the column '{header}' stands beside the delays, but names none. "
                f"Head it with its delay, or give --ignore {shlex.quote(header)}."
            )


def _report_periods(table: Table, headers: list[str]) -> Values:
    try:
        spans = parse_dates(text_cells(headers), table.date_order, table.warn)
        starts = to_periods(spans, lambda _: None)[0]
    except CellError as error:
        raise InputError(f"{table.name}, in the headers: {error.problem}. {error.remedy}") from None
    if np.isnan(starts).any():
        raise InputError(f"{table.name}: the headers mix orders of day and month. Use one.")
    return starts


def _observable(
    table: Table, listed: Cells, counts: np.ndarray, unfinished: Cells, age: Values, delays: Values
) -> Cells:
    """The cells whose time has come. Files leave out zeros, and fill the future with them."""
    # Delays are counted in periods, or in a finer unit with one delay for each period.
    steps = delays if np.diff(delays).min(initial=np.inf) == 1 else np.arange(len(delays))

    def up_to_latest(known: Cells, slope: float = 1.0) -> Cells:
        """The cells up to the last diagonal with a `known` one, at `slope` delays to a period."""
        reported_at = steps - slope * age[:, None]
        return reported_at <= reported_at[known].max(initial=steps[0]) + 1e-9

    if listed.all() and not unfinished.any():
        observable = up_to_latest(counts != 0)
        if not observable.all():
            table.warn(
                "the zeros beyond the diagonal of the latest report were taken as yet to come. "
                "Mark cells in a column 'incomplete' if that is wrong."
            )
        return observable
    stated = listed & ~unfinished
    omitted = up_to_latest(stated) & ~listed
    # Whether any cell of this or a later period, at this or a longer delay, is listed.
    later = np.maximum.accumulate(np.maximum.accumulate(listed[::-1, ::-1], 0), 1)[::-1, ::-1]
    in_other_unit = (
        omitted.sum() > 2
        and not (later & ~listed).any()
        and any(not (up_to_latest(stated, slope) & ~listed).any() for slope in _OTHER_SLOPES)
    )
    if in_other_unit or not omitted.any():
        return listed
    table.warn(
        "cells without a count were taken as 0 up to the diagonal of the latest report, and as "
        "yet to come beyond it. List the zeros too if that is wrong."
    )
    return listed | omitted
