"""Write the example `simulated-country`: `python -m scripts.simulated_country`.

Every input is invented, to be of a plausible size for a country with a generalised epidemic.
"""

import tempfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxhiv
from jaxhiv.io.epp.observations import frame_of, in_model_order, surveillance_of
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models.epp import AgeStructured, Country
from jaxhiv.models.epp.regions import divide
from scripts.spectrum_writer import archive, table, workset

YEARS, AGES, START = np.arange(1970, 2031), np.arange(81), 1975.0
WHOLE = "Simulated country"
REGIONS = {"Lowlands": 0.6, "Highlands": 0.4}
CLINICS = {
    "clinics.bias": 0.1,
    "clinics.site_variance": 0.004,
    "clinics.census_variance": 0.001,
    "clinics.routine_bias": -0.05,
}
CURVES = {
    WHOLE: {"curve.levels": [0.62, 0.08], "curve.midpoint_year": 1995.0, "curve.seed_logit": 2.4},
    "Lowlands": {
        "curve.levels": [0.64, 0.08],
        "curve.midpoint_year": 1995.0,
        "curve.seed_logit": 2.4,
    },
    "Highlands": {
        "curve.levels": [0.58, 0.07],
        "curve.midpoint_year": 1995.5,
        "curve.seed_logit": 2.3,
    },
}
_SITE_SD = 0.15
_TRUTH = ["living", "infections", "aids_deaths", "on_art", "prevalence_15_49", "incidence_15_49"]


def by_year(*knots: tuple[int, float]) -> np.ndarray:
    return np.interp(YEARS, *zip(*knots, strict=True))


def steady(values: Any) -> np.ndarray:
    """A row for each value, the same in every year."""
    return np.outer(np.ravel(values), np.ones(len(YEARS)))


def by_stage(rates: list[float], ageing: float) -> np.ndarray:
    """Both sexes' rows of seven stages in four age classes."""
    return np.tile(np.outer(ageing ** np.arange(4), rates).ravel(), (2, 1))


def demography() -> dict[str, Any]:
    hazard = 0.07 * np.exp(-1.2 * AGES) + 0.002 + 0.00008 * np.exp(0.088 * AGES)
    survival = np.exp(-np.outer([1.1, 0.9], hazard))
    fertility = by_year((1970, 6.2), (1985, 6.0), (2030, 3.0))
    pattern = np.array([12, 24, 23, 18, 13, 7, 3])
    people = np.empty((len(YEARS), 2, 81))
    people[0] = 45_000 * survival.cumprod(axis=1) * np.exp(-0.028 * AGES)
    for year in range(1, len(YEARS)):
        last = people[year - 1]
        births = fertility[year] * last[1, 15:50] @ pattern.repeat(5) / 500
        people[year] = np.column_stack([births * np.array([103, 100]) / 203, last[:, :-1]])
        people[year, :, -1] += last[:, -1]
        people[year] *= survival
    return {
        "FirstYear MV2": (2, [YEARS[0]]),
        "FinalYear MV2": (2, [YEARS[-1]]),
        "ValidVers MV": (2, ["6.19"]),
        "BigPop MV3": (3, people.reshape(len(YEARS), -1).T),
        "SurvRate MV2": (3, steady(np.column_stack([survival, survival[:, -1]]))),
        "TFR MV": (2, [fertility]),
        "ASFR MV": (3, steady(pattern)),
        "SexBirthRatio MV": (2, steady(103)),
        "MigrRate MV2": (4, steady([0, 0, 0])),
        "MigrAgeDist MV2": (3, steady(np.ones(34))),
    }


def epidemic() -> dict[str, Any]:
    men = [0, 0, 0, 0.3, 0.8, 1, 1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.01, 0]
    women = [0, 0, 0, 0.8, 1.1, 1, 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.01, 0, 0]
    untreated = np.array([0.004, 0.01, 0.025, 0.05, 0.13, 0.35, 0.9])
    on_art = np.array([0.004, 0.005, 0.006, 0.007, 0.009, 0.013, 0.02])
    # Mortality is highest in the first months of ART, but never above that without it.
    first_months, next_months = (np.minimum(times * on_art, untreated) for times in (10, 3))
    treated = by_year((2003, 0), (2008, 25), (2015, 55), (2022, 72))
    shares = [0 * treated, 0.9 * treated, 1.08 * treated]
    return {
        "IncidenceInput MV": (2, steady(0)),
        "EPPPopulationAges MV": (2, [0]),
        "HIVSexRatio MV": (3, [by_year((1975, 0.8), (1990, 1.35))]),
        "DistOfHIV MV2": (3, steady([men, women])),
        "AdultInfectReduc MV": (2, [0.8]),
        "AdultDistNewInfectionsCD4 MV": (3, by_stage([60, 28, 9, 2, 1, 0, 0], 1)),
        "AdultAnnRateProgressLowerCD4 MV": (3, by_stage([0.15, 0.25, 0.4, 0.8, 0.5, 1, 0], 1.12)),
        "AdultMortByCD4NoART MV": (3, by_stage(list(untreated), 1.1)),
        "AdultMortByCD4WithART0to6 MV2": (2, by_stage(list(first_months), 1.1)),
        "AdultMortByCD4WithART7to12 MV2": (2, by_stage(list(next_months), 1.1)),
        "AdultMortByCD4WithARTGt12 MV2": (2, by_stage(list(on_art), 1.1)),
        "HAARTBySex MV": (3, shares),
        "HAARTBySexPerNum MV": (3, steady([1, 1, 1])),
        "CD4ThreshHoldAdults MV": (2, [np.select([YEARS < 2011, YEARS < 2016], [200, 350], 999)]),
        "PopsEligTreat MV": (3, [[1, 100, 2013], *[[0, 0, 2015]] * 6]),
        "PercLostFollowup MV": (2, steady(3)),
        "MedCD4CountInit MV": (2, steady(0)),
        "HIVTFR MV4": (2, steady([1.2, 0.9, 0.8, 0.75, 0.7, 0.65, 0.6])),
        "FertCD4Discount MV": (2, [["", "1", "0.95", "0.85", "0.75", "0.6", "0.45", "0.3"]]),
        "RatioWomenOnART MV": (2, [0.9]),
        "ChAged14ByCD4Cat MV": (2, steady(np.zeros(84))),
        "HIVBySingleAge MV2": (3, steady(np.zeros(162))),
        "AidsDeathsByAge MV2": (3, steady(np.zeros(162))),
    }


def design(sites: int) -> pd.DataFrame:
    """What is measured where and when, with values that only hold a place."""
    rounds = {"ancss": (range(1990, 2013, 2), 400), "ancrt": (range(2016, 2023, 2), 1500)}
    rows: list[dict[str, Any]] = [
        {"type": kind, "site": f"Clinic {site + 1}", "year": year, "n": size}
        for kind, (years, size) in rounds.items()
        for site in range(sites)
        for year in years
    ]
    rows += [{"type": "census", "year": year, "n": 120_000} for year in range(2016, 2023)]
    rows += [{"type": "survey", "year": year, "se": 0.005} for year in (2005, 2011, 2016, 2021)]
    return in_model_order(frame_of(rows).assign(value=0.1))


def observe(model: AgeStructured, rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Surveillance of the model's epidemic, with binomial testing at the clinics."""
    from scipy.special import ndtr

    data = surveillance_of(rows, model.country.first_year)
    probit = np.asarray(eqx.filter_jit(AgeStructured.linear_predictor)(model, data))
    at_site, survey = (rows["site"] != "").to_numpy(), rows["se"].notna().to_numpy()
    extra = np.where(at_site, model.clinics.site_variance, model.clinics.census_variance)
    noise = rng.normal(0, np.sqrt(extra))
    noise[at_site] += rng.normal(0, _SITE_SD, data.site_count)[np.asarray(data.site)]
    size = rows["n"].fillna(1).to_numpy(int)
    tested = rng.binomial(size, ndtr(probit + noise)) / size
    surveyed = ndtr(probit) + rng.normal(0, rows["se"].fillna(0))
    return rows.assign(value=np.where(survey, surveyed, tested).round(4))


def _true_model(country: Country, name: str, rows: pd.DataFrame) -> AgeStructured:
    model = AgeStructured.for_data(country, surveillance_of(rows, country.first_year))
    return model.replace(CLINICS | CURVES[name] | {"curve.steps": [0.02, -0.03, -0.02, 0.01]})


def _country(blocks: dict[str, Any]) -> Country:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "draft.PJNZ").write_bytes(archive({"draft.DP": table(blocks)}))
        return read_spectrum(path).country()


def _results(model: AgeStructured, blocks: dict[str, Any]) -> dict[str, Any]:
    """The blocks that hold the true epidemic, where Spectrum would hold its own."""
    projection, totals = jax.device_get(eqx.filter_jit(lambda m: (m.project(), m.derived()))(model))

    def all_ages(adults: np.ndarray) -> np.ndarray:
        return np.pad(adults.T, ((0, 0), (15, 0), (0, 0))).reshape(162, -1).round(2)

    children = np.tile(AGES < 15, 2)[:, None] * blocks["BigPop MV3"][1]
    return {
        "BigPop MV3": (3, children + all_ages(projection.negative + projection.positive)),
        "IncidenceInput MV": (2, [100 * totals["incidence_15_49"]]),
        "HIVBySingleAge MV2": (3, all_ages(projection.positive)),
        "AidsDeathsByAge MV2": (3, all_ages(projection.aids_deaths)),
    }


def write(folder: Path) -> None:
    rng, blocks = np.random.default_rng(1), demography() | epidemic()
    models = {WHOLE: _true_model(_country(blocks), WHOLE, design(10))}
    blocks |= _results(models[WHOLE], blocks)
    shares = np.multiply.outer(list(REGIONS.values()), np.ones((len(YEARS), 66, 2)))
    for name, part in zip(REGIONS, divide(_country(blocks), shares, np.ones(2)), strict=True):
        models[name] = _true_model(part, name, design(5))
    observed, truths = {}, []
    for name, model in models.items():
        rows = observe(model, design(10 if name == WHOLE else 5), rng).assign(region=name)
        rows = rows.rename(columns={"value": "prevalence"}).replace({"site": {"": None}})
        observed[name] = rows[["region", "type", "site", "year", "prevalence", "n", "se"]]
        totals = jax.device_get(eqx.filter_jit(AgeStructured.derived)(model))
        truths.append(
            pd.DataFrame({"region": name, "year": YEARS} | {n: totals[n] for n in _TRUTH})
        )
    members = {"simulated.DP": table(blocks), "simulated.xml": workset(observed.pop(WHOLE), START)}
    (folder / "simulated.PJNZ").write_bytes(archive(members))
    sizes = {"region": list(REGIONS), "population": [5e6 * share for share in REGIONS.values()]}
    tables = {"regions": pd.concat(observed), "populations": pd.DataFrame(sizes)}
    for name, frame in (tables | {"truth": pd.concat(truths)}).items():
        frame.to_csv(folder / f"{name}.csv", index=False, float_format="%.7g")


if __name__ == "__main__":
    jaxhiv.configure()
    write(jaxhiv.example("simulated-country"))
