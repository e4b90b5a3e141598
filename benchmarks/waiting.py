"""How long a user waits for a whole command, beside the start of Python and a whole R script."""

import io
import subprocess
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxhiv
from benchmarks.harness import (
    SHARED,
    SKIPPED,
    Section,
    Timing,
    record,
    run_r,
    seconds,
    whole_process,
)
from benchmarks.simulated_epidemics import INCUBATION, SHAPES, epidemic, yearly_delays
from benchmarks.stages import TRANSITIONS, transplants

REPEATS = 3
FLOOR = "import jax, equinox, pandas; jax.numpy.ones(3).sum().block_until_ready()"
_SCRIPT = Path(__file__).with_name("whole_jobs.R")


class Job(NamedTuple):
    """A command, two files of a similar size, and the R package that does the same job."""

    title: str
    command: str
    files: tuple[Path, Path]
    options: tuple[str, ...] = ()
    package: str | None = None


def jobs(folder: Path) -> Iterator[Job]:
    def written(name: str, *tables: pd.DataFrame) -> tuple[Path, Path]:
        paths = (folder / f"{name}.csv", folder / f"other-{name}.csv")
        for path, table in zip(paths, tables, strict=True):
            table.to_csv(path, index=False)
        return paths

    visits = transplants()[["subject", "time", "state"]]
    fewer = visits[visits["subject"].isin(visits["subject"].unique()[20:])]
    options = ("--transitions", TRANSITIONS, "--exact-entry", "4")
    yield Job("the transplant panel", "stages", written("visits", visits, fewer), options, "msm")

    times = pd.read_csv(jaxhiv.example("seroconversion") / "seroconversion.csv")[["lower", "upper"]]
    files, options = written("times", times, times[2:]), ("--family", "weibull")
    yield Job("an interval-censored Weibull", "incubation", files, options, "survival")

    cells = pd.read_csv(jaxhiv.example("reporting-delays") / "triangle.csv")
    later = cells[cells["period"] != cells["period"][0]]
    yield Job("a quarterly triangle", "delays", written("triangle", cells, later))

    archive = SHARED / "data" / "ecdc" / "nl-2018.zip"
    yield Job("an ECDC zip", "cd4", (archive, _thinned(archive, folder / "other.zip")))

    random, means = np.random.default_rng(0), epidemic(next(iter(SHAPES)))[1]
    first, second = (
        pd.DataFrame({"year": 1965 + np.arange(years), "cases": random.poisson(means[:years])})
        for years in (30, 28)
    )
    np.savetxt(folder / "chances.txt", yearly_delays())
    files, options = written("cases", first, second), ("--incubation", INCUBATION)
    yield Job("one yearly series", "backcalc", files, options, "surveillance")


def _thinned(archive: Path, copy: Path) -> Path:
    """The same years and settings, with nine tenths of the counts."""
    with zipfile.ZipFile(archive) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name.endswith(".csv"):
                table = pd.read_csv(io.BytesIO(content), index_col=0, sep=None, engine="python")
                content = (0.9 * table).round().to_csv().encode()
            target.writestr(name, content)
    return copy


def r_script(job: Job) -> Timing | None:
    if job.package is None or run_r(_SCRIPT, "nothing", packages=[job.package]) is None:
        return None
    spans = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        command = ["Rscript", _SCRIPT, job.command, job.files[0]]
        subprocess.run(command, capture_output=True, check=True)
        spans.append(time.perf_counter() - start)
    return Timing(spans)


def short_commands(folder: Path) -> Section:
    floor = Timing([whole_process(["-c", FLOOR])[0] for _ in range(2 * REPEATS + 1)])

    def shown(elapsed: float) -> str:
        return f"{seconds(elapsed)} ({elapsed / floor.median:.1f})"

    def run(job: Job, file: int, *more: object, repeats: int = 1) -> float:
        words = ["-m", "jaxhiv", job.command, job.files[file], *job.options, *more]
        runs = [whole_process(list(map(str, words)), folder / job.command) for _ in range(repeats)]
        return Timing([elapsed for elapsed, _ in runs]).median

    rows = []
    for job in jobs(folder):
        first, again, other = run(job, 0), run(job, 0, repeats=REPEATS), run(job, 1)
        reported = run(job, 0, "--out", folder / "out", repeats=REPEATS)
        peer = r_script(job)
        rows.append(
            {
                "Job": f"`{job.command}`, {job.title}",
                "First run": shown(first),
                "Again": shown(again),
                "Other data": shown(other),
                "A report adds": shown(reported - again),
                "R script": f"{job.package}, {seconds(peer.median)}"
                if peer
                else SKIPPED * bool(job.package),
                "Speed ratio, again": f"{peer.median / again:.2f}x" if peer else "",
            }
        )
    method = (
        "From starting the program to its exit. In brackets are multiples of the floor, "
        f"{seconds(floor.median)}: the time to start Python with JAX, Equinox and pandas and run "
        "one operation. The first run has an empty cache. The other data have a few rows or "
        "periods fewer; the ECDC zip keeps its years. Each R script reads the same file, fits and "
        "prints. msm and survreg give Wald intervals, where `incubation` profiles the likelihood. "
        "backprojNP gives 200 bootstrap replicates, and does not choose its smoothing."
    )
    return Section("Short commands, against the floor and whole R scripts", method, rows)


def longer_commands(folder: Path) -> Section:
    dutch = jaxhiv.example("dutch-aids")
    commands: dict[str, list[object]] = {
        "`--help`": ["--help"],
        "`backcalc` on the example `dutch-aids`": [
            *("backcalc", dutch / "cases.csv", "--treatment", dutch / "treatment.toml"),
            *("--order", 1, "--forecast", 7),
        ],
    }
    rows = []
    for place, (task, words) in enumerate(commands.items()):
        arguments, cache = ["-m", "jaxhiv", *map(str, words)], folder / f"cache-{place}"
        cold, warm = (whole_process(arguments, cache) for _ in range(2))
        times = {"Command": task, "First run": seconds(cold[0]), "Again": seconds(warm[0])}
        memory = {"Peak memory, first": cold[1], "Peak memory, again": warm[1]}
        rows.append(times | {name: f"{peak:,.0f} MB" for name, peak in memory.items()})
    method = "From starting Python to its exit, once with an empty cache and once more."
    return Section("Whole commands", method, rows)


def sections() -> list[Section]:
    with tempfile.TemporaryDirectory() as name:
        return [short_commands(Path(name)), longer_commands(Path(name))]


if __name__ == "__main__":
    record(sections)
