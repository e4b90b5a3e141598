"""How a country's adults divide among its regions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhiv.errors import InputError
from jaxhiv.io.epp.observations import AGES, SEXES
from jaxhiv.io.epp.surveillance_table import read_ages, read_sexes
from jaxhiv.io.tables import Table
from jaxhiv.limits import MAX_REGION_YEARS, MAX_REGIONS, MAX_YEARS, check_limit


class Populations(NamedTuple):
    """Each region's share of every age and sex in every year."""

    regions: tuple[str, ...]
    shares: Float[np.ndarray, "region year age sex"]


def read_populations(table: Table, years: np.ndarray) -> Populations:
    """Rows of `region` and `population`, which may be by `year`, `sex` and `age`.

    Shares are interpolated between the years given, and stay as they are outside them.
    """
    codes, regions = table.categories("region")
    people = table.numbers("population")
    row_count = len(table)
    table.reject(people <= 0, "population", "the population is not above 0", "Correct it.")
    stated = table.numbers("year") if table.has("year") else np.zeros(row_count)
    sexes = read_sexes(table) if table.has("sex") else np.full(row_count, "both")
    everyone = (np.full(row_count, AGES[0]), np.full(row_count, AGES[-1]))
    youngest, oldest = read_ages(table) if table.has("age") else everyone
    table.refuse_unused()

    places, stated_years = pd.factorize(stated, sort=True)
    _check_size(table, len(regions), len(stated_years))
    sizes = np.zeros((len(regions), len(stated_years), len(AGES), len(SEXES)))
    bands = np.full(sizes.shape, -1)
    # Each distinct range of age and sex has a number, so that regions can be compared by them.
    band_of = pd.MultiIndex.from_arrays([youngest, oldest, sexes]).factorize()[0]
    overlapping = np.zeros(row_count, bool)
    for row in range(row_count):
        ages = (youngest[row] <= AGES) & (oldest[row] >= AGES)
        cells = np.outer(ages, [sexes[row] in (sex, "both") for sex in SEXES])
        region_year = (codes[row], places[row])
        overlapping[row] = sizes[region_year][cells].any()
        sizes[region_year][cells] = people[row]
        bands[region_year][cells] = band_of[row]
    problem = "an earlier row covers the same people"
    table.reject(overlapping, ["region", "year", "sex", "age"], problem, "Keep one.")
    _check_cover(table, bands, regions, stated_years)

    shares = sizes / sizes.sum(axis=0)
    # The weight of each stated year in each year of the projection.
    weights = np.stack([np.interp(years, stated_years, unit) for unit in np.eye(len(stated_years))])
    return Populations(regions, np.einsum("rkas,kt->rtas", shares, weights))


def _check_size(table: Table, regions: int, years: int) -> None:
    check_limit(table.name, regions, "regions", MAX_REGIONS, "Check that column, or merge some.")
    remedy = "Give fewer years; those between them are interpolated."
    check_limit(table.name, years, "years", MAX_YEARS, remedy)
    check_limit(table.name, regions * years, "pairs of region and year", MAX_REGION_YEARS, remedy)


def _check_cover(
    table: Table, bands: np.ndarray, regions: tuple[str, ...], years: np.ndarray
) -> None:
    if (bands < 0).any():
        region, year, age, sex = np.argwhere(bands < 0)[0]
        when = f" in {years[year]:g}" if table.has("year") else ""
        raise InputError(
            f"{table.name} has no population of {regions[region]} for {SEXES[sex]}s aged "
            f"{AGES[age]}{when}. Give every region all ages from 15, with the last as in 65+."
        )
    if (bands != bands[:1]).any():
        raise InputError(
            f"{table.name} divides its regions by different ages or sexes. Use one set."
        )
