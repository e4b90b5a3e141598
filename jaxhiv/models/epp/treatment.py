"""Antiretroviral therapy within one step: who leaves it, how many start it, and who they are."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.epp.country import FEMALE, STEP
from jaxhiv.models.epp.schedule import Demand, Rates, Year
from jaxhiv.models.epp.state import (
    ByDuration,
    ByGroup,
    BySex,
    ByStage,
    moved_on,
    ratio,
    total,
)

Chance = Float[Array, "stage sex lane"]

# Each of the first two durations lasts half a year.
_ADVANCE = np.array([2.0, 2.0, 0.0]).reshape(3, 1, 1, 1, 1)
# Spectrum's code for this `allocation_method`.
_LOWEST_CD4_FIRST = 4


class TreatmentCourse(NamedTuple):
    """Those on ART after a step, before anyone starts, and the yearly flows out of it."""

    on_art: ByDuration
    deaths: ByGroup
    aids_deaths: ByGroup
    dropouts: ByStage


def continue_art(on_art: ByDuration, rates: Rates, year: Year, recovers: bool) -> TreatmentCourse:
    """With `recovers`, those who drop out after a year on ART return one stage healthier."""
    aids = rates.mortality_on * year.mortality_on_trend[:, None, None, None]
    mortality = aids + rates.excess_on
    dropouts = total(on_art)
    if recovers:
        healthier = on_art[2, 1:]
        dropouts += jnp.pad(healthier, ((0, 1), (0, 0), (0, 0), (0, 0)))
        dropouts -= jnp.pad(healthier, ((1, 0), (0, 0), (0, 0), (0, 0)))
    change = moved_on(_ADVANCE * on_art) - (mortality + year.dropout + _ADVANCE) * on_art
    return TreatmentCourse(
        on_art + STEP * change,
        total(total(mortality * on_art)),
        total(total(aids * on_art)),
        year.dropout * dropouts,
    )


def fertile_with_hiv(
    off_art: ByStage, on_art: ByDuration | None, rates: Rates, year: Year
) -> Float[Array, "group-1 lane"]:
    """Women of 15-49 with HIV, each weighted by her fertility relative to other women's."""
    women = year.fertility_ratio_off * off_art[:, :-1, FEMALE]
    if on_art is not None:
        women += total(year.fertility_ratio_on * on_art[:, :, :-1, FEMALE])
    return rates.fertility_scale * total(women)


def eligible_people(
    off_art: ByStage, births_per_woman: Float[Array, "group-1 lane"], year: Year
) -> ByStage:
    """By CD4 count, as members of special populations, or through pregnancy."""
    pregnant = year.eligible_if_pregnant[:, None] * year.fertility_ratio_off * births_per_woman
    pregnant = jnp.pad(pregnant[:, :, None], ((0, 0), (0, 1), (FEMALE, 0), (0, 0)))
    return off_art * (year.eligible[:, None, None] + pregnant)


def starting_art(
    eligible: ByStage, continuing: BySex, demand: Demand, rates: Rates, year: Year, method: int
) -> ByStage:
    """Those who start in order to meet the target. Nobody stops to meet a falling one.

    Unless the lowest CD4 counts go first or a median count is reported, the chance of starting is

        starts ((1 - w) / eligible people + w mortality / their expected deaths),  at most 1

    where w is `mortality_weight`, and mortality is the mean rate among the stage's eligible people.
    """
    by_stage = total(eligible, axis=1)
    waiting = total(by_stage)
    wanted = demand.number + demand.share * (continuing + waiting) + demand.kept * continuing
    starts = jnp.maximum(wanted - continuing, 0.0)
    if method == _LOWEST_CD4_FIRST:
        chance = _lowest_cd4_first(starts, by_stage)
    else:
        dying = total(rates.mortality_off * eligible, axis=1)
        by_risk = ratio(dying, by_stage * total(dying))
        weight = rates.mortality_weight
        chance = jnp.minimum(starts * (ratio(1 - weight, waiting) + weight * by_risk), 1.0)
    chance = jnp.where(year.median_cd4 > 0, _around_median(starts, by_stage, year), chance)
    return chance[:, None] * eligible


def _around_median(starts: BySex, eligible: Chance, year: Year) -> Chance:
    """Half of those who start lie on each side of the reported median CD4 count."""
    below = year.below_median[:, None]
    lower, upper = (
        jnp.minimum(ratio(starts / 2, total(side * eligible), empty=1.0), 1.0)
        for side in (below, 1 - below)
    )
    return below * lower + (1 - below) * upper


def _lowest_cd4_first(starts: BySex, eligible: Chance) -> Chance:
    """Each stage takes the starts that are left after all the stages below it."""
    sicker = [total(eligible[stage:]) for stage in range(1, len(eligible))]
    starts_left = starts - jnp.stack([*sicker, jnp.zeros_like(sicker[0])])
    return jnp.clip(ratio(starts_left, eligible), 0.0, 1.0)
