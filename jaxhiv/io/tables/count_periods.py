"""The period of each row of counts, from `year` or from `start` and `end`."""

import re

import numpy as np

from jaxhiv.io.tables.cells import CellError, Values
from jaxhiv.io.tables.dates import Kind
from jaxhiv.io.tables.lookup import Column
from jaxhiv.io.tables.periods import check_years, month_starts
from jaxhiv.io.tables.table import Table


def row_periods(table: Table) -> tuple[Values, Values, list[int]]:
    """Starts, ends, and the places of the columns that are about time."""
    names = ("year", "start", "end", "quarter", "month", "week")
    used = [place for name in names for place in table.candidates(name)]
    if table.has("start") and table.has("end") and not table.is_chosen("year"):
        return *_between(table), used
    # pandas and R write an index of years under no header.
    is_index = re.fullmatch(r"column 1|Unnamed: 0", table.headers[0]) and not table.has("year")
    column: Column
    if not table.candidates("year") and table.has("week"):
        column = "week"
    else:
        column = 0 if is_index else "year"
    start, end = table.periods(column)
    if start.min() >= 70 and start.max() < 100:
        table.warn("the periods were read as numbered. If they are years, write all four digits.")
    if (
        table.spans(column).kind.max() == Kind.DAY
        and (start % 1 > 0).all()
        and (end - start == 1).all()
    ):
        table.warn("the periods were read as whole years that do not begin in January.")
    return start, end, [0, *used] if is_index else used


def _between(table: Table) -> tuple[Values, Values]:
    first, last = table.spans("start"), table.spans("end")
    for name, spans in (("start", first), ("end", last)):
        try:
            check_years(spans.start)
        except CellError as error:
            table.reject(error.mask, name, error.problem, error.remedy)
    start, end = first.start, last.end
    if (last.kind == Kind.NUMBER).all():
        are_years = (start % 1 == 0).all() and (end % 1 == 0).all()
        is_shared = np.isin(end[end > start], start).any()
        if are_years and (end == start).any() and not is_shared:
            table.warn("'end' was read as the last year of each period, since some equal 'start'.")
            end = end + 1
    else:
        # An end is the period's last day, month or quarter, unless the next period starts on it.
        is_shared = np.isin(last.start[last.start > start], start).any()
        is_first_day = (last.kind == Kind.DAY).all() and month_starts(last.start) is not None
        if is_shared or table.exclusive_ends or (is_first_day and (last.start > start).all()):
            end = last.start
        # Calendar months become twelfths of a year, as they do under `year`.
        months = month_starts(np.concatenate([start, end]))
        if months is not None:
            start, end = np.split(months / 12, 2)
    table.reject(
        end <= start,
        ["start", "end"],
        "the period does not end after it starts",
        "A number is a point in time: the year 1985 has start 1985 and end 1986.",
    )
    return start, end
