"""Long sweeps: time and memory by size, two Dask workers, and float32."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow.dataset

import jaxhiv
from benchmarks.harness import Section, record, require_agreement, seconds, whole_process
from jaxhiv.runtime import usable_cores

SHORT, MEDIUM, ON_CLUSTER, LONG = 100_000, 1_000_000, 4_000_000, 10_000_000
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
    return {
        "Draws": f"{draws:,}",
        "Time": seconds(elapsed),
        "Draws a second": f"{draws / elapsed:,.0f}",
    }


def sections() -> list[Section]:
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder)
        # This fills the cache for both precisions; the workers still compile for themselves.
        run(8192, cache, "--float32")
        sizes = {draws: run(draws, cache) for draws in (SHORT, MEDIUM, LONG)}
        cluster, _, on_cluster = run(ON_CLUSTER, cache, "--workers", "2")
        single, _, in_single = run(MEDIUM, cache, "--float32")
    exact = sizes[MEDIUM][2]
    require_agreement("The cluster and one process", on_cluster, exact, rtol=1e-11)
    errors = abs(in_single / exact - 1)

    by_size, before = [], None
    for draws, (elapsed, peak, _) in sizes.items():
        row = speed(draws, elapsed) | {"Peak memory": f"{peak:.0f} MB"}
        if before is not None:
            further = (elapsed - sizes[before][0]) / (draws - before)
            row["Each further million"] = seconds(1e6 * further)
        by_size.append(row)
        before = draws
    workers = f"Two Dask workers of {max(1, usable_cores() // 2)} core each"
    rounding = f"median {np.median(errors):.0e}, most {errors.max():.0e}"
    ways = [
        {"Run": name}
        | speed(draws, elapsed)
        | {
            "Throughput": f"{draws / elapsed * sizes[against][0] / against:.0%}",
            "Of the run with": f"{against:,} draws",
            "Relative difference": difference,
        }
        for name, draws, elapsed, against, difference in [
            (workers, ON_CLUSTER, cluster, LONG, "below 1e-11"),
            ("float32", MEDIUM, single, MEDIUM, rounding),
        ]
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
            "The same command against the runs above, in one process and in float64. The cluster's "
            "time includes starting it and compiling on each worker. Differences are over the "
            f"outputs of {COMPARED:,} draws.",
            ways,
        ),
    ]


if __name__ == "__main__":
    record(sections)
