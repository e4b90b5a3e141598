"""The columns of the ECDC tool's result file, under its own names and in its order."""

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.diagnostics import deviances
from jaxhiv.analyses.cd4.fitting import GroupFit
from jaxhiv.analyses.cd4.plan import Plan
from jaxhiv.analyses.common import Estimation
from jaxhiv.models.cd4 import SERIES
from jaxhiv.models.cd4.cohorts import by_time_since_infection

_STAGES = ("CD4_1", "CD4_2", "CD4_3", "CD4_4", "HIVAIDS")
_CD4_STAGES = _STAGES[:4]

Columns = dict[str, np.ndarray]


def ecdc_table(plan: Plan, fit: GroupFit, estimation: Estimation) -> pd.DataFrame:
    """A row for each year. `_M` is modelled, `_D` is data and `LL_` is deviance."""
    # Transposed, so that the first index picks a stage or series and gives its yearly values.
    modelled = {name: interval.value.T for name, interval in estimation.intervals.by_name.items()}
    counts = fit.group.counts
    since = by_time_since_infection(estimation.model, modelled["diagnosis_rates"])
    zeros = np.zeros_like(plan.years)
    # A factor that blanks the columns which rest on reported deaths, if there are none.
    if_deaths = 1 if plan.has_deaths else np.nan
    infections = modelled["infections"]
    undiagnosed = modelled["undiagnosed_by_stage"]
    first_quartile, median, third_quartile = modelled["time_to_diagnosis_quartiles"]
    years_before_data = 0 if plan.settings.full_data else plan.data_begin - plan.years[0]

    columns = {
        "run": zeros,
        "year": plan.years,
        **_diagnoses(modelled, counts),
        **{name: if_deaths * part for name, part in _with_sum("Dead_D", counts["deaths"]).items()},
        **_with_sum("Diag_Dead_M", since.diagnosed_deaths),
        **_with_sum("Und_Dead_D", zeros),
        **_with_sum("Und_Dead_M", modelled["undiagnosed_deaths"]),
        **_with_sum("Emig_D", np.nan_to_num(counts["emigrants"])),
        "Cum_Inf_M": infections.cumsum(),
        "Cum_Inf_D": zeros,
        "N_Inf_M": infections,
        "N_Inf_D": zeros,
        **{f"delta{stage}": rates for stage, rates in enumerate(modelled["diagnosis_rates"], 1)},
        "t_diag": modelled["time_to_diagnosis"],
        "t_diag_p50": median,
        "t_diag_p25": first_quartile,
        "t_diag_p75": third_quartile,
        "D_Avg_Time": since.mean_at_diagnosis,
        **{f"t_diag_{n}": 100 * chance for n, chance in enumerate(since.diagnosed_in_year, 1)},
        "N_Alive": if_deaths * modelled["living"],
        "N_Alive_Diag_M": if_deaths * modelled["diagnosed"],
        "N_Und": modelled["undiagnosed"],
        "N_Und_1": since.by_cohort[:years_before_data].sum(axis=0),
        "N_Und_2": since.by_cohort[years_before_data:].sum(axis=0),
        "N_Und_Inf_p": 100 * undiagnosed.sum(axis=0) / infections.cumsum().clip(1e-12),
        "N_Und_Alive_p": if_deaths * 100 * (1 - modelled["share_diagnosed"]),
        # The undiagnosed are in primary infection, then the four CD4 stages, then AIDS.
        "N_Und_PrimInf": undiagnosed[0],
        **{f"N_Und_{stage}_M": undiagnosed[place] for place, stage in enumerate(_STAGES, 1)},
        "N_Und_500": undiagnosed[:2].sum(axis=0),
        "N_Und_350": undiagnosed[3:].sum(axis=0),
        **_undiagnosed_by_duration(since.by_band, undiagnosed.sum(axis=0)),
        **_deviances(fit, estimation),
    }
    return pd.DataFrame(columns | {"group": fit.group.name})


def _diagnoses(modelled: Columns, counts: Columns) -> Columns:
    """All diagnoses, those of each stage, and AIDS cases. `_Obs_M` is what the data should show."""
    diagnoses, expected = modelled["diagnoses_by_stage"], modelled["expected"]
    columns = _with_sum("HIV_M", diagnoses.sum(axis=0))
    columns["N_HIV_Obs_M"] = expected[SERIES.index("diagnoses")]
    columns["N_HIV_D"] = counts["diagnoses"]
    for place, stage in enumerate(_STAGES):
        columns[f"N_{stage}_M"] = diagnoses[place]
        if stage in _CD4_STAGES:
            columns[f"N_{stage}_Obs_M_NoW"] = modelled["registered_by_stage"][place]
        columns[f"N_{stage}_Obs_M"] = expected[place]
        columns[f"N_{stage}_D"] = counts[SERIES[place]]
    columns["N_AIDS_M"] = expected[SERIES.index("aids")]
    columns["N_AIDS_D"] = counts["aids"]
    return columns


def _undiagnosed_by_duration(by_band: np.ndarray, undiagnosed: np.ndarray) -> Columns:
    """The undiagnosed in each band of time since infection: in all, as a percentage, by stage."""
    columns = {}
    for band, by_stage in enumerate(by_band, 1):
        total = by_stage.sum(axis=0)
        columns[f"N_Und_T_{band}"] = total
        columns[f"N_Und_T_{band}_p"] = 100 * total / undiagnosed.clip(1e-12)
        for stage, people in zip(("PrimInf", *_CD4_STAGES, "CD4_5"), by_stage, strict=True):
            columns[f"N_Und_{stage}_T_{band}"] = people
    return columns


def _deviances(fit: GroupFit, estimation: Estimation) -> Columns:
    yearly = deviances(fit, estimation["expected"]).T
    by_series = dict(zip((*_STAGES, "AIDS", "HIV"), yearly, strict=True))
    return {f"LL_{name}": by_series[name] for name in ("HIV", *_CD4_STAGES, "AIDS", "HIVAIDS")}


def _with_sum(name: str, yearly: np.ndarray) -> dict[str, np.ndarray]:
    return {f"N_{name}": yearly, f"Cum_{name}": np.nancumsum(yearly)}
