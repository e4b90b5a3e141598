"""The staged model beside R's msm and Longini and others' figures."""

import numpy as np

import jaxhiv
from benchmarks.harness import Section
from benchmarks.stages import TRANSITIONS, transplants
from jaxhiv.io.durations import read_duration

_MSM_RATES = (0.1279, 0.0425, 0.2251, 0.3426, 0.0403, 0.1306, 0.3065)
_MSM_DEVIANCES = {"": 3968.798, "sex": 3954.777}


def sections() -> list[Section]:
    return [_transplants(), _longini()]


def _transplants() -> Section:
    fits = {
        name: jaxhiv.stages(transplants(), transitions=TRANSITIONS, exact_entry=4, covariates=name)
        for name in _MSM_DEVIANCES
    }
    rows = [
        {
            "Quantity": "-2 log-likelihood" + ", with `sex` on every rate" * bool(name),
            "jaxhiv": f"{-2 * fits[name].log_likelihood:.3f}",
            "msm": f"{deviance:.3f}",
        }
        for name, deviance in _MSM_DEVIANCES.items()
    ]
    for move, rate in zip(TRANSITIONS.split(","), _MSM_RATES, strict=True):
        ours = fits[""].estimates[f"rate_{move.replace('-', '_')}"].value
        rows.append({"Quantity": f"Rate {move}", "jaxhiv": f"{ours:.4f}", "msm": f"{rate:.4f}"})
    method = "The heart-transplant panel of msm 1.7, with exact deaths. Rates are a year."
    return Section("Stages: R's msm", method, rows)


def _longini() -> Section:
    aids, death = (read_duration(name, unit="months") for name in ("longini", "longini-death"))
    figures = {
        "Mean months to AIDS": (aids.mean(), 117.7),
        "Median months to AIDS": (aids.quantile(0.5), 99.4),
        "Share with AIDS by 60 months": (aids.cdf(60.0), 0.26),
        "Mean months to death": (death.mean(), 141.5),
        "Median months to death": (death.quantile(0.5), 124.0),
    }
    return Section(
        "Stages: Longini and others",
        "The built-in durations `longini` and `longini-death`: a delay of one month and the "
        "printed rates. The cohort behind those rates is not printed. The paper's median time to "
        "AIDS is a third of a month above what its rounded rates give.",
        [
            {"Quantity": name, "jaxhiv": f"{np.asarray(ours):.5g}", "Paper": printed}
            for name, (ours, printed) in figures.items()
        ],
    )
