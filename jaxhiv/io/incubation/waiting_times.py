"""A table of waiting times, in any of its three layouts, as checked arrays."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.incubation.layouts import Layout, TimeFrame, needed_columns, read_layout
from jaxhiv.io.tables import Table
from jaxhiv.io.tables.cells import Mask, Rows, Values
from jaxhiv.io.tables.covariates import Columns, covariate_columns
from jaxhiv.io.times.calendar import Calendar


@dataclasses.dataclass(frozen=True)
class WaitingTimes:
    """Distinct rows with their counts. Times run from the start of each exposure window.

    Intervals are already cut to their truncation windows, and open ends are infinite. `origin` is
    the calendar time at which each row's times start, or 0 where `calendar` is None.
    """

    lower: Values
    upper: Values
    truncated_below: Values
    truncated_above: Values
    window: Values
    origin: Values
    count: Values
    design: Float[np.ndarray, "row covariate"]
    covariates: tuple[str, ...]
    sources: tuple[str, ...]
    """The user's covariate from which each column of the design comes."""
    reference: dict[str, float | str]
    """The value of each of the user's covariates for which the design is 0."""
    calendar: Calendar | None
    """The scale of `origin`."""
    unit: str

    @property
    def exact(self) -> Mask:
        return self.lower == self.upper

    @property
    def longest(self) -> float:
        """The longest time at which anyone was seen, with or without the event."""
        return float(np.where(np.isfinite(self.upper), self.upper, self.lower).max(initial=0))

    def midpoints(self) -> Values:
        """A time for each row with an onset, from the middles of its windows; inf for the rest."""
        exposure = self.middle_exposures()
        return (np.maximum(self.lower, exposure) + self.upper) / 2 - exposure

    def middle_exposures(self) -> Values:
        """The middle of the part of each exposure window that comes before the onset."""
        return np.minimum(self.window, self.upper) / 2


def read_waiting_times(
    table: Table,
    clock: TimeFrame,
    *,
    covariates: Sequence[str] = (),
    at: Mapping[str, Any] | None = None,
    precision: float | None = None,
    shift: float = 0.0,
) -> WaitingTimes:
    """Read and check the rows. Those of count 0 are ignored, whatever they hold."""
    table = table.complete("count")
    table = table.complete(*needed_columns(table), *covariates, among=_counts(table) > 0)
    count = _counts(table)
    used = count > 0
    if not used.any():
        raise InputError(f"{table.name} holds nobody. Give at least one row with a count above 0.")
    if (count % 1).any():
        table.warn(
            f"'{table.header('count')}' is read as numbers of people, but is not whole. With "
            "sampling weights the estimates hold, but the intervals and tests do not."
        )
    rows = read_layout(table, clock, used)
    if precision is None:
        used &= ~_at_entry(table, rows, used)
    lower, upper = _checked_intervals(table, rows, used, precision)
    table.reject(
        used & (upper <= shift),
        rows.columns,
        f"the onset is no later than the shift of {shift:g}, before which there can be none",
        f"Give a --shift below {upper[used].min():g}, or --shift profile.",
    )
    uninformative = used & (lower <= 0) & (upper == np.inf)
    if (uninformative == used).all():
        raise InputError(f"{table.name}: no row limits the time at either end. Check the columns.")
    if uninformative.any():
        numbers = shortlist(table.row_numbers[uninformative])
        table.warn(f"these rows limit the time at neither end, and add nothing: {numbers}.")
    design, sources, reference = _design(table, covariates, at or {}, count * used)
    table.refuse_unused()
    below = np.where(rows.below <= 0, -np.inf, rows.below)
    lower = np.where((lower <= 0) & (lower < upper), -np.inf, lower)
    times = [part[used] for part in (lower, upper, below, rows.above, rows.window, rows.origin)]
    distinct, distinct_of_row = _distinct_rows([*times, *design.values()])
    lower, upper, below, above, window, origin = distinct[:, : len(times)].T
    return WaitingTimes(
        lower,
        upper,
        below,
        above,
        window,
        origin,
        count=np.bincount(distinct_of_row, count[used]),
        design=distinct[:, len(times) :],
        covariates=tuple(design),
        sources=sources,
        reference=reference,
        calendar=rows.calendar,
        unit=clock.unit,
    )


def _distinct_rows(columns: list[Values]) -> tuple[Float[np.ndarray, "distinct column"], Rows]:
    """The distinct rows in order of appearance, and each row's place among them."""
    frame = pd.DataFrame(dict(enumerate(columns)))
    places = frame.groupby(list(frame.columns), sort=False).ngroup().to_numpy()
    distinct = np.empty((places.max() + 1, len(columns)))
    distinct[places] = frame.to_numpy()
    return distinct, places


def _counts(table: Table) -> Values:
    return table.counts("count") if table.has("count") else np.ones(len(table))


def _at_entry(table: Table, rows: Layout, used: Mask) -> Mask:
    """Onsets at the very time of entry, which is outside the window (entry, time]."""
    outside = used & (rows.lower == rows.upper) & (rows.upper == rows.below) & (rows.below > 0)
    if (outside == used).all():
        problem = "every onset is at the time of entry, so nobody was at risk"
        table.reject(outside, (*rows.columns, *rows.truncation), problem, "Check the columns.")
    if outside.any():
        table.warn(
            "rows whose onset is at their time of entry were never at risk, and were left out: "
            f"{shortlist(table.row_numbers[outside])}. If times were rounded, give --precision."
        )
    return outside


def _checked_intervals(
    table: Table, rows: Layout, used: Mask, precision: float | None
) -> tuple[Values, Values]:
    lower, upper, below, above = rows.lower, rows.upper, rows.below, rows.above
    exact = lower == upper

    def reject(mask: Mask, problem: str, remedy: str, more: Sequence[str] = ()) -> None:
        table.reject(used & mask, [*rows.columns, *more], problem, remedy)

    early = "the time is negative" if rows.calendar is None else "onset comes before exposure"
    negative = (lower < 0) & np.isfinite(lower) & (rows.calendar is None)
    reject((upper < 0) | negative, early, "Correct the row, or remove it.")
    reject(lower > upper, "the interval ends before it starts", "Swap its ends, or correct them.")
    reject(lower == np.inf, "the time is infinite", "Give the last time seen without the event.")
    window = f"its truncation window{rows.observed}"
    reject(below >= above, f"{window} is empty", "Correct the window.", rows.truncation)
    reject(
        np.where(exact, (lower < below) | (upper > above), (upper <= below) | (lower >= above)),
        f"the row lies outside {window}, so it could not have been observed",
        "Correct the row or the window. If people without an onset by the end of follow-up are in "
        "the file, they are censored, and there is no upper truncation.",
        rows.truncation,
    )
    if precision is not None:
        lower = np.where(exact, lower - precision / 2, lower)
        upper = np.where(exact, upper + precision / 2, upper)
    _refuse_zeros(table, rows, used & (upper == 0), used & (lower == 0) & (upper == np.inf))
    if cut := np.count_nonzero(used & (upper == np.inf) & (above < np.inf)):
        table.warn(
            f"{cut:,} rows have no onset yet but an upper truncation, so their onset is taken to "
            "come before it. If it might never have been seen, remove the upper truncation."
        )
    return np.maximum(lower, below), np.minimum(upper, above)


def _refuse_zeros(table: Table, rows: Layout, events: Mask, censored: Mask) -> None:
    if not events.any():
        return
    zeros = events | censored
    summary = f"{zeros.sum():,} rows" if zeros.sum() > 1 else "1 row"
    if censored.any():
        summary += f" ({censored.sum():,} of them censored, which is harmless)"
    table.reject(
        np.arange(len(events)) == events.argmax(),
        rows.columns,
        f"the duration is 0, which has no likelihood. Durations are 0 in {summary}: "
        f"{shortlist(table.row_numbers[zeros], 30)}",
        "If times were rounded, give the step with --precision, such as --precision 1 for whole "
        "units; each exact time then stands for an interval of that width.",
    )


def _design(
    table: Table, names: Sequence[str], at: Mapping[str, Any], count: Values
) -> tuple[Columns, tuple[str, ...], dict[str, float | str]]:
    """The covariates' columns in the rows that hold somebody, their sources and references."""
    for name in at:
        if name not in names:
            hint = suggestion(name, names) if names else "Name it in --covariates too."
            raise InputError(f"--at names '{name}', which is not a covariate. {hint}")
    rows = np.flatnonzero(count)
    reference = {}
    columns: Columns = {}
    sources: dict[str, str] = {}
    for name in names:
        new_columns, reference[name] = covariate_columns(
            table, rows, name, at.get(name), count[rows]
        )
        if not new_columns or not all(np.ptp(values) for values in new_columns.values()):
            raise InputError(f"{table.name}: '{name}' is the same in every row. Leave it out.")
        columns |= new_columns
        sources |= dict.fromkeys(new_columns, name)
    return columns, tuple(sources.values()), reference
