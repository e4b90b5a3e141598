"""A table whose columns are found by name and read as the type that the caller needs."""

import copy
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from jaxtyping import Shaped

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.inputs import Usage, current_usage
from jaxhiv.io.tables import headers as naming
from jaxhiv.io.tables.cells import ABSENT, BLANK, CellError, Cells, Mask, Rows, Values, matches
from jaxhiv.io.tables.dates import Edge, Kind, Spans, order_shown
from jaxhiv.io.tables.events import read_events
from jaxhiv.io.tables.grid import Grid
from jaxhiv.io.tables.lookup import Column, Lookup
from jaxhiv.io.tables.numbers import DecimalClues, marks_shown
from jaxhiv.io.tables.origin import Options
from jaxhiv.io.tables.periods import iso_weeks, to_periods
from jaxhiv.io.tables.serial_dates import are_serial_dates
from jaxhiv.io.tables.unused import doubt_about
from jaxhiv.io.tables.values import Missing, Reader, within_year


class Table:
    """Rows of a user's table, as `read_table` returns them.

    Accessors take `missing`: "refuse" raises an InputError at an empty cell, "allow" gives NaN
    (for labels, ""), and a number stands in for it. Each returns a new array, and records the
    column as used.
    """

    def __init__(
        self,
        name: str,
        headers: Sequence[str],
        grid: Grid,
        options: Options,
        digest: str = "",
        keep: Mask | None = None,
    ) -> None:
        # Rows that are not selected still show how the file writes its numbers and dates.
        self._evidence = grid.columns
        grid = grid if keep is None else grid.take(np.flatnonzero(keep))
        self.name = name
        self.headers = tuple(headers)
        self.row_numbers = grid.row_numbers
        self.origin = grid.origin
        self.digest = digest
        self.date_order = options.date_order
        self.exclusive_ends = options.exclusive_ends
        self._cells = grid.columns
        self._options = options
        self._lookup = Lookup(name, headers, options.columns, options.ignore)
        self._usage = Usage()
        self._dropped = 0
        self.warnings = [f"{name}: {text}" for text in grid.origin.warnings + self._lookup.warnings]

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self)} rows of {shortlist(self.headers)}>"

    def has(self, name: str) -> bool:
        """Whether a column goes by this name, through `--column`, its spelling or a synonym."""
        self.usage.asked.add(name)
        return self._lookup.has(name)

    def require(self, *names: str) -> None:
        """Refuse a table that lacks one of these columns."""
        for name in names:
            self._lookup.place(name)

    def candidates(self, name: str) -> list[int]:
        """The places, among the headers, of all the columns that fit the name equally well."""
        return self._lookup.candidates(name)

    def is_chosen(self, name: str) -> bool:
        """Whether the user said, with `--column`, which column this is."""
        return self._lookup.is_chosen(name)

    def is_factor(self, name: str) -> bool:
        """Whether the user said, with `--factor`, that the column's numbers are levels."""
        factors = ",".join(self._options.factors).split(",")
        return [self._lookup.place(name)] in map(self._lookup.selecting, factors)

    def cells(self, name: Column) -> Cells:
        """The column before it is given a type."""
        return self._cells[self._lookup.place(name)]

    def header(self, name: Column) -> str:
        """The user's own header of the column."""
        return self.headers[self._lookup.place(name)]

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
        with self._reading(name, "numbers") as reader:
            return reader.numbers(missing, infinite)

    def counts(
        self,
        name: Column,
        *,
        missing: Missing = "refuse",
        whole: bool = False,
        signed: bool = False,
    ) -> Values:
        """Numbers, negative only if `signed`. Suppressed cells are missing; missing ones warn."""
        self.usage.has_counts = True
        with self._reading(name, "counts") as reader:
            return reader.counts(missing, whole, signed)

    def flags(self, name: Column, *, missing: Literal["refuse"] | bool = "refuse") -> Mask:
        """Yes or no, from 1 and 0, true and false and the like."""
        with self._reading(name, "flags") as reader:
            if name != "event":
                return reader.flags(missing)
            all_rows = self._evidence[self._lookup.place(name)]
            event_values = self._options.event_value
            return read_events(reader, all_rows, missing, self.is_chosen(name), event_values)

    def categories(
        self, name: Column, *, missing: Literal["refuse", "allow"] = "refuse"
    ) -> tuple[Rows, tuple[str, ...]]:
        """Each row's place among the distinct labels, and those in order of appearance."""
        with self._reading(name, "labels") as reader:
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
            spans = reader.spans(missing)
            if at == "middle" and (spans.kind == Kind.YEARS).any():
                reader.warn("a year that stands among dates was read as the middle of that year")
            if are_serial_dates(spans.start) and unit != "days":
                problem = "the numbers look like a spreadsheet's serial dates, which count days"
                remedy = "Put 'date' in the header, or format the cells as dates."
                raise CellError(~np.isnan(spans.start), problem, remedy)
            return reader.fill(spans.at(at), missing, infinite)

    def has_dates(self, name: Column) -> bool:
        """Whether `times` finds dates in the column, and so gives years."""
        return bool((self.spans(name, missing="allow").kind > Kind.NUMBER).any())

    def spans(self, name: Column, *, missing: Literal["refuse", "allow"] = "refuse") -> Spans:
        """The stretch of time that each cell names by itself, and its kind."""
        with self._reading(name) as reader:
            spans = reader.spans(missing)
            reader.fill(spans.start.copy(), missing, infinite=missing == "allow")
            return spans

    def periods(
        self, name: Column, *, missing: Literal["refuse", "allow"] = "refuse"
    ) -> tuple[Values, Values]:
        """The start and end, in years, of each row's year, quarter, month, week or day.

        Whole years, asked for as "year" or "period", are narrowed by a column of such parts.
        """
        with self._reading(name, "periods") as reader:
            spans = reader.spans(missing)
            reader.fill(spans.start.copy(), missing, infinite=False)
            ending = bool(re.search(r"\bend", naming.words(reader.header)))
            start, end = to_periods(spans, reader.warn, ending=ending)
        if name in ("year", "period") and "year" in naming.key(self.header(name)):
            for part, parts in (("month", 12), ("quarter", 4), ("week", 53)):
                if self.has(part) and not ((end - start < 1) | (end - start > 1)).any():
                    with self._reading(part) as reader:
                        index = within_year(reader.cells, parts)
                    if part == "week":
                        return iso_weeks(start, index)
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
        places = [
            self._lookup.place(name) for name in names if isinstance(name, int) or self.has(name)
        ]
        values = ", ".join(
            f"{self.headers[place]} = {_quoted(self._cells[place][rows[0]])}" for place in places
        )
        count = f" {len(rows):,} rows are like this." if len(rows) > 1 else ""
        where = f"{self.name}, row {self.row_numbers[rows[0]]}"
        if values:
            where += f" ({values})"
        raise InputError(f"{where}: {problem.rstrip('.')}.{count} {remedy}")

    def warn(self, message: str) -> None:
        """Add a warning about this table, once."""
        if (warning := f"{self.name}: {message}") not in self.warnings:
            self.warnings.append(warning)

    @property
    def usage(self) -> Usage:
        """What the present analysis has asked of the table."""
        self._usage = current_usage(self, self._usage)
        return self._usage

    def use(self, column: Column, meaning: str) -> None:
        """Record what a column is read as. Accessors do so themselves for a column's name."""
        meanings = self.usage.read.setdefault(self._lookup.place(column), [])
        if meaning not in meanings:
            meanings.append(meaning)

    def unread(self) -> list[int]:
        """The places of the columns that are neither used so far nor named by `--ignore`."""
        return [place for place in self._unused() if place not in self._lookup.ignored]

    def refuse_unused(self) -> list[str]:
        """Refuse an unread column that looks like an event, count, weight and so on.

        A reader calls this when it has read all that it will. Lesser doubts become warnings,
        which are also returned.
        """
        self.usage.is_checked = True
        before = len(self.warnings)
        for place in self.unread():
            if doubt := doubt_about(self.headers[place], self._cells[place], self.usage):
                if doubt.refuses:
                    raise InputError(f"{self.name}: {doubt.text}")
                self.warn(doubt.text)
        return self.warnings[before:]

    def as_unread(self) -> "Table":
        """A copy with no record of use and no warnings, to see what one reader makes of it."""
        table = copy.copy(self)
        table._usage = Usage()
        table.warnings = []
        return table

    def record(self) -> dict[str, Any]:
        """The table's entry in the `inputs` of a result."""
        read = dict.fromkeys(self._selecting(), "--where")
        read |= {place: ", ".join(meanings) for place, meanings in self.usage.read.items()}
        left_out = {why: len(rows) for why, rows in self.origin.skipped.items() if why != "empty"}
        if self._dropped:
            left_out["incomplete"] = self._dropped
        return {
            "name": self.name,
            "rows": len(self),
            "read": {self.headers[place]: read[place] for place in sorted(read)},
            "unused": [self.headers[place] for place in self._unused()],
            "rows_left_out": left_out,
        }

    def complete(self, *names: str, among: Mask | None = None) -> "Table":
        """The rows that have a value in each of these columns, of those that the table has.

        Only the rows `among` need values. For what becomes of the others, see `without`.
        """
        rest = self
        needed = np.ones(len(self), bool) if among is None else among
        for name in filter(self.has, names):
            lacking = rest._lacking(name) & needed
            rest = rest.without(lacking, name, f"the value of '{name}' is missing", "Fill it in")
            needed = needed[~lacking]
        return rest

    def without(
        self, mask: Mask, columns: Column | Sequence[Column], problem: str, remedy: str
    ) -> "Table":
        """As `reject`, but with `--drop-incomplete` the marked rows are left out and counted.

        The new table shares this one's warnings and record.
        """
        if not mask.any():
            return self
        if mask.all() or not self._options.drop_incomplete:
            option = "" if mask.all() else ", or give --drop-incomplete to leave out such rows"
            self.reject(mask, columns, problem, f"{remedy}{option}.")
        self.warn(
            f"{mask.sum():,} of {len(self):,} rows were left out because {problem}: "
            f"{shortlist(self.row_numbers[mask], 5)}. That is unbiased only if they are like the "
            "rest."
        )
        kept = np.flatnonzero(~mask)
        rest = copy.copy(self)
        rest._cells = [cells.take(kept) for cells in self._cells]
        rest.row_numbers = self.row_numbers[kept]
        rest._dropped = self._dropped + int(mask.sum())
        return rest

    def with_cells(self, name: Column, cells: Cells) -> "Table":
        """A table with one column rewritten, which shares this one's warnings and record."""
        other = copy.copy(self)
        other._cells = list(self._cells)
        other._cells[self._lookup.place(name)] = cells
        return other

    def _lacking(self, name: str) -> Mask:
        cells = self.cells(name)
        if cells.is_numeric:
            return ~cells.filled()
        # "Unknown" is a fair label, but no number or date.
        worded = cells.matches(ABSENT)
        blank = cells.matches(BLANK)
        has_values = worded.any() and cells.matches(r"^[-+.]?\d")[~worded & ~blank].all()
        return blank | (worded & has_values)

    def _selecting(self) -> list[int]:
        return [place for name in self._options.where for place in self._lookup.selecting(name)]

    def _unused(self) -> list[int]:
        used = {*self.usage.read, *self._selecting()}
        return [place for place in range(len(self.headers)) if place not in used]

    def frame(self) -> pd.DataFrame:
        """The rows under the user's headers, indexed by row number; numbers where all are."""
        columns = {}
        for place, cells in enumerate(self._cells):
            try:
                reader = Reader(cells, self._clues, lambda: None, lambda _: None)
                columns[place] = reader.numbers("allow", infinite=True)
            except CellError:
                text = pc.if_else(matches(cells.text, BLANK), None, cells.text)
                columns[place] = text.to_numpy(zero_copy_only=False)
        frame = pd.DataFrame(columns, index=pd.Index(self.row_numbers, name="row"))
        return frame.set_axis(list(self.headers), axis="columns")

    @contextmanager
    def _reading(self, name: Column, kind: str = "times") -> Iterator[Reader]:
        place = self._lookup.place(name)
        if isinstance(name, str) or place not in self.usage.read:
            self.use(place, name if isinstance(name, str) else kind)
        try:
            yield Reader(
                self._cells[place],
                self._clues,
                lambda: self.date_order or order_shown(self._evidence[place]),
                lambda text: self.warn(f"in column '{self.headers[place]}', {text}."),
                self.row_numbers,
                self.headers[place],
            )
        except CellError as error:
            try:
                self.reject(error.mask, place, error.problem, error.remedy)
            except InputError as located:
                raise located from None

    @cached_property
    def _clues(self) -> DecimalClues:
        return DecimalClues(
            self._options.decimal,
            self.origin.separator,
            cache(lambda: set().union(*map(marks_shown, self._evidence))),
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


def _quoted(text: str) -> str:
    if not text:
        return "empty"
    return repr(text if len(text) <= 60 else text[:57] + "...")
