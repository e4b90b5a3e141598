"""The public reader: from any source to a Table."""

import hashlib
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, BinaryIO, TypeAlias, cast

import pandas as pd
from numpy.typing import ArrayLike

from jaxhiv.errors import InputError, suggestion
from jaxhiv.io.files.reading import check_size, read_bytes, read_stream
from jaxhiv.io.tables.dates import DateOrder
from jaxhiv.io.tables.frames import cell_text, frame_digest
from jaxhiv.io.tables.grid import check_rows
from jaxhiv.io.tables.origin import Options
from jaxhiv.io.tables.selection import selected
from jaxhiv.io.tables.separators import SEPARATORS
from jaxhiv.io.tables.sources import from_bytes, from_object
from jaxhiv.io.tables.table import Table
from jaxhiv.options.common import ReadingOptions
from jaxhiv.options.declaring import argument, option, takes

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


@dataclass(frozen=True, eq=False)
class _TableOptions(ReadingOptions):
    """Read a table as people save it, or refuse with the cause and the option that settles it."""

    source: TableSource = argument(
        None,
        'A path, "-" for standard input, bytes or an open file (CSV or other delimited text, xlsx, '
        "xls, ods, Parquet); a DataFrame, a mapping of columns or an array; or a Table, which is "
        "returned as it is.",
    )
    _: KW_ONLY
    name: str | None = option(None, None, "What messages call the source.")


@takes(_TableOptions)
def read_table(args: _TableOptions) -> Table:
    source, name = args.source, args.name
    options = _checked(args)
    names = [] if isinstance(args.columns, Mapping) else _listed(args.columns)
    if isinstance(source, Table):
        if options != Options() or names:
            raise InputError(f"{source.name} is already read. Give the options when reading it.")
        return source

    if isinstance(source, str | os.PathLike):
        name = name or ("standard input" if str(source) == "-" else str(source))
        source = read_bytes(source, args.max_file_mb)
    name = name or "the table"
    if isinstance(source, io.IOBase):
        source = read_stream(cast(BinaryIO, source), name, args.max_file_mb)
    if isinstance(source, bytes):
        if names:
            raise InputError("For a file, give columns as a mapping: {'cases': 'your header'}.")
        check_size(len(source), name, args.max_file_mb)
        headers, grid = from_bytes(source, name, options)
        content = hashlib.sha256(source)
    else:
        headers, grid = from_object(source, name, options, names)
        content = hashlib.sha256(frame_digest(headers, grid.columns))
    check_rows(len(grid), name, options)
    if args.sheet is not None and grid.origin.sheet is None:
        raise InputError(f"{name} is not a workbook and has no sheets. Leave out --sheet.")
    content.update(options.selection().encode())
    keep = selected(headers, grid, name, options) if options.where else None
    return Table(name, headers, grid, options, content.hexdigest(), keep)


def _checked(args: _TableOptions) -> Options:
    return Options(
        columns=dict(args.columns) if isinstance(args.columns, Mapping) else {},
        where={str(column): _values(values) for column, values in (args.where or {}).items()},
        sheet=args.sheet,
        encoding=args.encoding,
        separator=_choice(
            "separator", args.separator, SEPARATORS | {"\\t": "\t"}, any_character=True
        ),
        header_row=args.header_row,
        decimal=_choice("decimal", args.decimal, {"point": ".", "comma": ","}),
        date_order=cast(DateOrder | None, _choice("date-order", args.date_order, _DATE_ORDERS)),
        max_file_mb=args.max_file_mb,
        max_unpacked_mb=args.max_unpacked_mb,
        max_rows=args.max_rows,
        ignore=_values(args.ignore),
        drop_incomplete=bool(args.drop_incomplete),
        event_value=_values(() if args.event_value is None else args.event_value),
        factors=_values(args.factors) + _categorical(args.source),
        exclusive_ends=bool(args.exclusive_ends),
    )


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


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
    option: str, typed: str | None, choices: Mapping[str, str], *, any_character: bool = False
) -> str | None:
    if typed is None or typed in choices.values():
        return typed
    if any_character and len(typed) == 1 and not typed.isalnum() and typed not in '"\r\n\0':
        return typed
    if (word := typed.lower().replace("_", "-")) in choices:
        return choices[word]
    raise InputError(f"--{option} '{typed}' is not understood. {suggestion(typed, choices)}")
