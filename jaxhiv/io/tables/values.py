"""Typed values from a column of cells, with a stated policy for those that are missing."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxhiv.errors import shortlist
from jaxhiv.io.tables.cells import (
    ABSENT,
    BLANK,
    SUPPRESSED,
    CellError,
    Cells,
    Mask,
    Rows,
    Values,
    matches,
)
from jaxhiv.io.tables.dates import (
    FIRST_YEAR,
    LAST_YEAR,
    MONTHS,
    DateOrder,
    Kind,
    Spans,
    parse_dates,
)
from jaxhiv.io.tables.headers import key
from jaxhiv.io.tables.numbers import DecimalClues, parse_numbers
from jaxhiv.io.tables.serial_dates import are_serial_dates, serial_dates

Missing = Literal["refuse", "allow"] | float

YES = r"(?i)^(1([.,]0*)?|true|t|yes|y|ja|oui|wahr|waar|vrai)$"
NO = r"(?i)^(0([.,]0*)?|false|f|no|n|nein|nee|non|falsch|onwaar|faux)$"
_SMALL_COUNT = r"^((<=?|\x{2264})\s*\d+|[01]\s*[-\x{2013}]\s*\d)$"
_OPEN_ENDED = r"(?i)^(<=?|\x{2264}|before|pre|through|up to|until)\W*\d{4}$"
_PART_PREFIXES = ("", "0", "q", "m", "m0", "w", "w0")
_COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?$"


@dataclass(frozen=True)
class Reader:
    """Reads one column. Raises CellError; `warn` takes the end of a sentence about the column."""

    cells: Cells
    clues: DecimalClues
    date_order: Callable[[], DateOrder | None]
    warn: Callable[[str], None]
    row_numbers: Rows | None = None
    header: str = ""

    def numbers(self, missing: Missing, infinite: bool) -> Values:
        values = parse_numbers(self.cells, self.clues)
        self._account_for(np.isnan(values), "this is not a number", missing)
        return self.fill(values, missing, infinite)

    def counts(self, missing: Missing, whole: bool, signed: bool = False) -> Values:
        cells = self.cells
        if not cells.is_numeric:
            unmarked = pc.replace_substring_regex(cells.text, r"(\d)\s*[*†‡§¶]+$", r"\1")
            if not unmarked.equals(cells.text):
                self.warn("footnote marks after counts were ignored")
                cells = Cells(unmarked, cells.stored)
        values = parse_numbers(cells, self.clues, counts=True)
        absent = np.isnan(values)
        if absent.any():
            known = self.cells.matches(f"{BLANK}|{ABSENT}|{SUPPRESSED}|{_SMALL_COUNT}")
            _refuse(absent & ~known, "this is not a count", "Correct it, or leave the cell empty.")
        if not signed:
            _refuse(
                values < 0, "a count cannot be negative", "Correct it, or leave the cell empty."
            )
        if whole:
            _refuse(~absent & (values != np.rint(values)), "the count is not whole", "Round it.")
        values = self.fill(values, missing, infinite=False)
        if absent.any():
            meaning = "unobserved, not as 0" if missing == "allow" else f"{missing:g}"
            self.warn(f"empty or suppressed counts were taken as {meaning}{self._where(absent)}")
        return values

    def flags(self, missing: Literal["refuse"] | bool, yes: str = YES, no: str = NO) -> Mask:
        values = self.cells.matches(yes)
        absent = ~values & ~self.cells.matches(no)
        self._account_for(absent, "this is neither 1 (yes) nor 0 (no)", "refuse")
        return self.fill(np.where(absent, np.nan, values), missing, infinite=False) > 0

    def categories(self, missing: str) -> tuple[Rows, tuple[str, ...]]:
        codes, labels = self.cells.distinct()
        blank = matches(labels, BLANK)
        if missing == "refuse":
            _refuse(blank[codes], "the label is missing", "Fill it in, or remove the row.")
        if not pc.all(pc.string_is_ascii(labels), min_count=0).as_py():
            # Older releases of Arrow take letters apart where NFC should put them together.
            composed = [unicodedata.normalize("NFC", label) for label in labels.to_pylist()]
            labels = pa.array(composed, labels.type)
        labels = pc.if_else(blank, pa.scalar("", labels.type), labels)
        merged, labels = Cells(pc.replace_substring_regex(labels, r"[\s\x{a0}]+", " ")).distinct()
        folded, _ = Cells(pc.utf8_lower(labels)).distinct()
        if (alike := np.bincount(folded)[folded] > 1).any():
            names = shortlist(map(repr, labels.filter(alike).to_pylist()))
            self.warn(f"labels that differ only in letter case were kept apart: {names}")
        return merged[codes], tuple(labels.to_pylist())

    def spans(self, missing: Missing) -> Spans:
        values = parse_numbers(self.cells, self.clues)
        numeric = ~np.isnan(values)
        finite = np.isfinite(values)
        if re.search("(?i)date|datum", self.header) and are_serial_dates(values):
            self.warn("the numbers were read as a spreadsheet's serial dates")
            dates = replace(self, cells=serial_dates(self.cells, values), header="")
            return dates.spans(missing)
        plain = Spans(values, values, np.where(numeric, Kind.NUMBER, Kind.NONE))
        # Dates without separators: 198503 or 19850325.
        is_compact = (
            finite.any()
            and values[finite].min() > 190_000
            and self.cells.matches(_COMPACT_DATE)[finite].all()
        )
        if not is_compact and (self.cells.is_numeric or numeric.all()):
            return plain
        could_be_year = (values == np.rint(values)) & (values >= FIRST_YEAR)
        rows = np.flatnonzero(~numeric | is_compact | could_be_year)
        if is_compact or matches(self.cells.text.filter(~numeric), r"\d").any():
            return self._dated(plain, rows, missing)
        self._account_for(~numeric, "this is neither a number nor a date", missing)
        return plain

    def fill(self, values: Values, missing: Missing, infinite: bool) -> Values:
        """Apply the policy for missing and infinite values."""
        if not infinite and (isinstance(missing, str) or np.isfinite(missing)):
            _refuse(np.isinf(values), "the value is not finite", "Give a finite number.")
        if missing == "refuse":
            _refuse(np.isnan(values), "the value is missing", "Fill it in, or remove the row.")
        elif missing != "allow":
            values[np.isnan(values)] = float(missing)
        return values

    def _dated(self, plain: Spans, rows: Rows, missing: Missing) -> Spans:
        try:
            dates = parse_dates(self.cells.take(rows), self.date_order(), self.warn, self.header)
        except CellError as error:
            mask = np.zeros(len(self.cells), bool)
            mask[rows] = error.mask
            raise CellError(mask, error.problem, error.remedy) from None
        start, end, kind = plain.start.copy(), plain.end.copy(), plain.kind.copy()
        dated = dates.kind != Kind.NONE
        start[rows[dated]] = dates.start[dated]
        end[rows[dated]] = dates.end[dated]
        kind[rows[dated]] = dates.kind[dated]
        _refuse(
            (kind == Kind.NONE) & self.cells.matches(_OPEN_ENDED),
            "this time has no beginning",
            "Write it as a range, such as 1980-1984, or remove the row.",
        )
        self._account_for(kind == Kind.NONE, "this is neither a number nor a date", missing)
        _refuse(
            (kind == Kind.NUMBER)
            & np.isfinite(start)
            & ((start < FIRST_YEAR) | (start > LAST_YEAR)),
            "this number stands among dates, but is no year",
            "Write it as a date, such as 1985-03-04.",
        )
        in_years = kind == Kind.YEARS
        if (kind <= Kind.YEARS).all() and (end[in_years] - start[in_years] == 1).all():
            # Every cell is a number or a single year. Read all as numbers, so that one year with
            # a remark beside it does not become a span.
            return Spans(start, start, np.minimum(kind, Kind.NUMBER))
        timed = np.zeros(len(kind), bool)
        timed[rows] = dates.timed
        return Spans(start, end, kind, timed)

    def _account_for(self, unread: Mask, problem: str, missing: Missing) -> None:
        """Refuse unread cells unless they say that there is no value."""
        unread = unread & self.cells.filled()
        if not unread.any():
            return
        worded = unread & ~self.cells.matches(BLANK)
        _refuse(
            worded & ~self.cells.matches(f"{ABSENT}|{SUPPRESSED}"), problem, "Correct the cell."
        )
        if worded.any() and missing != "refuse":
            words = shortlist(map(repr, self.cells.text.filter(worded).unique().to_pylist()), 3)
            self.warn(f"{words} was read as an empty cell{self._where(worded)}")

    def _where(self, mask: Mask) -> str:
        if self.row_numbers is None:
            return ""
        rows = self.row_numbers[mask]
        noun = "rows" if len(rows) > 1 else "row"
        return f" ({noun} {shortlist(rows, 5)})"


def within_year(cells: Cells, parts: int) -> Values:
    """The quarter (4 parts), month (12) or week (53) that each cell names, counted from 1."""
    words = {f"{prefix}{n}": n for n in range(1, parts + 1) for prefix in _PART_PREFIXES}
    if parts == 12:
        words |= MONTHS
    codes, texts = cells.distinct()
    keys = (key(text.removesuffix(".0")) for text in texts.to_pylist())
    index = np.array([words.get(text, np.nan) for text in keys])[codes]
    _refuse(
        np.isnan(index), f"this is not one of the {parts} parts of a year", f"Use 1 to {parts}."
    )
    return index


def _refuse(mask: Mask, problem: str, remedy: str) -> None:
    if mask.any():
        raise CellError(mask, problem, remedy)
