"""Long sweeps: time and memory by size, two Dask workers, and float32."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow.dataset

import jaxhiv
from benchmarks.harness import Section, record, require_agreement, seconds, whole_process
from jaxhiv.runtime import usable_cores

SHORT, LONG, LONGEST = 500_000, 4_000_000, 10_000_000
COMPARED = 200_000
OUTPUTS = [
    "ever_infected",
    "living_with_hiv",
    "cumulative_aids_cases",
    "cumulative_hiv_deaths",
    "peak_yearly_infections",
]


def run(draws: int, cache: Path, *options: str) -> tuple[float, float, np.ndarray]:
    """Seconds and peak megabytes of the whole command, and the outputs of its first draws."""
    with tempfile.TemporaryDirectory() as out:
        model = jaxhiv.example("us-aids") / "sweep.toml"
        words = ["-m", "jaxhiv", "sweep", str(model), "--draws", str(draws), "--out", out]
        elapsed, peak = whole_process([*words, *options], cache)
        rows = pyarrow.dataset.dataset(Path(out, "draws"))
        require_agreement("The rows and the draws", rows.count_rows(), draws, rtol=0)
        return elapsed, peak, np.array(rows.head(COMPARED, columns=OUTPUTS).columns, float)


def speed(draws: int, elapsed: float) -> dict[str, str]:
    return {"Time": seconds(elapsed), "Draws a second": f"{draws / elapsed:,.0f}"}


def sections() -> list[Section]:
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder)
        # This fills the cache for both precisions; the workers still compile for themselves.
        run(8192, cache, "--float32")
        sizes = {draws: run(draws, cache) for draws in (SHORT, LONG, LONGEST)}
        cluster, _, on_cluster = run(LONG, cache, "--workers", "2")
        single, _, in_single = run(LONG, cache, "--float32")
    plain, _, exact = sizes[LONG]
    require_agreement("The cluster and one process", on_cluster, exact, rtol=1e-11)
    errors = abs(in_single / exact - 1)

    by_size, before = [], None
    for draws, (elapsed, peak, _) in sizes.items():
        row = {"Draws": f"{draws:,}"} | speed(draws, elapsed) | {"Peak memory": f"{peak:.0f} MB"}
        if before is not None:
            further = (elapsed - sizes[before][0]) / (draws - before)
            row["Each further million"] = seconds(1e6 * further)
        by_size.append(row)
        before = draws
    ways = [
        ("One process, float64", plain, ""),
        (f"Two Dask workers of {max(1, usable_cores() // 2)} core each", cluster, "below 1e-11"),
        (
            "One process, float32",
            single,
            f"median {np.median(errors):.0e}, most {errors.max():.0e}",
        ),
    ]
    return [
        Section(
            "Long sweeps",
            "The whole `sweep` command with `--out` on `sweep.toml` of the example `us-aids`, run "
            "once at each size with its compiled code in the cache.",
            by_size,
        ),
        Section(
            "Sweeps on a cluster and in float32",
            f"The same command for {LONG:,} draws. The cluster's time includes starting it and "
            f"compiling on each worker. Differences are over the outputs of {COMPARED:,} draws.",
            [
                {"Run": name}
                | speed(LONG, elapsed)
                | {"Throughput": f"{plain / elapsed:.0%}", "Relative difference": difference}
                for name, elapsed, difference in ways
            ],
        ),
    ]


if __name__ == "__main__":
    record(sections)
