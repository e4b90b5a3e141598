"""A table whose columns are found by name and read as the type that the caller needs."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from jaxtyping import Shaped

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.tables import headers as naming
from jaxhiv.io.tables.cells import BLANK, CellError, Cells, Mask, Rows, Values, matches
from jaxhiv.io.tables.dates import Edge, Kind, Spans
from jaxhiv.io.tables.numbers import DecimalClues, marks_shown
from jaxhiv.io.tables.origin import Options, Origin
from jaxhiv.io.tables.periods import to_periods
from jaxhiv.io.tables.values import Missing, Reader, within_year

# A name to look up, or the place of a column among the headers.
Column = str | int


class Table:
    """Rows of a user's table, as `read_table` returns them.

    Accessors take `missing`: "refuse" raises an InputError at an empty cell, "allow" gives NaN
    (for labels, ""), and a number stands in for it. Each returns a new array.
    """

    def __init__(
        self,
        name: str,
        headers: Sequence[str],
        cells: Sequence[Cells],
        row_numbers: Rows,
        origin: Origin,
        options: Options,
        digest: str = "",
    ) -> None:
        self.name, self.headers, self.row_numbers = name, tuple(headers), row_numbers
        self.origin, self.digest = origin, digest
        self.warnings = [f"{name}: {warning}" for warning in origin.warnings]
        self._cells, self._options = tuple(cells), options
        self._chosen = {
            naming.key(wanted): self._only(
                wanted, naming.spelt(header, headers) or self._absent_header(wanted, header)
            )
            for wanted, header in options.columns.items()
        }

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self)} rows of {shortlist(self.headers)}>"

    def has(self, name: str) -> bool:
        """Whether a column goes by this name, through `--column`, its spelling or a synonym."""
        places = self._candidates(name)
        return bool(places) and self._only(name, places) >= 0

    def header(self, name: Column) -> str:
        """The user's own header of the column."""
        return self.headers[self._place(name)]

    def numbers(
        self,
        name: Column,
        *,
        missing: Missing = "refuse",
        infinite: bool = False,
        unit: str | None = None,
    ) -> Values:
        """Numbers. "Inf" needs `infinite`, or an infinite `missing`.

        With `unit`, a header that states another unit of time is refused.
        """
        self._check_unit(name, unit)
        with self._reading(name) as reader:
            return reader.numbers(missing, infinite)

    def counts(self, name: Column, *, missing: Missing = "refuse", whole: bool = False) -> Values:
        """Numbers that are not negative. Suppressed cells are missing; missing ones warn."""
        with self._reading(name) as reader:
            return reader.counts(missing, whole)

    def flags(self, name: Column, *, missing: Literal["refuse"] | bool = "refuse") -> Mask:
        """Yes or no, from 1 and 0, true and false and the like."""
        with self._reading(name) as reader:
            if name != "event":
                return reader.flags(missing)
            return reader.events(missing, self.header(name), "event" in self._chosen)

    def categories(
        self, name: Column, *, missing: Literal["refuse", "allow"] = "refuse"
    ) -> tuple[Rows, tuple[str, ...]]:
        """Each row's place among the distinct labels, and those in order of appearance."""
        with self._reading(name) as reader:
            return reader.categories(missing)

    def labels(
        self, name: Column, *, missing: Literal["refuse", "allow"] = "refuse"
    ) -> Shaped[np.ndarray, " row"]:
        """The cells as Python strings. A number stored as 1.0 is "1"."""
        codes, labels = self.categories(name, missing=missing)
        return np.array(labels, dtype=object)[codes]

    def times(
        self,
        name: Column,
        *,
        missing: Missing = "refuse",
        infinite: bool = False,
        unit: str | None = None,
        at: Edge = "middle",
    ) -> Values:
        """Numbers as they are, or dates as years.

        `at` picks the point of a month, a quarter, or a year that stands among dates. A day
        counts from its start unless `at` is "end". For the other options see `numbers`.
        """
        self._check_unit(name, unit)
        with self._reading(name) as reader:
            return reader.fill(reader.spans(missing).at(at), missing, infinite)

    def has_dates(self, name: Column) -> bool:
        """Whether `times` finds dates in the column, and so gives years."""
        return bool((self._spans(name, "allow").kind > Kind.NUMBER).any())

    def periods(
        self, name: Column, *, missing: Literal["refuse", "allow"] = "refuse"
    ) -> tuple[Values, Values]:
        """The start and end, in years, of each row's year, quarter, month or day.

        Whole years, asked for as "year" or "period", are narrowed by a quarter or month column.
        """
        with self._reading(name) as reader:
            spans = reader.spans(missing)
            reader.fill(spans.start.copy(), missing, infinite=False)
            start, end = to_periods(spans)
        if name in ("year", "period") and "year" in naming.key(self.header(name)):
            for part, parts in (("month", 12), ("quarter", 4)):
                if self.has(part) and not ((end - start < 1) | (end - start > 1)).any():
                    with self._reading(part) as reader:
                        index = within_year(reader.cells, parts)
                    return start + (index - 1) / parts, start + index / parts
        return start, end

    def reject(
        self, mask: Mask, columns: Column | Sequence[Column], problem: str, remedy: str
    ) -> None:
        """If any row is marked, raise an InputError that shows the first one's `columns`."""
        rows = np.flatnonzero(mask)
        if not len(rows):
            return
        names = [columns] if isinstance(columns, str | int) else columns
        places = [self._place(name) for name in names if isinstance(name, int) or self.has(name)]
        values = ", ".join(
            f"{self.headers[place]} = {_quoted(self._cells[place][rows[0]])}" for place in places
        )
        count = f" {len(rows):,} rows are like this." if len(rows) > 1 else ""
        raise InputError(
            f"{self.name}, row {self.row_numbers[rows[0]]}{f' ({values})' if values else ''}: "
            f"{problem.rstrip('.')}.{count} {remedy}"
        )

    def warn(self, message: str) -> None:
        """Add a warning about this table, once."""
        if (warning := f"{self.name}: {message}") not in self.warnings:
            self.warnings.append(warning)

    def frame(self) -> pd.DataFrame:
        """The rows under the user's headers, indexed by row number; numbers where all are."""
        columns = {}
        for place, cells in enumerate(self._cells):
            try:
                reader = Reader(cells, self._clues(), None, lambda _: None)
                columns[place] = reader.numbers("allow", infinite=True)
            except CellError:
                columns[place] = pc.if_else(matches(cells.text, BLANK), None, cells.text).to_numpy(
                    zero_copy_only=False
                )
        frame = pd.DataFrame(columns, index=pd.Index(self.row_numbers, name="row"))
        return frame.set_axis(list(self.headers), axis="columns")

    def _spans(self, name: Column, missing: Missing) -> Spans:
        with self._reading(name) as reader:
            return reader.spans(missing)

    @contextmanager
    def _reading(self, name: Column) -> Iterator[Reader]:
        place = self._place(name)
        try:
            yield Reader(
                self._cells[place],
                self._clues(),
                self._options.date_order,
                lambda text: self.warn(f"in column '{self.headers[place]}', {text}."),
                self.row_numbers,
            )
        except CellError as error:
            try:
                self.reject(error.mask, place, error.problem, error.remedy)
            except InputError as located:
                raise located from None

    def _clues(self) -> DecimalClues:
        return DecimalClues(
            self._options.decimal,
            self.origin.separator,
            lambda: set().union(*map(marks_shown, self._cells)),
        )

    def _check_unit(self, name: Column, unit: str | None) -> None:
        header = self.header(name)
        stated = naming.unit(header)
        if stated and unit and stated != unit.rstrip("s") + "s" and not self.has_dates(name):
            raise InputError(
                f"{self.name}: the header '{header}' says {stated}, but times are being read in "
                f"{unit}. Give --unit {stated}, or convert the column and rename it."
            )
        if stated not in (None, "years") and not unit and header != name:
            self.warn(f"the header '{header}' says {stated}; make sure that --unit agrees.")

    def _candidates(self, name: str) -> list[int]:
        if naming.key(name) in self._chosen:
            return [self._chosen[naming.key(name)]]
        places = naming.candidates(name, self.headers, list(self._chosen.values()))
        if name == "event" and not places:
            # Overlooking this column would turn every censored time into an event.
            return [
                place
                for place, header in enumerate(self.headers)
                if re.match("(is|right)?cens($|or)", naming.key(header))
            ]
        return places

    def _place(self, name: Column) -> int:
        if isinstance(name, int):
            return name
        if places := self._candidates(name):
            return self._only(name, places)
        raise InputError(
            f"{self.name} has no column '{name}'. Its headers are: {shortlist(self.headers, 30)}. "
            f"If one of them holds it, say so with --column {name}=HEADER."
        )

    def _only(self, name: str, places: list[int]) -> int:
        if len(places) == 1:
            return places[0]
        found = [self.headers[place] for place in places]
        remedy = f"Choose with --column {name}=HEADER."
        raise InputError(
            f"{self.name}: {len(found)} columns could be '{name}': {shortlist(map(repr, found))}. "
            + (remedy if len(set(found)) > 1 else "Rename or remove all but one.")
        )

    def _absent_header(self, name: str, header: str) -> list[int]:
        raise InputError(
            f"{self.name} has no header '{header}' (from --column {name}={header}). "
            f"Its headers are: {shortlist(self.headers, 30)}."
        )


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...") if text else "empty"
