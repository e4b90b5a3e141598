"""The main columns of the ECDC tool's result file, under its own names."""

import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.estimating import Estimated
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.models.cd4 import SERIES

_STAGES = ("CD4_1", "CD4_2", "CD4_3", "CD4_4", "HIVAIDS")


def ecdc_table(plan: Plan, groups: list[Estimated]) -> pd.DataFrame:
    """A row for each group and year. `_M` is modelled, `_D` is data and `LL_` is deviance."""
    shown = [pd.DataFrame(_columns(plan, each)) for each in groups if each.group.shown]
    return pd.concat(shown, ignore_index=True)


def _columns(plan: Plan, each: Estimated) -> dict[str, object]:
    value = {name: interval.value for name, interval in each.found.by_name.items()}
    counts, expected = each.group.counts, value["expected"].T
    diagnoses, undiagnosed = value["diagnoses_by_stage"].T, value["undiagnosed_by_stage"].T
    known = np.nan if np.isnan(counts["deaths"]).all() else 1.0
    columns = {
        "run": 0,
        "year": plan.years,
        "N_HIV_M": diagnoses.sum(axis=0),
        "Cum_HIV_M": diagnoses.sum(axis=0).cumsum(),
        "N_HIV_Obs_M": expected[SERIES.index("diagnoses")],
        "N_HIV_D": counts["diagnoses"],
    }
    for place, stage in enumerate(_STAGES):
        columns[f"N_{stage}_M"] = diagnoses[place]
        if stage != "HIVAIDS":
            columns[f"N_{stage}_Obs_M_NoW"] = value["registered_by_stage"][:, place]
        columns |= {f"N_{stage}_Obs_M": expected[place], f"N_{stage}_D": counts[SERIES[place]]}
    quartiles = value["time_to_diagnosis_quartiles"].T
    deviances = dict(zip((*_STAGES, "AIDS", "HIV"), each.deviances.T, strict=True))
    return columns | {
        "N_AIDS_M": expected[SERIES.index("aids")],
        "N_AIDS_D": counts["aids"],
        "N_Dead_D": counts["deaths"],
        "Cum_Dead_D": known * np.nancumsum(counts["deaths"]),
        "N_Und_Dead_M": value["undiagnosed_deaths"],
        "Cum_Und_Dead_M": value["undiagnosed_deaths"].cumsum(),
        "Cum_Inf_M": value["infections"].cumsum(),
        "N_Inf_M": value["infections"],
        **{f"delta{place + 1}": rates for place, rates in enumerate(value["diagnosis_rates"].T)},
        "t_diag": value["time_to_diagnosis"],
        "t_diag_p50": quartiles[1],
        "t_diag_p25": quartiles[0],
        "t_diag_p75": quartiles[2],
        "N_Alive": known * value["living"],
        "N_Alive_Diag_M": known * value["diagnosed"],
        "N_Und": value["undiagnosed"],
        "N_Und_Alive_p": known * 100 * (1 - value["share_diagnosed"]),
        "N_Und_PrimInf": undiagnosed[0],
        **{f"N_Und_{stage}_M": undiagnosed[place + 1] for place, stage in enumerate(_STAGES)},
        "N_Und_500": undiagnosed[:2].sum(axis=0),
        "N_Und_350": undiagnosed[3:].sum(axis=0),
        **{f"LL_{name}": deviances[name] for name in ("HIV", *_STAGES[:4], "AIDS", "HIVAIDS")},
        "group": each.group.name,
    }
