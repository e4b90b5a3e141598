"""A result's tables as text cells, for the terminal and the HTML page alike."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rich.cells import cell_len

from jaxhiv.report.wording import aligned, cell, spoken

# In characters: the widest column, and the space between two.
_WIDEST_TEXT = 44
_GAP = 2
# A `Result`, which is in the layer above and so is not imported here.
Reportable = Any
_LIMITS = ("lower", "upper")


class Column(NamedTuple):
    """A header and its formatted cells."""

    header: str
    cells: list[str]
    numeric: bool

    @property
    def width(self) -> int:
        """In characters, where headers and long text may take several lines."""
        widest = max(map(cell_len, [*self.header.split(), *self.cells]), default=0)
        return max(min(widest, _WIDEST_TEXT), min(cell_len(self.header), 10), 1)


class TextTable(NamedTuple):
    """Formatted columns, and how many rows were left out."""

    title: str
    columns: list[Column]
    omitted: int = 0

    def blocks(self, width: int) -> list[list[Column]]:
        """The columns in blocks of about `width` characters. Each repeats those that name rows."""
        if not self.columns:
            return []
        # If the first column repeats itself, it takes two columns to name a row.
        first = self.columns[0].cells
        key_count = 2 if len(self.columns) > 2 and len(set(first)) < len(first) else 1
        keys = self.columns[:key_count]

        # A value and its limits are never parted.
        column_groups: list[list[Column]] = []
        for column in self.columns[key_count:]:
            if column_groups and column.header in _LIMITS:
                column_groups[-1].append(column)
            else:
                column_groups.append([column])

        blocks = [list(keys)]
        for group in column_groups:
            is_full = sum(column.width + _GAP for column in blocks[-1] + group) > width + _GAP
            if is_full and len(blocks[-1]) > key_count:
                blocks.append(list(keys))
            blocks[-1] += group
        return blocks


def opening(result: Reportable) -> list[str]:
    """The findings that are not left for a later section."""
    later = {text for paragraphs in result.sections.values() for text in paragraphs}
    return [finding for finding in result.findings if finding not in later]


def text_table(title: str, frame: pd.DataFrame, most_rows: int) -> TextTable:
    """The first rows of a table, without the columns that are empty throughout."""
    shown = frame.dropna(axis=1, how="all").head(most_rows).infer_objects()
    columns = []
    quantity = None
    for name, values in shown.items():
        # After the column "cases", both "lower" and "cases_lower" are its limit, headed "lower".
        stem, _, suffix = str(name).rpartition("_")
        is_limit = suffix in _LIMITS and stem in ("", quantity)
        quantity = quantity if is_limit else str(name)
        header = suffix if is_limit else spoken(str(name))
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(float, na_value=np.nan).tolist()
            columns.append(Column(header, aligned(numbers, quantity or ""), True))
        else:
            texts = [cell(None if value is pd.NA else value) for value in values.tolist()]
            columns.append(Column(header, texts, False))
    return TextTable(title, columns, len(frame) - len(shown))


def estimates_table(result: Reportable, most_rows: int) -> TextTable:
    """The estimates with their standard errors and limits, each row rounded to its own size."""
    estimates = list(result.estimates.items())[:most_rows]
    cells: dict[str, list[str]] = {"value": [], "se": [], "lower": [], "upper": []}
    for name, estimate in estimates:
        numbers = [float(estimate.value), float(estimate.lower), float(estimate.upper)]
        for header, text in zip(("value", *_LIMITS), aligned(numbers, name), strict=True):
            cells[header].append(text)
        cells["se"] += aligned([float(estimate.se)], "")
    columns = [Column("quantity", [cell(name) for name, _ in estimates], numeric=False)]
    for header, texts in cells.items():
        is_empty = set(texts) == {cell(None)}
        if header == "value" or not is_empty:
            columns.append(Column(header, texts, numeric=True))
    title = "Estimates"
    if columns[-1].header in _LIMITS and result.settings.get("level"):
        title += f", with {100 * result.settings['level']:g}% limits"
    return TextTable(title, columns, len(result.estimates) - len(estimates))
