"""A country's inputs as the time loop takes them: one record a year, and the constant rates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.epp.country import CD4_STAGES, STEP, STEPS, Country
from jaxhiv.models.epp.state import ratio

_STAGE_BOUNDS = np.array([1000, 500, 350, 250, 200, 100, 50, 0])


class Demand(NamedTuple):
    """The number wanted on ART after a step: `number + share * in_need + kept * on_art`."""

    number: Float[Array, "*year step sex"]
    share: Float[Array, "*year step sex"]
    kept: Float[Array, "*year step sex"]


class Force(NamedTuple):
    """Incidence at each step is `given`, plus `transmission` times the infectious share."""

    given: Float[Array, "*year step"]
    transmission: Float[Array, "*year step"] | None


class Rates(NamedTuple):
    """What is the same in every year. `progression` is 0 in the last stage."""

    cd4_at_infection: Array
    progression: Array
    mortality_off: Array
    excess_off: Array
    mortality_on: Array
    excess_on: Array
    mortality_weight: Array
    art_infectiousness: Array
    fertility_scale: Array


class Year(NamedTuple):
    """The inputs of one year after the first. Most are the `Country`'s of the same name."""

    force: Force
    demand: Demand
    survival: Array
    migration: Array
    target_population: Array
    fertility: Array
    birth_sex_share: Array
    cohort_survival: Array
    cohort_migration: Array
    entrant_total: Array
    child_hiv_survival: Array
    entrant_prevalence: Array
    # The shares of entrants with HIV who join each state off ART and on it.
    entrant_off_art: Array
    entrant_on_art: Array
    sex_weight: Array
    age_ratio: Array
    mortality_on_trend: Array
    fertility_ratio_off: Array
    fertility_ratio_on: Array
    dropout: Array
    # By stage: the share that is eligible, whether pregnancy makes a woman so, and the part of
    # its range of CD4 counts that lies below the median at starting.
    eligible: Array
    eligible_if_pregnant: Array
    below_median: Array
    median_cd4: Array


def constant_rates(country: Country, fertility_scale: Array) -> Rates:
    return Rates(
        cd4_at_infection=country.cd4_at_infection,
        progression=jnp.pad(country.progression, ((0, 1), (0, 0), (0, 0))),
        mortality_off=country.mortality_off,
        excess_off=country.excess_off,
        mortality_on=country.mortality_on,
        excess_on=country.excess_on,
        mortality_weight=country.mortality_weight,
        art_infectiousness=country.art_infectiousness,
        fertility_scale=fertility_scale,
    )


def yearly_inputs(country: Country, force: Force, demand: Demand) -> Year:
    """Every year's record, stacked."""
    healthier = np.arange(CD4_STAGES) < country.eligible_stage[1:, None]
    # Nobody enters on ART until the year after it begins for adults.
    entering_on_art = np.arange(1, len(country.years)) > country.art_first_index
    untreated = country.entrant_cd4[1:] * (1 - country.entrant_art_share[1:, None])
    treated = country.entrant_art_cd4[1:] * country.entrant_art_share[1:, None, None]
    too_early = treated * ~entering_on_art[:, None, None, None]
    below = ratio(country.median_cd4[1:, None] - _STAGE_BOUNDS[1:], -jnp.diff(_STAGE_BOUNDS))
    # Those who enter in a year were 14 in the year before.
    of_children = ("cohort_survival", "cohort_migration", "entrant_total", "child_hiv_survival")
    lagged = {name: getattr(country, name)[:-1] for name in of_children}
    computed: dict[str, Any] = {
        "force": force,
        "demand": demand,
        "entrant_off_art": untreated + too_early.sum(axis=1),
        "entrant_on_art": treated - too_early,
        "sex_weight": jnp.stack([jnp.ones_like(country.sex_ratio), country.sex_ratio], 1)[1:],
        "eligible": jnp.where(healthier, country.special_share[1:, None], 1.0),
        "eligible_if_pregnant": healthier * country.pregnant_eligible[1:, None],
        "below_median": jnp.clip(below, 0, 1),
    }
    remaining = [name for name in Year._fields if name not in lagged and name not in computed]
    unchanged = {name: getattr(country, name)[1:] for name in remaining}
    return Year(**lagged, **computed, **unchanged)


def target_demand(country: Country) -> Demand:
    """The file's targets, which refer to 31 December, interpolated to the end of each step."""
    # The end of each step, in steps since 1 January.
    ends = np.arange(1, STEPS + 1)
    if not country.calendar:
        ends -= STEPS // 2
    # In a mid-year projection the first steps still lead up to last year's target.
    later = np.arange(1, len(country.years))[:, None] - (ends < 0)
    earlier = np.maximum(later - 1, 0)
    steps_into_year = ends if country.calendar else ends % STEPS
    weight = steps_into_year[:, None] * STEP
    # From a count to a share, each step closes an equal part of the gap that is left.
    closing = STEP / (1 - weight + STEP)
    between = (1 - weight) * country.art_target[earlier] + weight * country.art_target[later]
    was_share = country.art_target_is_share[earlier]
    is_share = country.art_target_is_share[later]
    switching = (1 - was_share) * is_share
    return Demand(
        number=(1 - was_share) * (1 - is_share) * between,
        share=was_share * is_share * between + switching * closing * country.art_target[later],
        kept=switching * (1 - closing),
    )
