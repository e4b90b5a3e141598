"""The tables of a back-calculation."""

from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.backcalc.fitting import Fitted
from jaxhiv.analyses.backcalc.limits import Limits
from jaxhiv.inference.infections import Curves
from jaxhiv.inference.options import Interval, Uncertainty
from jaxhiv.inference.prediction import prediction_limits
from jaxhiv.io.backcalc.series import Series

Columns = dict[str, Any]

# A cohort is barely informed until this share of it is expected among the reported cases.
INFORMED_SHARE = 0.1
_SHOWN_COHORTS = 5


def build_tables(
    series: Series, chosen: list[Fitted], limits: Limits, options: Uncertainty
) -> dict[str, pd.DataFrame]:
    """`infections`, `cases` and `people` by group, their `totals`, and measures of the `fits`."""
    parts: dict[str, list[Columns]] = {"infections": [], "cases": [], "people": [], "fits": []}
    for index, (fitted, curves) in enumerate(zip(chosen, limits.by_group, strict=True)):
        group = np.full(len(series.edges) - 1, fitted.candidate.group, object)
        keys = {"year": _years(series.edges[:-1]), "group": group}
        infections = _infections(series, index, fitted, curves["infections"])
        cases = _cases(series, index, fitted, curves["cases"], options)
        marks = _marks(series, infections["share_seen"])
        parts["infections"].append(keys | infections | marks)
        parts["cases"].append(keys | cases | _marks(series))
        parts["people"].append(keys | _named(curves, "cumulative", "living", "deaths") | marks)
        parts["fits"].append(_measures(fitted, limits.methods[index], cases["residual"]))
    tables = {name: _stacked(columns) for name, columns in parts.items()}
    return tables | {"totals": _totals(series, chosen, limits, parts, options)}


def class_comparison(fits: list[Fitted], chosen: list[Fitted]) -> pd.DataFrame:
    """The AIC of each number of treatment classes in each group."""
    rows = [
        (fit.candidate.group, fit.candidate.classes, fit.aic, any(fit is best for best in chosen))
        for fit in fits
    ]
    return pd.DataFrame(rows, columns=["group", "classes", "aic", "chosen"])


def cohort_curves(series: Series, chosen: list[Fitted]) -> pd.DataFrame:
    """The chance of AIDS by time since infection, for a few cohorts of each group."""
    cohorts = np.unique(
        np.linspace(0, series.past - 1, _SHOWN_COHORTS + 1)[:-1].round().astype(int)
    )
    parts, years = [], series.years
    for fitted in chosen:
        progressed = np.cumsum(fitted.candidate.onset, axis=0)
        for cohort in cohorts:
            since = years[cohort + 1 :] - years[cohort : cohort + 2].mean()
            parts.append(
                {
                    "group": np.full(len(since), fitted.candidate.group, object),
                    "cohort": np.full(len(since), series.label(cohort), object),
                    "years_since_infection": since,
                    "progressed": progressed[cohort:, cohort],
                }
            )
    return _stacked(parts)


def _stacked(parts: list[Columns]) -> pd.DataFrame:
    columns = {name: np.concatenate([part[name] for part in parts], axis=None) for name in parts[0]}
    return pd.DataFrame(columns, copy=False)


def _years(times: np.ndarray) -> np.ndarray:
    return times if (times % 1).any() else times.astype(int)


def _with_limits(name: str, interval: Interval, scale: Any = 1.0, *, bare: bool = False) -> Columns:
    names = (name, "lower", "upper") if bare else (name, f"{name}_lower", f"{name}_upper")
    parts = (interval.value, interval.lower, interval.upper)
    return {key: part * scale for key, part in zip(names, parts, strict=True)}


def _named(curves: Curves, *names: str) -> Columns:
    return {key: v for name in names for key, v in _with_limits(name, curves[name]).items()}


def _marks(series: Series, share_seen: np.ndarray | None = None) -> Columns:
    marks = {"end": _years(series.edges[1:])}
    if share_seen is not None:
        # Only the run at the end is marked: that is where the curve is an extrapolation.
        marks["barely_informed"] = np.maximum.accumulate(share_seen[::-1])[::-1] < INFORMED_SHARE
    return marks | {"forecast": np.arange(len(series.edges) - 1) >= series.past}


def _infections(series: Series, index: int, fitted: Fitted, infections: Interval) -> Columns:
    columns, lengths = _with_limits("infections", infections, bare=True), np.diff(series.years)
    if np.ptp(lengths) > 0.15 * lengths.min():
        columns |= _with_limits("yearly", infections, 1 / lengths)
    if series.population is not None:
        columns |= _with_limits(
            "per_1000", infections, 1000 / lengths / series.population[:, index]
        )
    reported = series.completeness[:, index] * ~np.isnan(series.counts[:, index])
    return columns | {"share_seen": reported @ fitted.candidate.onset[: series.past]}


def _cases(
    series: Series, index: int, fitted: Fitted, cases: Interval, options: Uncertainty
) -> Columns:
    future = (0, len(cases.value) - series.past)
    completeness = np.pad(series.completeness[:, index], future, constant_values=1)
    observed = np.pad(series.counts[:, index], future, constant_values=np.nan)
    expected = Interval(*(part * completeness for part in cases))
    lower, upper = prediction_limits(expected, fitted.overdispersion, options)
    variance = expected.value * (1 + fitted.overdispersion * expected.value) + 1e-12
    columns = {"observed": observed, "expected": expected.value, "lower": lower, "upper": upper}
    columns["residual"] = (observed - expected.value) / np.sqrt(variance)
    if (series.completeness < 1).any():
        columns |= {"completeness": completeness} | _with_limits("eventual", cases)
    return columns


def _measures(fitted: Fitted, method: str, residuals: np.ndarray) -> Columns:
    smoothed = fitted.smoothed
    columns: Columns = {"group": np.array([fitted.candidate.group], object)}
    if fitted.candidate.classes:
        columns["classes"] = fitted.candidate.classes
    if "errors.overdispersion" in smoothed.fit.space.names:
        columns["overdispersion"] = fitted.overdispersion
    return columns | {
        "smoothing": smoothed.weight,
        "degrees_of_freedom": smoothed.degrees_of_freedom,
        "log_likelihood": smoothed.fit.log_likelihood,
        "aic": fitted.aic,
        "pearson": np.nansum(residuals**2),
        "residual_degrees": np.isfinite(residuals).sum() - smoothed.degrees_of_freedom,
        "intervals": np.array([method], object),
    }


def _totals(
    series: Series,
    chosen: list[Fitted],
    limits: Limits,
    parts: dict[str, list[Columns]],
    options: Uncertainty,
) -> pd.DataFrame:
    expected = np.array([cases["expected"] for cases in parts["cases"]])
    total, eventual = expected.sum(axis=0), limits.total["cases"]
    lower, upper = parts["cases"][0]["lower"], parts["cases"][0]["upper"]
    if len(chosen) > 1:
        shares = expected / np.maximum(total, 1e-300)
        overdispersion = np.array([fitted.overdispersion for fitted in chosen]) @ shares**2
        reported = total / np.maximum(eventual.value, 1e-300)
        interval = Interval(*(part * reported for part in eventual))
        lower, upper = prediction_limits(interval, overdispersion, options)
    return pd.DataFrame(
        {"year": _years(series.edges[:-1])}
        | _named(limits.total, "infections", "cumulative", "living", "deaths")
        | {"observed": sum(cases["observed"] for cases in parts["cases"])}
        | {"cases": total, "cases_lower": lower, "cases_upper": upper}
        | _marks(series, np.min([part["share_seen"] for part in parts["infections"]], axis=0))
    )
