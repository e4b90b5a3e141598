"""Reporting delays from the dates of notification, by reporting country and stratum."""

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
_FEWEST_CASES, _FEWEST_YEARS = 100, 3
_NOTICEABLE_TREND = 3.0


class Delays(NamedTuple):
    """The fits by country and stratum, where None stands for all strata, and each one's years."""

    by: Sequence[str]
    fits: dict[tuple[str, str | None], tuple[DelayFit, range]]

    def cells(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's place in what `shares` returns. The last place is for complete years."""
        countries, strata = _labels(rows, ["country"]), _labels(rows, self.by)
        year = np.fmax(rows["diagnosis"], rows["arrival"]).to_numpy().astype(int)
        cells, offset = np.full(len(rows), -1), 0
        for (country, stratum), (_, years) in self.fits.items():
            own = (countries == country) & (year >= years.start) & (year < years.stop)
            own &= True if stratum is None else strata == stratum
            cells[own] = offset + year[own] - years.start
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
    delays, countries = Delays(by, {}), _labels(rows, ["country"])
    for country in countries.categories:
        where = f" in {country}" * (len(countries.categories) > 1)
        if reason := _fit_country(rows[countries == country], country, delays, settings, account):
            account.warnings.append(
                f"Reporting delay{where} was not allowed for, as {reason}. If recent years are "
                "incomplete, infections and the undiagnosed come out too low."
            )
    if not delays.fits:
        return None
    account.tables["delays"] = _table(delays)
    split = f" by {' and '.join(by)}" * bool(by)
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
    close = _close(dated, settings, account)
    if np.sum(rows["diagnosis"] > close + 0.25) > 0.002 * len(rows) + 2:
        return "the latest diagnoses have no dates of notification"
    last = int(np.ceil(close - 1e-9)) - 1
    # Those diagnosed before notification began have delays that will not recur.
    began = int(dated["notification"].min() + 0.75)
    years = range(max(last + 1 - (settings.delay_years or YEARS_USED), began), last + 1)
    dated = dated[dated["diagnosis"] >= years.start]
    if len(years) < _FEWEST_YEARS or len(dated) < _FEWEST_CASES:
        return f"it takes {_FEWEST_CASES} dates of notification over {_FEWEST_YEARS} recent years"

    def fit(part: pd.DataFrame) -> tuple[DelayFit, range]:
        reported = part["notification"].where(part["notified_by"] - part["notification"] < 0.4)
        reported = reported.fillna(part["notification"].clip(upper=close - 1e-6))
        year = part["diagnosis"].to_numpy(int)
        triangle = make_triangle(years, year, reported.to_numpy(), close, np.ones(len(part)))
        return fit_delays(triangle, bool(settings.delay_trend)), years

    delays.fits[country, None], strata = fit(dated), _labels(dated, delays.by)
    sizes = strata.value_counts() if len(strata.categories) > 1 else pd.Series()
    for stratum in sizes.index[sizes >= _FEWEST_CASES]:
        delays.fits[country, stratum] = fit(dated[strata == stratum])
    if small := list(sizes.index[sizes < _FEWEST_CASES]):
        account.warnings.append(
            f"Fewer than {_FEWEST_CASES} recent cases are too few for a stratum's own reporting "
            f"delays, so those of all cases were used for: {shortlist(small)}."
        )
    account.warnings += _doubts(delays.fits[country, None][0], bool(settings.delay_trend))
    return None


def _close(dated: pd.DataFrame, settings: Settings, account: Account) -> float:
    """When reporting closed: as given, or else with the last notification that is not a stray."""
    if settings.as_of is not None:
        close = read_time(str(settings.as_of), at="end")
        close += str(settings.as_of).removesuffix(".0").isdigit()
        if np.mean(dated["notification"] >= close) > 0.01 or close > dated["notified_by"].max() + 2:
            raise InputError(
                f"--as-of is {settings.as_of}, but notifications run to "
                f"{int(dated['notification'].max())}. Give the day on which the file was drawn."
            )
        return close
    vagueness = dated["notified_by"] - dated["notification"]
    ends = np.sort(dated["notified_by"][vagueness <= max(vagueness.median(), 0.13) + 1e-6])
    latest = ends[-max(3, len(ends) // 2000) - 1 :]
    if not (gaps := np.flatnonzero(np.diff(latest) > 0.5)).size:
        return float(latest[-1])
    account.warnings.append(
        f"The last {len(latest) - gaps[0] - 1} notifications come long after all others, and were "
        "not taken for the close of reporting. --as-of gives that day."
    )
    return float(latest[gaps[0]])


def _doubts(fit: DelayFit, has_trend: bool) -> list[str]:
    doubts = []
    slope, error = fit_delays(fit.triangle, trend=True).slope()
    if not has_trend and abs(slope) > _NOTICEABLE_TREND * error:
        doubts.append(
            f"Reporting has become {'slower' if slope > 0 else 'faster'} over the years, so recent "
            f"years are {'less' if slope > 0 else 'more'} complete than was assumed. "
            "--delay-trend allows for that."
        )
    if (tail := fit.triangle[0, -1] / max(fit.triangle[0].sum(), 1)) > 0.03:
        doubts.append(
            f"{tail:.0%} of cases come at the longest reporting delay that could be seen, so "
            "others probably come later still. Those are not allowed for."
        )
    return doubts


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
