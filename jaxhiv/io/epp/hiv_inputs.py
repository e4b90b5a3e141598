"""Incidence, natural history, treatment and fertility with HIV, from a .DP table."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhiv.io.epp.blocks import Block, Blocks
from jaxhiv.io.epp.demography import ADULT, by_sex, single_ages

# Which of the classes 15-24, 25-34, 35-44 and 45+ serves each of the model's age groups.
_AGE_CLASS = [0, 0, 0, 1, 1, 2, 2, 3, 3]
# Which five-year group of mothers serves each of the model's groups below 50.
_MOTHERS = [0, 0, 1, 2, 3, 4, 5, 6]
_STAGE_CEILINGS = np.array([999, 500, 350, 250, 200, 100, 50])


def read_incidence(table: Blocks, years: int) -> dict[str, Any]:
    """The file's own incidence, and its pattern by age and sex."""
    direct = table.optional("IncidenceInput", "MV")
    if direct and "MV4" not in table.versions("IncidenceByFit"):
        # Up to version 3, the curve in use is copied to the older block.
        table.optional("IncidenceByFit", "MV", "MV2", "MV3")
        percent = direct.numbers([2], years, most=100)
    else:
        chosen = table.required("IncidenceOptions", "MV").choice(range(6))
        percent = table.required("IncidenceByFit", "MV4").numbers([2 + chosen], years, most=100)
    age_ratio = single_ages(by_sex(table.required("DistOfHIV", "MV2"), 17, years))
    return {
        "incidence": percent[0] / 100,
        "incidence_15plus": bool(table.required("EPPPopulationAges", "MV").choice(range(2))),
        "sex_ratio": _sex_ratio(table, years),
        "age_ratio": np.maximum(age_ratio[:, ADULT:], 0),
        "art_infectiousness": 1 - table.required("AdultInfectReduc", "MV").scalar(most=1),
    }


def _sex_ratio(table: Blocks, years: int) -> Float[np.ndarray, " year"]:
    if block := table.optional("HIVSexRatio", "MV"):
        first_filled = next((row for row in (1, 2) if block.text(row)), 3)
        return block.numbers([first_filled], years)[0]
    patterns = table.optional("SexRatioByEpidPatt", "MV")
    if not patterns or not patterns.text(3):
        raise table.missing("HIVSexRatio", "MV")
    chosen = table.required("IncEpidemicRGIdx", "MV").choice(range(len(patterns.rows)))
    return patterns.numbers([3 + chosen], years)[0]


def read_natural_history(table: Blocks, years: int) -> dict[str, np.ndarray]:
    """CD4 stage at infection, progression, and mortality off and on ART."""
    at_infection = _by_stage(table.required("AdultDistNewInfectionsCD4", "MV"), 3, 4, most=100)
    progression = _by_stage(table.required("AdultAnnRateProgressLowerCD4", "MV"), 3, 4)
    on_art = [
        _by_stage(table.required(f"AdultMortByCD4WithART{months}", "MV2"), 2, 3)
        for months in ("0to6", "7to12", "Gt12")
    ]
    multiplier = table.optional("MortalityRatesMultiplier", "MV")
    trend = np.ones((years, 3))
    if block := table.optional("MortalityRates", "MV", "MV2"):
        # One row serves both durations under a year; MV2 has another for longer treatment.
        later_row = 3 if block.version == "MV2" else 2
        trend = block.numbers([2, 2, later_row], years).T
    excess_off, excess_on = np.zeros((7, 9, 2)), np.zeros((7, 9, 2))
    if block := table.optional("AdultNonAIDSExcessMort", "MV"):
        excess_off, excess_on = _by_stage(block, 2, 4), _by_stage(block, 3, 5)
    return {
        "cd4_at_infection": at_infection / 100,
        # Spectrum takes ten steps a year, each with the probability 1 - exp(-rate / 10).
        "progression": -10 * np.expm1(-progression[:6] / 10),
        "mortality_off": _by_stage(table.required("AdultMortByCD4NoART", "MV"), 3, 4),
        "mortality_on": np.stack(on_art) * (multiplier.scalar() if multiplier else 1),
        "mortality_on_trend": trend,
        "excess_off": excess_off,
        "excess_on": np.stack([excess_on] * 3),
    }


def _by_stage(
    block: Block, men: int, women: int, most: float = math.inf
) -> Float[np.ndarray, "stage group sex"]:
    """A row for each sex holds seven CD4 stages for each of four classes of age."""
    return block.numbers([men, women], 28, most=most).reshape(2, 4, 7).T[:, _AGE_CLASS]


def read_treatment(table: Blocks, first_year: int, years: int) -> dict[str, Any]:
    """Targets for ART, who is eligible, who starts first, and who drops out."""
    target, is_share = _targets(table, years)
    threshold = table.required("CD4ThreshHoldAdults", "MV").numbers([2], years, most=999)[0]
    stage = (threshold[:, None] <= _STAGE_CEILINGS).sum(axis=1) - 1
    # Pregnant women, then six special populations: whether eligible, their percentage, since when.
    switch, percent, since = table.required("PopsEligTreat", "MV").numbers(range(3, 10), 3).T
    applies = (switch > 0) & (np.arange(first_year, first_year + years)[:, None] >= since)
    lost = table.required("PercLostFollowup", "MV").numbers([2], years, most=99.99)[0]
    method = table.optional("NewARTPatAllocationMethod", "MV2")
    weight = table.optional("NewARTPatAlloc", "MV")
    treated = np.flatnonzero(target.any(axis=1))
    return {
        "art_target": target,
        "art_target_is_share": is_share,
        "art_first_index": int(treated[0]) if treated.size else years,
        "eligible_stage": np.where(stage == 4, 3, stage),
        "pregnant_eligible": applies[:, 0],
        "special_share": np.minimum(applies[:, 1:] @ percent[1:] / 100, 1),
        "dropout": -np.log1p(-lost / 100),
        "median_cd4": table.required("MedCD4CountInit", "MV").numbers([2], years)[0],
        "allocation_method": method.choice(range(5)) if method else 1,
        "mortality_weight": weight.scalar(most=1) if weight else 0.5,
    }


def _targets(table: Blocks, years: int) -> tuple[np.ndarray, np.ndarray]:
    """Each year's target by sex, and whether it is a share or a number of people."""
    stated = table.required("HAARTBySex", "MV").numbers([4, 5], years).T
    is_share = table.required("HAARTBySexPerNum", "MV").numbers([4, 5], years, most=1).T == 1
    counts = stated
    factor = table.optional("AdultARTAdjFactor", "")
    flag = table.optional("AdultARTAdjFactorFlag", "")
    if factor and (not flag or flag.choice(range(2))):
        if moved := table.optional("AdultPatsAllocToFromOtherRegion", ""):
            counts = counts + moved.numbers([3, 4], years, least=-math.inf).T
        counts = counts * factor.numbers([3, 4], years).T
    return np.where(is_share, stated / 100, counts), is_share


def read_fertility_ratios(table: Blocks, years: int) -> dict[str, np.ndarray]:
    """The fertility of women with HIV relative to that of other women."""
    block = table.required("HIVTFR", "MV2", "MV3", "MV4")
    rows = [0, 1, 2, 3, 4, 5, 5, 5] if block.version == "MV2" else _MOTHERS
    by_age = block.numbers([2 + row for row in rows], years).T
    by_stage = table.required("FertCD4Discount", "MV").numbers([2], 7, skip=1)[0]
    treated = np.ones(8)
    if ratios := table.optional("RatioWomenOnART", "MV", "MV2"):
        if ratios.version == "MV2":
            treated = ratios.numbers([2], 7)[0, _MOTHERS]
        else:
            treated = treated * ratios.scalar()
    location = table.optional("FRRbyLocation", "MV")
    local = location.scalar() if location else 1.0
    off_art = by_age[:, None] * by_stage[:, None] * local
    established = np.broadcast_to(treated * local, off_art.shape)
    return {
        "fertility_ratio_off": off_art,
        "fertility_ratio_on": np.stack([off_art, established, established], axis=1),
    }
