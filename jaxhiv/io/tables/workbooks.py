"""The cells of xlsx, xls and ods workbooks."""

import datetime
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.tables.frames import mixed_cells
from jaxhiv.io.tables.grid import HEAD_ROWS, Grid, check_area, check_rows
from jaxhiv.io.tables.header_row import holds_table
from jaxhiv.io.tables.headers import spelt
from jaxhiv.io.tables.origin import Options, Origin
from jaxhiv.io.tables.workbook_trial import try_opening
from jaxhiv.limits import MAX_EMPTY_CELLS, check_limit

_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d{1,18})["'][^<>]*(?<!/)>""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^<>]*)?>")
_ODS_REPEAT = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d{1,18})""")
_LEAST_XLS_CELL_BYTES = 6

# Calamine does not tell an error such as #DIV/0! from an empty cell, so the bytes are searched.
_XLSX_ERROR = re.compile(rb'<c [^<>]*t="e"|</f>(<v ?/>|<v></v>)?</c>')
_XLS_ERROR_CODE = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
# A BOOLERR record flagged as an error, or a FORMULA record whose stored result is one.
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00.{6}%b\x01|\x06\x00.[\x00-\x20].{3}\x00.{2}\x02.%b.{3}\xff\xff"
    % (_XLS_ERROR_CODE, _XLS_ERROR_CODE),
    re.DOTALL,
)
_ODS_FORMULA = re.compile(rb"<table:table-cell(\s[^<>]*table:formula=[^<>]*)>(?:<text:p>([^<]*))?")
_SHOWN_ERROR = re.compile(rb"#[A-Z/0]+[!?]|#N/A|Err:\d+")


def workbook_format(members: dict[str, bytes]) -> str | None:
    """Which kind of workbook a zip with these members is, if any."""
    if any(path.endswith("workbook.xml") for path in members):
        return "xlsx"
    return "ods" if {"content.xml", "mimetype"} <= members.keys() else None


def read_workbook(
    data: bytes, kind: str, members: dict[str, bytes], name: str, options: Options
) -> Grid:
    """The chosen sheet, or else the only one with a table on it."""
    _check_extents(kind, members, name, options)
    try_opening(data, name, options.max_unpacked_mb)
    with _guarded(name):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [
            book.get_sheet_by_name(title) for title in _sheet_names(book, name, options.sheet)
        ]
        sheets = [sheet for sheet in sheets if sheet.end is not None]
        if not sheets:
            raise InputError(f"{name} has no cells to read. Check the file and --sheet.")
        if kind == "xls":
            for sheet in sheets:
                check_area(sheet.height, sheet.width, len(data) // _LEAST_XLS_CELL_BYTES, name)
        sheet = sheets[0] if len(sheets) == 1 else _only_table(sheets, name, options)
        check_rows(sheet.height, name, options, spare=HEAD_ROWS)
        grid = _grid(sheet, kind)
    grid.origin.warnings += _error_warnings(data, kind, members, name)
    return grid


def _check_extents(kind: str, members: dict[str, bytes], name: str, options: Options) -> None:
    """Calamine allocates the whole rectangle around a sheet's cells, so that is measured first."""
    extents = _ods_extents if kind == "ods" else _xlsx_extents
    empty_cells = 0
    for path, content in members.items():
        if path.endswith(".xml"):
            for rows, columns, cells in extents(content):
                check_rows(rows, name, options, spare=HEAD_ROWS)
                check_area(rows, columns, cells, name)
                empty_cells += max(rows * columns - cells, 0)
    remedy = "Remove stray cells, or copy the table to a new file."
    check_limit(name, empty_cells, "empty cells among its values", MAX_EMPTY_CELLS, remedy)


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). Save it again, without a password."
        ) from None


def _sheet_names(book: CalamineWorkbook, name: str, wanted: str | int | None) -> list[str]:
    titles = book.sheet_names
    if wanted is None:
        return [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
    if isinstance(wanted, str) and (places := spelt(wanted, titles)):
        return [titles[place] for place in places]
    if str(wanted) in map(str, range(1, len(titles) + 1)):
        return [titles[int(wanted) - 1]]
    raise InputError(f"{name} has no sheet '{wanted}'. {suggestion(str(wanted), titles)}")


def _only_table(sheets: list[CalamineSheet], name: str, options: Options) -> CalamineSheet:
    tables = [sheet for sheet in sheets if holds_table(_grid(sheet, "", HEAD_ROWS), options)]
    if len(tables) != 1:
        titles = shortlist([repr(sheet.name) for sheet in tables or sheets], 20)
        raise InputError(f"{name} has several sheets: {titles}. Choose one with --sheet NAME.")
    return tables[0]


def _grid(sheet: CalamineSheet, kind: str, most_rows: int | None = None) -> Grid:
    top = sheet.start[0] if sheet.start else 0
    rows = sheet.to_python(skip_empty_area=True, nrows=most_rows)
    _fill_merged_labels(rows, sheet)
    origin = Origin(kind, sheet=sheet.name)
    if top:
        origin.skipped["empty"] = np.arange(1, top + 1)
    columns = [mixed_cells(column) for column in zip(*rows, strict=True)]
    return Grid(columns, np.arange(len(rows)) + top + 1, origin)


def _fill_merged_labels(rows: list[list[Any]], sheet: CalamineSheet) -> None:
    """Copy a label that is merged down a column into each of its rows."""
    top, left = sheet.start or (0, 0)
    # In order of their rows, so that ranges which overlap, in a damaged file, cost nothing.
    filled_to: dict[int, int] = {}
    for (first, column), (last, last_column) in sorted(sheet.merged_cell_ranges or ()):
        row, place = first - top, column - left
        is_inside = filled_to.get(place, 0) <= row < len(rows) and 0 <= place < len(rows[row])
        if is_inside and column == last_column and _is_label(rows[row][place], place):
            filled_to[place] = max(last - top, row) + 1
            for below in rows[row + 1 : filled_to[place]]:
                below[place] = rows[row][place]


def _is_label(value: Any, place: int) -> bool:
    """A label merged down several rows holds for each. A merged count does not."""
    is_year = place < 2 and isinstance(value, int | float) and 1900 <= value <= 2100
    return is_year or isinstance(value, str | datetime.date)


def _xlsx_extents(xml: bytes) -> Iterator[tuple[int, int, int]]:
    """The last row and column that hold a cell, and the number of cells."""
    column_names = set()
    rows = cells = 0
    for cell in _XLSX_CELL.finditer(xml):
        column_names.add(cell[1].upper())
        rows = max(rows, int(cell[2]))
        cells += 1
    last_name = max(column_names, key=lambda name: (len(name), name), default=b"")
    # A to Z, then AA and so on, are numbers in base 26. Nine letters are far beyond any limit.
    columns = 0
    for letter in last_name[:9]:
        columns = 26 * columns + letter - ord("A") + 1
    yield rows, columns, cells


def _ods_extents(xml: bytes) -> Iterator[tuple[int, int, int]]:
    """Rows and columns up to the last value of each sheet, and the values that are written out."""
    row = column = rows = columns = cells = 0
    for tag in _ODS_TAG.finditer(xml):
        attributes = tag[2] or b""
        repeated = _ODS_REPEAT.search(attributes)
        repeat = int(repeated[1]) if repeated else 1
        if tag[1] == b"table":
            yield rows, columns, cells
            row = column = rows = columns = cells = 0
        elif tag[1] == b"table-row":
            row += repeat
            column = 0
        else:
            column += repeat
            if b"value" in attributes or not tag[0].endswith(b"/>"):
                rows, columns = row, max(columns, column)
                cells += 1
    yield rows, columns, cells


def _error_warnings(data: bytes, kind: str, members: dict[str, bytes], name: str) -> list[str]:
    """A warning if the workbook has errors, or formulas that were never calculated."""
    if kind == "xlsx":
        sheets = (content for path, content in members.items() if "worksheets/" in path)
        has_errors = any(map(_XLSX_ERROR.search, sheets))
    elif kind == "ods":
        has_errors = _has_ods_errors(members["content.xml"], name)
    else:
        has_errors = bool(_XLS_ERROR.search(data))
    warning = (
        "some cells hold an error, or a formula that was never calculated, and were read as "
        "empty. Check them, and save the workbook from a spreadsheet program."
    )
    return [warning] if has_errors else []


def _has_ods_errors(xml: bytes, name: str) -> bool:
    has_errors = b'value-type="error"' in xml
    for attributes, shown in (cell.groups(b"") for cell in _ODS_FORMULA.finditer(xml)):
        is_error = bool(_SHOWN_ERROR.fullmatch(shown))
        # Some programs store the number 0 beneath the error, and it would be read as a count.
        if is_error and b'office:value="' in attributes:
            raise InputError(
                f"{name} has a formula that gives {shown.decode()} but is stored as a number. "
                "Mend or clear that cell, or save the sheet as CSV."
            )
        has_errors |= is_error or b"value-type" not in attributes
    return has_errors
