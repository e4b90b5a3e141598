"""Checking a forecast against the years that a fit was not shown, beside a straight line."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float

from jaxhiv.analyses.common.estimation import Presentation, grid
from jaxhiv.errors import InputError
from jaxhiv.inference.options import Uncertainty
from jaxhiv.models.observed import ObservedSeries
from jaxhiv.report.charts import Against, Chart
from jaxhiv.result import Estimate

Counts = Float[np.ndarray, "period group"]

_REPLICATES = 20_000
# NumPy refuses to draw Poisson counts of enormous means.
_LARGEST_MEAN = 1e15
# Stands in for a count of 0, which has no logarithm.
_LEAST_COUNT = 0.5
# The straight line passes through the last count, and the one this many years before it.
_LINE_YEARS = 2


@dataclasses.dataclass(frozen=True)
class Holdout:
    """All the counts, with NaN where there is none. Periods from the year `first` are held out."""

    years: Float[np.ndarray, " period"]
    groups: Sequence[str]
    observed: Counts
    first: float

    def __post_init__(self) -> None:
        years = self.years[~np.isnan(self.observed).all(axis=1)]
        if not years[0] < self.first <= years[-1]:
            raise InputError(
                f"--holdout-from is {self.first:g}, but the counts run from {years[0]:g} to "
                f"{years[-1]:g}. Give a year after the first of them, up to the last."
            )
        for group, counts in zip(self.groups, self.earlier.T, strict=True):
            if np.isnan(counts).all():
                raise InputError(
                    f"--holdout-from {self.first:g} leaves the group '{group}' no count to fit. "
                    "Give a later year."
                )

    @property
    def is_later(self) -> Bool[np.ndarray, " period"]:
        return self.years >= self.first

    @property
    def earlier(self) -> Counts:
        """The periods to fit."""
        return self.observed[~self.is_later]

    def check(
        self,
        expected: Counts,
        draws: Float[np.ndarray, "draw period group"] | None,
        options: Uncertainty,
        *,
        overdispersion: ArrayLike = 0.0,
        dispersion: ArrayLike = 1.0,
    ) -> Presentation:
        """The table `forecast_check`, its scores and its chart, from the means of every period.

        A count has variance `dispersion * mean + overdispersion * mean**2`. Both broadcast against
        `draws`. Without draws there are no limits.
        """
        limits = np.full((2, *expected.shape), np.nan)
        if draws is not None and len(draws) > 1:
            # The same variance, written as mean + excess * mean**2.
            excess = np.maximum(np.asarray(dispersion) - 1, 0) / np.maximum(draws, 1e-12)
            excess = excess + np.asarray(overdispersion)
            later = self.is_later
            limits[:, later] = _count_limits(draws[:, later], excess[:, later], options)
        rows = grid({"year": list(self.years), "group": self.groups}).assign(
            observed=self.observed.ravel(),
            expected=expected.ravel(),
            lower=limits[0].ravel(),
            upper=limits[1].ravel(),
            straight_line=self._straight_line().ravel(),
        )
        rows = rows.dropna(subset="observed")
        is_later = rows["year"] >= self.first
        table = rows[is_later].reset_index(drop=True)
        fitted = rows.loc[~is_later, ["year", "group", "observed", "expected"]]
        return _scores(table, self.first, options.level) + Presentation(
            tables={"forecast_check": table, "before_forecast": fitted.reset_index(drop=True)},
            featured={"forecast_check": "The forecast against the years held out"},
            charts=[_chart(self.first, by_group=len(self.groups) > 1)],
            settings={"holdout_from": self.first},
        )

    def _straight_line(self) -> Counts:
        """Level where a group has only one count. It stops at 0."""
        lines = []
        for column in self.earlier.T:
            is_counted = ~np.isnan(column)
            years = self.years[~self.is_later][is_counted]
            counts = column[is_counted]
            slope = 0.0
            if len(years) > 1:
                anchor = np.abs(years[:-1] - (years[-1] - _LINE_YEARS)).argmin()
                slope = (counts[-1] - counts[anchor]) / (years[-1] - years[anchor])
            lines.append(np.maximum(counts[-1] + slope * (self.years - years[-1]), 0))
        return np.stack(lines, axis=1)


def before(series: ObservedSeries, first: float) -> ObservedSeries:
    """The series without the values of rows that reach the year `first`."""
    last = series.column("years" if series.last_years is None else "last_years")
    return dataclasses.replace(
        series, values=np.where(last < first, series.column("values"), np.nan)
    )


def _count_limits(
    means: Float[np.ndarray, "draw period group"], excess: np.ndarray, options: Uncertainty
) -> Float[np.ndarray, "2 period group"]:
    """Percentiles of negative binomial counts, simulated as Poisson counts of gamma means."""
    random = np.random.default_rng(options.seed)
    limits = []
    repeats = np.arange(max(_REPLICATES, len(means))) % len(means)
    for period in range(means.shape[1]):
        size = 1 / np.maximum(excess[repeats, period], 1e-12)
        rates = means[repeats, period] * random.gamma(size) / size
        counts = random.poisson(np.fmin(rates, _LARGEST_MEAN))
        limits.append(np.quantile(counts, options.tails, axis=0, method="inverted_cdf"))
    return np.stack(limits, axis=1)


def _scores(table: pd.DataFrame, first: float, level: float) -> Presentation:
    def error(column: str) -> float:
        """The mean of |log(forecast / observed)|."""
        forecast, observed = (table[name].clip(lower=_LEAST_COUNT) for name in (column, "observed"))
        return float(np.abs(np.log(forecast / observed)).mean())

    model_error, line_error = error("expected"), error("straight_line")
    estimates = {
        "forecast_error": Estimate(model_error),
        "straight_line_error": Estimate(line_error),
    }
    verdict = "better than" if model_error < line_error else "no better than"
    counts = "counts" if len(table) > 1 else "count"
    finding = (
        f"Fitted to the years before {first:g}, the model forecasts the {len(table)} later "
        f"{counts} {verdict} a straight line does: it is typically out by a "
        f"factor of {np.exp(model_error):.2f}, and the line by {np.exp(line_error):.2f}."
    )
    if table["lower"].notna().all():
        inside = int(table["observed"].between(table["lower"], table["upper"]).sum())
        estimates["forecast_coverage"] = Estimate(inside / len(table))
        finding += f" Its {100 * level:g}% limits hold {inside} of them."
    return Presentation(findings=[finding], estimates=estimates)


def _chart(first: float, *, by_group: bool) -> Chart:
    later, earlier = Against("forecast_check"), Against("before_forecast")
    lines = later.line("expected", "Forecast"), later.dashed("straight_line", "Straight line")
    counts = earlier.points("observed", "Fitted to"), later.points("observed", "Held out")
    return Chart(
        "forecast_check",
        f"The forecast from {first:g}, against what happened",
        "Year",
        "Cases",
        lines + counts,
        panels="group" if by_group else None,
        caption="Any band holds {level} of the counts that the model foresees. The line "
        f"passes through the last count fitted and the one {_LINE_YEARS} years before.",
    )
