"""The tables and estimates of a transmission result."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.analyses.common import Estimation
from jaxhiv.analyses.common.tables import grid
from jaxhiv.io.transmission.schema import TransmissionSettings
from jaxhiv.models.transmission.summaries import COLUMNS, HEADLINES
from jaxhiv.result import Estimate

_COLUMNS = (*COLUMNS, "baseline_infections", "infections_averted")
_NATIONAL = ("infections", "aids_cases", *HEADLINES)
_OUTLOOK_YEARS = 7


@dataclasses.dataclass(frozen=True)
class Epidemic:
    """A model's quantities with any limits, and the adjusted counts that it is set against."""

    settings: TransmissionSettings
    quantities: Estimation
    observed: Float[np.ndarray, "year group"] | None

    @property
    def years(self) -> np.ndarray:
        return np.arange(self.settings.first_year, self.settings.last_year + 1)

    @property
    def group_names(self) -> list[str]:
        """Each group's long name, or else its own."""
        return [self.settings.group_names.get(group, group) for group in self.settings.groups]

    def total(self, name: str, year: int) -> Estimate:
        """The sum over the groups in one year."""
        return self.quantities.estimate(f"totals.{name}", year - self.settings.first_year)

    def percent_diff(self, by_group: bool = False) -> np.ndarray:
        """Cooley's "% Diff": the sum of |expected - observed| over the sum of observed."""
        assert self.observed is not None
        expected = self.quantities["projection.aids_cases"].value[: len(self.observed)]
        axis = 0 if by_group else None
        total = np.nansum(self.observed, axis)
        misfit = np.nansum(np.abs(expected - self.observed), axis)
        return 100 * misfit / np.where(total > 0, total, np.nan)


def estimates(epidemic: Epidemic) -> dict[str, Estimate]:
    """The misfit, and the headline totals at the end of each reported year."""
    headlines = {}
    if epidemic.observed is not None:
        headlines["percent_diff"] = Estimate(float(epidemic.percent_diff()))
    averted = ["infections_averted"] if epidemic.settings.interventions else []
    for year in sorted({*epidemic.settings.report_years, epidemic.settings.last_year}):
        headlines |= {
            f"{name}_{year}": epidemic.total(name, year) for name in (*HEADLINES, *averted)
        }
    return headlines


def tables(epidemic: Epidemic) -> dict[str, pd.DataFrame]:
    """Every table, by name."""
    settings, quantities = epidemic.settings, epidemic.quantities
    table = functools.partial(quantities.table, names=_COLUMNS, limits=quantities.has_limits)
    years = {"year": epidemic.years.tolist()}
    totals = table(years, key="totals.{}")
    national = settings.adjustments.national
    if national != 1:
        columns = [name + end for name in _NATIONAL for end in ("", "_lower", "_upper")]
        totals = totals.join(national * totals.filter(columns).add_prefix("national_"))
    outlook = totals.filter(regex="^(year|infections|aids_cases)(_lower|_upper)?$")
    frames = {
        "contact_rates": _by_year_and_group(epidemic, "contact_rates", "rate"),
        "projection": table(years | {"group": settings.groups}, key="projection.{}"),
        "totals": totals,
        "outlook": outlook.tail(_OUTLOOK_YEARS).reset_index(drop=True),
    }
    if epidemic.observed is not None:
        # A year's total is observed only if every group's count is.
        totals["observed_aids_cases"] = pd.Series(epidemic.observed.sum(axis=1))
        frames = _against_counts(epidemic, epidemic.observed) | frames
    if settings.group_names:
        long_names = dict(zip(settings.groups, epidemic.group_names, strict=True))
        for frame in frames.values():
            if "group" in frame:
                after_group = 2 if "year" in frame else 1
                frame.insert(after_group, "group_name", frame["group"].map(long_names))
    return frames


def _against_counts(
    epidemic: Epidemic, observed: Float[np.ndarray, "year group"]
) -> dict[str, pd.DataFrame]:
    cases = _by_year_and_group(epidemic, "projection.aids_cases", "expected")
    cases.insert(2, "observed", pd.Series(observed.ravel()))
    expected = epidemic.quantities["projection.aids_cases"].value[: len(observed)]
    groups = {
        "group": epidemic.settings.groups,
        "observed": np.nansum(observed, axis=0),
        "expected": expected.sum(axis=0, where=~np.isnan(observed)),
        "percent_diff": epidemic.percent_diff(by_group=True),
    }
    return {
        "cases": cases.dropna(subset="observed").reset_index(drop=True),
        "groups": pd.DataFrame(groups),
    }


def _by_year_and_group(epidemic: Epidemic, name: str, header: str) -> pd.DataFrame:
    quantities = epidemic.quantities
    years = epidemic.years[: len(quantities[name].value)].tolist()
    rows = grid({"year": years, "group": epidemic.settings.groups})
    rows = rows.assign(**quantities.columns(name, header))
    return rows if quantities.has_limits else rows.drop(columns=["lower", "upper"])
