"""The tables, charts and findings of `cd4`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.adjustments.account import Adjusted
from jaxhiv.analyses.cd4.adjustments.presentation import present_steps, range_in_words
from jaxhiv.analyses.cd4.alternatives import refitted_totals, with_progression
from jaxhiv.analyses.cd4.diagnostics import cautions, deviances
from jaxhiv.analyses.cd4.ecdc_columns import ecdc_table
from jaxhiv.analyses.cd4.fitting import GroupFit
from jaxhiv.analyses.cd4.groups import Group
from jaxhiv.analyses.cd4.headlines import HEADLINE, TARGET, headlines
from jaxhiv.analyses.cd4.plan import RECENT_YEARS, Plan
from jaxhiv.analyses.common import Estimation, Presentation, interval_columns
from jaxhiv.analyses.common.tables import element_estimates, grid, records
from jaxhiv.inference.options import Interval
from jaxhiv.io.cd4.settings import MAIN_ESTIMATE
from jaxhiv.models.cd4.model import CD4_LABELS, SERIES, SERIES_LABELS
from jaxhiv.report.charts import Against, Chart, Layer
from jaxhiv.result import Estimate

_UNDIAGNOSED_LABELS = ("Primary infection", *CD4_LABELS, "AIDS")
_COLOURS = dict(zip(SERIES_LABELS, (2, 0, 4, 1, 3, 7, 6), strict=True))
_COLOURS |= {"Primary infection": 5, "AIDS": _COLOURS["AIDS at diagnosis"]}
_QUARTILES = {"p25": "25% diagnosed", "p50": "50% diagnosed", "p75": "75% diagnosed"}
_AT_END = "At the end of each year."
_WEAK_YEARS_CAPTION = "Grey years come before the data, or are too recent to show in it."
# The title, axis label and caption of each curve over the years.
_CURVES = {
    "infections": ("New HIV infections", "Infections a year", "People infected in each year."),
    "imported_infections": ("Imported infections", "People a year", "By year of arrival."),
    "undiagnosed": ("People living with undiagnosed HIV", "People", _AT_END),
    "living": ("People living with HIV", "People", _AT_END),
    "share_diagnosed": ("Share diagnosed, against the 95% target", "Diagnosed", _AT_END),
    "time_to_diagnosis": ("Time from infection to diagnosis", "Years", "At each year's rates."),
}
_FIT_CAPTION = (
    "The model follows the share of each year that is reported and, in the CD4 panels, the share "
    "with a count, imputed or not. Where those are fitted, all diagnoses need not be."
)
_MODEL_IN_WORDS = (
    "Infections are worked back from the number of diagnoses and their CD4 counts, by the model "
    "of the ECDC HIV Modelling Tool: a low count points to an infection long ago."
)
_ERRORS = {
    "poisson": "Poisson counts",
    "negative-binomial": "negative binomial counts",
    "two-step": "a Poisson fit with negative binomial intervals",
}


def present(
    plan: Plan, fits: list[GroupFit], adjusted: Adjusted, overall: Estimation, ecdc_columns: bool
) -> Presentation:
    """The headlines first, then what each step changed, and the methods last."""
    fits_in_total = [fit for fit in fits if fit.group.in_total]
    deviance = sum(
        deviances(fit, overall.groups[fit.group.name]["expected"]).sum() for fit in fits_in_total
    )
    tables = _tables(plan, fits, overall, ecdc_columns)
    method = _method(plan, fits_in_total, deviance)
    fit_variants = functools.partial(refitted_totals, fits, overall.options)
    groups = [fit.group for fit in fits]
    copies = None if overall.options.method == "none" else len(fits[0].copies)
    steps = present_steps(plan, groups, adjusted, fit_variants, copies)
    failed_draws = sum(group.intervals.failed_draws for group in overall.groups.values())
    main = Presentation(
        tables=tables,
        charts=_charts(tables),
        warnings=list(cautions(plan, fits, overall)),
        log_likelihood=sum(fit.chosen.log_likelihood for fit in fits_in_total),
        details={"deviance": deviance, "year": int(plan.years[-1]), "failed_draws": failed_draws},
    )
    methods = Presentation(
        findings=[method],
        sections={"Methods": [*steps.sections["Methods"], _MODEL_IN_WORDS, method]},
    )
    return (
        main
        + headlines(plan, overall, tables)
        + steps
        + _alternatives(plan, fits_in_total, overall)
        + methods
    )


def _method(plan: Plan, fits_in_total: list[GroupFit], deviance: float) -> str:
    knots = " or ".join(map(str, sorted({fit.chosen.knots for fit in fits_in_total})))
    choice = ", chosen by AIC," if len(plan.knots) > 1 else ""
    counts = sum(int(years.sum()) for fit in fits_in_total for years in fit.group.fitted.values())
    aic = sum(fit.chosen.aic for fit in fits_in_total)
    if plan.settings.errors == "negative-binomial":
        about_aic = "but that is not what it minimises: compare fits by their AIC, here"
    else:
        about_aic = "and its AIC"
    return (
        f"The model has {knots} inner knots{choice} and {_ERRORS[plan.settings.errors]}. "
        f"Its Poisson deviance is {deviance:,.1f} on {counts} counts, {about_aic} {aic:,.1f}."
    )


def _alternatives(plan: Plan, fits_in_total: list[GroupFit], overall: Estimation) -> Presentation:
    """The totals when the model is refitted under other rates of progression."""
    if not plan.settings.alternatives:
        return Presentation()
    groups = [fit.group for fit in fits_in_total]
    variants = {MAIN_ESTIMATE: (plan, groups)}
    for name, progression in plan.settings.alternatives.items():
        variants[name] = (with_progression(plan, progression), groups)
    table, warnings = refitted_totals(fits_in_total, overall.options, "alternative", variants)
    charts = []
    for name in ("infections", "undiagnosed"):
        title, y_label, _ = _CURVES[name]
        charts.append(
            Chart(
                f"{name}_alternatives",
                f"{title}, under other views of progression",
                "Year",
                y_label,
                [Against("alternatives").line(name, by="alternative")],
                caption="Each line is a fresh fit to the same data.",
            )
        )
    findings = [f"With the alternative views of progression, {range_in_words(table)}."]
    tables = {"alternatives": table}
    return Presentation(findings=findings, tables=tables, charts=charts, warnings=warnings)


def _tables(
    plan: Plan, fits: list[GroupFit], overall: Estimation, ecdc_columns: bool
) -> dict[str, pd.DataFrame]:
    """Tables by group and, where there are several groups, tables of their totals."""
    by_group = [
        _group_tables(plan, fit, overall.groups[fit.group.name], ecdc_columns)
        for fit in fits
        if fit.group.shown
    ]
    tables = {
        name: pd.concat([group_tables[name] for group_tables in by_group], ignore_index=True)
        for name in by_group[0]
    }
    if len(fits) > 1:
        groups = [fit.group for fit in fits if fit.group.in_total]
        for name, table in _summable_tables(plan, overall, groups).items():
            tables["totals" if name == "years" else f"total_{name}"] = table
    if not plan.settings.full_data:
        # After a late start, the weights set to 0 would give the early years very narrow intervals.
        for table in tables.values():
            if "year" in table:
                limits = [name for name in table if name.endswith(("lower", "upper"))]
                table.loc[table["year"] < plan.data_begin, limits] = np.nan
    return tables


def _group_tables(
    plan: Plan, fit: GroupFit, estimation: Estimation, ecdc_columns: bool
) -> dict[str, pd.DataFrame]:
    tables = _summable_tables(plan, estimation, [fit.group]) | {
        "diagnosis_rates": _by_year_and(
            plan, "stage", CD4_LABELS, estimation, "diagnosis_rates", "rate"
        ),
        "parameters": _parameters(estimation),
        "knots": _knots(fit),
    }
    for table in tables.values():
        table.insert(1 if "year" in table else 0, "group", fit.group.name)
    if ecdc_columns:
        tables["ecdc"] = ecdc_table(plan, fit, estimation)
    return tables


def _summable_tables(
    plan: Plan, estimation: Estimation, groups: list[Group]
) -> dict[str, pd.DataFrame]:
    """The tables that a sum of groups has as well as a single group."""
    by_stage = _by_year_and(
        plan, "stage", _UNDIAGNOSED_LABELS, estimation, "undiagnosed_by_stage", "undiagnosed"
    )
    tables = {"years": _years(plan, estimation), "diagnoses": _diagnoses(plan, estimation, groups)}
    return tables | {"undiagnosed": by_stage}


def _years(plan: Plan, estimation: Estimation) -> pd.DataFrame:
    names = [*HEADLINE, "diagnosed"]
    if plan.settings.migration:
        names += ["imported_infections", "imported_undiagnosed"]
    quantities = {name: estimation[name] for name in names}
    if "time_to_diagnosis_quartiles" in estimation:
        # From (part of the interval, year, quartile) to one interval for each quartile.
        quartiles = np.transpose(estimation["time_to_diagnosis_quartiles"], (2, 0, 1))
        for name, interval_parts in zip(_QUARTILES, quartiles, strict=True):
            quantities[f"time_to_diagnosis_{name}"] = Interval(*interval_parts)
        quantities["time_to_diagnosis_if_diagnosed"] = estimation["time_to_diagnosis_if_diagnosed"]
    columns = {"year": plan.years}
    for name, interval in quantities.items():
        is_known = plan.has_deaths or name not in ("living", "diagnosed", "share_diagnosed")
        columns |= interval_columns(name, Interval(*np.where(is_known, interval, np.nan)))
    weak = (plan.years < plan.data_begin) | (plan.years > plan.years[-1] - RECENT_YEARS)
    return pd.DataFrame(columns | {"weakly_informed": weak})


def _diagnoses(plan: Plan, estimation: Estimation, groups: list[Group]) -> pd.DataFrame:
    observed = np.sum([[group.counts[key] for key in SERIES] for group in groups], axis=0)
    fitted = np.any([[group.fitted[key] for key in SERIES] for group in groups], axis=0)
    frame = _by_year_and(plan, "series", SERIES_LABELS, estimation, "expected", "expected")
    frame.insert(2, "observed", observed.T.ravel())
    frame["left_out"] = ~fitted.T.ravel()
    # The model knows no treatment, so its AIDS cases mean nothing outside the fitted years. And
    # in a year without CD4 counts, its 0 for each stage is no prediction.
    no_cd4_counts = frame["series"].isin(CD4_LABELS) & (frame["expected"] == 0)
    meaningless = frame["left_out"] & (no_cd4_counts | (frame["series"] == "AIDS cases"))
    frame.loc[meaningless, ["expected", "lower", "upper"]] = np.nan
    return frame


def _by_year_and(
    plan: Plan, axis: str, labels: Sequence[str], estimation: Estimation, name: str, header: str
) -> pd.DataFrame:
    """The quantity `name` as the column `header`, with a row for each year and label of `axis`."""
    return grid({"year": list(plan.years), axis: labels}).assign(**estimation.columns(name, header))


def _parameters(estimation: Estimation) -> pd.DataFrame:
    rows = element_estimates(estimation, estimation.fit.space.names)
    # Weights whose basis functions are all 0 only pad the model to the size of the largest.
    for padding in np.flatnonzero(~np.asarray(estimation.model.basis).any(axis=(1, 2))):
        del rows[f"incidence_weights[{padding}]"]
    if estimation.model.errors == "two-step":
        dispersions = zip(
            ("diagnoses", "aids"), estimation.model.overdispersion.tolist(), strict=True
        )
        rows |= {f"overdispersion[{name}]": Estimate(value) for name, value in dispersions}
    return records(rows, "parameter")


def _knots(fit: GroupFit) -> pd.DataFrame:
    """A row for each number of knots that was tried, with its weight in the intervals."""
    plausible, weights = fit.plausible()
    weight_of = {model.knots: weight for model, weight in zip(plausible, weights, strict=True)}
    rows = []
    for candidate in fit.candidates:
        row = {name: value for name, value in candidate._asdict().items() if name != "fit"}
        row["aic"] = candidate.aic
        row["converged"] = candidate.fit.reason is None
        row["chosen"] = candidate is fit.chosen
        row["weight"] = weight_of.get(candidate.knots, 0.0)
        rows.append(row)
    return pd.DataFrame(rows)


def _charts(tables: Mapping[str, pd.DataFrame]) -> list[Chart]:
    """The totals first, then each group, then the stages and the fit to the data."""
    grouped = "totals" in tables
    years = tables["years"]
    bands = " Bands are {level} intervals." if years["infections_lower"].notna().any() else ""

    def chart(
        name: str, title: str, unit: str, caption: str, *layers: Layer, **options: Any
    ) -> Chart:
        options |= {"caption": caption + bands, "colours": _COLOURS}
        return Chart(name, title, "Year", unit, layers, **options)

    curves = []
    for table in ("totals", "years") if grouped else ("years",):
        by_group = grouped and table == "years"
        for name in _CURVES:
            if name in years and tables[table][name].notna().any():
                curves.append(_curve(table, name, bands, by_group))

    stages = Against("total_undiagnosed" if grouped else "undiagnosed")
    counts = Against("total_diagnoses" if grouped else "diagnoses")
    return [
        *curves,
        chart(
            "undiagnosed_by_stage",
            "Undiagnosed people by stage",
            "People",
            _AT_END,
            _weak_years("totals" if grouped else "years"),
            stages.line("undiagnosed", by="stage"),
        ),
        chart(
            "diagnosis_rates",
            "Rate of diagnosis by CD4 stage",
            "Per person-year",
            "At the start of each year.",
            _weak_years("years"),
            Against("diagnosis_rates").line("rate", by="stage"),
            panels="group" if grouped else None,
        ),
        chart(
            "diagnoses",
            "Diagnoses: the model against the data",
            "People a year",
            _FIT_CAPTION,
            counts.shade("left_out", "Not fitted"),
            counts.line("expected", by="series"),
            counts.points("observed", "Reported"),
            panels="series",
        ),
    ]


def _curve(table: str, name: str, bands: str, by_group: bool) -> Chart:
    title, unit, caption = _CURVES[name]
    years = Against(table)
    quartiles = _QUARTILES if (table, name) == ("years", "time_to_diagnosis") else {}
    dashed = [years.dashed(f"{name}_{end}", label) for end, label in quartiles.items()]
    return Chart(
        f"{name}_by_group" if by_group else name,
        f"{title}, by group" if by_group else title,
        "Year",
        unit,
        [_weak_years(table), years.line(name, "Mean" if quartiles else "Estimate"), *dashed],
        panels="group" if by_group else None,
        caption=f"{caption}{bands} {_WEAK_YEARS_CAPTION}",
        reference=TARGET if name == "share_diagnosed" else None,
        percent=name == "share_diagnosed",
    )


def _weak_years(table: str) -> Layer:
    return Against(table).shade("weakly_informed", "Weakly informed")
