"""A result's tables as text cells, for the terminal and the HTML page alike."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rich.cells import cell_len

from jaxhiv.report.wording import aligned, cell, spoken

_WIDEST_TEXT = 44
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
        count = 1
        if len(self.columns) > 2 and len(set(self.columns[0].cells)) < len(self.columns[0].cells):
            count = 2
        keys, units = self.columns[:count], list[list[Column]]()
        for column in self.columns[count:]:
            if units and column.header in _LIMITS:
                units[-1].append(column)
            else:
                units.append([column])
        blocks = [list(keys)]
        for unit in units:
            is_full = sum(column.width + 2 for column in blocks[-1] + unit) > width + 2
            if is_full and len(blocks[-1]) > count:
                blocks.append(list(keys))
            blocks[-1] += unit
        return blocks if keys else []


def opening(result: Reportable) -> list[str]:
    """The findings that are not left for a later section."""
    later = {text for paragraphs in result.sections.values() for text in paragraphs}
    return [finding for finding in result.findings if finding not in later]


def text_table(title: str, frame: pd.DataFrame, most_rows: int) -> TextTable:
    """The first rows of a table, without the columns that are empty throughout."""
    shown = frame.dropna(axis=1, how="all").head(most_rows).infer_objects()
    columns, subject = [], None
    for name, values in shown.items():
        stem, _, end = str(name).rpartition("_")
        is_limit = end in _LIMITS and stem in ("", subject)
        subject = subject if is_limit else str(name)
        header = end if is_limit else spoken(str(name))
        if values.dtype.kind in "iuf":
            numbers = values.to_numpy(float, na_value=np.nan).tolist()
            columns.append(Column(header, aligned(numbers, subject or ""), True))
        else:
            texts = [cell(None if value is pd.NA else value) for value in values.tolist()]
            columns.append(Column(header, texts, False))
    return TextTable(title, columns, len(frame) - len(shown))


def estimates_table(result: Reportable, most_rows: int) -> TextTable:
    """The estimates with their standard errors and limits, each row rounded to its own size."""
    estimates = list(result.estimates.items())[:most_rows]
    rows = [aligned([float(v) for v in (e.value, e.lower, e.upper)], name) for name, e in estimates]
    cells = dict(zip(("value", *_LIMITS), map(list, zip(*rows, strict=True)), strict=True))
    cells["se"] = [aligned([float(found.se)], "")[0] for _, found in estimates]
    columns = [Column("quantity", [cell(name) for name, _ in estimates], False)]
    columns += [
        Column(part, cells[part], True)
        for part in ("value", "se", *_LIMITS)
        if part == "value" or set(cells[part]) != {cell(None)}
    ]
    title = "Estimates"
    if columns[-1].header in _LIMITS and result.settings.get("level"):
        title += f", with {100 * result.settings['level']:g}% limits"
    return TextTable(title, columns, len(result.estimates) - len(estimates))
