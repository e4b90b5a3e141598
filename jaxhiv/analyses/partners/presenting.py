"""The estimates, tables, charts and sentences of a partner study."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd

from jaxhiv.analyses.naming import renamed
from jaxhiv.analyses.partners.risks import Risks, names
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.likelihood_ratio import ChiSquareTest
from jaxhiv.inference.options import Interval
from jaxhiv.io.partners import CoupleRows
from jaxhiv.models.partners import PartnerModel
from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import number, rounded, with_limits
from jaxhiv.result import Estimate, Result

_KINDS = {"rates": "rate", "per_contact": "per_contact", "per_year": "per_year"}
_STAGES = {1: "no antibodies yet", 2: "no symptoms", 3: "symptoms", 4: "AIDS"}
_HYPOTHESES = {
    "stages": "the rate is the same in every stage",
    "groups": "risk groups do not differ",
}

_predict = eqx.filter_jit(PartnerModel.predict)


def reason(fitted: Fit[PartnerModel]) -> str:
    """Why a fit failed, in the names that users know."""
    return renamed([fitted.reason or ""], names(fitted.model))[0]


def completed(
    result: Result,
    rows: CoupleRows,
    found: dict[str, Risks],
    tests: dict[str, ChiSquareTest],
    contact_rate_given: bool,
) -> Result:
    """The result with everything that the staged, pooled and grouped fits show."""
    model, staged = result.fit.model, found["stages"].by_name
    data, estimates = result.fit.data, _estimates(model, found)
    tables = {
        "rates": _rates_table(model, staged, ("all",)).drop(columns="risk_group"),
        "tests": pd.DataFrame([{"test": _HYPOTHESES[n]} | t._asdict() for n, t in tests.items()]),
        "entry": _entry_table(rows, np.asarray(_predict(model, data))[data.rows]),
    }
    featured = {}
    if "groups" in found:
        by_group = found["groups"].by_name
        tables["groups"] = _rates_table(model, by_group, rows.groups)
        ratios = _columns("rate_ratio", by_group["group_ratios"])
        tables["group_ratios"] = pd.DataFrame(_index(model, rows.groups[1:]) | ratios)
        featured = {"group_ratios": f"Rates relative to those of the group '{rows.groups[0]}'"}
    details = dict(result.details)
    if np.isfinite(stage_rates := staged["rates"].value[0]).all():
        known = [] if model.stage_1_rate is None else [float(model.stage_1_rate)]
        details["stage_rates"] = known + stage_rates.tolist()
    warnings = [*result.warnings, *(text for part in found.values() for text in part.warnings)]
    assumed = rows.contact_rate is None and not contact_rate_given
    return dataclasses.replace(
        result,
        findings=_findings(model, rows, estimates, tests, result.settings["level"], assumed),
        estimates=estimates,
        tables=tables,
        featured=featured,
        charts=_charts(tables),
        warnings=list(dict.fromkeys(warnings)),
        details=details,
    )


def _estimates(model: PartnerModel, found: dict[str, Risks]) -> dict[str, Estimate]:
    staged = found["stages"].by_name
    estimates = {
        f"{kind}_stage_{stage}": Estimate.of(staged[name], (0, index))
        for name, kind in _KINDS.items()
        for index, stage in enumerate(model.stages())
    }
    if "outside_rate" in staged:
        estimates["outside_rate"] = Estimate.of(staged["outside_rate"])
    for kind in ("per_contact", "per_year"):
        for index, pair in enumerate(model.axis_labels()["stage_pair"]):
            estimates[f"{kind}_ratio_{pair}"] = Estimate.of(staged[f"{kind}_ratios"], index)
    for name, kind in _KINDS.items() if "pooled" in found else ():
        estimates[f"{kind}_pooled"] = Estimate.of(found["pooled"].by_name[name], (0, 0))
    return estimates


def _index(model: PartnerModel, groups: tuple[str, ...]) -> dict[str, object]:
    stages = model.stages()
    return {"risk_group": np.repeat(groups, len(stages)), "stage": stages * len(groups)}


def _columns(name: str, found: Interval) -> dict[str, np.ndarray]:
    parts = {name: found.value, f"{name}_lower": found.lower, f"{name}_upper": found.upper}
    return {header: np.ravel(values) for header, values in parts.items()}


def _rates_table(
    model: PartnerModel, found: dict[str, Interval], groups: tuple[str, ...]
) -> pd.DataFrame:
    table = pd.DataFrame(_index(model, groups))
    table["meaning"] = [f"{stage}: {_STAGES[stage]}" for stage in table["stage"]]
    for name, kind in _KINDS.items():
        table = table.assign(**_columns(kind, found[name]))
    return table


def _entry_table(rows: CoupleRows, expected: np.ndarray) -> pd.DataFrame:
    """Infection by the index case's diagnosis, in up to six bands of earlier exposure."""
    known = (rows.first_positive == 0) | (rows.last_negative >= 0)
    frame = pd.DataFrame(
        {"exposure_before": rows.before, "observed": rows.first_positive == 0, "expected": expected}
    )[known]
    cuts = np.quantile(rows.before, np.linspace(0, 1, np.clip(known.sum() // 15, 2, 6) + 1)[1:-1])
    bands = frame.groupby(np.searchsorted(cuts, rows.before[known]))
    return bands.mean().assign(couples=bands.size()).reset_index(drop=True)


def _charts(tables: dict[str, pd.DataFrame]) -> list[Chart]:
    def bars(table: str, by: str | None = None) -> tuple[Layer]:
        limits = {"lower": "per_year_lower", "upper": "per_year_upper"}
        return (Layer("bars", table, "meaning", "per_year", by=by, **limits),)

    axes = ("Stage of the index case", "Probability of infection in a year")
    charts = [
        Chart(
            "risks",
            "A partner's risk by stage",
            *axes,
            bars("rates"),
            caption="The risk from a whole year of contact with someone in each stage.",
            percent=True,
        ),
        Chart(
            "entry",
            "Partners already infected at the AIDS diagnosis",
            "Months of exposure before the diagnosis",
            "Share infected",
            (
                Layer("line", "entry", "exposure_before", "expected", "Expected"),
                Layer("points", "entry", "exposure_before", "observed", "Observed"),
            ),
            caption="Couples in bands of exposure. The rates before AIDS rest on this curve.",
            percent=True,
        ),
    ]
    if "groups" in tables:
        caption = "As above, with rates of its own for each risk group."
        title = "A partner's risk by stage and risk group"
        layers = bars("groups", by="risk_group")
        charts.append(Chart("groups", title, *axes, layers, caption=caption, percent=True))
    return charts


def _findings(
    model: PartnerModel,
    rows: CoupleRows,
    estimates: dict[str, Estimate],
    tests: dict[str, ChiSquareTest],
    level: float,
    assumed: bool,
) -> list[str]:
    def said(name: str) -> str:
        value, _, lower, upper = estimates[name]
        return "not identified" if np.isnan(value) else with_limits(value, lower, upper, level)

    contacts = f"{rounded(float(model.contact_rate))} contacts a month"
    lines = [
        f"A partner's probability of infection in a year is {said('per_year_stage_4')} when the "
        f"index case has AIDS, {said('per_year_stage_3')} in stage 3 and "
        f"{said('per_year_stage_2')} in stage 2.",
        f"At {'an assumed ' * assumed}{contacts}, it is {said('per_contact_stage_4')} for one "
        "contact during AIDS.",
    ]
    if np.isfinite(estimates["per_contact_ratio_4_3"].value):
        lines[-1] += f" Its ratio to that in stage 3 is {said('per_contact_ratio_4_3')}."
    lines += [
        f"The test that {_HYPOTHESES[name]} gives chi-square {rounded(test.statistic)} on "
        f"{test.degrees_of_freedom} degrees of freedom, p = {number(test.p_value, 2)}."
        for name, test in tests.items()
        if np.isfinite(test.p_value)
    ]
    at_entry, ever = (rows.first_positive == 0).sum(), np.isfinite(rows.first_positive).sum()
    counted = f"Of {len(rows.before):,} partners, {at_entry:,} were positive at entry"
    return [*lines, f"{counted} and {ever - at_entry:,} were found positive later."]
