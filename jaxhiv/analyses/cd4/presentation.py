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
_WEAK = "Grey years come before the data, or are too recent to show in it."
# The title, axis label and caption of each curve over the years.
_CURVES = {
    "infections": ("New HIV infections", "Infections a year", "People infected in each year."),
    "imported_infections": ("Imported infections", "People a year", "By year of arrival."),
    "undiagnosed": ("People living with undiagnosed HIV", "People", _AT_END),
    "living": ("People living with HIV", "People", _AT_END),
    "share_diagnosed": ("Share diagnosed, against the 95% target", "Diagnosed", _AT_END),
    "time_to_diagnosis": ("Time from infection to diagnosis", "Years", "At each year's rates."),
}
_FOLLOWED = (
    "The model follows the share of each year that is reported and, in the CD4 panels, the share "
    "with a count, imputed or not. Where those are fitted, all diagnoses need not be."
)
_MODEL = (
    "Infections are worked back from the number of diagnoses and their CD4 counts, by the model "
    "of the ECDC HIV Modelling Tool: a low count points to an infection long ago."
)
_ERRORS = {
    "poisson": "Poisson counts",
    "negative-binomial": "negative binomial counts",
    "two-step": "a Poisson fit with negative binomial intervals",
}


def present(
    plan: Plan, fits: list[GroupFit], adjusted: Adjusted, whole: Estimation, ecdc_columns: bool
) -> Presentation:
    """The headlines first, then what each step changed, and the methods last."""
    parts = [each for each in fits if each.group.in_total]
    deviance = sum(deviances(p, whole.groups[p.group.name]["expected"]).sum() for p in parts)
    tables, method = _tables(plan, fits, whole, ecdc_columns), _method(plan, parts, deviance)
    fit_variants = functools.partial(refitted_totals, fits, whole.options)
    groups = [each.group for each in fits]
    copies = None if whole.options.method == "none" else len(fits[0].copies)
    steps = present_steps(plan, groups, adjusted, fit_variants, copies)
    failed_draws = sum(each.intervals.failed_draws for each in whole.groups.values())
    own = Presentation(
        tables=tables,
        charts=_charts(tables),
        warnings=list(cautions(plan, fits, whole)),
        log_likelihood=sum(each.chosen.log_likelihood for each in parts),
        details={"deviance": deviance, "year": int(plan.years[-1]), "failed_draws": failed_draws},
    )
    last = Presentation(
        findings=[method], sections={"Methods": [*steps.sections["Methods"], _MODEL, method]}
    )
    return own + headlines(plan, whole, tables) + steps + _alternatives(plan, parts, whole) + last


def _method(plan: Plan, parts: list[GroupFit], deviance: float) -> str:
    knots = " or ".join(map(str, sorted({each.chosen.knots for each in parts})))
    counts = sum(int(years.sum()) for each in parts for years in each.group.fitted.values())
    aic = ", but that is not what it minimises: compare fits by their AIC, here"
    return (
        f"The model has {knots} inner knots{', chosen by AIC,' * (len(plan.knots) > 1)} and "
        f"{_ERRORS[plan.settings.errors]}. Its Poisson deviance is {deviance:,.1f} on {counts} "
        f"counts{aic if plan.settings.errors == 'negative-binomial' else ', and its AIC'} "
        f"{sum(each.chosen.aic for each in parts):,.1f}."
    )


def _alternatives(plan: Plan, parts: list[GroupFit], whole: Estimation) -> Presentation:
    if not (alternatives := plan.settings.alternatives):
        return Presentation()
    plans = {MAIN_ESTIMATE: plan} | {n: with_progression(plan, a) for n, a in alternatives.items()}
    variants = {name: (own, [each.group for each in parts]) for name, own in plans.items()}
    table, warnings = refitted_totals(parts, whole.options, "alternative", variants)
    charts = [
        Chart(
            f"{name}_alternatives",
            f"{_CURVES[name][0]}, under other views of progression",
            "Year",
            _CURVES[name][1],
            [Against("alternatives").line(name, by="alternative")],
            caption="Each line is a fresh fit to the same data.",
        )
        for name in HEADLINE[:2]
    ]
    findings = [f"With the alternative views of progression, {range_in_words(table)}."]
    tables = {"alternatives": table}
    return Presentation(findings=findings, tables=tables, charts=charts, warnings=warnings)


def _tables(
    plan: Plan, fits: list[GroupFit], whole: Estimation, ecdc_columns: bool
) -> dict[str, pd.DataFrame]:
    """Tables by group and, where there are several groups, tables of their totals."""
    by_group = []
    for each in (each for each in fits if each.group.shown):
        own = whole.groups[each.group.name]
        frames = _summable_tables(plan, own, [each.group]) | {
            "diagnosis_rates": _long(plan, "stage", CD4_LABELS, own, "diagnosis_rates", "rate"),
            "parameters": _parameters(own),
            "knots": _knots(each),
        }
        for frame in frames.values():
            frame.insert(int("year" in frame), "group", each.group.name)
        if ecdc_columns:
            frames["ecdc"] = ecdc_table(plan, each, own)
        by_group.append(frames)
    tables = {n: pd.concat([own[n] for own in by_group], ignore_index=True) for n in by_group[0]}
    if len(fits) > 1:
        summed = _summable_tables(plan, whole, [each.group for each in fits if each.group.in_total])
        tables |= {"totals" if n == "years" else f"total_{n}": frame for n, frame in summed.items()}
    # After a late start, the weights set to 0 would give the early years very narrow intervals.
    for table in (t for t in tables.values() if "year" in t and not plan.settings.full_data):
        limits = [name for name in table if name.endswith(("lower", "upper"))]
        table.loc[table["year"] < plan.data_begin, limits] = np.nan
    return tables


def _summable_tables(plan: Plan, own: Estimation, groups: list[Group]) -> dict[str, pd.DataFrame]:
    by_stage = _long(plan, "stage", _UNDIAGNOSED_LABELS, own, "undiagnosed_by_stage", "undiagnosed")
    tables = {"years": _years(plan, own), "diagnoses": _diagnoses(plan, own, groups)}
    return tables | {"undiagnosed": by_stage}


def _years(plan: Plan, own: Estimation) -> pd.DataFrame:
    imported = ("imported_infections", "imported_undiagnosed") * bool(plan.settings.migration)
    quantities = {name: own[name] for name in (*HEADLINE, "diagnosed", *imported)}
    if "time_to_diagnosis_quartiles" in own:
        quartiles = np.transpose(own["time_to_diagnosis_quartiles"], (2, 0, 1))
        for name, parts in zip(_QUARTILES, quartiles, strict=True):
            quantities[f"time_to_diagnosis_{name}"] = Interval(*parts)
        quantities["time_to_diagnosis_if_diagnosed"] = own["time_to_diagnosis_if_diagnosed"]
    columns = {"year": plan.years}
    for name, interval in quantities.items():
        is_known = plan.has_deaths or name not in ("living", "diagnosed", "share_diagnosed")
        columns |= interval_columns(name, Interval(*np.where(is_known, interval, np.nan)))
    weak = (plan.years < plan.data_begin) | (plan.years > plan.years[-1] - RECENT_YEARS)
    return pd.DataFrame(columns | {"weakly_informed": weak})


def _diagnoses(plan: Plan, own: Estimation, groups: list[Group]) -> pd.DataFrame:
    observed = np.sum([[group.counts[key] for key in SERIES] for group in groups], axis=0)
    fitted = np.any([[group.fitted[key] for key in SERIES] for group in groups], axis=0)
    frame = _long(plan, "series", SERIES_LABELS, own, "expected", "expected")
    frame.insert(2, "observed", observed.T.ravel())
    frame["left_out"] = ~fitted.T.ravel()
    # The model knows no treatment, so its AIDS cases mean nothing outside the fitted years. In a
    # year without CD4 counts it is silent about them, and does not expect 0.
    silent = frame["series"].isin(CD4_LABELS) & (frame["expected"] == 0)
    untrue = frame["left_out"] & (silent | (frame["series"] == "AIDS cases"))
    frame.loc[untrue, ["expected", "lower", "upper"]] = np.nan
    return frame


def _long(
    plan: Plan, axis: str, labels: Sequence[str], own: Estimation, name: str, header: str
) -> pd.DataFrame:
    return grid({"year": list(plan.years), axis: labels}).assign(**own.columns(name, header))


def _parameters(own: Estimation) -> pd.DataFrame:
    rows = element_estimates(own, own.fit.space.names)
    for padding in np.flatnonzero(~np.asarray(own.model.basis).any(axis=(1, 2))):
        del rows[f"incidence_weights[{padding}]"]
    if own.model.errors == "two-step":
        dispersions = zip(("diagnoses", "aids"), own.model.overdispersion.tolist(), strict=True)
        rows |= {f"overdispersion[{name}]": Estimate(value) for name, value in dispersions}
    return records(rows, "parameter")


def _knots(group: GroupFit) -> pd.DataFrame:
    shares = {each.knots: weight for each, weight in zip(*group.plausible(), strict=True)}
    return pd.DataFrame(
        {name: value for name, value in each._asdict().items() if name != "fit"}
        | {"aic": each.aic, "converged": each.fit.reason is None, "chosen": each is group.chosen}
        | {"weight": shares.get(each.knots, 0.0)}
        for each in group.candidates
    )


def _charts(tables: Mapping[str, pd.DataFrame]) -> list[Chart]:
    """The totals first, then each group, then the stages and the fit to the data."""
    grouped, years = "totals" in tables, tables["years"]
    bands = " Bands are {level} intervals." if years["infections_lower"].notna().any() else ""

    def chart(name: str, title: str, unit: str, caption: str, *layers: Layer, **more: Any) -> Chart:
        more |= {"caption": caption + bands, "colours": _COLOURS}
        return Chart(name, title, "Year", unit, layers, **more)

    stages, counts = (Against("total_" * grouped + name) for name in ("undiagnosed", "diagnoses"))
    return [
        *(
            _curve(table, name, bands, panels="group" if grouped and table == "years" else None)
            for table in ("totals", "years")[not grouped :]
            for name in _CURVES
            if name in years and tables[table][name].notna().any()
        ),
        chart(
            "undiagnosed_by_stage",
            "Undiagnosed people by stage",
            "People",
            _AT_END,
            _weak("totals" if grouped else "years"),
            stages.line("undiagnosed", by="stage"),
        ),
        chart(
            "diagnosis_rates",
            "Rate of diagnosis by CD4 stage",
            "Per person-year",
            "At the start of each year.",
            _weak("years"),
            Against("diagnosis_rates").line("rate", by="stage"),
            panels="group" if grouped else None,
        ),
        chart(
            "diagnoses",
            "Diagnoses: the model against the data",
            "People a year",
            _FOLLOWED,
            counts.shade("left_out", "Not fitted"),
            counts.line("expected", by="series"),
            counts.points("observed", "Reported"),
            panels="series",
        ),
    ]


def _curve(table: str, name: str, bands: str, panels: str | None) -> Chart:
    (title, unit, caption), years = _CURVES[name], Against(table)
    quartiles = _QUARTILES if (table, name) == ("years", "time_to_diagnosis") else {}
    dashed = [years.dashed(f"{name}_{end}", label) for end, label in quartiles.items()]
    return Chart(
        name + "_by_group" * bool(panels),
        title + ", by group" * bool(panels),
        "Year",
        unit,
        [_weak(table), years.line(name, "Mean" if quartiles else "Estimate"), *dashed],
        panels,
        caption=f"{caption}{bands} {_WEAK}",
        reference=TARGET if name == "share_diagnosed" else None,
        percent=name == "share_diagnosed",
    )


def _weak(table: str) -> Layer:
    return Against(table).shade("weakly_informed", "Weakly informed")
