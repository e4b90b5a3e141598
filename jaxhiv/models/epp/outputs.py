"""What users and the likelihood want of a projection: totals, prevalence and incidence."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.models.epp.country import AGE_50, FEMALE, GROUP_SIZES, Country
from jaxhiv.models.epp.projection import Projection
from jaxhiv.models.epp.state import ratio

Yearly = Float[Array, " year"]

AGE_BANDS = (*(f"{age}-{age + 4}" for age in range(15, 80, 5)), "80+")
RATIOS = {
    "prevalence_15_49": ("living_15_49", "population_15_49"),
    "incidence_15_49": ("infections_15_49", "susceptible_15_49"),
    "art_coverage": ("on_art", "living"),
}
_GROUP_OF_AGE = [group for group, size in enumerate(GROUP_SIZES[:-1]) for _ in range(size)]


def yearly_totals(projection: Projection, country: Country) -> dict[str, Yearly]:
    """Numbers of adults of 15 and over, and proportions of those of 15-49."""
    negative = _by_year(projection.negative[:, :AGE_50])
    positive = _by_year(projection.positive[:, :AGE_50])
    susceptible = last_year(negative)
    if country.calendar:
        susceptible = (susceptible + negative) / 2
    totals = {
        "living": _by_year(projection.positive),
        "infections": _by_year(projection.infections_by_group),
        "aids_deaths": _by_year(projection.aids_deaths_by_group),
        "on_art": _by_year(projection.on_art_by_group),
        "living_15_49": positive,
        "infections_15_49": _by_year(projection.infections_by_group[:, :-1]),
        "population_15_49": positive + negative,
        "susceptible_15_49": susceptible,
    }
    return totals | {
        name: ratio(totals[numerator], totals[denominator])
        for name, (numerator, denominator) in RATIOS.items()
    }


def art_coverage_15_49(projection: Projection) -> Yearly:
    on_art = _by_year(projection.on_art_by_group[:, :-1])
    return ratio(on_art, _by_year(projection.positive[:, :AGE_50]))


def antenatal_prevalence(
    projection: Projection, country: Country, as_eppasm: bool = False
) -> Yearly:
    """Prevalence among the year's pregnant women, from each single age's share of births.

    At each age it is f P / (f P + N), where f is the relative fertility of women with HIV, and P
    and N are the women with and without it, averaged over the year's two ends.
    """
    negative = projection.negative[:, :AGE_50, FEMALE]
    positive = projection.positive[:, :AGE_50, FEMALE]
    in_group = jnp.eye(len(GROUP_SIZES) - 1)[jnp.array(_GROUP_OF_AGE)]
    relative_fertility = ratio(projection.fertile_with_hiv, positive @ in_group) @ in_group.T
    negative = negative + last_year(negative)
    positive = positive + last_year(positive)
    births = country.fertility * (negative + positive)
    fertile = relative_fertility * positive
    if as_eppasm:
        # eppasm subtracts from 1, which leaves few digits of a prevalence below 1e-10.
        prevalence = 1 - ratio(negative, negative + fertile, 1.0)
    else:
        prevalence = ratio(fertile, negative + fertile)
    return ratio(_by_year(births * prevalence), _by_year(births))


def in_age_bands(by_age: Float[Array, "age sex"]) -> Float[Array, "band sex"]:
    return jnp.concatenate([by_age[:-1].reshape(-1, 5, 2).sum(axis=1), by_age[-1:]])


def last_year(values: Float[Array, "year ..."]) -> Float[Array, "year ..."]:
    """Each year's predecessor. The first year stands for its own."""
    return jnp.concatenate([values[:1], values[:-1]])


def _by_year(values: Float[Array, "year ..."]) -> Yearly:
    return values.reshape(len(values), -1).sum(axis=1)
