"""The CD4-stage model beside the ECDC tool's results, and beside a simulated truth."""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxhiv
from benchmarks import cd4_simulation as simulation
from benchmarks.cd4_files import unpack
from benchmarks.harness import SHARED, Section

ECDC = SHARED / "data" / "ecdc"
_ECDC_DEVIANCES = {"nl-2018.zip": 256.51, "nl-2016.zip": 4148.1}
_COLUMNS = {
    "N_Inf_M": "Infections",
    "N_Und": "Undiagnosed",
    "N_Alive": "Living with HIV",
    "t_diag": "Mean years to diagnosis",
    "t_diag_p50": "Median years to diagnosis",
}
_QUANTITIES = ("infections", "undiagnosed")
_EPIDEMICS = simulation.EPIDEMICS | {"outbreak": simulation.OUTBREAK}
_MANY, _SOME, _FEW, _REPLICATES = 50, 30, 15, 200
_SPANS = ((1980, 1989), (1990, 2020), (2021, 2023))


def _parity(dutch: jaxhiv.Result) -> list[Section]:
    older = jaxhiv.cd4(ECDC / "nl-2016.zip", errors="poisson", uncertainty="none")
    deviances = [
        {"Data": name, "ECDC tool": f"{theirs:,}", "jaxhiv": f"{ours.details['deviance']:,.2f}"}
        for (name, theirs), ours in zip(_ECDC_DEVIANCES.items(), (dutch, older), strict=True)
    ]
    stored = pd.read_csv(ECDC / "nl-2018-results.csv", index_col="year").loc[1986:]
    found = dutch.tables["ecdc"].set_index("year").loc[1986:]
    rows = [
        {
            "Quantity": label,
            "ECDC tool, 2010": f"{stored[column][2010]:,.5g}",
            "jaxhiv, 2010": f"{found[column][2010]:,.5g}",
            "Largest gap, 1986-2018": f"{(found[column] / stored[column] - 1).abs().max():.2%}",
        }
        for column, label in _COLUMNS.items()
    ]
    return [
        Section(
            "CD4-stage model: Poisson deviance",
            "Dutch diagnoses with the ECDC tool's own settings files; lower is better. On the 2016 "
            "data that tool stops at a poor optimum, because it caps its first spline weights.",
            deviances,
        ),
        Section("CD4-stage model: estimates", "Against the stored results for nl-2018.zip.", rows),
    ]


def _late_start(dutch: jaxhiv.Result) -> Section:
    results = {"All years": dutch}
    with tempfile.TemporaryDirectory() as scratch:
        for year in (1996, 2002, 2008):
            folder = unpack(ECDC / "nl-2018.zip", Path(scratch, str(year)), from_year=year)
            results[f"From {year}"] = jaxhiv.cd4(folder)

    def cell(result: jaxhiv.Result, name: str) -> str:
        row = result.tables["years"].set_index("year").loc[2015]
        return f"{row[name]:,.0f} ({row[f'{name}_lower']:,.0f} to {row[f'{name}_upper']:,.0f})"

    return Section(
        "CD4-stage model: surveillance that starts late",
        "nl-2018.zip with its early years cut away and `FullData` false: estimates for 2015 with "
        "95% Wald intervals. The number living comes out too high, as early deaths are missing.",
        [
            {"Data": label} | {n.capitalize(): cell(result, n) for n in (*_QUANTITIES, "living")}
            for label, result in results.items()
        ],
    )


def _recovery(
    group: str, method: str, count: int, from_year: int = simulation.FIRST, **options: Any
) -> list[dict[str, str]]:
    path = Path(jaxhiv.__file__).parent / "datasets" / "simulated-cd4" / "model.toml"
    settings = {k: v for k, v in tomllib.loads(path.read_text()).items() if k != "data"}
    epidemic, rng = _EPIDEMICS[group], np.random.default_rng(1)
    if from_year > simulation.FIRST:
        settings["full_data"], group = False, f"{group}, seen from {from_year}"
    results = [
        jaxhiv.cd4(
            simulation.yearly_counts(simulation.people(epidemic, rng))[
                from_year <= simulation.YEARS
            ],
            settings=settings,
            uncertainty=method.lower(),
            draws=_REPLICATES,
            seed=seed,
            **options,
        )
        for seed in range(count)
    ]
    method = " ".join([*options.values(), method])
    found = pd.concat(result.tables["years"] for result in results)
    truth = simulation.truth(epidemic).loc[found.index]
    rows = []
    for name in _QUANTITIES:
        true = truth[name].to_numpy()
        covered = (found[f"{name}_lower"] <= true) & (true <= found[f"{name}_upper"])
        row = {"Group": group, "Intervals": f"{method}, {count} epidemics", "Quantity": name}
        for first, last in _SPANS:
            inside = found["year"].between(max(first, from_year), last).to_numpy()
            row[f"{first}-{last}"] = ""
            if inside.any():
                error = np.abs(found[name] - true)[inside].sum() / true[inside].sum()
                row[f"{first}-{last}"] = f"{error:.1%}; {covered[inside].mean():.0%}"
        rows.append(row)
    return rows


def _simulated() -> Section:
    runs = [(name, *run) for name in _EPIDEMICS for run in (("Wald", _MANY), ("bootstrap", _SOME))]
    rows = [row for run in runs for row in _recovery(*run)]
    rows += _recovery("heterosexual", "profile", _FEW)
    rows += _recovery("MSM", "bootstrap", _FEW, from_year=2005, errors="two-step")
    return Section(
        "CD4-stage model: recovery and coverage",
        "The two groups of the example `simulated-cd4`, and a small epidemic with an outbreak in "
        "2012, simulated afresh person by person and fitted with the example's settings, knots by "
        "AIC. True incidence is not a spline. Each cell gives the relative absolute error, then "
        "the share of 95% intervals that hold the truth. Years of one epidemic err together, so a "
        f"share is uncertain by several points. A bootstrap has {_REPLICATES} replicates.",
        rows,
    )


def sections() -> list[Section]:
    if not ECDC.is_dir():
        return [_simulated()]
    dutch = jaxhiv.cd4(ECDC / "nl-2018.zip", ecdc_columns=True)
    return [*_parity(dutch), _late_start(dutch), _simulated()]
