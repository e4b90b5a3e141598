"""Bootstrap refits against lifelines and survreg, and the cost of a million rows."""

import importlib.util
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import (
    Section,
    Timing,
    comparison,
    record,
    require_agreement,
    run_r,
    seconds,
    timed,
    whole_process,
)
from jaxhiv.inference.bootstrap import bootstrap_intervals, replicate_keys
from jaxhiv.inference.options import Uncertainty

_DRAWS, _REPEATS = 1000, 3
# lifelines is timed on this many of the replicates, and its time scaled to them all.
_LIFELINES_DRAWS = 100
_ROWS = (100_000, 300_000, 1_000_000)


def sections() -> list[Section]:
    return [bootstrap(), large_files()]


def bootstrap() -> Section:
    people = pd.read_csv(jaxhiv.example("seroconversion") / "seroconversion.csv")
    people = people[["lower", "upper"]].fillna(np.inf)
    data = jaxhiv.models.observations(people["lower"], people["upper"])
    fitted = jaxhiv.fit(jaxhiv.models.Incubation(jaxhiv.durations.Weibull(1, 1)), data)
    options = Uncertainty("bootstrap", draws=_DRAWS)
    ours = timed(lambda: bootstrap_intervals(fitted, options).draws["shape"], 3 * _REPEATS)

    def counts_of(number: int) -> jax.Array:
        return fitted.data.resampled(replicate_keys(options.seed, number)[0]).count

    counts = np.asarray(jax.vmap(counts_of)(np.arange(_DRAWS)), int)[:, : len(people)]
    rows = []
    for name, peer in [("lifelines", _lifelines), ("survreg", _survreg)]:
        if theirs := peer(people, counts):
            shapes = ours.value[: len(theirs.value)]
            require_agreement(f"Shapes by jaxhiv and {name}", shapes, theirs.value, rtol=1e-3)
        rows.append(comparison(f"{_DRAWS:,} Weibull refits", ours, f"a loop over {name}", theirs))
    method = (
        "The 45 interval-censored rows of the example `seroconversion`. All three fit the very "
        "same resamples and agree on each shape to 0.1%. jaxhiv's time includes drawing them and "
        "the limits of the parameters, mean and median; it starts each from the first fit and "
        "uses every core. The loops use one core and each peer's own starting values. lifelines "
        f"is timed on the first {_LIFELINES_DRAWS} resamples, and scaled."
    )
    return Section("Incubation: bootstrap refits", method, rows)


def _lifelines(people: pd.DataFrame, counts: np.ndarray) -> Timing | None:
    if not importlib.util.find_spec("lifelines"):
        return None
    from lifelines import WeibullFitter

    def shape(count: np.ndarray) -> float:
        lower, upper = people.to_numpy().repeat(count, axis=0).T
        return WeibullFitter().fit_interval_censoring(lower, upper).rho_

    shape(counts[0])
    start = time.perf_counter()
    shapes = [shape(count) for count in counts[:_LIFELINES_DRAWS]]
    return Timing([(time.perf_counter() - start) * _DRAWS / _LIFELINES_DRAWS], value=shapes)


def _survreg(people: pd.DataFrame, counts: np.ndarray) -> Timing | None:
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "people.csv"), Path(folder, "counts.csv")
        people.replace(np.inf, np.nan).to_csv(files[0], index=False)
        np.savetxt(files[1], counts, "%d", ",")
        script = Path(__file__).with_name("survreg.R")
        printed = run_r(script, *files, _REPEATS, packages=["survival"])
    if printed is None:
        return None
    runs, shapes = (list(map(float, line.split())) for line in printed.splitlines())
    return Timing(runs, value=shapes)


def simulated_rows(count: int) -> pd.DataFrame:
    """Weibull(2.5, 11) times that are exact, interval-censored or right-censored, after entry."""
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 4, count)
    onset = 11 * ((entry / 11) ** 2.5 + rng.exponential(size=count)) ** (1 / 2.5)
    gap, leaving = rng.uniform(0.5, 2, count), entry + rng.uniform(5, 25, count)
    visit = entry + gap * np.floor((onset - entry) / gap)
    exact = rng.random(count) < 1 / 3
    lower, upper = np.where(exact, onset, visit), np.where(exact, onset, visit + gap)
    leaving = np.where(exact, leaving, entry + gap * np.ceil((leaving - entry) / gap))
    lower, upper = np.where(onset > leaving, [leaving, np.full(count, np.nan)], [lower, upper])
    return pd.DataFrame({"lower": lower, "upper": upper, "truncated_below": entry}).round(6)


def large_files() -> Section:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for count in _ROWS:
            path, out = Path(name, f"{count}.csv"), Path(name, "fit")
            (frame := simulated_rows(count)).to_csv(path, index=False)
            command = ["-m", "jaxhiv", "incubation", str(path), "--out", str(out)]
            elapsed, peak = whole_process(command, Path(name, f"cache-{count}"))
            result = jaxhiv.Result.load(out)
            shape = result.estimates["shape"]
            require_agreement("True and fitted shapes", shape.value, 2.5, rtol=0, atol=4 * shape.se)
            lower, upper, entry = frame.fillna(np.inf).to_numpy().T
            data = jaxhiv.models.observations(lower, upper, truncated_below=entry)
            model = jaxhiv.models.Incubation(jaxhiv.durations.Weibull(1, 1))
            fitting = timed(lambda model=model, data=data: jaxhiv.fit(model, data).position, 1)
            rows.append(
                {
                    "Rows": f"{count:,}",
                    "Fit": seconds(fitting.median),
                    "Fit, per row": seconds(fitting.median / count),
                    "Compilation of the fit": seconds(fitting.compilation),
                    "Whole command, cold cache": seconds(elapsed),
                    "Peak memory": f"{peak:,.0f} MB",
                }
            )
    method = (
        "Simulated Weibull times, all different, with late entry: a third exact and the rest "
        "between visits, some of each right-censored. The whole command reads the CSV file, "
        "compiles, fits, finds profile intervals, tests the fit and writes the report."
    )
    return Section("Incubation: large files", method, rows)


if __name__ == "__main__":
    record(sections)
