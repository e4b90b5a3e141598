"""Every cell of a file or sheet, before anything is known of its header."""

from dataclasses import dataclass

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.io.tables.cells import Cells, Rows
from jaxhiv.io.tables.origin import Options, Origin

# A spreadsheet's own limit.
MAX_COLUMNS = 16_384
# The header and the separator are looked for in this many rows that are not empty.
HEAD_ROWS = 200
# The rectangle around a table may have this many places for each cell, and the spare ones.
AREA_PER_CELL = 20
_SPARE_AREA = 5_000_000


@dataclass(frozen=True)
class Grid:
    """Columns of one length. `widths` gives the number of fields on each line of a text file."""

    columns: list[Cells]
    row_numbers: Rows
    origin: Origin
    widths: Rows | None = None

    def __len__(self) -> int:
        return len(self.row_numbers)

    def take(self, rows: Rows) -> "Grid":
        """The given rows, which must be in order."""
        if len(rows) == len(self):
            return self
        return Grid(
            [cells.take(rows) for cells in self.columns],
            self.row_numbers[rows],
            self.origin,
            None if self.widths is None else self.widths[rows],
        )

    def texts(self, rows: Rows) -> list[list[str]]:
        """A few rows as text."""
        columns = [cells.take(rows).text.to_pylist() for cells in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]

    def filled(self) -> Rows:
        """The number of cells with content in each row."""
        return sum((cells.filled() for cells in self.columns), np.zeros(len(self), np.int32))

    def skip(self, mask: np.ndarray, reason: str) -> None:
        """Record why rows are not used."""
        if len(rows := self.row_numbers[mask]):
            earlier = self.origin.skipped.get(reason, rows[:0])
            self.origin.skipped[reason] = np.sort(np.concatenate([earlier, rows]))


def check_rows(rows: int, name: str, options: Options, *, spare: int = 0) -> None:
    """`spare` allows for titles and notes while they are not yet told from data."""
    if rows > options.max_rows + spare:
        raise InputError(
            f"{name} has more rows than the limit of {options.max_rows:,}. "
            "Raise it with --max-rows."
        )


def check_area(rows: int, columns: int, cells: int, name: str) -> None:
    """Refuse a few cells that lie so far apart that the space between would fill the memory."""
    if columns > MAX_COLUMNS or rows * columns > AREA_PER_CELL * cells + _SPARE_AREA:
        raise InputError(
            f"{name} spreads its cells over {rows:,} rows and {columns:,} columns, beyond the "
            "limit for a table. Remove stray cells, or copy the table to a new file."
        )
