"""Calendar times on one scale, on which windows have their true ends and differences are exact."""

from collections.abc import Sequence

import numpy as np

from jaxhiv.errors import InputError
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Mask, Values
from jaxhiv.io.tables.dates import Kind, Spans, read_span
from jaxhiv.io.times.units import unit_factor

# Differences of calendar times are rounded to this, so that equal durations are equal numbers.
_DECIMALS = 10


class Calendar:
    """The scale of a table's times: days or years if they are dates, and else the file's own.

    `step` is the length of one step of the scale in `unit`.
    """

    def __init__(self, table: Table, names: Sequence[str], unit: str) -> None:
        self._table, self._unit = table, unit
        spans = [table.spans(name, missing="allow") for name in names]
        self.is_dated = any((column.kind > Kind.NUMBER).any() for column in spans)
        self.in_days = self.is_dated and unit in ("days", "weeks")
        if self.in_days:
            scale = "days"
        elif self.is_dated:
            scale = "years"
        else:
            scale = unit
        self.step = unit_factor(scale, unit)
        # A spreadsheet or a DataFrame stores midnight as it does a date: the other cells tell.
        has_times_of_day = any(column.timed.any() for column in spans)
        self._all_timed = table.origin.format != "text" and has_times_of_day

    def elapsed(self, origin: Values, times: Values) -> Values:
        """The time from `origin`, in the unit."""
        return np.round((times - origin) * self.step, _DECIMALS)

    def column(self, name: str) -> Spans:
        """The span of each cell, on this scale."""
        self._table.times(name, missing="allow", infinite=True, at="start")  # checks the cells
        spans = self._table.spans(name, missing="allow")
        timed = spans.timed | (self._all_timed & (spans.kind == Kind.DAY))
        return self._scaled(Spans(spans.start, spans.end, spans.kind, timed))

    def option(self, time: float | str) -> Spans:
        """The span of a time that was typed as an option."""
        spans = read_span(time)
        if np.isnan(spans.start[0]):
            raise InputError(f"'{time}' is not a time. Write it as 1985.5 or 1985-07-01.")
        if spans.kind[0] > Kind.NUMBER and not self.is_dated and self._unit != "years":
            raise InputError(
                f"'{time}' is a date, but the file counts {self._unit}. Give a number."
            )
        return self._scaled(spans)

    def window(self, names: Sequence[str]) -> tuple[Values, Values]:
        """The start and end of a window in two columns, or in one, where a day is a point."""
        first, last = self.column(names[0]), self.column(names[-1])
        if len(names) == 1:
            return first.start, np.where(first.kind == Kind.DAY, first.start, first.end)
        stated = last.kind == Kind.DAY
        if stated.sum() > 2 and self._at_midnight(first) and self._at_midnight(last):
            self._table.warn(
                f"every time in '{self._table.header(names[-1])}' is midnight, and ends its window "
                "at that instant. If whole days are meant, write dates without a time."
            )
        return first.start, self.end(last)[0]

    def end(self, spans: Spans) -> tuple[Values, Mask]:
        """Where windows with these last cells end, and whether that instant is outside them."""
        is_instant = spans.timed | (spans.kind <= Kind.NUMBER)
        is_exclusive = self._table.exclusive_ends
        return np.where(is_instant | is_exclusive, spans.start, spans.end), ~is_instant

    def _scaled(self, spans: Spans) -> Spans:
        return spans.in_days() if self.in_days else spans

    def _at_midnight(self, spans: Spans) -> bool:
        dated = spans.kind == Kind.DAY
        starts = (spans if self.in_days else spans.in_days()).start[dated]
        return bool((spans.timed & dated).sum() == dated.sum() and not (starts % 1).any())
