"""Incubation fits beside the papers of Lui and of Longini, and the coverage of their intervals."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxhiv
from benchmarks.harness import SHARED, Section
from jaxhiv.inference.options import Uncertainty
from jaxhiv.inference.uncertainty import intervals
from jaxhiv.report.wording import rounded

_STUDIES, _PEOPLE = 200, 45
_LUI = {"weibull": (52, 54), "loglogistic": (77, 77), "gompertz": (46, 45)}
_LONGINI = {0: (-74.73, -63.16), 0.8: (-57.90, -57.54), 1: (-56.33, -55.99)}


def sections() -> list[Section]:
    return [_lui(), _longini(), _coverage()]


def _row(figure: str, printed: object, ours: object) -> dict[str, object]:
    return {"Figure": figure, "Paper": printed, "jaxhiv": ours}


def _lui() -> Section:
    path, rows = jaxhiv.example("transfusion") / "cases.csv", []
    for family, printed in _LUI.items():
        method = "profile" if family == "weibull" else "none"
        result = jaxhiv.incubation(path, family=family, level=0.9, uncertainty=method)
        found = result.estimates
        rows.append(_row(f"{family}: log-likelihood", "", f"{result.log_likelihood:.3f}"))
        for name, months in zip(("median", "mean"), printed, strict=True):
            rows.append(_row(f"{family}: {name}, months", months, f"{12 * found[name].value:.1f}"))
        if family == "weibull":
            limits = " to ".join(map(rounded, found["mean"][2:]))
            rows.append(_row("weibull: 90% limits of the mean, years", "2.6 to 14.2", limits))
            rows.append(_row("Plain average, months", 30.7, f"{12 * found['naive_mean'][0]:.1f}"))
    adults = pd.read_csv(SHARED / "data" / "transfusion-aids.csv").query("adult == 1")
    later = jaxhiv.incubation({"time": adults["induct"], "truncated_above": 8 - adults["infect"]})
    outcome = "a maximum" if later.converged else "no finite maximum"
    rows.append(_row("weibull on 258 later cases", "", f"{outcome}, at {later.log_likelihood:.3f}"))
    method = (
        "The paper used exact months, and prints only the yearly counts of the example "
        "`transfusion`, so the fits differ a little. On those counts the profile likelihood sets "
        "no upper limit on the mean. The paper's log-logistic mean is a rough approximation, equal "
        "to its median. The later cases are the adults of `aids` in R's KMsurv."
    )
    return Section("Incubation: Lui and others", method, rows)


def _longini() -> Section:
    path, rows = jaxhiv.example("seroconversion") / "seroconversion.csv", []
    people = pd.read_csv(path).fillna({"upper": np.inf})
    for shift, printed in _LONGINI.items():
        for family, height in zip(("exponential", "weibull"), printed, strict=True):
            result = jaxhiv.incubation(path, family=family, shift=shift, uncertainty="wald")
            values = {name: found.value for name, found in result.estimates.items()}
            scale = values.get("scale") or 1 / values["rate"]
            weibull = stats.weibull_min(values.get("shape", 1), shift, scale)
            direct = np.log(weibull.sf(people["lower"]) - weibull.sf(people["upper"])).sum()
            figure = f"{family}, shift {shift:g}: log-likelihood"
            row = _row(figure, f"{height:.2f}", f"{result.log_likelihood:.3f}")
            rows.append(row | {"SciPy, at the same parameters": f"{direct:.3f}"})
    for family, name, text in [
        ("exponential", "rate", "0.625 (0.081)"),
        ("weibull", "shape", "0.876 (0.152)"),
    ]:
        result = jaxhiv.incubation(path, family=family, shift=1, uncertainty="wald")
        value, se = result.estimates[name][:2]
        rows.append(_row(f"{family}, shift 1: {name} (SE)", text, f"{value:.3f} ({se:.3f})"))
    result = jaxhiv.incubation(path, family="exponential", shift="profile", uncertainty="wald")
    rows.append(_row("exponential: best shift", 0.99, f"{result.estimates['shift'].value:.2f}"))
    result = jaxhiv.incubation(path, family="turnbull")
    rows.append(_row("Turnbull: log-likelihood", "", f"{result.log_likelihood:.3f}"))
    method = (
        "The example `seroconversion`, in months. The printed log-likelihoods and rate do not "
        "follow from the likelihood that the paper states. Counting each last negative test twice "
        "comes close to them, and is the likely cause. jaxhiv follows the stated likelihood. The "
        "best shift is close to the printed one."
    )
    return Section("Incubation: Longini and others", method, rows)


def _coverage() -> Section:
    weibull, rng = stats.weibull_min(1.9, scale=2.3), np.random.default_rng(0)
    truth = {"shape": 1.9, "mean": weibull.mean(), "quantile_0.95": weibull.ppf(0.95)}
    model = jaxhiv.models.Incubation(jaxhiv.durations.Weibull(1, 1), quantiles=(0.95,))
    covered: dict[str, list[list[bool]]] = {"wald": [], "profile": [], "bootstrap": []}
    for study in range(_STUDIES):
        onset = weibull.rvs(_PEOPLE, random_state=rng)[:, None]
        visits = rng.uniform(0.5, 2.5, (_PEOPLE, 3)).cumsum(axis=1)
        lower = np.where(visits < onset, visits, 0).max(axis=1)
        upper = np.where(visits >= onset, visits, np.inf).min(axis=1)
        fitted = jaxhiv.fit(model, jaxhiv.models.observations(lower, upper))
        for name, hits in covered.items():
            found = intervals(fitted, Uncertainty(name, draws=400, seed=study), profiled=truth)
            hits.append([found[n].lower <= value <= found[n].upper for n, value in truth.items()])
    rows = [
        {"Method": name} | {n: f"{s:.1%}" for n, s in zip(truth, np.mean(hits, 0), strict=True)}
        for name, hits in covered.items()
    ]
    method = (
        f"{_STUDIES} simulated studies of {_PEOPLE} people with Weibull times and three visits "
        "each. The share of 95% intervals that hold the truth has a standard error of "
        f"{np.sqrt(0.95 * 0.05 / _STUDIES):.1%}. The bootstrap has 400 replicates."
    )
    return Section("Incubation: coverage of intervals", method, rows)
