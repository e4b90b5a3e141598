"""The fitted epidemic by time since infection, from one run for each year's infections."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxhiv.models.cd4.model import CD4Model
from jaxhiv.models.cd4.waiting import diagnosed_by_year

_LONGEST_WAIT = 15
_FIRST_YEAR_OF_BAND = (0, 1, 5)


class SinceInfection(NamedTuple):
    """The undiagnosed by year of infection, and infected 0, 1 to 4, or more calendar years ago.

    `mean_at_diagnosis` counts those infected k calendar years earlier as k + 0.5.
    """

    by_cohort: Float[np.ndarray, "cohort year"]
    by_band: Float[np.ndarray, "band undiagnosed_stage year"]
    mean_at_diagnosis: Float[np.ndarray, " year"]
    diagnosed_in_year: Float[np.ndarray, "wait year"]
    diagnosed_deaths: Float[np.ndarray, " year"]


def by_time_since_infection(
    model: CD4Model, diagnosis_rates: Float[np.ndarray, "cd4_stage year"]
) -> SinceInfection:
    """`diagnosis_rates` are those at the start of each year. Not traceable."""
    cohorts = jax.device_get(model.by_year_of_infection())
    years = np.arange(len(cohorts["diagnoses"]))
    years_since = years - years[:, None]
    bands = np.arange(1, len(_FIRST_YEAR_OF_BAND) + 1)
    in_band = np.digitize(years_since, _FIRST_YEAR_OF_BAND) == bands[:, None, None]
    years_waited = ((years_since + 0.5) * cohorts["diagnoses"]).sum(axis=0)
    diagnoses = cohorts["diagnoses"].sum(axis=0)
    rates = np.vstack([diagnosis_rates, np.full(len(years), model.aids_diagnosis_rate)])
    return SinceInfection(
        by_cohort=cohorts["undiagnosed"].sum(axis=2),
        by_band=np.einsum("bcy,cys->bsy", in_band, cohorts["undiagnosed"]),
        mean_at_diagnosis=years_waited / diagnoses.clip(1e-300),
        diagnosed_in_year=diagnosed_by_year(
            model.primary_rate, model.stage_shares, model.progression_rates, rates, _LONGEST_WAIT
        ),
        diagnosed_deaths=cohorts["diagnosed_deaths"].sum(axis=0),
    )
