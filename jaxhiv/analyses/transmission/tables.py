"""The tables and estimates of a transmission result."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.analyses.common import interval_columns
from jaxhiv.inference.options import Interval, Intervals
from jaxhiv.io.transmission.schema import TransmissionSettings
from jaxhiv.models.transmission.summaries import COLUMNS, HEADLINES
from jaxhiv.result import Estimate

_AVERTED = ("baseline_infections", "infections_averted")
_NATIONAL = ("infections", "aids_cases", *HEADLINES)
_OUTLOOK_YEARS = 7


@dataclasses.dataclass(frozen=True)
class Epidemic:
    """A model's quantities with any limits, and the adjusted counts that it is set against."""

    settings: TransmissionSettings
    quantities: Intervals
    observed: Float[np.ndarray, "year group"] | None

    @property
    def years(self) -> np.ndarray:
        return np.arange(self.settings.first_year, self.settings.last_year + 1)

    @property
    def group_names(self) -> list[str]:
        """Each group's long name, or else its own."""
        return [self.settings.group_names.get(group, group) for group in self.settings.groups]

    def group_columns(self, repeats: int = 1) -> dict[str, list[str]]:
        """The column `group`, and `group_name` if the model gives long names."""
        long = {"group_name": self.group_names * repeats} if self.settings.group_names else {}
        return {"group": self.settings.groups * repeats} | long

    @property
    def has_limits(self) -> bool:
        return not np.isnan(self.quantities["totals.infections"].lower).all()

    def total(self, name: str, year: int) -> Estimate:
        """The sum over the groups in one year."""
        return Estimate.of(self.quantities[f"totals.{name}"], year - self.settings.first_year)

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
    totals = pd.DataFrame({"year": epidemic.years} | _columns(epidemic, "totals"))
    if (national := epidemic.settings.adjustments.national) != 1:
        for name in _NATIONAL:
            for column in (name, f"{name}_lower", f"{name}_upper"):
                if column in totals:
                    totals[f"national_{column}"] = national * totals[column]
    rates = epidemic.quantities["contact_rates"]
    own = {
        "contact_rates": _by_year_and_group(epidemic, _with_limits(epidemic, "rate", rates)),
        "projection": _by_year_and_group(epidemic, _columns(epidemic, "projection")),
        "totals": totals,
        "outlook": totals.filter(regex="^(year|infections|aids_cases)(_lower|_upper)?$")
        .tail(_OUTLOOK_YEARS)
        .reset_index(drop=True),
    }
    if epidemic.observed is None:
        return own
    # A year's total is observed only if every group's count is.
    totals["observed_aids_cases"] = pd.Series(epidemic.observed.sum(axis=1))
    return _against_counts(epidemic, epidemic.observed) | own


def _against_counts(
    epidemic: Epidemic, observed: Float[np.ndarray, "year group"]
) -> dict[str, pd.DataFrame]:
    all_years = epidemic.quantities["projection.aids_cases"]
    expected = Interval(*(part[: len(observed)] for part in all_years))
    cases = _by_year_and_group(
        epidemic, {"observed": observed.ravel()} | _with_limits(epidemic, "expected", expected)
    )
    groups = epidemic.group_columns() | {
        "observed": np.nansum(observed, axis=0),
        "expected": expected.value.sum(axis=0, where=~np.isnan(observed)),
        "percent_diff": epidemic.percent_diff(by_group=True),
    }
    return {
        "cases": cases.dropna(subset="observed").reset_index(drop=True),
        "groups": pd.DataFrame(groups),
    }


def _columns(epidemic: Epidemic, table: str) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name in (*COLUMNS, *_AVERTED):
        if (interval := epidemic.quantities.by_name.get(f"{table}.{name}")) is not None:
            columns |= (
                interval_columns(name, interval)
                if epidemic.has_limits
                else {name: interval.value.ravel()}
            )
    return columns


def _with_limits(epidemic: Epidemic, name: str, interval: Interval) -> dict[str, np.ndarray]:
    limits = {"lower": interval.lower.ravel(), "upper": interval.upper.ravel()}
    return {name: interval.value.ravel()} | (limits if epidemic.has_limits else {})


def _by_year_and_group(epidemic: Epidemic, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    groups = epidemic.settings.groups
    years = epidemic.years[: len(next(iter(columns.values()))) // len(groups)]
    keys = {"year": np.repeat(years, len(groups))} | epidemic.group_columns(len(years))
    return pd.DataFrame(keys | columns)
