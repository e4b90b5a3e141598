"""The options with which every command reads a table."""

import os
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv.errors import InputError
from jaxhiv.io.limits import MAX_FILE_MB, MAX_ROWS, MAX_UNPACKED_MB

if TYPE_CHECKING:
    from jaxhiv.io.tables import Table


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the file")


@dataclass(frozen=True)
class Reading:
    """How to read a table, where the file does not settle it."""

    column: Annotated[
        list[str] | None,
        _option("--column", "NAME=HEADER", "Read the column NAME from your HEADER. Repeatable."),
    ] = None
    where: Annotated[
        list[str] | None,
        _option("--where", "COLUMN=VALUE", "Use only the rows with this value. Repeatable."),
    ] = None
    ignore: Annotated[
        list[str] | None,
        _option("--ignore", "HEADER", "Leave this column unread, whatever it seems. Repeatable."),
    ] = None
    drop_incomplete: Annotated[
        bool, _option("--drop-incomplete", "", "Leave out and count rows that lack a needed value.")
    ] = False
    event_value: Annotated[
        list[str] | None,
        _option("--event-value", "VALUE", "The value of 'event' that marks one. Repeatable."),
    ] = None
    factors: Annotated[
        list[str] | None,
        _option("--factor", "HEADER", "This covariate's numbers are levels. Repeatable."),
    ] = None
    exclusive_ends: Annotated[
        bool, _option("--exclusive-ends", "", "A date that ends a window is not part of it.")
    ] = False
    sheet: Annotated[
        str | None, _option("--sheet", "NAME", "The sheet of a workbook, by name or number.")
    ] = None
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "The text encoding, such as cp1250.")
    ] = None
    separator: Annotated[
        str | None, _option("--separator", "MARK", "comma, semicolon, tab, space or a character.")
    ] = None
    header_row: Annotated[
        int | None, _option("--header-row", "N", "The row that holds the headers.")
    ] = None
    decimal: Annotated[str | None, _option("--decimal", "point|comma", "The decimal mark.")] = None
    date_order: Annotated[
        str | None, _option("--date-order", "ORDER", "day-first or month-first, for 03/04/1985.")
    ] = None
    max_file_mb: Annotated[float, _option("--max-file-mb", "MB", "Refuse a larger file.")] = (
        MAX_FILE_MB
    )
    max_unpacked_mb: Annotated[
        float, _option("--max-unpacked-mb", "MB", "Refuse a zip or workbook that unpacks to more.")
    ] = MAX_UNPACKED_MB
    max_rows: Annotated[int, _option("--max-rows", "N", "Refuse a longer table.")] = MAX_ROWS

    @cached_property
    def tables(self) -> list["Table"]:
        """The tables read so far. Their warnings may explain a later refusal."""
        return []

    def read(self, source: str | os.PathLike[str] | bytes, *, name: str | None = None) -> "Table":
        """Read a file, standard input for "-", or bytes that messages call `name`."""
        from jaxhiv.io.tables import read_table

        columns = _pairs(self.column, "--column", "NAME=HEADER")
        for wanted, headers in columns.items():
            if len(set(headers)) > 1:
                raise InputError(f"--column {wanted}=... is given twice. Give one header for it.")
        options: dict[str, Any] = {
            field: value
            for field, value in asdict(self).items()
            if field not in ("column", "where") and value is not None
        }
        table = read_table(
            source,
            name=name,
            columns={wanted: headers[0] for wanted, headers in columns.items()},
            where=_pairs(self.where, "--where", "COLUMN=VALUE"),
            **options,
        )
        self.tables.append(table)
        return table


def _pairs(texts: list[str] | None, flag: str, form: str) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for text in texts or ():
        left, equals, right = text.partition("=")
        if not equals or not left.strip():
            raise InputError(f"{flag} '{text}' is not understood. Write {flag} {form}.")
        pairs.setdefault(left.strip(), []).append(right.strip())
    return pairs
