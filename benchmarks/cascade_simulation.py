"""The simulated country of the example care-cascade: `python -m benchmarks.cascade_simulation`."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxhiv

TRUTH = {
    "first_prevalence": [0.0017, 0.07, 0.1],
    "first_diagnosed": 0.35,
    "transmission": [0.055, 0.15, 0.1],
    "trend": [1.0, 1.1, 1.15, 1.05, 1.0],
    "testing": [0.07, 0.25, 0.12],
    "testing_growth": 2.4,
    "art_uptake": 0.8,
    "failure": 0.12,
    "drop_out": 0.1,
}
_YEARS, _SURVEYS = np.arange(2005, 2025), np.array([2006, 2011, 2016, 2021])
_SURVEYED = {"general": 20_000, "msm": 1_500, "pwid": 1_000}


def tables(derived: Mapping[str, Any], rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Surveillance data, by the name of their file, from a model's derived quantities."""
    true = {
        name: np.asarray(values)[: len(_YEARS)] for name, values in derived.items() if "." in name
    }
    diagnoses = rng.poisson(true["by_group.diagnoses"])
    staged = np.rint(0.7 * diagnoses.sum(axis=1)).astype(int)
    late = true["by_stage.diagnoses"][:, 2:].sum(axis=1) / true["totals.diagnoses"]
    on_art = np.rint(true["totals.on_art"] * rng.lognormal(0, 0.03, len(_YEARS))).astype(int)
    # A design effect of 2: people are sampled in pairs that share their status.
    sizes = np.array(list(_SURVEYED.values()))
    positive = 2 * rng.binomial(sizes // 2, true["by_group.prevalence"][_SURVEYS - _YEARS[0]])

    def by_group(years: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        rows = {"year": years.repeat(3), "group": list(_SURVEYED) * len(years)}
        return pd.DataFrame(rows | {name: cells.ravel() for name, cells in columns.items()})

    def by_year(**columns: Any) -> pd.DataFrame:
        return pd.DataFrame({"year": _YEARS} | columns)

    suppressed = rng.binomial(1_000, true["totals.share_suppressed"])
    return {
        "diagnoses": by_group(_YEARS, diagnoses=diagnoses),
        "deaths": by_year(deaths=rng.poisson(true["totals.deaths"])),
        "late-diagnoses": by_year(size=staged, positive=rng.binomial(staged, late)),
        "on-art": by_year(estimate=on_art, se=np.round(0.03 * on_art, 1))[2:],
        "viral-loads": by_year(size=1_000, positive=suppressed)[7:],
        "surveys": by_group(_SURVEYS, size=np.tile(sizes, len(_SURVEYS)), positive=positive),
    }


def true_model() -> Any:
    """The example at its true values, in other steps than those that are fitted."""
    content = tomllib.loads((jaxhiv.example("care-cascade") / "model.toml").read_text("utf-8"))
    steps = {"scheme": "three-moves", "steps_per_year": 6}
    return jaxhiv.load_model(content | steps).replace(TRUTH)


def write(folder: Path) -> None:
    """Write the example's data and their truth."""
    model = true_model()
    truth = jaxhiv.simulate(model).tables["totals"]
    kept = ["year", *model.structure.shown, "living"]
    truth[kept].to_csv(folder / "truth.csv", index=False, float_format="%.6g")
    for name, table in tables(model.derived(), np.random.default_rng(1)).items():
        table.to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    jaxhiv.configure()
    write(jaxhiv.example("care-cascade"))
