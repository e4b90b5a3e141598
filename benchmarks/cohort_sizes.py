"""Time and memory of `stages`, `partners` and `ages` up to a million simulated rows."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxhiv
from benchmarks import simulated_cohorts as simulated
from benchmarks.harness import Section, record, require_agreement, seconds, whole_process

SIZES = (100_000, 1_000_000)
_RATES = {(1, 2): 0.13, (1, 4): 0.04, (2, 1): 0.23, (2, 3): 0.34, (2, 4): 0.04, (3, 4): 0.31}


def _stages(rows: int) -> pd.DataFrame:
    return simulated.visits(_RATES, rows // 5, count=8, spacing=1, seed=0)[:rows]


def _partners(rows: int) -> pd.DataFrame:
    frame = simulated.couples([0, 0.002, 0.008, 0.061], rows, seed=0)
    frame["exposure_before"] += np.random.default_rng(0).uniform(-0.5, 0.5, rows)
    return frame


def _ages(rows: int) -> pd.DataFrame:
    return simulated.ages(1, rows, seed=0)[1]


# How to simulate each file, and an estimate with its true value.
_CASES = {
    "stages": (_stages, "rate_2_3", 0.34),
    "partners": (_partners, "rate_stage_4", 0.061),
    "ages": (_ages, "mean", 7.0),
}


def analyse_and_report(name: str, path: Path) -> None:
    """Leave the seconds of a first and a second analysis, and an estimate, beside the file."""
    jaxhiv.configure(cache=False)
    moves = [*_RATES]
    analyse = {
        "stages": lambda: jaxhiv.stages(path, transitions=moves, exact_entry=4),
        "partners": lambda: jaxhiv.partners(path, uncertainty="wald"),
        "ages": lambda: jaxhiv.ages(infected="gamma:shape=15,rate=0.5", cases=path),
    }[name]
    spans = []
    for _ in range(2):
        start = time.perf_counter()
        value = analyse().estimates[_CASES[name][1]].value
        spans.append(time.perf_counter() - start)
    path.with_suffix(".out").write_text(f"{spans[0]} {spans[1]} {value}")


def sections() -> list[Section]:
    rows = []
    for name, (simulate, _, truth) in _CASES.items():
        for size in SIZES:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "rows.csv"
                simulate(size).to_csv(path, index=False, float_format="%.6f")
                _, peak = whole_process(["-m", "benchmarks.cohort_sizes", name, path])
                first, second, value = map(float, path.with_suffix(".out").read_text().split())
            require_agreement(f"{name}: estimate and truth", value, truth, rtol=0.05)
            rows.append(
                {
                    "Analysis": f"`{name}`",
                    "Rows": f"{size:,}",
                    "Time": seconds(second),
                    "With compilation": seconds(first),
                    "Peak memory": f"{peak:,.0f} MB",
                }
            )
    method = (
        "Simulated files whose times and ages are not rounded, so that equal rows cannot be "
        "merged. Each is read, fitted and given Wald intervals twice in a fresh process, and the "
        "estimate is checked against the truth."
    )
    return [Section("Stages, partners and ages: a million rows", method, rows)]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        analyse_and_report(sys.argv[1], Path(sys.argv[2]))
    else:
        record(sections)
