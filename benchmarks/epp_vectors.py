"""The real Spectrum files, and what the R package eppasm 0.8.6 makes of them."""

import dataclasses
import json
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import SHARED
from jaxhiv.io.epp.observations import frame_of, surveillance_of
from jaxhiv.models.epp import AgeStructured, Country, Surveillance

FOLDER = SHARED / "data" / "epp"
FILES = {
    name: FOLDER / "pjnz" / f"{stem}.PJNZ"
    for name, stem in {
        "botswana_556": "Botswana2017",
        "botswana_563": "Botswana2018",
        "botswana_613": "bwa_aim-adult-art-no-special-elig_v6.13_2022-04-18",
        "france_643": "france_default",
        "maputo_563": "Mozambique_Maputo_Cidade2018",
        "netherlands_556": "Netherlands2017",
        "south_africa_644": "SouthAfrica",
    }.items()
}
IMIS = ("fit_maputo_rhybrid", "imis")
_CLINICS = ("bias", "site_variance", "fertility_scale", "census_variance", "routine_bias")


def load(case: str, name: str) -> Any:
    return json.loads((FOLDER / "vectors" / case / f"{name}.json").read_text(encoding="utf-8"))


def year_first(values: Any) -> np.ndarray:
    return np.moveaxis(np.array(values, float), -1, 0)


def country_of(case: str) -> Country:
    """eppasm's own inputs, which no reader of this package has touched."""
    inputs = load(case, "inputs")
    inputs["calendar"] = inputs["period"] == "calendar"
    inputs["incidence"] = inputs["incidence"] or np.zeros(inputs["n_years"])
    inputs["incidence_15plus"] = bool(inputs["incidence_15plus"])
    for field in dataclasses.fields(Country):
        if "yearly" in field.metadata or field.name == "cohort_size":
            inputs[field.name] = year_first(inputs[field.name])
    return Country(**{field.name: inputs[field.name] for field in dataclasses.fields(Country)})


def fit_case(case: str, curve: str) -> tuple[AgeStructured, Surveillance]:
    """As at eppasm's test points, the curve spans the whole projection."""
    country, data = country_of(case), load(case, "data")
    kinds = {"sites": {}, "census": {"type": "census"}, "surveys": {"type": "survey"}}
    rows = pd.concat(
        frame_of(
            pd.DataFrame(data[name] | kind).rename(columns={"prev": "value"}).to_dict("records")
        )
        for name, kind in kinds.items()
    )
    observed = surveillance_of(rows, country.first_year, as_eppasm=True)
    observed = dataclasses.replace(observed, last_year=int(country.years[-1]))
    return AgeStructured.for_data(country, observed, curve), observed


def at_theta(model: AgeStructured, theta: Any) -> AgeStructured:
    """The model at eppasm's vector of parameters."""
    import jax.numpy as jnp

    clinics = [name for name in _CLINICS if f"clinics.{name}" in model.parameters()]
    curve, rest = theta[: -len(clinics)], theta[-len(clinics) :]
    values = {
        f"clinics.{name}": value if name.endswith("bias") else jnp.exp(value)
        for name, value in zip(clinics, rest, strict=True)
    } | {"curve.seed_logit": curve[-1]}
    if "curve.differences" in model.parameters():
        return model.replace(values | {"curve.differences": curve[:-1]})
    logistic = {
        "levels": jnp.exp(curve[:2]),
        "steepness": jnp.exp(curve[2]),
        "midpoint_year": curve[3],
    }
    own = {f"curve.{name}": value for name, value in (logistic | {"steps": curve[4:-1]}).items()}
    return model.replace(values | own)


def log_terms(model: AgeStructured, data: Surveillance, theta: Any) -> Any:
    """The log-likelihoods of sites, censuses and surveys, and the log prior."""
    import jax.numpy as jnp

    model = at_theta(model, theta)
    terms = model.clinics.log_likelihoods(model.linear_predictor(data), data)
    return jnp.append(terms, model.log_prior())


def expected_terms(point: dict[str, Any]) -> np.ndarray:
    """The same from eppasm, with NaN where it gives no number."""
    parts = point["log_likelihood"]
    terms = [point["site_log_likelihood_exact"], parts["ancrt"], parts["hhs"], point["log_prior"]]
    return np.array(terms, float)
