"""Population, survival, fertility and migration from a .DP table, with the year first."""

import math

import numpy as np
from jaxtyping import Float

from jaxhiv.errors import InputError
from jaxhiv.io.epp.blocks import REMEDY, Block, Blocks

ByAge = Float[np.ndarray, "year age=81 sex=2"]

ADULT = 15
# Beers's ordinary multipliers, for the first five years of age, the second five, and any five in
# the middle. Each row weights five groups. The last two groups mirror the first two.
_BEERS = np.array(
    [
        [0.3333, -0.1636, -0.0210, 0.0796, -0.0283],
        [0.2595, -0.0780, 0.0130, 0.0100, -0.0045],
        [0.1924, 0.0064, 0.0184, -0.0256, 0.0084],
        [0.1329, 0.0844, 0.0054, -0.0356, 0.0129],
        [0.0819, 0.1508, -0.0158, -0.0284, 0.0115],
        [0.0404, 0.2000, -0.0344, -0.0128, 0.0068],
        [0.0093, 0.2268, -0.0402, 0.0028, 0.0013],
        [-0.0108, 0.2272, -0.0248, 0.0112, -0.0028],
        [-0.0198, 0.1992, 0.0172, 0.0072, -0.0038],
        [-0.0191, 0.1468, 0.0822, -0.0084, -0.0015],
        [-0.0117, 0.0804, 0.1570, -0.0284, 0.0027],
        [-0.0020, 0.0160, 0.2200, -0.0400, 0.0060],
        [0.0050, -0.0280, 0.2460, -0.0280, 0.0050],
        [0.0060, -0.0400, 0.2200, 0.0160, -0.0020],
        [0.0027, -0.0284, 0.1570, 0.0804, -0.0117],
    ]
)


def single_ages(grouped: Float[np.ndarray, "year group=17 sex"]) -> ByAge:
    """Five-year groups subdivided by Beers's method. The open group of 80 and over stays."""
    weights = np.zeros((81, 17))
    weights[:10, :5] = _BEERS[:10]
    weights[70:80, 11:16] = _BEERS[9::-1, ::-1]
    weights[80, 16] = 1
    for group in range(2, 14):
        weights[5 * group : 5 * group + 5, group - 2 : group + 3] = _BEERS[10:]
    return weights @ grouped


def by_sex(block: Block, ages: int, years: int, **limits: float) -> Float[np.ndarray, "year age 2"]:
    """A block that holds every age of males and then every age of females."""
    block.require_rows(2 * ages)
    values = block.numbers(range(3, 3 + 2 * ages), years, skip=0, **limits)
    return values.reshape(2, ages, years).T


def shares(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The values over their sum, or 0 where that is 0."""
    total = values.sum(axis, keepdims=True)
    return np.divide(values, total, out=np.zeros_like(values), where=total != 0)


def read_population(table: Blocks, years: int) -> ByAge:
    block = table.required("BigPop", "MV2", "MV3")
    if block.version == "MV3":
        population = by_sex(block, 81, years)
    else:
        population = block.numbers([*range(3, 84), *range(246, 327)], years).reshape(2, 81, -1).T
    if not population[:, ADULT:50].sum(axis=1).all():
        raise InputError(f"{block.where} has a year with no men or no women of 15-49. {REMEDY}")
    return population


def read_demography(table: Blocks, population: ByAge, calendar: bool) -> dict[str, np.ndarray]:
    """The demographic inputs of `Country`."""
    years = len(population)
    # The block has 82 ages, of which the last is the open group of 80 and over.
    survival = by_sex(table.required("SurvRate", "MV2"), 82, years, most=1)[:, [*range(80), 81]]
    migration = read_migration(table, survival, calendar)
    total_fertility = table.required("TFR", "MV").numbers([2], years, most=20).T
    pattern = table.required("ASFR", "MV").numbers(range(3, 10), years).T.repeat(5, axis=1)
    boys_per_100_girls = table.required("SexBirthRatio", "MV").numbers([2], years)[0]
    cohort_survival, cohort_migration = _cohorts(survival, migration, calendar)
    return {
        "base_population": population[0, ADULT:],
        "target_population": population[:, ADULT:],
        "entrant_total": population[:, ADULT - 1],
        "cohort_size": population[0, ADULT - 1 :: -1],
        "survival": survival[:, ADULT:],
        "migration": migration[:, ADULT:],
        "fertility": total_fertility * shares(pattern, 1),
        "birth_sex_share": np.stack([boys_per_100_girls, np.full(years, 100)], axis=1)
        / (boys_per_100_girls + 100)[:, None],
        "cohort_survival": cohort_survival,
        "cohort_migration": cohort_migration,
    }


def read_migration(table: Blocks, survival: ByAge, calendar: bool) -> ByAge:
    years = len(survival)
    net = table.required("MigrRate", "MV2").numbers([4, 6], years, least=-math.inf).T
    pattern = by_sex(table.required("MigrAgeDist", "MV2"), 17, years, least=-math.inf)
    grouped = net[:, None] * shares(pattern, 1)
    migrants = single_ages(grouped)
    # Migrants under 5 are divided in proportion to survival to each age.
    migrants[:, :5] = grouped[:, :1] * shares(survival[0, :5].cumprod(axis=0), 0)
    if not calendar:
        # Half have had a birthday by the middle of the year.
        older = migrants[:, :-1] / 2
        migrants[:, :-1] -= older
        migrants[:, 1:] += older
    return migrants


def _cohorts(survival: ByAge, migration: ByAge, calendar: bool) -> tuple[np.ndarray, np.ndarray]:
    """For those aged 14 in each year: the share that has survived, and the migrants among them."""
    surviving, migrants = np.ones((len(survival), 2)), np.zeros((len(survival), 2))
    for year in range(1, len(survival)):
        for age in range(max(0, ADULT - year), ADULT):
            then = year + age - (ADULT - 1)
            share = survival[then, age]
            # Migrants arrive through the year, so they bear only a part of its mortality.
            part_year = (1 + 2 * share) / 3 if age == 0 else (1 + share) / 2
            surviving[year] *= share
            migrants[year] *= share
            migrants[year] += migration[then, age] * (1 if calendar else part_year)
    return surviving, migrants
