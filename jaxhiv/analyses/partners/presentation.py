"""The estimates, tables, charts and sentences of a partner study."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.analyses.common import (
    Estimation,
    Presentation,
    chi_square_in_words,
    interval_columns,
    renamed,
)
from jaxhiv.analyses.common.tables import grid, records
from jaxhiv.analyses.partners.risks import names, risk_intervals
from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.likelihood_ratio import ChiSquareTest, likelihood_ratio_test
from jaxhiv.inference.options import Uncertainty
from jaxhiv.io.partners import CoupleRows
from jaxhiv.models.partners import PartnerModel
from jaxhiv.programs import jit
from jaxhiv.report.charts import Against, Chart
from jaxhiv.report.wording import rounded
from jaxhiv.result import Estimate

_MOST_BANDS = 6
_COUPLES_PER_BAND = 15
# The model's name for each measure of risk, and the name that users see.
_KINDS = {"rates": "rate", "per_contact": "per_contact", "per_year": "per_year"}
_STAGES = {1: "no antibodies yet", 2: "no symptoms", 3: "symptoms", 4: "AIDS"}
_RISKS = Chart(
    "risks",
    "A partner's risk by stage",
    "Stage of the index case",
    "Probability of infection in a year",
    [Against("rates", "meaning").bars("per_year")],
    caption="The risk from a whole year of contact with someone in each stage.",
    percent=True,
)
_GROUPS = dataclasses.replace(
    _RISKS,
    name="groups",
    title="A partner's risk by stage and risk group",
    layers=[Against("groups", "meaning").bars("per_year", by="risk_group")],
    caption="As above, with rates of its own for each risk group.",
)
_BANDS = Against("entry", "exposure_before")
_ENTRY = Chart(
    "entry",
    "Partners already infected at the AIDS diagnosis",
    "Months of exposure before the diagnosis",
    "Share infected",
    [_BANDS.line("expected", "Expected"), _BANDS.points("observed", "Observed")],
    caption="Couples in bands of exposure. The rates before AIDS rest on this curve.",
    percent=True,
)

_predict = jit(PartnerModel.predict)


def present(
    staged: Estimation,
    pooled_fit: Fit[PartnerModel],
    grouped_fit: Fit[PartnerModel] | None,
    rows: CoupleRows,
    contact_rate_is_assumed: bool,
) -> Presentation:
    """Everything that the staged, pooled and grouped fits show."""
    model, data = staged.model, staged.fit.data
    options = staged.options
    warnings = []
    if options.is_bayesian:
        # Priors name the rates by stage, which the other two models do not have.
        options = Uncertainty("profile", options.level)
        warnings.append(
            "Pooled rates and those by risk group have profile intervals, and no prior."
        )

    def estimated(fitted: Fit[PartnerModel]) -> Estimation:
        estimation = Estimation.checked(fitted, risk_intervals(fitted, options), options)
        warnings.extend(renamed(estimation.intervals.warnings, names(fitted.model)))
        return estimation

    estimates = _estimates(staged, None if pooled_fit.reason else estimated(pooled_fit))
    tests = {"the rate is the same in every stage": likelihood_ratio_test(staged.fit, pooled_fit)}
    by_group = Presentation()
    if grouped_fit is not None and grouped_fit.reason:
        reason = renamed([grouped_fit.reason], names(grouped_fit.model))[0]
        warnings.append(f"There are no rates by risk group. {reason}")
    elif grouped_fit is not None:
        by_group = _by_group(estimated(grouped_fit))
        tests["risk groups do not differ"] = likelihood_ratio_test(grouped_fit, staged.fit)
    details: dict[str, Any] = {
        "couples": len(rows.before),
        "pooled_log_likelihood": float(pooled_fit.log_likelihood),
    }
    stage_rates = staged["rates"].value[0]
    if np.isfinite(stage_rates).all():
        stage_1 = [] if model.stage_1_rate is None else [float(model.stage_1_rate)]
        details["stage_rates"] = stage_1 + stage_rates.tolist()
    by_stage = Presentation(
        findings=_findings(staged, rows, estimates, tests, contact_rate_is_assumed),
        estimates=estimates,
        tables={
            "rates": _rates_table(staged).drop(columns="risk_group"),
            "tests": records(tests, "test"),
            "entry": _entry_table(rows, np.asarray(_predict(model, data))[data.rows]),
        },
        charts=[_RISKS, _ENTRY],
        warnings=warnings,
        details=details,
    )
    return by_stage + by_group


def _estimates(staged: Estimation, pooled: Estimation | None) -> dict[str, Estimate]:
    """Risks are indexed by (risk group, stage). Both fits have a single risk group."""
    estimates = {
        f"{kind}_stage_{stage}": staged.estimate(name, (0, index))
        for name, kind in _KINDS.items()
        for index, stage in enumerate(staged.model.stages())
    }
    estimates |= staged.estimates(["outside_rate"])
    for kind in ("per_contact", "per_year"):
        for index, pair in enumerate(staged.model.axis_labels()["stage_pair"]):
            estimates[f"{kind}_ratio_{pair}"] = staged.estimate(f"{kind}_ratios", index)
    if pooled is not None:
        estimates |= {
            f"{kind}_pooled": pooled.estimate(name, (0, 0)) for name, kind in _KINDS.items()
        }
    return estimates


def _by_group(grouped: Estimation) -> Presentation:
    reference, *others = grouped.model.groups
    ratios = grid({"risk_group": others, "stage": grouped.model.stages()})
    ratios = ratios.assign(**interval_columns("rate_ratio", grouped["group_ratios"]))
    return Presentation(
        tables={"groups": _rates_table(grouped), "group_ratios": ratios},
        featured={"group_ratios": f"Rates relative to those of the group '{reference}'"},
        charts=[_GROUPS],
    )


def _rates_table(estimation: Estimation) -> pd.DataFrame:
    table = grid({"risk_group": estimation.model.groups, "stage": estimation.model.stages()})
    table["meaning"] = [f"{stage}: {_STAGES[stage]}" for stage in table["stage"]]
    for name, kind in _KINDS.items():
        table = table.assign(**interval_columns(kind, estimation[name]))
    return table


def _entry_table(rows: CoupleRows, expected: np.ndarray) -> pd.DataFrame:
    """Infection by the index case's diagnosis, in up to six bands of earlier exposure."""
    # The status at entry is known if the partner was positive then, or negative then or later.
    known = (rows.first_positive == 0) | (rows.last_negative >= 0)
    frame = pd.DataFrame(
        {"exposure_before": rows.before, "observed": rows.first_positive == 0, "expected": expected}
    )[known]
    band_count = np.clip(known.sum() // _COUPLES_PER_BAND, 2, _MOST_BANDS)
    cuts = np.quantile(rows.before, np.linspace(0, 1, band_count + 1)[1:-1])
    bands = frame.groupby(np.searchsorted(cuts, rows.before[known]))
    return bands.mean().assign(couples=bands.size()).reset_index(drop=True)


def _findings(
    staged: Estimation,
    rows: CoupleRows,
    estimates: dict[str, Estimate],
    tests: dict[str, ChiSquareTest],
    contact_rate_is_assumed: bool,
) -> list[str]:
    def in_words(name: str) -> str:
        return staged.in_words(estimates[name])

    contacts = f"{rounded(float(staged.model.contact_rate))} contacts a month"
    if contact_rate_is_assumed:
        contacts = f"an assumed {contacts}"
    lines = [
        f"A partner's probability of infection in a year is {in_words('per_year_stage_4')} when "
        f"the index case has AIDS, {in_words('per_year_stage_3')} in stage 3 and "
        f"{in_words('per_year_stage_2')} in stage 2.",
        f"At {contacts}, it is {in_words('per_contact_stage_4')} for one contact during AIDS.",
    ]
    if np.isfinite(estimates["per_contact_ratio_4_3"].value):
        lines[-1] += f" Its ratio to that in stage 3 is {in_words('per_contact_ratio_4_3')}."
    lines += [
        f"The test that {name} gives {chi_square_in_words(test)}."
        for name, test in tests.items()
        if np.isfinite(test.p_value)
    ]
    at_entry = (rows.first_positive == 0).sum()
    later = np.isfinite(rows.first_positive).sum() - at_entry
    lines.append(
        f"Of {len(rows.before):,} partners, {at_entry:,} were positive at entry and {later:,} were "
        "found positive later."
    )
    return lines
