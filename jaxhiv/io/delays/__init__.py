"""Cases by period of diagnosis and reporting delay, from a triangle or from one row per case."""

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.delays.case_rows import from_case_rows, has_case_rows
from jaxhiv.io.delays.triangle import Triangle, from_triangle
from jaxhiv.io.tables import Table

__all__ = ["Triangle", "check_header", "read_delays"]


def check_header(table: Table) -> None:
    """Refuse a table that has neither layout."""
    if not has_case_rows(table) and not table.has("delay"):
        raise InputError(
            f"{table.name} has neither the columns 'period', 'delay' and 'cases' of a triangle, "
            f"nor the dates 'diagnosis' and 'report' of each case. Its headers are: "
            f"{shortlist(table.headers, 30)}. Name yours with --column NAME=HEADER."
        )


def read_delays(
    table: Table, *, period: str | None, as_of: str | float | None, max_steps: int
) -> Triangle:
    """The triangle that a table holds. `period` and `as_of` are for one row per case."""
    if has_case_rows(table):
        return from_case_rows(table, period or "", as_of, max_steps)
    check_header(table)
    if period is not None or as_of is not None:
        raise InputError(
            f"--period and --as-of are for one row per case, but {table.name} is a triangle. Leave "
            "them out, and mark unfinished cells in a column 'incomplete'."
        )
    return from_triangle(table, max_steps)
