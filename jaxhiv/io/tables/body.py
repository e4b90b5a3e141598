"""The rows and columns below a header that are data. Every other row is accounted for."""

import re

import numpy as np
import pyarrow.compute as pc

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables.cells import Cells, Mask, to_numpy
from jaxhiv.io.tables.dates import FIRST_YEAR, LAST_YEAR
from jaxhiv.io.tables.grid import HEAD_ROWS, Grid
from jaxhiv.io.tables.origin import Options
from jaxhiv.io.tables.words import TOTAL, holds_values, is_no_value, is_rule, is_total, is_value

_NOTE = re.compile(
    r"((data )?sources?|(foot)?notes?|n\.?b|bron|quelle|fuente)\b.*[:.]|(source|note)s?:?$|```"
    r"|[*†‡§¶©¹²³]+\s*\w|[(\[]\w[)\]]\s+\w|\(\d+ rows",
    re.I,
)
_DASH = r"[-=_+:| \x{2013}\x{2014}]"
_ROW_NUMBER_HEADERS = ("", "Unnamed: 0", "...1", "X", "__index_level_0__")


class NoRows(InputError):
    """A table that has headers and nothing below them."""


def data_rows(
    headers: list[str], width: int | None, grid: Grid, name: str, options: Options
) -> tuple[list[str], Grid]:
    """The headers and rows that hold data. `width` is the number of fields in the header's line."""
    filled = grid.filled()
    # An array's lone column has no layout: there a gap is a missing value.
    is_array = grid.origin.header_row is None and len(headers) == 1
    unused = (filled == 0) & (not is_array)
    grid.skip(unused, "empty")

    def skip(mask: Mask, reason: str) -> None:
        grid.skip(mask & ~unused, reason)
        unused[mask] = True

    if grid.columns and not grid.columns[0].is_numeric:
        # "#12" may be a subject and "#N/A" a value.
        skip(grid.columns[0].matches(r"^#([\s#]*$|#|\s+\D|\s+\d{4}|[A-Za-z][a-z])"), "comment")
    skip(_repeats(headers, grid), "repeats the header")
    skip(_rules(grid, filled), "a line of dashes")
    sample = grid.texts(np.flatnonzero(~unused)[:50])
    sample = [row for row in sample if any(map(is_value, row))] or sample
    # Whether each column holds numbers or dates.
    valued = [holds_values(column) for column in zip(*sample, strict=True)]
    skip(_notes(grid, unused, valued, width), "note below the table")
    if not any(is_total(value) for values in options.where.values() for value in values):
        skip(_totals(grid, unused, valued), "total")
    grid = grid.take(np.flatnonzero(~unused))
    if not len(grid):
        raise NoRows(f"{name} has headers ({shortlist(filter(None, headers))}) but no rows.")
    if width is not None:
        headers = _aligned(headers, width, grid, name)
    return _data_columns(headers, grid)


def _repeats(headers: list[str], grid: Grid) -> Mask:
    """Rows that equal the header, as where files were joined end to end."""
    same = np.full(len(grid), any(headers))
    for header, cells in zip(headers, grid.columns, strict=True):
        if header and cells.is_numeric:
            same[:] = False
        elif header and same.any():
            same &= to_numpy(pc.equal(cells.text, header))
    return same


def _rules(grid: Grid, filled: np.ndarray) -> Mask:
    """Rows of dashes alone. A short dash is a missing value, unless the row has nothing else."""
    if not grid.columns or grid.columns[0].is_numeric:
        return np.zeros(len(grid), bool)
    rules = grid.columns[0].matches(f"^{_DASH}+$")
    places = np.flatnonzero(rules)
    if not len(places):
        return rules
    is_long = to_numpy(pc.utf8_length(grid.columns[0].text.take(places))) > 2
    rules[places] = (filled[places] > 1) | is_long
    for cells in grid.columns[1:]:
        rules[places] &= cells.take(places).matches(f"^{_DASH}*$")
    return rules


def _totals(grid: Grid, unused: Mask, valued: list[bool]) -> Mask:
    """A total in place of a number or date, or once among labels, in the last row."""
    totals = np.zeros(len(grid), bool)
    last = np.flatnonzero(~unused)[-1:]
    is_first_label = True
    for cells, is_valued in zip(grid.columns, valued, strict=False):
        if not cells.is_numeric and (is_valued or is_first_label):
            says_total = cells.matches(f"{TOTAL}|^all$" if is_valued else TOTAL) & ~unused
            is_last_only = says_total.sum() == 1 and says_total[last].all() and (~unused).sum() > 1
            if is_valued or is_last_only:
                totals |= says_total
            is_first_label &= is_valued or not (cells.filled() & ~unused).any()
    return totals


def _notes(grid: Grid, unused: Mask, valued: list[bool], width: int | None) -> Mask:
    """The closing rows that are prose. A row that might be mistyped data is left to be refused."""
    notes = np.zeros(len(grid), bool)
    places = np.flatnonzero(~unused)[1:][-HEAD_ROWS:]
    rows = grid.texts(places)
    start = len(rows)
    while start and _could_be_note(rows[start - 1], valued):
        start -= 1
    for n in range(start, len(rows)):
        lead = next(filter(None, rows[n]), "")
        has_values = _has_values(rows[n], valued)
        is_short = grid.widths is not None and grid.widths[places[n]] < (width or 0)
        is_set_off = unused[places[n] - 1] or len(lead.split()) > 2
        is_alone = len(rows[n]) > 1 and valued[rows[n].index(lead)] and not any(rows[n][1:])
        if _NOTE.match(lead) or is_set_off or (not has_values and (is_short or is_alone)):
            for place, row in zip(places[n:], rows[n:], strict=True):
                notes[place] = _skip_as_note(grid, place, row, valued)
            break
    return notes


def _skip_as_note(grid: Grid, place: int, row: list[str], valued: list[bool]) -> bool:
    """Whether a row among the notes is one, and not a total. One that might be data warns."""
    text = " ".join(filter(None, row))
    has_values = _has_values(row, valued)
    is_doubtful = has_values or len(text.split()) < 3
    if is_doubtful and not (_NOTE.match(text) or is_total(text) or is_rule(row)):
        grid.origin.warnings.append(
            f"row {grid.row_numbers[place]} ({text[:60]!r}) was skipped as a note."
        )
    return not (is_total(text) and has_values)


def _could_be_note(row: list[str], valued: list[bool]) -> bool:
    lead = next(filter(None, row), "")
    # "(a) Men" beside numbers is a label, but "Source: CDC" beside 2023 is a note.
    if _NOTE.match(lead) and (":" in lead or not _has_values(row, valued)):
        return True
    if lead and is_rule(row) and len(lead) > 3:
        return True
    if not any(valued) or is_value(lead) or is_no_value(lead) or not re.search(r"[^\W\d]{2}", lead):
        return False
    return not _has_values(row, valued) or (valued[row.index(lead)] and not lead[0].isdigit())


def _has_values(row: list[str], valued: list[bool]) -> bool:
    cells = (cell for cell, is_valued in zip(row, valued, strict=True) if is_valued)
    return any(is_value(cell) or is_no_value(cell) for cell in cells)


def _aligned(headers: list[str], width: int, grid: Grid, name: str) -> list[str]:
    """Refuse lines with more fields than the header: their values stand in the wrong columns."""
    assert grid.widths is not None
    named = max((place + 1 for place, header in enumerate(headers) if header), default=width)
    # R's write.table gives the column of row numbers no header at all.
    is_shifted = (grid.widths == width + 1).all() and grid.columns[width].filled().any()
    if is_shifted and grid.origin.separator != "," and _numbers_rows(grid.columns[0]):
        return ["", *headers[:-1]]
    is_long = grid.widths > width
    overflows = sum((cells.filled() for cells in grid.columns[named:]), np.zeros(len(grid))) > 0
    last = grid.columns[named - 1].filled()
    if (~is_long).any() and not last[~is_long].any():
        overflows |= last
    if len(rows := np.flatnonzero(is_long & overflows)):
        cells = grid.texts(rows[:1])[0][: grid.widths[rows[0]]]
        raise InputError(
            f"{name}, row {grid.row_numbers[rows[0]]} ({shortlist(map(repr, cells), 12)}): "
            f"{len(cells)} cells stand under {width} headers. Put quotes around a value that holds "
            "the separator, or correct --separator or --header-row."
        )
    if len(short := grid.row_numbers[grid.widths < named]):
        grid.origin.warnings.append(
            f"some rows have fewer cells than the header ({shortlist(short, 5)}); "
            "their last columns were read as empty."
        )
    return headers


def _data_columns(headers: list[str], grid: Grid) -> tuple[list[str], Grid]:
    kept = [
        (" ".join(header.split()), cells)
        for header, cells in zip(headers, grid.columns, strict=True)
        if not re.fullmatch(r"(Unnamed: \d+)?", header) or cells.filled().any()
    ]
    if len(kept) > 1 and kept[0][0] in _ROW_NUMBER_HEADERS and any(header for header, _ in kept):
        grid.origin.has_row_numbers = _numbers_rows(kept[0][1], from_one=kept[0][0] == "X")
        if grid.origin.has_row_numbers:
            kept = kept[1:]
    headers = [header or f"column {place}" for place, (header, _) in enumerate(kept, 1)]
    return headers, Grid([cells for _, cells in kept], grid.row_numbers, grid.origin)


def _numbers_rows(cells: Cells, from_one: bool = False) -> bool:
    """Whether the column numbers the rows, perhaps after sorting or filtering. Years do not."""
    if not cells.matches(r"^\d{1,9}$").all():
        return False
    numbers = np.sort(to_numpy(cells.text.cast("int64")))
    steps = np.diff(numbers)
    if from_one:
        return bool(numbers[0] == 1 and (steps == 1).all())
    are_years = numbers[0] >= FIRST_YEAR and numbers[-1] <= LAST_YEAR
    return bool((steps > 0).all() and not are_years)
