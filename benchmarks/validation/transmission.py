"""The transmission model beside Cooley and others' figures, and the coverage of its intervals."""

import dataclasses

import jax
import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import Section
from jaxhiv.io.toml import load_toml
from jaxhiv.report.wording import rounded

_EPIDEMICS = 60
_PAPER = {1: 1.34, 2: 1.21}
_CHECKED = [
    ("infections", 1982),
    ("infections", 1985),
    ("infections", 1988),
    ("ever_infected", 1985),
    ("ever_infected", 1990),
    ("aids_cases", 1990),
    ("aids_cases", 1993),
]


def sections() -> list[Section]:
    return [_paper(), _coverage()]


def _paper() -> Section:
    rows = []
    for fit_incubation in (False, True):
        for scenario, printed in _PAPER.items():
            path = jaxhiv.example("us-aids") / f"scenario-{scenario}.toml"
            found = jaxhiv.calibrate(path, fit_incubation=fit_incubation, draws=10_000).estimates
            ever = found["ever_infected_1990"]
            rows.append(
                {
                    "Scenario": scenario,
                    "Incubation": "fitted" if fit_incubation else "fixed",
                    "% Diff": f"{found['percent_diff'].value:.2f}",
                    "Paper's % Diff": printed,
                    "Ever infected by 1990": rounded(ever.value),
                    "95% interval": f"{rounded(ever.lower)} to {rounded(ever.upper)}",
                }
            )
    return Section(
        "Transmission model: Cooley and others",
        "The paper has 716,000 to 806,000 ever infected by 1990, without an interval. It does not "
        "tabulate its incubation curve. No contact rates reproduce the flat counts of 1987-1988 "
        "under the approximation that stands in for it, so the paper's misfit is reached only when "
        "the hazards may move too. jaxhiv also corrects four cells of the infectivity matrix, and "
        "keeps people who died of other causes from progressing to AIDS.",
        rows,
    )


def _coverage() -> Section:
    content = load_toml(jaxhiv.example("us-aids") / "scenario-1.toml")
    cases = jaxhiv.example("us-aids") / content.pop("cases")
    smooth = content | {"calibration": {"rate_change_sd": 0.1}}
    base = jaxhiv.calibrate(smooth, cases=cases, uncertainty="none").fit.model
    random, inside = np.random.default_rng(0), []
    for seed in range(_EPIDEMICS):
        # Early changes would be amplified into epidemics of an altogether other size.
        spread = np.where(np.arange(len(base.contact_rates)) < 8, 0.03, 0.5)[:, None]
        drift = np.cumsum(spread * random.normal(size=base.contact_rates.shape), axis=0)
        truth = dataclasses.replace(base, contact_rates=base.contact_rates * np.exp(drift))
        true = jax.device_get(truth.derived())
        counts = pd.DataFrame(random.poisson(true["projection.aids_cases"][7:15]))
        counts = counts.set_axis(base.groups, axis=1).assign(year=range(1981, 1989))
        table = counts.melt("year", var_name="group", value_name="cases")
        result = jaxhiv.calibrate(content, cases=table, seed=seed)
        if result.converged:
            totals = result.tables["totals"].set_index("year")
            inside.append(
                [
                    totals[f"{name}_lower"][year]
                    <= true[f"totals.{name}"][year - base.first_year]
                    <= totals[f"{name}_upper"][year]
                    for name, year in _CHECKED
                ]
            )
    return Section(
        "Transmission model: coverage of 95% intervals",
        f"{_EPIDEMICS} simulated epidemics like the US one, of which {len(inside)} converged. Each "
        "has its own random walk of log contact rates (SD 0.5 a year from 1982) and Poisson counts "
        "for 1981-1988, and is calibrated with the shipped settings and the true incubation.",
        [
            {"Total": name, "Year": year, "Covered": f"{share:.0%}"}
            for (name, year), share in zip(_CHECKED, np.mean(inside, axis=0), strict=True)
        ],
    )
