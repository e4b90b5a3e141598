"""The results that Spectrum stored, and the children with HIV who enter the adult model."""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxhiv.io.epp.blocks import Blocks
from jaxhiv.io.epp.demography import ADULT, ByAge, by_sex, shares

Untreated = Float[np.ndarray, "year stage=7 sex=2"]
Treated = Float[np.ndarray, "year duration=3 stage=7 sex=2"]

# How each of the six CD4 stages of children divides among the seven of adults.
_ADULT_STAGE = np.array(
    [
        [1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0, 0],
        [0, 0, 0.67, 0.33, 0, 0, 0],
        [0, 0, 0, 0, 0.35, 0.21, 0.44],
    ]
)
# The stages of 14-year-olds, for files that do not store them.
_USUAL_STAGES = np.array([0.17, 0.22, 0.1742, 0.0858, 0.1225, 0.0735, 0.154])


def read_stored(table: Blocks, years: int) -> dict[str, ByAge]:
    """People with HIV and AIDS deaths; also infections and people on ART, in newer files."""
    stored = {
        name: by_sex(table.required(tag, "MV2"), 81, years, least=-math.inf)
        for name, tag in (("living", "HIVBySingleAge"), ("aids_deaths", "AidsDeathsByAge"))
    }
    # Each age has three rows, of which those of males and of females are read.
    rows = [3 + 3 * age + sex for sex in range(2) for age in range(81)]
    for name, tag in (("infections", "NewInfectionsBySingleAge"), ("on_art", "OnARTBySingleAge")):
        if block := table.optional(tag, "MV"):
            stored[name] = block.numbers(rows, years, least=-math.inf).reshape(2, 81, years).T
    return stored


def read_entrants(
    table: Blocks,
    population: ByAge,
    stored: dict[str, ByAge],
    eligible_stage: Int[np.ndarray, " year"],
) -> dict[str, np.ndarray]:
    """HIV among those who turn 15 in each year, from the 14-year-olds of the year before."""
    untreated, treated = _aged_14(table, stored["living"])
    living = untreated.sum(axis=1) + treated.sum(axis=(1, 2))
    art_cd4 = _a_year_later(shares(treated, (1, 2)))
    # Entrants on ART from stages that are not yet eligible move to the first that is.
    for year, stage in enumerate(eligible_stage):
        art_cd4[year, :, stage] += art_cd4[year, :, :stage].sum(axis=1)
        art_cd4[year, :, :stage] = 0
    return {
        "entrant_prevalence": _a_year_later(_ratio(living, population[:, ADULT - 1])),
        "entrant_art_share": _a_year_later(_ratio(treated.sum(axis=(1, 2)), living)),
        "entrant_cd4": _a_year_later(shares(untreated, 1)),
        "entrant_art_cd4": art_cd4,
        "child_hiv_survival": _child_survival(stored),
    }


def _aged_14(table: Blocks, living: ByAge) -> tuple[Untreated, Treated]:
    years = len(living)
    if block := table.optional("ChAged14ByCD4Cat", "MV"):
        children = block.numbers(range(2, 86), years, least=-1).reshape(2, 6, 7, years)
        # Four routes of infection without treatment, then three durations of it.
        staged = np.einsum("sckt,cm->tkms", children, _ADULT_STAGE)
        return staged[:, :4].sum(axis=1), staged[:, 4:]
    if block := table.optional("ChAged15ByCD4Cat", "MV"):
        # The rows run by sex, then stage, then off and on ART.
        by_sex_first = block.numbers(range(2, 30), years).reshape(2, 7, 2, years)
        off, on = by_sex_first.transpose(2, 3, 1, 0)
    else:
        on_art, with_hiv = (
            table.required(tag, "MV").numbers([12, 13], years).T for tag in ("OnART", "HIV")
        )
        staged = living[:, None, ADULT - 1] * _USUAL_STAGES[:, None]
        on = staged * _ratio(on_art, with_hiv)[:, None]
        off = staged - on
    # Without durations of treatment, everybody is in the longest.
    return off, np.stack([0 * on, 0 * on, on], axis=1)


def _child_survival(stored: dict[str, ByAge]) -> Float[np.ndarray, " year"]:
    """The share of each cohort's children with HIV who have not died of AIDS by 15."""
    surviving = 1 - _ratio(stored["aids_deaths"].sum(axis=2), stored["living"].sum(axis=2))
    ages = np.arange(ADULT)
    cohorts = [surviving[born + ages, ages].prod() for born in range(len(surviving) - ADULT)]
    return np.concatenate([np.ones(ADULT), cohorts])[: len(surviving)]


def _a_year_later(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(values[:1]), values[:-1]])


def _ratio(part: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.divide(part, total, out=np.zeros_like(part), where=total != 0)
