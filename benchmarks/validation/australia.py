"""The example care-cascade, with one risk group, fitted to Australia's published counts."""

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

import jaxhiv

FIRST_YEAR, LAST_YEAR = 1996, 2022
_STAGES = ("cd4_500", "cd4_350", "cd4_200", "cd4_0")

# Starting values, and values that the data cannot tell. All are illustrative.
_PARAMETERS = {
    "population": {"by": "group", "value": 400_000},
    "turnover": 0.01,
    "first_prevalence": {"by": "group", "value": 0.028, "range": "share"},
    "first_diagnosed": {"value": 0.75, "range": "share"},
    "transmission": 1.0,
    "trend": {"value": 0.08, "smooth": 3, "change_sd": 0.1},
    "mixing": {"by": ["group", "group"], "value": 1},
    "prep_uptake": 0.05,
    "testing": {"value": 0.25, "smooth": 4.5, "change_sd": 0.1},
    "testing_growth": 1.0,
    "symptom_rate": 0.5,
    "symptom_weights": {"by": "stage", "value": [0, 0, 0, 1]},
    "symptoms": "symptom_rate * symptom_weights",
    "mortality_scale": 0.5,
    "mortality_weights": {"by": "stage", "value": [0.004, 0.01, 0.03, 0.24]},
    "hiv_mortality": "mortality_scale * mortality_weights",
    "art_uptake": {"value": 0.7, "smooth": 6.75, "change_sd": 0.2},
    "eligible": {"by": "stage", "table": {1996: [0.3, 0.5, 1, 2], 2015: 1}, "interpolate": "start"},
    "failure": {"value": 0.5, "smooth": 6.75, "change_sd": 0.3},
    "drop_out": 0.05,
    "abroad": {"value": 100, "smooth": 6.75, "change_sd": 0.2},
}
_PRIORS = {
    "first_prevalence": {"distribution": "lognormal", "sigma": 0.3},
    "first_diagnosed": {"distribution": "beta", "a": 6, "b": 2},
    "mortality_scale": {"distribution": "lognormal", "sigma": 0.7},
    "symptom_rate": {"distribution": "lognormal", "sigma": 1},
}
# People first diagnosed abroad join those diagnosed without being an infection or a diagnosis here.
_ARRIVALS = {
    "name": "arrivals",
    "to": "unsuppressed",
    "number": "abroad",
    "into": {"group": "all", "stage": "first_stage"},
}


def model(data: Path) -> dict[str, Any]:
    """The example's compartments and flows, with Australia's parameters and observations."""
    example = tomllib.loads((jaxhiv.example("care-cascade") / "model.toml").read_text("utf-8"))
    kept = ("steps_per_year", "shown", "compartments", "initial", "forces", "outputs")
    return {key: example[key] for key in kept} | {
        "title": "The care cascade in Australia",
        "first_year": FIRST_YEAR,
        "last_year": LAST_YEAR,
        "strata": example["strata"] | {"group": ["all"]},
        "parameters": example["parameters"] | _PARAMETERS,
        "flows": [*example["flows"], _ARRIVALS],
        "priors": _PRIORS,
        "observations": _observations(data),
    }


def _observations(data: Path) -> dict[str, dict[str, Any]]:
    cases, cascade = (
        pd.read_csv(data / f"australia-{name}.csv", index_col="year").loc[FIRST_YEAR:]
        for name in ("diagnoses", "cascade")
    )

    def series(values: pd.Series, **keys: Any) -> dict[str, Any]:
        known = values.dropna()
        given = {
            k: list(v[known.index]) if isinstance(v, pd.Series) else v for k, v in keys.items()
        }
        return {"years": list(known.index), "values": list(known)} | given

    # Those with AIDS at diagnosis join the last stage, scaled to the share with a CD4 count.
    staged = cases[["cd4_1", "cd4_2", "cd4_3", "cd4_4"]].astype(float)
    counted = staged.sum(axis=1) / (cases["diagnoses"] - cases["hiv_aids"])
    staged["cd4_4"] += cases["hiv_aids"] * counted
    observations = {"diagnoses": series(cases["diagnoses"], errors="negative-binomial")}
    # A multinomial is a chain of binomials: each stage's share of itself and the later ones.
    for place, stage in enumerate(_STAGES[:-1]):
        rest = staged.iloc[:, place:].sum(axis=1)
        observations[stage] = series(
            staged.iloc[:, place] / rest,
            kind="proportions",
            output=f"diagnoses[{stage}] / diagnoses[{', '.join(_STAGES[place:])}]",
            sizes=rest,
            errors="beta-binomial",
        )
    # The published cascade states no errors in this file. These are assumed.
    share = cascade["suppressed"] / cascade["on_art"]
    aware, on_art, estimates = cascade["diagnosed_living"], cascade["on_art"], {"kind": "estimates"}
    return observations | {
        # Deaths were still falling steeply until 1998, which a constant mortality cannot follow.
        "deaths": series(cases["deaths"].loc[1998:], errors="negative-binomial"),
        "aware": series(aware, se=0.03 * aware, scale="log", **estimates),
        "on_art": series(on_art, se=0.05 * on_art, scale="log", **estimates),
        "share_suppressed": series(share, se=0.2 * share * (1 - share), scale="logit", **estimates),
    }
