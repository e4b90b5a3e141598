"""A region's inputs, as its part of a country's."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxhiv.models.epp.country import AGE_50, Country
from jaxhiv.parameters import as_floats

Shares = Float[np.ndarray, "region year age sex"]

_REFERENCE_YEAR = 2010


def divide(
    country: Country, shares: Shares, prevalence: Float[np.ndarray, " region"]
) -> list[Country]:
    """Each region with its share of every age and sex, to which each year is matched.

    Numbers on ART and children with HIV are divided as people with HIV are: in proportion to the
    region's population of 15-49 in 2010 times its `prevalence`. Rates are the country's.
    """
    population = np.asarray(country.target_population)
    year = int(np.abs(country.years - _REFERENCE_YEAR).argmin())
    adults = (shares[:, year] * population[year])[:, :AGE_50].sum(axis=(1, 2))
    burden = adults * prevalence / (adults @ prevalence)
    is_share, targets = np.asarray(country.art_target_is_share), np.asarray(country.art_target)
    entrant_prevalence = np.asarray(country.entrant_prevalence)
    return [
        dataclasses.replace(
            country,
            match_population=True,
            base_population=share[0] * population[0],
            target_population=share * population,
            migration=share * np.asarray(country.migration),
            entrant_total=share[:, 0] * np.asarray(country.entrant_total),
            entrant_prevalence=entrant_prevalence * burden_share * adults.sum() / region_adults,
            art_target=as_floats(np.where(is_share, targets, burden_share * targets)),
        )
        for share, burden_share, region_adults in zip(shares, burden, adults, strict=True)
    ]
