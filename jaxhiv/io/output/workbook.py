"""A result's tables as the sheets of one xlsx file."""

import datetime
import io
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import xlsxwriter

# Excel's own limits.
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_NAME = 1_048_575, 16_384, 31
# Fixed, so that the same result always gives the same bytes.
_CREATED = datetime.datetime(2000, 1, 1)


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """Numbers are unrounded, and text stays text however much it looks like a formula or date."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        book.set_properties({"created": _CREATED})
        bold = book.add_format({"bold": True})
        for name, table in zip(_sheet_names(tables), tables.values(), strict=True):
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
                sheet.write_string(0, 0, "This table is too large for a sheet. See its CSV file.")
                continue
            for column, (header, values) in enumerate(table.items()):
                sheet.write_string(0, column, _text(header), bold)
                cells = values.tolist()
                for row, value in enumerate(cells, start=1):
                    _write(sheet, row, column, value)
                longest = max((len(cell) for cell in cells if isinstance(cell, str)), default=0)
                sheet.set_column(column, column, min(max(len(str(header)), longest, 10), 60) + 2)
    return buffer.getvalue()


def _write(sheet: Any, row: int, column: int, value: Any) -> None:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif isinstance(value, int | float) and math.isfinite(value):
        sheet.write_number(row, column, value)
    elif pd.isna(value) is not True:
        sheet.write_string(row, column, _text(value))


def _text(value: Any) -> str:
    text = str(value).encode(errors="backslashreplace").decode()
    # XlsxWriter would take text of this form for its own markup.
    return f"{text} " if text.startswith("<r>") and text.endswith("</r>") else text


def _sheet_names(names: Iterable[str]) -> list[str]:
    """Names that Excel accepts, distinct even where letter case is ignored."""
    chosen: list[str] = []
    for name in names:
        stem = re.sub(r"[\[\]:*?/\\'\0-\x1f]", "_", _text(name)) or "unnamed"
        # Excel reserves the name "History".
        taken = {"history", *map(str.lower, chosen)}
        candidate, number = stem[:_LONGEST_NAME], 1
        while candidate.lower() in taken:
            number += 1
            ending = f"-{number}"
            candidate = stem[: _LONGEST_NAME - len(ending)] + ending
        chosen.append(candidate)
    return chosen
