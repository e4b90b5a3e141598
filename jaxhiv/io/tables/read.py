"""The public reader: from any source to a Table."""

import hashlib
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, BinaryIO, Literal, TypeAlias, cast

import pandas as pd
from numpy.typing import ArrayLike

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.files.reading import check_size, read_bytes, read_stream
from jaxhiv.io.limits import MAX_FILE_MB, MAX_ROWS, MAX_UNPACKED_MB
from jaxhiv.io.tables.dates import DateOrder
from jaxhiv.io.tables.frames import cell_text, frame_digest
from jaxhiv.io.tables.grid import check_rows
from jaxhiv.io.tables.origin import Options
from jaxhiv.io.tables.selection import selected
from jaxhiv.io.tables.separators import SEPARATORS
from jaxhiv.io.tables.sources import from_bytes, from_object
from jaxhiv.io.tables.table import Table

TableSource: TypeAlias = (
    Table
    | str
    | os.PathLike[str]
    | bytes
    | io.IOBase
    | pd.DataFrame
    | Mapping[str, Any]
    | ArrayLike
)

_DATE_ORDERS = {"day-first": "day-first", "month-first": "month-first"}


def read_table(
    source: TableSource,
    *,
    name: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    decimal: Literal[".", ",", "point", "comma"] | None = None,
    date_order: DateOrder | None = None,
    max_file_mb: float = MAX_FILE_MB,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
    max_rows: int = MAX_ROWS,
    ignore: str | Sequence[str] = (),
    drop_incomplete: bool = False,
    event_value: Any = (),
    factors: str | Sequence[str] = (),
    exclusive_ends: bool = False,
) -> Table:
    """Read a table as people save it, or refuse with the cause and the option that settles it.

    Args:
        source: A path, "-" for standard input, bytes or an open file (CSV or other delimited text,
            xlsx, xls, ods, Parquet); a DataFrame, a mapping of columns or an array; or a Table,
            which is returned as it is.
        name: What messages call the source.
        columns: The user's header for each name that a model reads, as {"cases": "Diagnoses"};
            or, for an array, a list that names its columns.
        where: The value, or list of values, that selected rows have in each of these columns.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding, separator, header_row, decimal, date_order: What is otherwise detected.
        max_file_mb, max_unpacked_mb, max_rows: Limits, beyond which the source is refused.
        ignore: The headers of columns that are not to be read, whatever they look like.
        drop_incomplete: Leave out and count the rows that lack a value which the analysis needs.
        event_value: The value, or list of values, that marks an event in the column `event`.
        factors: The covariates whose numbers are levels, as are a DataFrame's categorical columns.
        exclusive_ends: A date that ends a window is the first day after it, not its last.
    """
    names = [columns] if isinstance(columns, str) else list(columns or ())
    names = [] if isinstance(columns, Mapping) else names
    options = Options(
        dict(columns) if isinstance(columns, Mapping) else {},
        {str(column): _values(values) for column, values in (where or {}).items()},
        sheet,
        encoding,
        _choice("separator", separator, SEPARATORS | {"\\t": "\t"}, any_character=True),
        header_row,
        _choice("decimal", decimal, {"point": ".", "comma": ","}),
        cast(DateOrder | None, _choice("date-order", date_order, _DATE_ORDERS)),
        max_file_mb,
        max_unpacked_mb,
        max_rows,
        _values(ignore),
        bool(drop_incomplete),
        _values(() if event_value is None else event_value),
        _values(factors) + _categorical(source),
        bool(exclusive_ends),
    )
    if isinstance(source, Table):
        if options != Options() or names:
            raise InputError(f"{source.name} is already read. Give the options when reading it.")
        return source

    if isinstance(source, str | os.PathLike):
        name = name or ("standard input" if str(source) == "-" else str(source))
        source = read_bytes(source, max_file_mb)
    name = name or "the table"
    if isinstance(source, io.IOBase):
        source = read_stream(cast(BinaryIO, source), name, max_file_mb)
    if isinstance(source, bytes):
        if names:
            raise InputError("For a file, give columns as a mapping: {'cases': 'your header'}.")
        check_size(len(source), name, max_file_mb)
        headers, grid = from_bytes(source, name, options)
        content = hashlib.sha256(source)
    else:
        headers, grid = from_object(source, name, options, names)
        content = hashlib.sha256(frame_digest(headers, grid.columns))
    check_rows(len(grid), name, options)
    if sheet is not None and grid.origin.sheet is None:
        raise InputError(f"{name} is not a workbook and has no sheets. Leave out --sheet.")
    content.update(options.selection().encode())
    keep = selected(headers, grid, name, options) if options.where else None
    return Table(name, headers, grid, options, content.hexdigest(), keep)


def _categorical(source: TableSource) -> tuple[str, ...]:
    types = source.dtypes.items() if isinstance(source, pd.DataFrame) else ()
    return tuple(
        str(name)
        for name, kind in types
        if isinstance(kind, pd.CategoricalDtype) and kind.categories.dtype.kind in "iuf"
    )


def _values(values: Any) -> tuple[str, ...]:
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(cell_text(value) for value in (values if is_many else [values]))


def _choice(
    option: str, given: str | None, choices: Mapping[str, str], *, any_character: bool = False
) -> str | None:
    if given is None or given in choices.values():
        return given
    if any_character and len(given) == 1 and not given.isalnum() and given not in '"\r\n\0':
        return given
    if (word := given.lower().replace("_", "-")) in choices:
        return choices[word]
    raise InputError(f"--{option} '{given}' is not understood. {suggestion(given, choices)}")
