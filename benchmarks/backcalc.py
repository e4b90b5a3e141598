"""Back-calculation against R's surveillance::backprojNP: error, coverage, speed and memory."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import (
    SKIPPED,
    Section,
    Timing,
    comparison,
    record,
    run_r,
    seconds,
    timed,
    whole_process,
)
from benchmarks.simulated_epidemics import (
    INCUBATION,
    PEOPLE,
    SHAPES,
    YEARS,
    epidemic,
    yearly_delays,
)

SERIES, JUDGED = 200, YEARS - 5
WINDOWS = (0, 2, 4)
_SCRIPT = Path(__file__).with_name("backprojnp.R")


def sections() -> list[Section]:
    return [speed(), size(), *accuracy()]


def simulated_counts(shape: str) -> np.ndarray:
    random = np.random.default_rng(list(SHAPES).index(shape))
    return random.poisson(epidemic(shape)[1], (SERIES, YEARS))


def as_groups(counts: np.ndarray) -> pd.DataFrame:
    group, year = np.indices(counts.shape).reshape(2, -1)
    return pd.DataFrame({"year": year, "group": group, "cases": counts.ravel()})


def backprojnp(counts: np.ndarray, task: str, *numbers: int) -> np.ndarray | None:
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "counts.csv"), Path(folder, "chances.txt")
        np.savetxt(files[0], counts, fmt="%d", delimiter=",")
        np.savetxt(files[1], yearly_delays())
        printed = run_r(_SCRIPT, *files, task, *numbers, packages=["surveillance"])
    return None if printed is None else np.array(printed.split(), float)


def relative_error(estimates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.abs(estimates - truth)[..., :JUDGED].sum(axis=-1).mean(axis=-1) / truth[:JUDGED].sum()


def speed() -> Section:
    from jaxhiv.durations import Weibull
    from jaxhiv.models import BackCalculation, CaseSeries

    counts, incubation = simulated_counts(next(iter(SHAPES))), Weibull(2.5, 11)

    def peer(series: int, replicates: int) -> Timing | None:
        times = backprojnp(counts[:series], "time", replicates)
        return None if times is None else Timing(times.tolist())

    def on_arrays() -> object:
        data = CaseSeries.of(np.arange(YEARS + 1), next(series))
        return jaxhiv.fit_infections(BackCalculation.of(data, incubation), data)

    def whole() -> object:
        table = {"year": np.arange(YEARS), "cases": next(series)}
        return jaxhiv.backcalc(table, incubation=incubation, uncertainty="wald")

    single, bootstrapped, rows = peer(51, -1), peer(3, 200), []
    for task, work in (("`fit_infections`", on_arrays), ("`backcalc`", whole)):
        series = iter(counts)
        ours = timed(work, 50)
        rows.append(comparison(task, ours, "backprojNP, one fit", single))
        rows.append(comparison(task, ours, "backprojNP, 200 replicates", bootstrapped))
    return Section(
        "Speed of one back-calculation",
        f"Each repeat takes another simulated series of {YEARS} yearly counts. Both of jaxhiv's "
        "functions choose the smoothing and give Wald intervals. `fit_infections` takes and gives "
        "arrays, as backprojNP does. `backcalc` also reads and checks a table, and builds every "
        "table, finding and warning. backprojNP runs on its C path with k = 2 and its default "
        "tolerance; one fit of it neither chooses k nor gives intervals. The estimators differ, so "
        "their answers are compared by their errors, below.",
        rows,
    )


def size() -> Section:
    _, expected = epidemic(next(iter(SHAPES)), 10 * PEOPLE, per_year=12, years=50)
    months = [f"{1980 + month // 12}-{month % 12 + 1:02}" for month in range(len(expected))]
    cases = np.random.default_rng(0).poisson(expected)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "cases.csv")
        pd.DataFrame({"year": months, "cases": cases}).to_csv(file, index=False)
        for cache in ("cold", "warm"):
            command = ["-m", "jaxhiv", "backcalc", file, "--incubation", INCUBATION]
            elapsed, peak = whole_process(command, Path(folder))
            rows.append({"Cache": cache, "Time": seconds(elapsed), "Peak memory": f"{peak:.0f} MB"})
    method = "`jaxhiv backcalc` from start to exit, once with each state of the compilation cache."
    return Section(f"{len(months)} monthly periods", method, rows)


def accuracy() -> list[Section]:
    errors, coverage = [], []
    for shape in SHAPES:
        truth, counts = epidemic(shape)[0], simulated_counts(shape)
        row = {"Shape": shape}
        # Intervals play no part in the error, so first differences go without.
        for order, uncertainty in ((1, "none"), (2, None)):
            result = jaxhiv.backcalc(
                as_groups(counts), incubation=INCUBATION, order=order, uncertainty=uncertainty
            )
            estimates = result.tables["infections"]["infections"].to_numpy().reshape(counts.shape)
            row[f"Order {order}"] = f"{relative_error(estimates, truth):.3f}"
        if (theirs := backprojnp(counts, "estimate", *WINDOWS)) is None:
            row["backprojNP"] = SKIPPED
        else:
            by_window = relative_error(theirs.reshape(-1, *counts.shape), truth)
            row |= {f"k = {k}": f"{e:.3f}" for k, e in zip(WINDOWS, by_window, strict=True)}
        errors.append(row)
        coverage.append({"Shape": shape} | _coverage(result, truth))
    return [
        Section(
            "Error of the infections",
            f"{SERIES} Poisson series of each shape: {PEOPLE:,} infections in {YEARS} years, with "
            f"incubation {INCUBATION}. The error is the sum of |estimate - truth| over the first "
            f"{JUDGED} years, as a share of their infections, averaged over the series. The orders "
            "are jaxhiv's, smoothed by marginal likelihood; k is backprojNP's smoothing.",
            errors,
        ),
        Section(
            "Coverage of 95% intervals",
            "The same series with the default options: the share of intervals that hold the truth.",
            coverage,
        ),
    ]


def _coverage(result: "jaxhiv.Result", truth: np.ndarray) -> dict[str, str]:
    def held(table: str, prefix: str, values: np.ndarray) -> np.ndarray:
        limits = result.tables[table][[f"{prefix}lower", f"{prefix}upper"]].to_numpy()
        lower, upper = limits.T.reshape(2, SERIES, YEARS)
        return ((lower <= values) & (values <= upper)).mean(axis=0)

    yearly, cumulative = (
        held("infections", "", truth),
        held("people", "cumulative_", truth.cumsum()),
    )
    return {
        "Infections, all years": f"{yearly.mean():.1%}",
        f"First {JUDGED}": f"{yearly[:JUDGED].mean():.1%}",
        "Last 5": f"{yearly[JUDGED:].mean():.1%}",
        "Worst year": f"{yearly.min():.1%}",
        "Cumulative, all years": f"{cumulative.mean():.1%}",
        "Cumulative, last year": f"{cumulative[-1]:.1%}",
        "Series bootstrapped": str((result.tables["fits"]["intervals"] == "bootstrap").sum()),
    }


if __name__ == "__main__":
    record(sections)
