"""Periods from the ways in which people label them."""

import numpy as np

from jaxhiv.io.tables.cells import CellError, Values
from jaxhiv.io.tables.dates import Kind, Spans

DAY = 1 / 365
# Wide enough for 1985.08 to be February, and narrow enough for 1985.1 not to be.
_ROUNDING = 0.005
_PLAUSIBLE_YEARS = (1800, 2200)


def to_periods(spans: Spans) -> tuple[Values, Values]:
    """The start and end of each period, with the length that the column as a whole implies."""
    start, end = spans.start.copy(), spans.end.copy()
    numbers, days = spans.kind == Kind.NUMBER, spans.kind == Kind.DAY
    if numbers.any():
        check_years(start)
        start[numbers], end[numbers] = _numbered(start, numbers)
    elif days.any() and (days | (spans.kind == Kind.NONE)).all():
        # Spreadsheets keep "March 1985" as its first day, and reports often give the last.
        for edge, shift in ((spans.start, 0), (spans.end, 1)):
            months = month_starts(edge[days])
            if months is not None and len(np.unique(months)) > 1:
                length = np.gcd.reduce([*np.diff(np.unique(months)), 12])
                length = length if length in (3, 6, 12) else 1
                months = months - shift * length
                start[days], end[days] = months / 12, (months + length) / 12
                break
    return start, end


def check_years(years: Values) -> None:
    """Refuse a mistyped year, before anything is sized by it."""
    low, high = _PLAUSIBLE_YEARS
    plausible = (years >= low) & (years <= high)
    strange = ~plausible & ~np.isnan(years)
    # Periods may also be numbered 1, 2, 3 and so on, through any range.
    is_numbering = strange.any() and np.nanmin(years) < low / 2 and 2 * plausible.sum() < len(years)
    if is_numbering:
        strange = np.abs(years) > 1e9
    if strange.any():
        raise CellError(
            strange,
            f"the year is not between {low} and {high}",
            "Correct it. If it is a spreadsheet's serial number, format the column as dates.",
        )


def month_starts(times: Values) -> np.ndarray | None:
    """Months since year 0, if every time is the first instant of a calendar month."""
    months = np.rint(times * 12).astype(np.int64)
    years = months // 12
    first, new_year, next_year = (
        (count - 1970 * 12).astype("datetime64[M]").astype("datetime64[D]")
        for count in (months, years * 12, years * 12 + 12)
    )
    exact = years + (first - new_year) / (next_year - new_year)
    return months if np.allclose(times, exact, rtol=0, atol=1e-9) else None


def _numbered(values: Values, numbers: np.ndarray) -> tuple[Values, Values]:
    starts = values[numbers]
    if (starts == np.rint(starts)).all():
        return starts, starts + 1
    months = np.rint(starts * 12)
    if (uneven := np.abs(values - np.rint(values * 12) / 12) > _ROUNDING).any():
        raise CellError(
            uneven,
            "the number is not the start of a year, a quarter or a month",
            "Write periods as 1985, 1985-Q2 or 1985-04, or give columns 'start' and 'end'.",
        )
    length = np.gcd.reduce([*np.diff(np.unique(months)).astype(np.int64), 12])
    return months / 12, (months + length) / 12


def period_label(start: float, end: float) -> str:
    """A period as people write it: 1985, 1985-Q2, 1985-04, or else its two ends."""
    year, month = divmod(round(start * 12), 12)
    months = (end - start) * 12
    if abs(start * 12 - round(start * 12)) < 1e-6:
        if np.isclose(months, 12) and month == 0:
            return str(year)
        if np.isclose(months, 3) and month % 3 == 0:
            return f"{year}-Q{month // 3 + 1}"
        if np.isclose(months, 1):
            return f"{year}-{month + 1:02}"
    return f"{start:.7g} to {end:.7g}"
