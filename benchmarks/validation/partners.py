"""The partner model beside Longini and others' figures, and on simulated couples."""

from typing import Any

import numpy as np

import jaxhiv
from benchmarks.harness import Section
from benchmarks.simulated_cohorts import couples
from jaxhiv.models import PartnerModel

_STUDIES, _COUPLES = 100, 300
_TRUTH = {"rate_stage_2": 0.0, "rate_stage_3": 0.008, "rate_stage_4": 0.061}
_OUTSIDE = 0.002


def sections() -> list[Section]:
    return [_paper(), _coverage(), _large_study()]


def _paper() -> Section:
    found = PartnerModel(np.array([list(_TRUTH.values())])).derived(None)
    contact, year = (np.asarray(found[name])[0] for name in ("per_contact", "per_year"))
    figures = {
        "Per contact, stage 3": (contact[1], 0.0007),
        "Per contact, stage 4": (contact[2], 0.0057),
        "Their ratio": (contact[2] / contact[1], 8.1),
        "Per year, stage 3": (year[1], 0.093),
        "Per year, stage 4": (year[2], 0.518),
    }
    return Section(
        "Partners: Longini and others",
        "The couples are not printed, so only the step from the printed rates, 0.008 and 0.061 a "
        "month at 11 contacts, can be checked. The paper's 0.0057 does not follow from 0.061, and "
        "its ratio divides by the rounded 0.0007.",
        [
            {"Probability": name, "jaxhiv": f"{ours:.3g}", "Paper": printed}
            for name, (ours, printed) in figures.items()
        ],
    )


def _coverage() -> Section:
    fits = [
        jaxhiv.partners(couples([0, *_TRUTH.values()], _COUPLES, seed=seed)).estimates
        for seed in range(_STUDIES)
    ]
    rows = []
    for name, truth in _TRUTH.items():
        value, _, lower, upper = np.transpose([fit[name] for fit in fits])
        rows.append(
            {
                "Rate": f"`{name}`",
                "Truth": truth,
                "Mean estimate": f"{value.mean():.4f}",
                "SD": f"{value.std(ddof=1):.4f}",
                "Estimated at 0": f"{np.mean(value == 0):.0%}",
                "Coverage": f"{np.mean((lower <= truth) & (truth <= upper)):.0%}",
            }
        )
    return Section(
        "Partners: recovery and coverage",
        f"{_STUDIES} simulated studies of {_COUPLES} couples with the paper's rates and tests, "
        "fitted with the defaults and 95% profile intervals. Each index case has an incubation "
        "time of their own, drawn from Longini's stages. Coverage has a standard error of about "
        "2 points. The stage 2 rate can err only upwards, which pulls that of stage 3 down.",
        rows,
    )


def _large_study() -> Section:
    truth = {"rate_stage_2": 0.002, "rate_stage_3": 0.02, "rate_stage_4": 0.061}
    exposed = np.arange(200_000) % 2
    study = couples([0, *truth.values()], len(exposed), seed=0, outside_rate=_OUTSIDE * exposed)
    rows: dict[str, dict[str, Any]] = {
        name: {"Rate": f"`{name}`", "Truth": value}
        for name, value in (truth | {"outside_rate": _OUTSIDE}).items()
    }
    for averaging in ("rate", "probability"):
        found = jaxhiv.partners(
            study.assign(outside_risk=exposed),
            outside_rate="free",
            averaging=averaging,
            uncertainty="wald",
        ).estimates
        for name, row in rows.items():
            value, error = found[name][:2]
            cell = f"{value:.5f} (SE {error:.5f})" if value else "0, on its bound"
            row[f"Averaging the {averaging}"] = cell
    return Section(
        "Partners: the two ways of averaging",
        f"One simulated study of {len(exposed):,} couples, half of whom are also exposed from "
        "outside. The paper averages the rate over the incubation, which is an approximation; "
        "averaging the probability of escape is exact.",
        list(rows.values()),
    )
