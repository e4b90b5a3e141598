"""Reporting delays from the dates of notification, by reporting country and stratum.

Recent diagnoses are seen only if their delay was short, so the delays are right-truncated. This
file picks the cases and the close of reporting; `models.cd4.adjustments.completeness` has the fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.adjustments.account import Account
from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.cd4.counting import populations_of
from jaxhiv.io.cd4.settings import Settings
from jaxhiv.io.tables import read_time
from jaxhiv.models.cd4.adjustments.completeness import DelayFit, fit_delays, make_triangle

YEARS_USED = 10
_FEWEST_CASES = 100
_FEWEST_YEARS = 3
# The z-score of a trend in the delays beyond which users are warned.
_NOTICEABLE_TREND = 3.0
# A larger share of cases at the longest delay suggests that still longer delays occur.
_MOST_AT_LONGEST_DELAY = 0.03
# In years: a date that is known to the month, and one that is known to the quarter, span less.
_ABOUT_A_MONTH = 0.13
_ABOUT_A_QUARTER = 0.4
# In years: the last few notifications are outliers if they follow a longer gap than this.
_LONGEST_GAP = 0.5


class Delays(NamedTuple):
    """The fits by country and stratum, where None stands for all strata, and each one's years."""

    by: Sequence[str]
    fits: dict[tuple[str, str | None], tuple[DelayFit, range]]

    def cells(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's place in what `shares` returns. The last place is for complete years."""
        countries = _labels(rows, ["country"])
        strata = _labels(rows, self.by)
        # A person diagnosed abroad can be reported only from the year of arrival.
        year = np.fmax(rows["diagnosis"], rows["arrival"]).to_numpy().astype(int)
        cells = np.full(len(rows), -1)
        offset = 0
        # A country's overall fit comes first, so a stratum's own fit replaces it.
        for (country, stratum), (_, years) in self.fits.items():
            covered = (countries == country) & (year >= years.start) & (year < years.stop)
            if stratum is not None:
                covered &= strata == stratum
            cells[covered] = offset + year[covered] - years.start
            offset += len(years)
        return cells

    def shares(self, rng: np.random.Generator | None = None) -> np.ndarray:
        """The completeness of each fit's years: as estimated or, with `rng`, a draw."""
        parts = (fit.draw(rng) if rng else fit.completeness() for fit, _ in self.fits.values())
        return np.concatenate([*parts, [1.0]]).clip(1e-3)


def estimate_delays(
    rows: pd.DataFrame, by: Sequence[str], settings: Settings, account: Account
) -> Delays | None:
    """None, with a warning, where the dates cannot give an estimate."""
    delays = Delays(by, {})
    countries = _labels(rows, ["country"])
    for country in countries.categories:
        where = f" in {country}" if len(countries.categories) > 1 else ""
        if reason := _fit_country(rows[countries == country], country, delays, settings, account):
            account.warnings.append(
                f"Reporting delay{where} was not allowed for, as {reason}. If recent years are "
                "incomplete, infections and the undiagnosed come out too low."
            )
    if not delays.fits:
        return None
    account.tables["delays"] = _table(delays)
    split = f" by {' and '.join(by)}" if by else ""
    account.methods.append(
        f"Reporting delay was estimated{split} from the diagnoses of the last "
        f"{max(len(years) for _, years in delays.fits.values())} years, allowing for the reports "
        f"that cannot yet have come, {'with a' if settings.delay_trend else 'with no'} trend over "
        "time. The model expects of each year only the share that should be reported by now."
    )
    return delays


def _fit_country(
    rows: pd.DataFrame, country: str, delays: Delays, settings: Settings, account: Account
) -> str | None:
    """Add the country's fits to `delays`, or else return the reason against them."""
    dated = rows[rows["notification"].notna() & ~rows["diagnosed_abroad"]]
    if len(dated) < _FEWEST_CASES:
        return f"only {len(dated)} cases have a usable date of notification"
    close = _close_of_reporting(dated, settings, account)
    # A few diagnoses well after the close may be errors in the dates. More are not.
    diagnosed_after_close = np.sum(rows["diagnosis"] > close + 0.25)
    if diagnosed_after_close > 0.002 * len(rows) + 2:
        return "the latest diagnoses have no dates of notification"
    last = int(np.ceil(close - 1e-9)) - 1
    # Those diagnosed before notification began have delays that will not recur. So the first year
    # counts only if notification began in its first quarter.
    began = int(dated["notification"].min() + 0.75)
    years = range(max(last + 1 - (settings.delay_years or YEARS_USED), began), last + 1)
    dated = dated[dated["diagnosis"] >= years.start]
    if len(years) < _FEWEST_YEARS or len(dated) < _FEWEST_CASES:
        return f"it takes {_FEWEST_CASES} dates of notification over {_FEWEST_YEARS} recent years"

    def fit(part: pd.DataFrame) -> DelayFit:
        # A notification lies between `notification` and `notified_by`. A vague date, such as a bare
        # year, may seem to fall after the close, and is moved to just before it.
        is_precise = part["notified_by"] - part["notification"] < _ABOUT_A_QUARTER
        reported = part["notification"].where(is_precise)
        reported = reported.fillna(part["notification"].clip(upper=close - 1e-6))
        year = part["diagnosis"].to_numpy(int)
        triangle = make_triangle(years, year, reported.to_numpy(), close, np.ones(len(part)))
        return fit_delays(triangle, bool(settings.delay_trend))

    overall = fit(dated)
    delays.fits[country, None] = overall, years
    strata = _labels(dated, delays.by)
    sizes = strata.value_counts() if len(strata.categories) > 1 else pd.Series()
    for stratum in sizes.index[sizes >= _FEWEST_CASES]:
        delays.fits[country, stratum] = fit(dated[strata == stratum]), years
    if small := list(sizes.index[sizes < _FEWEST_CASES]):
        account.warnings.append(
            f"Fewer than {_FEWEST_CASES} recent cases are too few for a stratum's own reporting "
            f"delays, so those of all cases were used for: {shortlist(small)}."
        )
    account.warnings += _fit_warnings(overall, bool(settings.delay_trend))
    return None


def _close_of_reporting(dated: pd.DataFrame, settings: Settings, account: Account) -> float:
    """When reporting closed: as given, or else with the last notification that is no outlier."""
    if settings.as_of is not None:
        close = read_time(str(settings.as_of), at="end")
        is_bare_year = str(settings.as_of).removesuffix(".0").isdigit()
        if is_bare_year:
            close += 1
        if np.mean(dated["notification"] >= close) > 0.01 or close > dated["notified_by"].max() + 2:
            raise InputError(
                f"--as-of is {settings.as_of}, but notifications run to "
                f"{int(dated['notification'].max())}. Give the day on which the file was drawn."
            )
        return close
    # Vague dates would put the close too late, so only the more precise ones count.
    widths = dated["notified_by"] - dated["notification"]
    is_precise = widths <= max(widths.median(), _ABOUT_A_MONTH) + 1e-6
    ends = np.sort(dated["notified_by"][is_precise])
    most_outliers = max(3, len(ends) // 2000)
    latest = ends[-most_outliers - 1 :]
    gaps = np.flatnonzero(np.diff(latest) > _LONGEST_GAP)
    if not gaps.size:
        return float(latest[-1])
    account.warnings.append(
        f"The last {len(latest) - gaps[0] - 1} notifications come long after all others, and were "
        "not taken for the close of reporting. --as-of gives that day."
    )
    return float(latest[gaps[0]])


def _fit_warnings(fit: DelayFit, has_trend: bool) -> list[str]:
    warnings = []
    slope, error = fit_delays(fit.triangle, trend=True).slope()
    if not has_trend and abs(slope) > _NOTICEABLE_TREND * error:
        warnings.append(
            f"Reporting has become {'slower' if slope > 0 else 'faster'} over the years, so recent "
            f"years are {'less' if slope > 0 else 'more'} complete than was assumed. "
            "--delay-trend allows for that."
        )
    # Only the first year has been followed to the longest delay.
    first_year = fit.triangle[0]
    tail = first_year[-1] / max(first_year.sum(), 1)
    if tail > _MOST_AT_LONGEST_DELAY:
        warnings.append(
            f"{tail:.0%} of cases come at the longest reporting delay that could be seen, so "
            "others probably come later still. Those are not allowed for."
        )
    return warnings


def _labels(rows: pd.DataFrame, by: Sequence[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(*populations_of(rows, by))


def _table(delays: Delays) -> pd.DataFrame:
    frames = (
        pd.DataFrame({"year": years, "country": country, "stratum": stratum or "all"}).assign(
            notified=fit.triangle.sum(axis=1), completeness=fit.completeness()
        )
        for (country, stratum), (fit, years) in delays.fits.items()
    )
    table = pd.concat(frames, ignore_index=True)
    return table if table["country"].nunique() > 1 else table.drop(columns="country")
