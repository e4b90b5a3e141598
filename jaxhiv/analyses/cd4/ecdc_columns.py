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


def ecdc_table(plan: Plan, each: GroupFit, own: Estimation) -> pd.DataFrame:
    """A row for each year. `_M` is modelled, `_D` is data and `LL_` is deviance."""
    value = {name: interval.value.T for name, interval in own.intervals.by_name.items()}
    counts, known, none = each.group.counts, 1 if plan.has_deaths else np.nan, 0 * plan.years
    diagnoses, undiagnosed = value["diagnoses_by_stage"], value["undiagnosed_by_stage"]
    since = by_time_since_infection(own.model, value["diagnosis_rates"])
    early = 0 if plan.settings.full_data else plan.data_begin - plan.years[0]
    columns = {"run": none, "year": plan.years, **_with_sum("HIV_M", diagnoses.sum(axis=0))}
    columns |= {"N_HIV_Obs_M": value["expected"][-1], "N_HIV_D": counts["diagnoses"]}
    for place, stage in enumerate(_STAGES):
        columns[f"N_{stage}_M"] = diagnoses[place]
        if stage != "HIVAIDS":
            columns[f"N_{stage}_Obs_M_NoW"] = value["registered_by_stage"][place]
        columns[f"N_{stage}_Obs_M"] = value["expected"][place]
        columns[f"N_{stage}_D"] = counts[SERIES[place]]
    columns |= {
        "N_AIDS_M": value["expected"][SERIES.index("aids")],
        "N_AIDS_D": counts["aids"],
        **{name: known * part for name, part in _with_sum("Dead_D", counts["deaths"]).items()},
        **_with_sum("Diag_Dead_M", since.diagnosed_deaths) | _with_sum("Und_Dead_D", none),
        **_with_sum("Und_Dead_M", value["undiagnosed_deaths"]),
        **_with_sum("Emig_D", np.nan_to_num(counts["emigrants"])),
        "Cum_Inf_M": value["infections"].cumsum(),
        "Cum_Inf_D": none,
        "N_Inf_M": value["infections"],
        "N_Inf_D": none,
        **{f"delta{place + 1}": rates for place, rates in enumerate(value["diagnosis_rates"])},
        "t_diag": value["time_to_diagnosis"],
        **{f"t_diag_p{25 * (n + 1)}": value["time_to_diagnosis_quartiles"][n] for n in (1, 0, 2)},
        "D_Avg_Time": since.mean_at_diagnosis,
        **{f"t_diag_{n + 1}": 100 * chance for n, chance in enumerate(since.diagnosed_in_year)},
        "N_Alive": known * value["living"],
        "N_Alive_Diag_M": known * value["diagnosed"],
        "N_Und": value["undiagnosed"],
        "N_Und_1": since.by_cohort[:early].sum(axis=0),
        "N_Und_2": since.by_cohort[early:].sum(axis=0),
        "N_Und_Inf_p": 100 * undiagnosed.sum(axis=0) / value["infections"].cumsum().clip(1e-12),
        "N_Und_Alive_p": known * 100 * (1 - value["share_diagnosed"]),
        "N_Und_PrimInf": undiagnosed[0],
        **{f"N_Und_{stage}_M": undiagnosed[place + 1] for place, stage in enumerate(_STAGES)},
        "N_Und_500": undiagnosed[:2].sum(axis=0),
        "N_Und_350": undiagnosed[3:].sum(axis=0),
    }
    for band, by_stage in enumerate(since.by_band, 1):
        columns[f"N_Und_T_{band}"] = total = by_stage.sum(axis=0)
        columns[f"N_Und_T_{band}_p"] = 100 * total / undiagnosed.sum(axis=0).clip(1e-12)
        stages = zip(("PrimInf", *_STAGES[:4], "CD4_5"), by_stage, strict=True)
        columns |= {f"N_Und_{stage}_T_{band}": part for stage, part in stages}
    misfit = dict(zip((*_STAGES, "AIDS", "HIV"), deviances(each, own["expected"]).T, strict=True))
    columns |= {f"LL_{name}": misfit[name] for name in ("HIV", *_STAGES[:4], "AIDS", "HIVAIDS")}
    return pd.DataFrame(columns | {"group": each.group.name})


def _with_sum(name: str, yearly: np.ndarray) -> dict[str, np.ndarray]:
    return {f"N_{name}": yearly, f"Cum_{name}": np.nancumsum(yearly)}
