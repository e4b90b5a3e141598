"""Imputation, reporting delay and migration on simulated case files, and beside R's mice."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxhiv
from benchmarks import case_simulation as simulation
from benchmarks import migrant_simulation
from benchmarks.cd4_simulation import EPIDEMICS
from benchmarks.harness import SKIPPED, Section, run_r
from jaxhiv.models.cd4.adjustments.migration import infected_before_arrival

_FILES, _FILES_FOR_MICE, _FILES_WITH_DELAY, _FILES_WITH_MIGRANTS = 20, 4, 12, 3
_ONE_EPIDEMIC = {simulation.MIXED: EPIDEMICS["MSM"]}
_SCALE = 0.4
_SETTINGS = jaxhiv.example("simulated-cd4") / "model.toml"


def _beside_truth(source: Any, truth: pd.DataFrame, seed: int, **options: Any) -> pd.DataFrame:
    result = jaxhiv.cd4(source, settings=_SETTINGS, seed=seed, **options)
    years = result.tables.get("totals", result.tables["years"])
    true = truth.drop(columns="group").groupby("year").sum().add_suffix("_true")
    return years.join(true, on="year").query("year >= 1990").assign(file=seed)


def _error(years: pd.DataFrame, name: str) -> float:
    return years[name].sum() / years[f"{name}_true"].sum() - 1


def _cell(years: pd.DataFrame, name: str) -> str:
    held = years[f"{name}_true"].between(years[f"{name}_lower"], years[f"{name}_upper"])
    return f"{_error(years, name):+.1%}; {held.mean():.0%}"


def _by_mice(cases: pd.DataFrame) -> pd.DataFrame | None:
    with tempfile.TemporaryDirectory() as scratch:
        paths = Path(scratch, "cases.csv"), Path(scratch, "stacked.csv")
        cases.to_csv(paths[0], index=False)
        ran = run_r(Path(__file__).parents[1] / "mice.R", *paths, packages=["mice"])
        return None if ran is None else pd.read_csv(paths[1], dtype=str)


def _imputation() -> Section:
    runs: dict[str, list[pd.DataFrame]] = {}
    for seed in range(_FILES):
        rng = np.random.default_rng(seed)
        people = simulation.infected(rng, _ONE_EPIDEMIC, _SCALE)
        truth = simulation.true_years(people, _ONE_EPIDEMIC, _SCALE)
        whole, gappy = (simulation.case_file(people, rng, delayed=False, gaps=g) for g in (0, 1))
        sources = {
            "Nothing missing": (whole, 0),
            "No imputation": (gappy, 0),
            "jaxhiv": (gappy, 10),
        }
        if seed < _FILES_FOR_MICE and (stacked := _by_mice(gappy)) is not None:
            sources["R's mice, 5 copies"] = (stacked, 0)
        for name, (source, copies) in sources.items():
            runs.setdefault(name, []).append(_beside_truth(source, truth, seed, imputations=copies))

    def row(name: str, files: int) -> dict[str, str]:
        own, complete, ignored = (
            pd.concat(runs[key][:files]) for key in (name, "Nothing missing", "No imputation")
        )
        gaps = [
            _error(each, "undiagnosed") - _error(complete, "undiagnosed") for each in (own, ignored)
        ]
        return {
            "Method": name,
            "Files": str(files),
            "Undiagnosed": _cell(own, "undiagnosed"),
            "Infections": _cell(own, "infections"),
            "Bias removed": f"{1 - abs(gaps[0] / gaps[1]):.0%}" * (name != "Nothing missing"),
        }

    rows = [row(name, len(own)) for name, own in runs.items()]
    rows.append(row("jaxhiv", _FILES_FOR_MICE) if len(rows) > 3 else {"Method": f"mice: {SKIPPED}"})
    return Section(
        "Case files: imputation",
        "Simulated files of about 7,000 cases. Half the CD4 counts are missing, mostly for "
        "heterosexuals and those over 35, who are diagnosed later; so are a fifth of the routes. "
        "Each cell has the bias over 1990-2023, then the share of 95% intervals that hold the "
        "truth. The bias removed is that of the undiagnosed, against the same files with nothing "
        "missing. mice runs with hivPlatform's settings, and jaxhiv fits its stacked copies.",
        rows,
    )


def _delays() -> Section:
    options = {"Every step": {}, "`--no-delays`": {"delays": False, "imputations": 2}}
    runs: dict[str, list[pd.DataFrame]] = {name: [] for name in options}
    for seed in range(_FILES_WITH_DELAY):
        rng = np.random.default_rng(100 + seed)
        people = simulation.infected(rng, scale=_SCALE)
        cases, truth = (
            simulation.case_file(people, rng),
            simulation.true_years(people, scale=_SCALE),
        )
        for name, own in options.items():
            runs[name].append(_beside_truth(cases, truth, seed, by="transmission", **own))
    rows = [
        {"Run": label, "Quantity": name}
        | {
            f"{first}-{last}": _cell(pd.concat(own).query(f"{first} <= year <= {last}"), name)
            for first, last in ((1990, 2020), (2021, 2023))
        }
        for label, own in runs.items()
        for name in ("infections", "undiagnosed")
    ]
    return Section(
        "Case files: delays and imputation together",
        f"{_FILES_WITH_DELAY} simulated files of about 12,000 cases with the same gaps, and mean "
        "delays of 0.3 and 0.6 years by route. The routes are fitted apart; bias and coverage are "
        "of their sum. The run without delays has 2 imputations.",
        rows,
    )


def _migration() -> list[Section]:
    migrants, before = migrant_simulation.simulate(np.random.default_rng(0), 20_000)
    chances = infected_before_arrival(migrants)
    gap = max(abs(chances[n] - migrant_simulation.by_quadrature(migrants, n)) for n in range(200))
    fifths = [
        {"Fifth": str(n + 1), "Mean probability": f"{chances[part].mean():.3f}"}
        | {"Truly infected before arrival": f"{before[part].mean():.3f}"}
        for n, part in enumerate(np.array_split(np.argsort(chances), 5))
    ]
    runs: dict[bool, list[pd.DataFrame]] = {False: [], True: []}
    for seed in range(_FILES_WITH_MIGRANTS):
        rng = np.random.default_rng(200 + seed)
        people = simulation.infected(rng, scale=_SCALE, imported=0.3)
        cases, truth = (
            simulation.case_file(people, rng),
            simulation.true_years(people, scale=_SCALE),
        )
        for migration, own in runs.items():
            own.append(_beside_truth(cases, truth, seed, by="transmission", migration=migration))
    labels = {"infections": "Local infections", "imported_infections": "Imported infections"}
    rows = [
        {"Run": "`--migration`" if migration else "Without it"}
        | {
            label: _cell(pd.concat(own), name)
            for name, label in (labels | {"undiagnosed": "Undiagnosed"}).items()
            if name in own[0]
        }
        for migration, own in reversed(runs.items())
    ]
    return [
        Section(
            "Case files: infection before arrival, where the marker model holds",
            "20,000 migrants simulated from that model, in fifths by their probability. For 200 of "
            f"them, the largest gap from a midpoint rule on 20,000 points is {gap:.5f}.",
            fifths,
        ),
        Section(
            "Case files: migration, where it does not",
            f"{_FILES_WITH_MIGRANTS} files simulated from the CD4-stage model, whose CD4 counts "
            "and testing differ from the marker model's. Bias and coverage, 1990-2023.",
            rows,
        ),
    ]


def sections() -> list[Section]:
    return [_imputation(), _delays(), *_migration()]
