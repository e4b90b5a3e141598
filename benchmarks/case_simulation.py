"""Simulated case files under TESSy's headers, sharing no code with what reads them.

`python -m benchmarks.case_simulation` writes the example `simulated-cases` again.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cd4_simulation import EPIDEMICS, LAST, YEARS, Epidemic, everybody, truth

ROUTES = {"MSM": EPIDEMICS["MSM"], "HETERO": EPIDEMICS["heterosexual"]}
# As the key of an epidemic: its people have either route, the late ones more often HETERO.
MIXED = "mixed"
CLOSE = LAST + 1
_CD4_BANDS = np.array([[500, 950], [350, 500], [200, 350], [20, 200], [5, 150]])
_MEAN_DELAY = {"MSM": 0.3, "HETERO": 0.6}
_REGIONS = {"MSM": ("WESTEUR", "LATAM", "SOUTHASIA"), "HETERO": ("SUBAFR", "SUBAFR", "EASTEUR")}


def infected(
    rng: np.random.Generator,
    epidemics: Mapping[str, Epidemic] = ROUTES,
    scale: float = 1.0,
    imported: float = 0.0,
) -> pd.DataFrame:
    """Everybody with HIV who ever lived in the country, with all that is true of them.

    For each local infection, `imported` people are infected abroad and move in some years later.
    """
    parts = []
    for route, epidemic in epidemics.items():
        local = everybody(epidemic.times(scale), rng)
        is_migrant = rng.random(len(local)) < 0.2
        before = np.minimum(rng.exponential(8, len(local)), 15)
        local["arrival"] = (local["infection"] - before).where(is_migrant)
        abroad = everybody(epidemic.times(scale * imported), rng) if imported else local[:0].copy()
        abroad["arrival"] = abroad["infection"] + rng.exponential(3, len(abroad))
        abroad = abroad[abroad["arrival"] < np.minimum(abroad["death"], CLOSE)]
        parts += [
            local.assign(route=route, imported=False),
            abroad.assign(route=route, imported=True),
        ]
    people = pd.concat(parts, ignore_index=True)
    count, stage = len(people), people["stage"].clip(lower=0)
    either = np.where(rng.random(count) < 0.2 + 0.14 * stage, "HETERO", "MSM")
    people["route"] = people["route"].where(people["route"] != MIXED, either)
    people["age"] = np.round(17 + rng.gamma(3 + 0.9 * stage, 4.5)).clip(max=85)
    people["cd4"] = rng.integers(*_CD4_BANDS[stage].T)
    people["sex"] = np.where((people["route"] == "HETERO") & (rng.random(count) < 0.5), "F", "M")
    regions = np.array([_REGIONS[route] for route in people["route"]])
    region = regions[np.arange(count), rng.integers(3, size=count)]
    people["region"] = np.where(people["arrival"].isna(), "REPCOUNTRY", region)
    delay = rng.gamma(0.6, people["route"].map(_MEAN_DELAY) / 0.6)
    people["notification"] = np.fmax(people["diagnosis"], people["arrival"]) + delay
    return people


def case_file(
    people: pd.DataFrame, rng: np.random.Generator, *, delayed: bool = True, gaps: bool = True
) -> pd.DataFrame:
    """The records at the close of the last year.

    With `gaps`, about half the CD4 counts are missing, most of all for HETERO and for the old,
    who are diagnosed later. So are a fifth of routes, and some ages, origins and arrivals.
    """
    cases = people[people["notification" if delayed else "diagnosis"] < CLOSE]
    cases = cases.sort_values("diagnosis", ignore_index=True)

    def recorded(values: pd.Series, missing: float | pd.Series) -> pd.Series:
        return values.where(rng.random(len(cases)) >= gaps * missing)

    odds = np.exp(-1.3 + 1.6 * (cases["route"] == "HETERO") + 1.6 * (cases["age"] >= 35))
    cd4 = recorded(cases["cd4"], odds / (1 + odds)).astype("Int64")
    region = recorded(cases["region"], 0.1)
    columns = {
        "recordid": cases.index + 1,
        "reportingcountry": "TEST",
        "dateofdiagnosisisodate": _dates(cases["diagnosis"]),
        "dateofnotificationisodate": _dates(cases["notification"]),
        "age": recorded(cases["age"], 0.03).astype("Int64"),
        "gender": cases["sex"],
        "transmission": recorded(cases["route"], 0.2).fillna("UNK"),
        "regionoforigin": region.fillna("UNK"),
        "yearofarrivalisodate": recorded(_dates(cases["arrival"]).where(region.notna()), 0.1),
        "cd4_num": cd4,
        "firstcd4dateisodate": _dates(cases["diagnosis"].where(cd4.notna())),
        "dateofaidsdiagnosisisodate": _dates(cases["aids"]),
        "dateofdeathisodate": _dates(cases["death"]),
    }
    return pd.DataFrame(columns).drop(columns=[] if delayed else "dateofnotificationisodate")


def _dates(times: pd.Series) -> pd.Series:
    """ISO dates, and nothing for what has not happened by the close."""
    happened = times[times < CLOSE]
    year = happened.to_numpy(int)
    first, following = ((year + n - 1970).astype("M8[Y]").astype("M8[D]") for n in (0, 1))
    days = (happened.to_numpy() % 1 * (following - first).astype(int)).astype(int)
    return pd.Series((first + days).astype(str), happened.index).reindex(times.index)


def true_years(
    people: pd.DataFrame, epidemics: Mapping[str, Epidemic] = ROUTES, scale: float = 1.0
) -> pd.DataFrame:
    """By year and epidemic: the expected local figures, and the imported ones as they happened."""
    frames = []
    for route, epidemic in epidemics.items():
        expected = truth(epidemic.times(scale))
        own = people[people["imported"] & ((people["route"] == route) | (route == MIXED))]
        own = own[own["diagnosis"] > own["arrival"]]
        until, ends = np.minimum(own["diagnosis"], own["death"]), YEARS + 1
        waiting = np.array([np.sum((own["arrival"] < end) & (until >= end)) for end in ends])
        columns = {
            "year": YEARS,
            "group": route,
            "infections": expected["infections"],
            "undiagnosed": expected["undiagnosed"] + waiting,
            "imported_infections": np.histogram(own["arrival"], np.append(YEARS, CLOSE))[0],
            "imported_undiagnosed": waiting,
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def example_tables() -> dict[str, pd.DataFrame]:
    """The tables of the shipped example, by file name."""
    rng, scale = np.random.default_rng(0), 0.2
    people = infected(rng, scale=scale, imported=0.15)
    truths = true_years(people, scale=scale).round(1)
    return {"cases.csv": case_file(people, rng), "truth.csv": truths}


if __name__ == "__main__":
    for _name, _table in example_tables().items():
        _folder = Path(__file__).parents[1] / "jaxhiv" / "datasets" / "simulated-cases"
        _table.to_csv(_folder / _name, index=False, lineterminator="\n")
