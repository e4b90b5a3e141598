"""Cases by period of diagnosis and reporting delay, from a triangle or from one row per case."""

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.delays.case_rows import date_columns, from_case_rows
from jaxhiv.io.delays.cells import delay_columns, from_cells
from jaxhiv.io.delays.triangle import Triangle
from jaxhiv.io.tables import Table

__all__ = ["Triangle", "check_header", "read_delays"]


def check_header(table: Table) -> None:
    """Refuse a table that has none of the layouts."""
    if not date_columns(table) and not table.has("delay") and not delay_columns(table):
        raise InputError(
            f"{table.name} has neither the columns 'period', 'delay' and 'cases' of a triangle, "
            "nor a column for each delay, nor the dates 'diagnosis' and 'report' of each case. Its "
            f"headers are: {shortlist(table.headers, 30)}. Name yours with --column NAME=HEADER."
        )


def read_delays(
    table: Table,
    *,
    period: str | None,
    as_of: str | float | None,
    max_steps: int,
    cumulative: bool | None = None,
) -> Triangle:
    """The triangle that a table holds. `period` and `as_of` are for one row per case.

    Unless `cumulative` says whether counts are running totals over delays, their header does.
    """
    if date_columns(table):
        return from_case_rows(table, period or "", as_of, max_steps, cumulative)
    check_header(table)
    if period is not None or as_of is not None:
        raise InputError(
            f"--period and --as-of are for one row per case, but {table.name} is a triangle. Leave "
            "them out, and mark unfinished cells in a column 'incomplete'."
        )
    return from_cells(table, max_steps, cumulative)
