"""Scoring a compartment model's forecast of the counts that it was not fitted to."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxhiv.analyses.common import Estimation, Presentation
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.errors import InputError
from jaxhiv.inference.fitting import Fit
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.numerics.compiler.sharding import map_sharded


class _Column(NamedTuple):
    """One group of a series: for each year, the row that holds its count or -1, and that count."""

    series: str
    group: str
    rows: np.ndarray
    counts: np.ndarray


class Forecast:
    """The yearly counts that lie on both sides of the year `first`, by series and group."""

    def __init__(self, named: Mapping[str, ObservedSeries], years: range, first: int) -> None:
        self._columns = [
            column
            for name, series in named.items()
            if series.kind == "counts"
            for column in _columns_across(name, series, years, first)
        ]
        if not self._columns:
            raise InputError(
                f"--holdout-from {first} needs yearly counts both before and from that year. No "
                "observations have them. Give another year."
            )
        labels = [f"{column.series}, {column.group}" for column in self._columns]
        observed = np.transpose([column.counts for column in self._columns])
        self._holdout = Holdout(np.array(years), labels, observed, first)

    def check(self, estimation: Estimation) -> Presentation:
        """The table `forecast_check`, with limits if the fit has draws."""
        fitted, draws = estimation.fit, estimation.intervals.draws
        values = {
            name: draws[name] if draws else estimation[name].value[None]
            for name in fitted.space.names
        }
        predicted = np.asarray(map_sharded(_predict_at, fitted, values, chunk=8))
        rows_of_series = fitted.model.rows()
        means = np.stack(
            [
                predicted[:, rows_of_series[column.series]][:, column.rows]
                for column in self._columns
            ],
            axis=-1,
        )
        poisson = np.zeros(len(means))
        overdispersions = [
            values.get(f"observations.{column.series}.errors.overdispersion", poisson)
            for column in self._columns
        ]
        return self._holdout.check(
            np.median(means, axis=0),
            means,
            estimation.options,
            overdispersion=np.transpose(overdispersions)[:, None],
        )


def _columns_across(
    name: str, series: ObservedSeries, years: range, first: int
) -> Iterator[_Column]:
    """The groups that have counts of single years both before `first` and from it."""
    row_years, counts = series.column("years"), series.column("values")
    last_years = row_years if series.last_years is None else series.column("last_years")
    is_usable = np.isin(row_years, years) & (row_years == last_years) & ~np.isnan(counts)
    groups = np.array(series.group_names())
    for group in dict.fromkeys(groups.tolist()):
        rows = np.flatnonzero(is_usable & (groups == group))
        if rows.size and row_years[rows].min() < first <= row_years[rows].max():
            by_year = np.full(len(years), -1)
            by_year[row_years[rows].astype(int) - years[0]] = rows
            yield _Column(name, group, by_year, np.where(by_year < 0, np.nan, counts[by_year]))


def _predict_at(fitted: Fit, values: dict[str, Array]) -> Array:
    return fitted.model.replace(values).predict(fitted.data)
