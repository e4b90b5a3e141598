"""Periods from the ways in which people label them."""

from collections.abc import Callable

import numpy as np

from jaxhiv.io.tables.cells import CellError, Values
from jaxhiv.io.tables.dates import FIRST_YEAR, LAST_YEAR, Kind, Spans
from jaxhiv.io.tables.days import date_label, month_days, month_of, to_days, to_years

# Wide enough for 1985.08 to be February, and narrow enough for 1985.1 not to be.
_ROUNDING = 0.005
_REMEDY = "Write periods as 1985, 1985-Q2, 1985-04 or 1985-W13, or give columns 'start' and 'end'."
_LENGTHS = {1: "month", 3: "quarter", 6: "half year", 12: "year"}


def to_periods(
    spans: Spans, warn: Callable[[str], None], *, ending: bool = False
) -> tuple[Values, Values]:
    """The start and end of each period, with the length that the column as a whole implies.

    With `ending`, the date of a week is its last day.
    """
    start, end = spans.start.copy(), spans.end.copy()
    numbers, days = spans.kind == Kind.NUMBER, spans.kind == Kind.DAY
    if numbers.any():
        check_years(start)
        if not _are_days(start[numbers]):
            start[numbers], end[numbers] = _numbered(start, numbers)
            return start, end
        days = days | numbers
    if days.any() and (days | (spans.kind == Kind.NONE)).all():
        periods = _dated(np.floor(to_days(start[days])), warn, ending)
        if periods is None:
            problem = "single days this far apart do not say which periods the counts cover"
            raise CellError(days, problem, _REMEDY)
        start[days], end[days] = periods
    return start, end


def iso_weeks(years: Values, weeks: Values) -> tuple[Values, Values]:
    """The start and end of numbered weeks. The first holds 4 January, and each begins on Monday."""
    january_4 = month_days(12 * years) + 3
    # Day 0, 1 January 1970, was a Thursday.
    days_since_monday = (january_4 + 3) % 7
    monday = january_4 - days_since_monday + 7 * (weeks - 1)
    return to_years(monday), to_years(monday + 7)


def _are_days(years: Values) -> bool:
    """Whether decimal years are the starts of days, as in a result's tables, and not of months."""
    are_months = np.allclose(12 * years, np.rint(12 * years), rtol=0, atol=1e-6)
    if years.min() < FIRST_YEAR or are_months:
        return False
    days = to_days(years)
    return bool(np.allclose(days, np.rint(days), rtol=0, atol=1e-3))


def _dated(days: Values, warn: Callable[[str], None], ending: bool) -> tuple[Values, Values] | None:
    """The periods that single dates stand for, by their spacing; None if that shows none."""
    steps = np.diff(np.unique(days)).astype(np.int64)
    if not len(steps) or steps.min() == 1:
        return to_years(days), to_years(days + 1)
    months = month_of(days)
    day_of_month = days - month_days(months)
    length = int(np.gcd.reduce([*np.diff(np.unique(months)), 12]))
    length = length if length in _LENGTHS else 1
    # Spreadsheets keep "March 1985" as its first day, and reports often give the last.
    if not day_of_month.any():
        first = months
    elif (month_of(days + 1) > months).all():
        first = months + 1 - length
    elif steps.min() in (7, 14, 28) and not (steps % steps.min()).any():
        span = "a week" if steps.min() == 7 else f"{steps.min() // 7} weeks"
        warn(f"each date was read as the {'last' if ending else 'first'} day of {span}")
        if ending:
            days = days - (steps.min() - 1)
        return to_years(days), to_years(days + steps.min())
    elif np.ptp(day_of_month) <= 2 and np.diff(np.unique(months)).min(initial=99) == length:
        warn(
            f"each date was read as the calendar {_LENGTHS[length]} that it lies in; for other "
            "periods, give columns 'start' and 'end'"
        )
        first = months // length * length
    else:
        return None
    return first / 12, (first + length) / 12


def check_years(years: Values) -> None:
    """Refuse a mistyped year, before anything is sized by it."""
    plausible = (years >= FIRST_YEAR) & (years <= LAST_YEAR)
    strange = ~plausible & ~np.isnan(years)
    # Periods may also be numbered 1, 2, 3 and so on, through any range.
    is_numbering = (
        strange.any() and np.nanmin(years) < FIRST_YEAR / 2 and 2 * plausible.sum() < len(years)
    )
    if is_numbering:
        strange = np.abs(years) > 1e9
    if strange.any():
        raise CellError(
            strange,
            f"the year is not between {FIRST_YEAR} and {LAST_YEAR}",
            "Correct it. If it is a spreadsheet's serial number, format the column as dates.",
        )


def month_starts(times: Values) -> np.ndarray | None:
    """Months since year 0, if every time is the first instant of a calendar month."""
    months = np.rint(times * 12).astype(np.int64)
    exact = to_years(month_days(months))
    return months if np.allclose(times, exact, rtol=0, atol=1e-9) else None


def _numbered(values: Values, numbers: np.ndarray) -> tuple[Values, Values]:
    starts = values[numbers]
    if (starts == np.rint(starts)).all():
        return starts, starts + 1
    months = np.rint(starts * 12)
    if (uneven := np.abs(values - np.rint(values * 12) / 12) > _ROUNDING).any():
        problem = "the number is not the start of a year, a quarter or a month"
        raise CellError(uneven, problem, _REMEDY)
    length = np.gcd.reduce([*np.diff(np.unique(months)).astype(np.int64), 12])
    return months / 12, (months + length) / 12


def period_label(start: float, end: float) -> str:
    """A period as people write it: 1985, 1985-Q2, 1985-04, or else its two ends.

    A day or a week has the date on which it begins.
    """
    year, month = divmod(round(start * 12), 12)
    months = (end - start) * 12
    if abs(start * 12 - round(start * 12)) < 1e-6:
        if np.isclose(months, 12) and month == 0:
            return str(year)
        if np.isclose(months, 3) and month % 3 == 0:
            return f"{year}-Q{month // 3 + 1}"
        if np.isclose(months, 1):
            return f"{year}-{month + 1:02}"
    if FIRST_YEAR <= start < end <= LAST_YEAR and (start % 1 or end % 1):
        days = to_days(np.array([start, end], float))
        if not (days % 1).any():
            first, after = days
            last = "" if after - first in (1, 7) else f" to {date_label(after - 1)}"
            return date_label(first) + last
    return f"{start:.7g} to {end:.7g}"
