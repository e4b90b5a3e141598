"""The inputs of the age-structured model: a population, its epidemic and its treatment."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.parameters import as_floats

FIRST_AGE = 15
STEPS = 10
STEP = 1 / STEPS
# Places on the axis of ages, which runs from 15 to 80 and over.
AGE_50 = 50 - FIRST_AGE
# The single ages in each group: 15-16, 17-19, five-year groups to 49, and 50 and over.
GROUP_SIZES = (2, 3, 5, 5, 5, 5, 5, 5, 31)
MALE, FEMALE = 0, 1
# The lengths of the axes.
AGES, GROUPS, SEXES = sum(GROUP_SIZES), len(GROUP_SIZES), 2
CD4_STAGES, ART_DURATIONS = 7, 3


def _yearly() -> Any:
    return eqx.field(converter=as_floats, metadata={"yearly": True})


def _constant() -> Any:
    return eqx.field(converter=as_floats)


class Country(eqx.Module):
    """What a Spectrum file says about adults. Rates are per year.

    Stages are CD4 counts over 500, 350-500, 250-350, 200-250, 100-200, 50-100 and under 50.
    Durations on ART are under 6 months, 6-12 months and longer. With `calendar`, a year's state
    is that of 31 December, and otherwise of 1 July. With `match_population`, each year ends by
    scaling every age and sex to `target_population`.
    """

    first_year: int = eqx.field(static=True)
    calendar: bool = eqx.field(static=True)
    art_first_index: int = eqx.field(static=True)
    incidence_15plus: bool = eqx.field(static=True)
    scale_mortality: bool = eqx.field(static=True)
    dropout_recovers: bool = eqx.field(static=True)
    allocation_method: int = eqx.field(static=True)
    match_population: bool = eqx.field(static=True)

    base_population: Float[Array, "age sex"] = _constant()
    target_population: Float[Array, "year age sex"] = _yearly()
    survival: Float[Array, "year age sex"] = _yearly()
    migration: Float[Array, "year age sex"] = _yearly()
    fertility: Float[Array, "year 35"] = _yearly()
    birth_sex_share: Float[Array, "year sex"] = _yearly()

    # The children of the first year, from age 14 down to 0.
    cohort_size: Float[Array, "15 sex"] = _constant()
    # Of those aged 14 in each year.
    cohort_survival: Float[Array, "year sex"] = _yearly()
    cohort_migration: Float[Array, "year sex"] = _yearly()
    entrant_total: Float[Array, "year sex"] = _yearly()
    child_hiv_survival: Float[Array, " year"] = _yearly()
    # Of those who turn 15 in each year.
    entrant_prevalence: Float[Array, "year sex"] = _yearly()
    entrant_art_share: Float[Array, "year sex"] = _yearly()
    entrant_cd4: Float[Array, "year stage sex"] = _yearly()
    entrant_art_cd4: Float[Array, "year duration stage sex"] = _yearly()

    incidence: Float[Array, " year"] = _yearly()
    sex_ratio: Float[Array, " year"] = _yearly()
    age_ratio: Float[Array, "year age sex"] = _yearly()
    art_infectiousness: Float[Array, ""] = _constant()

    cd4_at_infection: Float[Array, "stage group sex"] = _constant()
    progression: Float[Array, "stage-1 group sex"] = _constant()
    mortality_off: Float[Array, "stage group sex"] = _constant()
    excess_off: Float[Array, "stage group sex"] = _constant()
    mortality_on: Float[Array, "duration stage group sex"] = _constant()
    excess_on: Float[Array, "duration stage group sex"] = _constant()
    mortality_on_trend: Float[Array, "year duration"] = _yearly()
    fertility_ratio_off: Float[Array, "year stage group-1"] = _yearly()
    fertility_ratio_on: Float[Array, "year duration stage group-1"] = _yearly()

    art_target: Float[Array, "year sex"] = _yearly()
    art_target_is_share: Float[Array, "year sex"] = _yearly()
    eligible_stage: Float[Array, " year"] = _yearly()
    special_share: Float[Array, " year"] = _yearly()
    pregnant_eligible: Float[Array, " year"] = _yearly()
    dropout: Float[Array, " year"] = _yearly()
    median_cd4: Float[Array, " year"] = _yearly()
    mortality_weight: Float[Array, ""] = _constant()

    @property
    def years(self) -> np.ndarray:
        return self.first_year + np.arange(len(self.survival))

    def until(self, year: int) -> Self:
        """The same inputs, ending with `year`."""
        yearly = [field.name for field in dataclasses.fields(self) if "yearly" in field.metadata]
        count = year - self.first_year + 1
        return dataclasses.replace(self, **{name: getattr(self, name)[:count] for name in yearly})

    def step_times(self) -> Float[np.ndarray, "year-1 step"]:
        """When each step begins. The first is in the middle of the first year, in either period."""
        tenths = STEPS * self.years[:-1, None] + STEPS // 2 + np.arange(STEPS)
        return tenths / STEPS
