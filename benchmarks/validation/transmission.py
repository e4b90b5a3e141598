"""The US model's posterior on several seeds, and its close fit beside Cooley and others'."""

import itertools

import pandas as pd

import jaxhiv
from benchmarks.harness import Section
from jaxhiv.report.wording import rounded

_SEEDS = 5
_PAPER = {1: 1.34, 2: 1.21}


def sections() -> list[Section]:
    return [_posterior(), _paper()]


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(map(rounded, (values.min(), values.max()))))


def _posterior() -> Section:
    rows = []
    for fit_incubation, scenario in itertools.product((False, True), _PAPER):
        path, runs = jaxhiv.example("us-aids") / f"scenario-{scenario}.toml", []
        for seed in range(_SEEDS):
            result = jaxhiv.calibrate(path, fit_incubation=fit_incubation, seed=seed)
            totals = result.tables["totals"].set_index("year")
            runs.append(
                result.tables["sampler"].iloc[0].to_dict()
                | result.estimates["ever_infected_1990"]._asdict()
                | {"converged": result.converged, "peak": totals.infections.max()}
                | {"percent_diff": result.estimates["percent_diff"].value}
            )
        table = pd.DataFrame(runs)
        rows.append(
            {
                "Scenario": scenario,
                "Incubation": "sampled" if fit_incubation else "fixed",
                "Converged": f"{table.converged.sum()} of {_SEEDS}",
                "Worst R-hat": f"{table.r_hat.max():.4f}",
                "Fewest effective draws": f"{table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}",
                "Most divergent": int(table.divergences.max()),
                "Ever infected by 1990": _span(table.value),
                "Lower limit": _span(table.lower),
                "Upper limit": _span(table.upper),
                "Peak of yearly infections": _span(table.peak),
                "% Diff": _span(table.percent_diff),
            }
        )
    return Section(
        "Transmission model: the default posterior",
        f"`jaxhiv calibrate` on each scenario with {_SEEDS} seeds; a range spans the seeds. CDC "
        "puts the peak at 130,400 infections a year, in the mid-1980s. The model's is higher and "
        "earlier: its counts include an allowance for under-reporting, and under a fixed "
        "incubation their flattening in 1987-1988 can only come from a fall in infections years "
        "before.",
        rows,
    )


def _paper() -> Section:
    rows = []
    for fit_incubation in (False, True):
        for scenario, printed in _PAPER.items():
            path = jaxhiv.example("us-aids") / f"as-published-{scenario}.toml"
            estimates = jaxhiv.calibrate(
                path, fit_incubation=fit_incubation, draws=10_000
            ).estimates
            ever = estimates["ever_infected_1990"]
            rows.append(
                {
                    "Scenario": scenario,
                    "Incubation": "fitted" if fit_incubation else "fixed",
                    "% Diff": f"{estimates['percent_diff'].value:.2f}",
                    "Paper's % Diff": printed,
                    "Ever infected by 1990": rounded(ever.value),
                    "95% interval": f"{rounded(ever.lower)} to {rounded(ever.upper)}",
                }
            )
    return Section(
        "Transmission model: Cooley and others",
        "`as-published-1.toml` and `as-published-2.toml`, with bootstrap intervals. "
        "The paper has 716,000 to 806,000 ever infected by 1990, without an interval. It does not "
        "tabulate its incubation curve. No contact rates reproduce the flat counts of 1987-1988 "
        "under the approximation that stands in for it, so the paper's misfit is reached only when "
        "the hazards may move too. jaxhiv also corrects four cells of the infectivity matrix, and "
        "keeps people who died of other causes from progressing to AIDS.",
        rows,
    )
