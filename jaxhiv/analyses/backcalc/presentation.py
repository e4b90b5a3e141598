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
_SHOWN_COHORTS, _MEANS = 5, 400
_BANDED = (
    f"The band is the {{level}} interval. In grey periods, under {_INFORMED_SHARE:.0%} of those "
    "infected are expected among the reported cases, so the curve there is an extrapolation or a "
    "forecast."
)


def present(
    fitting: Fitting, methods: list[str], growth: float, estimation: Estimation, with_cohorts: bool
) -> Presentation:
    """Everything that a converged back-calculation shows."""
    series, chosen, last = fitting.series, fitting.chosen, fitting.series.past - 1
    groups = [_group_tables(fitting, *pair) for pair in enumerate(estimation.groups.values())]
    tables = {name: _stacked([own[name] for own in groups]) for name in groups[0]}
    latest = tables.pop("latest")
    tables["fits"]["intervals"] = np.array(methods, object)
    tables["totals"] = _totals(fitting, estimation, groups)
    if len(fitting.fits) > len(chosen):
        rows = [(*f.candidate[:2], f.aic, any(f is best for best in chosen)) for f in fitting.fits]
        columns = ["group", "classes", "aic", "chosen"]
        tables["treatment_classes"] = pd.DataFrame(rows, columns=columns)
    if with_cohorts:
        tables["cohorts"] = _cohorts(series, chosen)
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
    holdout: Holdout, whole: CountHistory, fitting: Fitting, estimation: Estimation
) -> Presentation:
    """The forecast against the counts of the `whole` history, as far as those are reported."""
    cases = np.array([own["cases"] for own in estimation.groups.values()]).transpose(1, 2, 0)
    value, _, lower, upper = cases[:, : whole.past] * whole.completeness
    # Means at evenly spaced quantiles: log-normal on each side, so as to have the given limits.
    steps = ndtri((np.arange(_MEANS) + 0.5) / _MEANS) / estimation.options.z_score
    with np.errstate(all="ignore"):
        ratios = np.where(steps[:, None, None] < 0, lower, upper) / np.maximum(value, 1e-300)
        means = np.minimum(value * ratios ** abs(steps[:, None, None]), 1e15)
    overdispersion = [fitted.overdispersion for fitted in fitting.chosen]
    drawn = None if np.isnan(means).any() else means
    return holdout.check(value, drawn, estimation.options, overdispersion=np.array(overdispersion))


def _group_tables(fitting: Fitting, index: int, own: Estimation) -> dict[str, Columns]:
    series, fitted = fitting.series, fitting.chosen[index]
    group = np.full(len(series.edges) - 1, fitted.candidate.group, object)
    keys, lengths = (
        {"year": whole_if_possible(series.edges[:-1]), "group": group},
        np.diff(series.years),
    )
    infections = own.columns("infections", "infections")
    if np.ptp(lengths) > 0.15 * lengths.min():
        infections |= interval_columns("yearly", _scaled(own["infections"], 1 / lengths))
    if series.population is not None:
        per_1000 = _scaled(own["infections"], 1000 / lengths / series.population[:, index])
        infections |= interval_columns("per_1000", per_1000)
    reported = series.completeness[:, index] * ~np.isnan(series.counts[:, index])
    infections["share_seen"] = reported @ fitted.candidate.onset[: series.past]
    marks, cases = _marks(series, infections["share_seen"]), _cases(series, index, fitted, own)
    people = {"group": group} | _columns(own, "cumulative", "living")
    measures: Columns = {"group": group[:1]}
    if fitted.candidate.classes:
        measures["classes"] = fitted.candidate.classes
    if "errors.overdispersion" in own.fit.space.names:
        measures["overdispersion"] = fitted.overdispersion
    freedom = fitted.smoothed.degrees_of_freedom
    measures |= {
        "smoothing": fitted.smoothed.weight,
        "degrees_of_freedom": freedom,
        "log_likelihood": fitted.smoothed.fit.log_likelihood,
        "aic": fitted.aic,
        "pearson": np.nansum(cases["residual"] ** 2),
        "residual_degrees": np.isfinite(cases["residual"]).sum() - freedom,
    }
    return {
        "infections": keys | infections | marks,
        "cases": keys | cases | _marks(series),
        "people": keys | people | _columns(own, "deaths") | marks,
        "fits": measures,
        "latest": {name: values[series.past - 1, None] for name, values in people.items()},
    }


def _cases(series: CountHistory, index: int, fitted: Fitted, own: Estimation) -> Columns:
    future = (0, len(series.edges) - 1 - series.past)
    completeness = np.pad(series.completeness[:, index], future, constant_values=1)
    observed = np.pad(series.counts[:, index], future, constant_values=np.nan)
    expected = _scaled(own["cases"], completeness)
    lower, upper = prediction_limits(expected, fitted.overdispersion, own.options)
    variance = expected.value * (1 + fitted.overdispersion * expected.value) + 1e-12
    columns = {"observed": observed, "expected": expected.value, "lower": lower, "upper": upper}
    columns["residual"] = (observed - expected.value) / np.sqrt(variance)
    if (series.completeness < 1).any():
        columns |= {"completeness": completeness} | interval_columns("eventual", own["cases"])
    return columns


def _totals(fitting: Fitting, total: Estimation, groups: list[dict[str, Columns]]) -> pd.DataFrame:
    series, expected = fitting.series, np.array([own["cases"]["expected"] for own in groups])
    cases = expected.sum(axis=0)
    shares = expected / np.maximum(cases, 1e-300)
    overdispersion = np.array([fitted.overdispersion for fitted in fitting.chosen]) @ shares**2
    reported = _scaled(total["cases"], cases / np.maximum(total["cases"].value, 1e-300))
    lower, upper = prediction_limits(reported, overdispersion, total.options)
    return pd.DataFrame(
        {"year": whole_if_possible(series.edges[:-1])}
        | _columns(total, "infections", "cumulative", "living", "deaths")
        | {"observed": sum(own["cases"]["observed"] for own in groups)}
        | {"cases": cases, "cases_lower": lower, "cases_upper": upper}
        | _marks(series, np.min([own["infections"]["share_seen"] for own in groups], axis=0))
    )


def _cohorts(series: CountHistory, chosen: list[Fitted]) -> pd.DataFrame:
    """The chance of AIDS by time since infection, for a few cohorts of each group."""
    spaced = np.linspace(0, series.past - 1, _SHOWN_COHORTS + 1)[:-1]
    parts = [
        {
            "group": fitted.candidate.group,
            "cohort": series.label(cohort),
            "years_since_infection": series.years[cohort + 1 :] - series.years[cohort:][:2].mean(),
            "progressed": np.cumsum(fitted.candidate.onset[:, cohort])[cohort:],
        }
        for fitted in chosen
        for cohort in np.unique(spaced.round().astype(int))
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _stacked(parts: list[Columns]) -> pd.DataFrame:
    columns = {name: np.concatenate([part[name] for part in parts], axis=None) for name in parts[0]}
    return pd.DataFrame(columns, copy=False)


def _scaled(interval: Interval, factor: np.ndarray) -> Interval:
    return Interval(*(part * factor for part in interval))


def _columns(own: Estimation, *names: str) -> Columns:
    return {key: v for name in names for key, v in interval_columns(name, own[name]).items()}


def _marks(series: CountHistory, share_seen: np.ndarray | None = None) -> Columns:
    marks = {"end": whole_if_possible(series.edges[1:])}
    if share_seen is not None:
        # Only the run at the end is marked: that is where the curve is an extrapolation.
        marks["barely_informed"] = np.maximum.accumulate(share_seen[::-1])[::-1] < _INFORMED_SHARE
    return marks | {"forecast": np.arange(len(series.edges) - 1) >= series.past}


def _findings(
    series: CountHistory, growth: float, total: Estimation, rows: pd.DataFrame, informed: int
) -> list[str]:
    def told(name: str, period: int) -> str:
        return total.in_words(name, at=period)

    last, sentences = series.past - 1, []
    if informed:
        peak = int(np.argmax((total["infections"].value / np.diff(series.edges))[:informed]))
        sentences.append(
            f"Up to the end of {series.label(informed - 1)}, {told('cumulative', informed - 1)} "
            f"people had been infected. Until then infections peaked in {series.label(peak)}, "
            f"at {told('infections', peak)}."
        )
    sentences.append(
        f"By the end of {series.label(last)}, {told('cumulative', last)} had been infected and "
        f"{told('living', last)} were living with HIV."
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


def _warnings(fitting: Fitting, table: pd.DataFrame, informed: int, asked: str) -> list[str]:
    """Signs that the model does not suit the counts."""
    series, fits = fitting.series, {name: column.to_numpy() for name, column in table.items()}
    least, most = fitting.searched or (0, np.inf)
    rates = series.counts / np.diff(series.edges)[: series.past, None]
    remedy = "" if "overdispersion" in fits else ", or use --errors negative-binomial"
    remedy = f"Check the incubation, --start and the latest counts{remedy}."
    withheld = (fits["intervals"] == "none") & (asked != "none")
    strays = chdtrc(np.maximum(fits["residual_degrees"], 1), fits["pearson"]) < 0.01
    signs = {
        "the counts stray from the fit so far that this model cannot have produced them. Its "
        f"limits are withheld, and its estimates are not to be trusted. {remedy}": withheld,
        "the counts stray from the fit by more than chance, so the intervals are too narrow. "
        f"{remedy}": strays & ~withheld,
        "the counts show no bend in log incidence beyond what --order leaves free, and the "
        "intervals assume that there is none. Try a lower --smoothing to see what is possible.": (
            fits["smoothing"] > 0.999 * most
        ),
        "the least smoothing fitted best, which suggests that the incubation cannot produce these "
        "counts. Do not trust single periods.": fits["smoothing"] < 1.001 * least,
        "the first period already has many cases, yet infections are taken to begin with it. If "
        "they began earlier, give --start.": (
            (series.counts[0] > 5) & (rates[0] > 0.05 * np.nanmax(rates, axis=0))
        ),
    }
    warnings = [
        f"{shortlist(fits['group'][marked])}: {text}" if len(table) > 1 else "T" + text[1:]
        for text, marked in signs.items()
        if marked.any()
    ]
    if not informed:
        warnings.append(
            f"In no period are {_INFORMED_SHARE:.0%} of those infected expected to have been "
            "reported yet, so every estimate rests on the first part of the incubation curve."
        )
    return warnings


def _charts(tables: Tables) -> list[Chart]:
    def chart(name: str, title: str, axis: str, caption: str, *layers: Layer, **more: Any) -> Chart:
        more = {"panels": "group" if len(tables["fits"]) > 1 else None} | more
        return Chart(name, title, titled(layers[0].x), axis, layers, caption=caption, **more)

    infections, cases, totals = map(Against, ("infections", "cases", "totals"))
    is_uneven = "yearly" in tables["infections"]
    return [
        chart(
            "infections",
            "New infections",
            "Infections a year" if is_uneven else "Infections in the period",
            _BANDED,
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
            _BANDED,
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
