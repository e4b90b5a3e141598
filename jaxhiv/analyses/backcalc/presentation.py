"""The tables of a back-calculation, its findings, warnings and charts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from jaxhiv.analyses.backcalc.fitting import Fitted, Fitting
from jaxhiv.analyses.common import Estimation, Presentation, interval_columns
from jaxhiv.analyses.common.holdout import Holdout
from jaxhiv.analyses.common.tables import whole_if_possible
from jaxhiv.errors import shortlist
from jaxhiv.inference.options import Interval
from jaxhiv.inference.prediction import prediction_limits
from jaxhiv.io.backcalc.series import CountHistory
from jaxhiv.report.charts import Against, Chart, Layer
from jaxhiv.report.wording import titled, with_limits

Columns = dict[str, Any]
Tables = dict[str, pd.DataFrame]

# A cohort is barely informed until this share of it is expected among the reported cases.
_INFORMED_SHARE = 0.1
_SHOWN_COHORTS = 5
# How many values stand for the distribution of a forecast's mean.
_FORECAST_QUANTILES = 400
# Periods are uneven if their lengths differ by more than this share. Calendar months do not.
_UNEVEN_LENGTHS = 0.15
_POOR_FIT_P_VALUE = 0.01
_BAND_CAPTION = (
    f"The band is the {{level}} interval. In grey periods, under {_INFORMED_SHARE:.0%} of those "
    "infected are expected among the reported cases, so the curve there is an extrapolation or a "
    "forecast."
)


def present(
    fitting: Fitting, methods: list[str], growth: float, estimation: Estimation, with_cohorts: bool
) -> Presentation:
    """Everything that a converged back-calculation shows."""
    series, chosen = fitting.series, fitting.chosen
    last = series.past - 1
    groups = [
        _group_tables(fitting, index, group_estimation)
        for index, group_estimation in enumerate(estimation.groups.values())
    ]
    tables = {name: _stacked([group[name] for group in groups]) for name in groups[0]}
    latest = tables.pop("latest")
    tables["fits"]["intervals"] = np.array(methods, object)
    tables["totals"] = _totals(fitting, estimation, groups)
    if len(fitting.fits) > len(chosen):
        tables["treatment_classes"] = _treatment_classes(fitting)
    if with_cohorts:
        tables["cohorts"] = _cohorts(series, chosen)
    # The number of periods, from the first, that the counts inform.
    informed = int((~tables["totals"]["barely_informed"].to_numpy()).sum())
    return Presentation(
        findings=_findings(series, growth, estimation, tables["totals"], informed),
        estimates={name: estimation.estimate(name, last) for name in ("cumulative", "living")},
        tables=tables | {"latest": latest},
        featured={"latest": f"At the end of {series.label(last)}", "fits": "Fit"},
        charts=_charts(tables),
        warnings=_warnings(fitting, tables["fits"], informed, estimation.options.method),
        settings={"uncertainty": " and ".join(sorted(set(methods)))},
        details={
            "aic": sum(fit.aic for fit in chosen),
            "degrees_of_freedom": float(sum(fit.smoothed.degrees_of_freedom for fit in chosen)),
        },
    )


def forecast_check(
    holdout: Holdout, full_history: CountHistory, fitting: Fitting, estimation: Estimation
) -> Presentation:
    """The forecast against the counts of the full history, as far as those are reported."""
    by_group = np.array([group["cases"] for group in estimation.groups.values()])
    cases = by_group.transpose(1, 2, 0)  # The four parts of an interval, by period and group.
    value, _, lower, upper = cases[:, : full_history.past] * full_history.completeness
    # In place of draws, take evenly spaced quantiles of a two-piece log-normal with these limits:
    # value * (limit / value) ** (|z| / z_score), with the lower limit where z < 0.
    z = ndtri((np.arange(_FORECAST_QUANTILES) + 0.5) / _FORECAST_QUANTILES)
    steps = (z / estimation.options.z_score)[:, None, None]
    with np.errstate(all="ignore"):
        ratios = np.where(steps < 0, lower, upper) / np.maximum(value, 1e-300)
        means = np.minimum(value * ratios ** abs(steps), 1e15)
    overdispersion = np.array([fitted.overdispersion for fitted in fitting.chosen])
    draws = None if np.isnan(means).any() else means
    return holdout.check(value, draws, estimation.options, overdispersion=overdispersion)


def _treatment_classes(fitting: Fitting) -> pd.DataFrame:
    """The AIC of each number of treatment classes that was tried."""
    rows = []
    for fitted in fitting.fits:
        is_chosen = any(fitted is best for best in fitting.chosen)
        rows.append((fitted.candidate.group, fitted.candidate.classes, fitted.aic, is_chosen))
    return pd.DataFrame(rows, columns=["group", "classes", "aic", "chosen"])


def _group_tables(fitting: Fitting, index: int, estimation: Estimation) -> dict[str, Columns]:
    """The columns that the group at `index` adds to each table."""
    series, fitted = fitting.series, fitting.chosen[index]
    group = np.full(len(series.edges) - 1, fitted.candidate.group, object)
    keys = {"year": whole_if_possible(series.edges[:-1]), "group": group}
    infections = _infections(series, index, fitted, estimation)
    flags = _period_flags(series, infections["share_seen"])
    cases = _cases(series, index, fitted, estimation)
    people = {"group": group} | _columns(estimation, "cumulative", "living")
    return {
        "infections": keys | infections | flags,
        "cases": keys | cases | _period_flags(series),
        "people": keys | people | _columns(estimation, "deaths") | flags,
        "fits": {"group": group[:1]} | _fit_measures(fitted, estimation, cases["residual"]),
        "latest": {name: values[series.past - 1, None] for name, values in people.items()},
    }


def _infections(
    series: CountHistory, index: int, fitted: Fitted, estimation: Estimation
) -> Columns:
    """`share_seen` is the share of a period's infected who are expected among reported cases."""
    infections = estimation["infections"]
    lengths = np.diff(series.years)
    columns = estimation.columns("infections", "infections")
    if np.ptp(lengths) > _UNEVEN_LENGTHS * lengths.min():
        columns |= interval_columns("yearly", _scaled(infections, 1 / lengths))
    if series.population is not None:
        per_1000 = _scaled(infections, 1000 / lengths / series.population[:, index])
        columns |= interval_columns("per_1000", per_1000)
    reported = series.completeness[:, index] * ~np.isnan(series.counts[:, index])
    columns["share_seen"] = reported @ fitted.candidate.onset[: series.past]
    return columns


def _fit_measures(fitted: Fitted, estimation: Estimation, residuals: np.ndarray) -> Columns:
    measures: Columns = {}
    if fitted.candidate.classes:
        measures["classes"] = fitted.candidate.classes
    if "errors.overdispersion" in estimation.fit.space.names:
        measures["overdispersion"] = fitted.overdispersion
    freedom = fitted.smoothed.degrees_of_freedom
    return measures | {
        "smoothing": fitted.smoothed.weight,
        "degrees_of_freedom": freedom,
        "log_likelihood": fitted.smoothed.fit.log_likelihood,
        "aic": fitted.aic,
        "pearson": np.nansum(residuals**2),
        "residual_degrees": np.isfinite(residuals).sum() - freedom,
    }


def _cases(series: CountHistory, index: int, fitted: Fitted, estimation: Estimation) -> Columns:
    """Reported against expected cases, with prediction limits and Pearson residuals.

    residual = (observed - mean) / sqrt(mean + overdispersion * mean^2)
    """
    future_padding = (0, len(series.edges) - 1 - series.past)
    completeness = np.pad(series.completeness[:, index], future_padding, constant_values=1)
    observed = np.pad(series.counts[:, index], future_padding, constant_values=np.nan)
    expected = _scaled(estimation["cases"], completeness)
    lower, upper = prediction_limits(expected, fitted.overdispersion, estimation.options)
    variance = expected.value * (1 + fitted.overdispersion * expected.value) + 1e-12
    columns = {"observed": observed, "expected": expected.value, "lower": lower, "upper": upper}
    columns["residual"] = (observed - expected.value) / np.sqrt(variance)
    if (series.completeness < 1).any():
        columns |= {"completeness": completeness} | interval_columns(
            "eventual", estimation["cases"]
        )
    return columns


def _totals(fitting: Fitting, total: Estimation, groups: list[dict[str, Columns]]) -> pd.DataFrame:
    """The sums over the groups.

    A sum of independent counts has the overdispersion sum(share^2 * overdispersion), where each
    group's share is that of the expected cases. That gives the sum its right variance.
    """
    series = fitting.series
    expected = np.array([group["cases"]["expected"] for group in groups])
    cases = expected.sum(axis=0)
    shares = expected / np.maximum(cases, 1e-300)
    overdispersion = np.array([fitted.overdispersion for fitted in fitting.chosen]) @ shares**2
    reported = _scaled(total["cases"], cases / np.maximum(total["cases"].value, 1e-300))
    lower, upper = prediction_limits(reported, overdispersion, total.options)
    return pd.DataFrame(
        {"year": whole_if_possible(series.edges[:-1])}
        | _columns(total, "infections", "cumulative", "living", "deaths")
        | {"observed": sum(group["cases"]["observed"] for group in groups)}
        | {"cases": cases, "cases_lower": lower, "cases_upper": upper}
        | _period_flags(
            series, np.min([group["infections"]["share_seen"] for group in groups], axis=0)
        )
    )


def _cohorts(series: CountHistory, chosen: list[Fitted]) -> pd.DataFrame:
    """The chance of AIDS by time since infection, for a few cohorts of each group."""
    spaced = np.linspace(0, series.past - 1, _SHOWN_COHORTS + 1)[:-1]
    parts = []
    for fitted in chosen:
        for cohort in np.unique(spaced.round().astype(int)):
            mid_period = series.years[cohort : cohort + 2].mean()
            parts.append(
                {
                    "group": fitted.candidate.group,
                    "cohort": series.label(cohort),
                    "years_since_infection": series.years[cohort + 1 :] - mid_period,
                    "progressed": np.cumsum(fitted.candidate.onset[:, cohort])[cohort:],
                }
            )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _stacked(parts: list[Columns]) -> pd.DataFrame:
    columns = {name: np.concatenate([part[name] for part in parts], axis=None) for name in parts[0]}
    return pd.DataFrame(columns, copy=False)


def _scaled(interval: Interval, factor: np.ndarray) -> Interval:
    return Interval(*(part * factor for part in interval))


def _columns(estimation: Estimation, *names: str) -> Columns:
    columns: Columns = {}
    for name in names:
        columns |= interval_columns(name, estimation[name])
    return columns


def _period_flags(series: CountHistory, share_seen: np.ndarray | None = None) -> Columns:
    """Each period's end, and whether it is barely informed or a forecast."""
    columns = {"end": whole_if_possible(series.edges[1:])}
    if share_seen is not None:
        # Only the run at the end is marked: that is where the curve is an extrapolation.
        best_from_here_on = np.maximum.accumulate(share_seen[::-1])[::-1]
        columns["barely_informed"] = best_from_here_on < _INFORMED_SHARE
    return columns | {"forecast": np.arange(len(series.edges) - 1) >= series.past}


def _findings(
    series: CountHistory, growth: float, total: Estimation, rows: pd.DataFrame, informed: int
) -> list[str]:
    def in_words(name: str, period: int) -> str:
        return total.in_words(name, at=period)

    last = series.past - 1
    sentences = []
    if informed:
        peak = int(np.argmax((total["infections"].value / np.diff(series.edges))[:informed]))
        sentences.append(
            f"Up to the end of {series.label(informed - 1)}, "
            f"{in_words('cumulative', informed - 1)} people had been infected. "
            f"Until then infections peaked in {series.label(peak)}, "
            f"at {in_words('infections', peak)}."
        )
    sentences.append(
        f"By the end of {series.label(last)}, {in_words('cumulative', last)} had been infected and "
        f"{in_words('living', last)} were living with HIV."
    )
    if informed <= last:
        sentences[-1] += (
            f" The counts barely inform infections from {series.label(informed)} on, which rest on "
            "the smoothing and on the first part of the incubation curve."
        )
    if len(rows) > series.past:
        trend = f"changes by {growth:+.0%} a year" if growth else "stays level"
        future = (
            f"incidence {trend}" if series.planned is None else "infections follow the scenario"
        )
        value, lower, upper = (rows[f"cases{part}"].iloc[-1] for part in ("", "_lower", "_upper"))
        cases = with_limits(value, lower, upper, total.options.level)
        sentences.append(f"If {future}, {series.label(len(rows) - 1)} will see {cases} AIDS cases.")
    return sentences


def _warnings(fitting: Fitting, table: pd.DataFrame, informed: int, method: str) -> list[str]:
    """Signs that the model does not suit the counts. `table` has a row for each group's fit."""
    series = fitting.series
    fits = {name: column.to_numpy() for name, column in table.items()}
    warnings = []

    def warn(affected: np.ndarray, text: str) -> None:
        if not affected.any():
            return
        if len(table) > 1:
            warnings.append(f"{shortlist(fits['group'][affected])}: {text}")
        else:
            warnings.append(text[0].upper() + text[1:])

    other_errors = "" if "overdispersion" in fits else ", or use --errors negative-binomial"
    remedy = f"Check the incubation, --start and the latest counts{other_errors}."
    withheld = (fits["intervals"] == "none") & (method != "none")
    warn(
        withheld,
        "the counts stray from the fit so far that this model cannot have produced them. Its "
        f"limits are withheld, and its estimates are not to be trusted. {remedy}",
    )
    p_values = chdtrc(np.maximum(fits["residual_degrees"], 1), fits["pearson"])
    warn(
        (p_values < _POOR_FIT_P_VALUE) & ~withheld,
        "the counts stray from the fit by more than chance, so the intervals are too narrow. "
        f"{remedy}",
    )

    least_smoothing, most_smoothing = fitting.searched or (0, np.inf)
    warn(
        fits["smoothing"] > 0.999 * most_smoothing,
        "the counts show no bend in log incidence beyond what --order leaves free, and the "
        "intervals assume that there is none. Try a lower --smoothing to see what is possible.",
    )
    warn(
        fits["smoothing"] < 1.001 * least_smoothing,
        "the least smoothing fitted best, which suggests that the incubation cannot produce these "
        "counts. Do not trust single periods.",
    )

    rates = series.counts / np.diff(series.edges)[: series.past, None]
    warn(
        (series.counts[0] > 5) & (rates[0] > 0.05 * np.nanmax(rates, axis=0)),
        "the first period already has many cases, yet infections are taken to begin with it. If "
        "they began earlier, give --start.",
    )
    if not informed:
        warnings.append(
            f"In no period are {_INFORMED_SHARE:.0%} of those infected expected to have been "
            "reported yet, so every estimate rests on the first part of the incubation curve."
        )
    return warnings


def _charts(tables: Tables) -> list[Chart]:
    def chart(
        name: str, title: str, y_label: str, caption: str, *layers: Layer, **options: Any
    ) -> Chart:
        options = {"panels": "group" if len(tables["fits"]) > 1 else None} | options
        return Chart(name, title, titled(layers[0].x), y_label, layers, caption=caption, **options)

    infections, cases, totals = map(Against, ("infections", "cases", "totals"))
    is_uneven = "yearly" in tables["infections"]
    return [
        chart(
            "infections",
            "New infections",
            "Infections a year" if is_uneven else "Infections in the period",
            _BAND_CAPTION,
            infections.line("yearly" if is_uneven else "infections", "Estimate"),
            infections.shade("barely_informed", "Barely informed"),
        ),
        chart(
            "cases",
            "AIDS cases",
            "Cases reported in the period",
            "About {level} of counts should fall within the band.",
            cases.line("expected", "Expected"),
            cases.dashed("eventual", "Once all are reported"),
            cases.points("observed", "Observed"),
            cases.shade("forecast", "Forecast"),
        ),
        chart(
            "people",
            "People ever infected, and living with HIV",
            "People at the end of the period",
            _BAND_CAPTION,
            totals.line("cumulative", "Ever infected"),
            totals.line("living", "Living"),
            totals.shade("barely_informed", "Barely informed"),
            panels=None,
        ),
        chart(
            "residuals",
            "Residuals",
            "Pearson residual",
            "Under a good fit these scatter about 0 without runs, mostly between -2 and 2.",
            cases.points("residual"),
            reference=0.0,
        ),
        chart(
            "cohorts",
            "Incubation by time of infection",
            "Share with AIDS",
            "These curves are assumptions that went into the fit, not findings.",
            Against("cohorts", "years_since_infection").line("progressed", by="cohort"),
            percent=True,
        ),
    ]
