"""The columns of the ECDC tool's result file, under its own names."""

import jax
import numpy as np
import pandas as pd

from jaxhiv.analyses.cd4.diagnostics import deviances
from jaxhiv.analyses.common import Estimation
from jaxhiv.io.cd4.groups import Group
from jaxhiv.io.cd4.plan import Plan
from jaxhiv.models.cd4 import SERIES
from jaxhiv.models.cd4.waiting import diagnosed_by_year

Columns = dict[str, np.ndarray]

_STAGES = ("CD4_1", "CD4_2", "CD4_3", "CD4_4", "HIVAIDS")
# The tool's columns for data that only its own simulations have.
_ALWAYS_0 = ("run", "N_Und_Dead_D", "Cum_Und_Dead_D", "N_Inf_D", "Cum_Inf_D")
_YEARS_SINCE_INFECTION = {"T_1": (0, 0), "T_2": (1, 4), "T_3": (5, np.inf)}


def ecdc_table(plan: Plan, group: Group, own: Estimation) -> pd.DataFrame:
    """A row for each year. `_M` is modelled, `_D` is data and `LL_` is deviance."""
    value = {name: interval.value for name, interval in own.intervals.by_name.items()}
    counts, expected, known = group.counts, value["expected"].T, 1 if plan.has_deaths else np.nan
    diagnoses, undiagnosed = value["diagnoses_by_stage"].T, value["undiagnosed_by_stage"].T
    columns = {"run": 0, "year": plan.years, "N_HIV_M": diagnoses.sum(axis=0)}
    for name, key in zip((*_STAGES, "AIDS", "HIV"), SERIES, strict=True):
        columns[f"N_{name}_{'M' if name == 'AIDS' else 'Obs_M'}"] = expected[SERIES.index(key)]
        columns |= {f"N_{name}_D": counts[key], f"LL_{name}": deviances(own)[:, SERIES.index(key)]}
    for place, name in enumerate(_STAGES):
        columns |= {f"N_{name}_M": diagnoses[place], f"N_Und_{name}_M": undiagnosed[place + 1]}
    for place, rates in enumerate(value["diagnosis_rates"].T):
        columns[f"N_{_STAGES[place]}_Obs_M_NoW"] = value["registered_by_stage"][:, place]
        columns[f"delta{place + 1}"] = rates
    quartiles = zip((25, 50, 75), value["time_to_diagnosis_quartiles"].T, strict=True)
    columns |= _by_time_since_infection(plan, own) | {
        "N_Dead_D": counts["deaths"],
        "N_Emig_D": np.nan_to_num(counts["emigrants"]),
        "N_Und_Dead_M": value["undiagnosed_deaths"],
        "N_Inf_M": value["infections"],
        "t_diag": value["time_to_diagnosis"],
        **{f"t_diag_p{percent}": times for percent, times in quartiles},
        "N_Alive": known * value["living"],
        "N_Alive_Diag_M": known * value["diagnosed"],
        "N_Und": value["undiagnosed"],
        "N_Und_Inf_p": _percent(undiagnosed.sum(axis=0), value["infections"].cumsum()),
        "N_Und_Alive_p": known * 100 * (1 - value["share_diagnosed"]),
        "N_Und_PrimInf": undiagnosed[0],
        "N_Und_500": undiagnosed[:2].sum(axis=0),
        "N_Und_350": undiagnosed[3:].sum(axis=0),
    }
    for name in ("HIV_M", "Dead_D", "Diag_Dead_M", "Und_Dead_M", "Emig_D", "Inf_M"):
        columns[f"Cum_{name}"] = np.nancumsum(columns[f"N_{name}"])
    columns["Cum_Dead_D"] = known * columns["Cum_Dead_D"]
    return pd.DataFrame(columns | dict.fromkeys(_ALWAYS_0, 0) | {"group": group.name})


def _by_time_since_infection(plan: Plan, own: Estimation) -> Columns:
    model, rates = own.model, own["diagnosis_rates"].value.T
    cohorts = jax.device_get(model.by_year_of_infection())
    undiagnosed, diagnoses = cohorts["undiagnosed"], cohorts["diagnoses"]
    since = plan.years - plan.years[:, None]
    is_early = plan.years < (
        plan.settings.first_year if plan.settings.full_data else plan.data_begin
    )
    columns = {
        "N_Diag_Dead_M": cohorts["diagnosed_deaths"].sum(axis=0),
        "D_Avg_Time": _percent(((since + 0.5) * diagnoses).sum(axis=0), diagnoses.sum(axis=0))
        / 100,
        "N_Und_1": undiagnosed[is_early].sum(axis=(0, 2)),
        "N_Und_2": undiagnosed[~is_early].sum(axis=(0, 2)),
    }
    for name, (least, most) in _YEARS_SINCE_INFECTION.items():
        by_stage = np.einsum("cy,cys->sy", (since >= least) & (since <= most), undiagnosed)
        columns[f"N_Und_{name}"] = by_stage.sum(axis=0)
        columns[f"N_Und_{name}_p"] = _percent(by_stage.sum(axis=0), undiagnosed.sum(axis=(0, 2)))
        stages = ("PrimInf", *_STAGES[:4], "CD4_5")
        columns |= {f"N_Und_{s}_{name}": part for s, part in zip(stages, by_stage, strict=True)}
    rates = np.vstack([rates, np.full(len(plan.years), model.aids_diagnosis_rate)])
    untreated = (model.primary_rate, model.stage_shares, model.progression_rates)
    chances = diagnosed_by_year(*untreated, rates, longest=15)
    return columns | {f"t_diag_{wait + 1}": 100 * chance for wait, chance in enumerate(chances)}


def _percent(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return 100 * part / np.where(whole > 0, whole, np.inf)
