"""Between decimal years, whose length varies, and counts of days, whose differences are exact."""

import numpy as np

from jaxhiv.io.tables.cells import Values

_SECONDS = 86_400


def month_days(months: np.ndarray) -> Values:
    """The days from 1970 to the start of each month, counted from January of the year 0."""
    return (months.astype(np.int64) - 1970 * 12).astype("M8[M]").astype("M8[D]").astype(float)


def to_days(years: Values) -> Values:
    """Days since 1 January 1970, to the second. What is not finite stays as it is."""
    finite = np.where(np.isfinite(years), years, 1970.0)
    year = np.floor(finite)
    first, following = month_days(12 * year), month_days(12 * year + 12)
    days = first + np.rint((finite - year) * (following - first) * _SECONDS) / _SECONDS
    return np.where(np.isfinite(years), days, years)


def to_years(days: Values) -> Values:
    """The inverse of `to_days`."""
    finite = np.where(np.isfinite(days), days, 0.0)
    year = month_of(finite) // 12
    first, following = month_days(12 * year), month_days(12 * year + 12)
    return np.where(np.isfinite(days), year + (finite - first) / (following - first), days)


def month_of(days: Values) -> np.ndarray:
    """The month in which each day lies, counted from January of the year 0."""
    return np.floor(days).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(int) + 1970 * 12


def to_months(days: Values) -> Values:
    """Months since the year 0, with a share for the part of a month."""
    month = month_of(days)
    first, following = month_days(month), month_days(month + 1)
    return month + (days - first) / (following - first)


def date_label(day: float) -> str:
    """The day as 1985-03-25."""
    return str(np.datetime64(int(np.floor(day)), "D"))
