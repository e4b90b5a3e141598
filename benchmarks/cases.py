"""Time and memory from a simulated case file to its report, as the file grows."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import case_simulation as simulation
from benchmarks.harness import Section, record, require_agreement, seconds, whole_process

_CASES_AT_SCALE_1 = 33_400
# The cases, and whether the compilation cache is empty.
_RUNS = ((100_000, True), (25_000, False), (50_000, False), (100_000, False))


def _write(count: int, path: Path) -> float:
    """Write a file of this many cases, and return the true number undiagnosed in 2015."""
    rng, scale = np.random.default_rng(0), 1.05 * count / _CASES_AT_SCALE_1
    people = simulation.infected(rng, scale=scale, imported=0.15)
    cases = simulation.case_file(people, rng)
    cases.sample(count, random_state=0).sort_index().to_csv(path, index=False)
    true = simulation.true_years(people, scale=scale).query("year == 2015")["undiagnosed"].sum()
    return true * count / len(cases)


def sections() -> list[Section]:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        files = {count: Path(scratch, f"{count}.csv") for count, _ in _RUNS}
        truths = {count: _write(count, path) for count, path in files.items()}
        report, cache = Path(scratch, "report"), Path(scratch, "cache")
        # With the same first year, all the files share their compiled code.
        (settings := Path(scratch, "settings.toml")).write_text("first_year = 1980")
        for count, is_cold in _RUNS:
            command = [
                "-m",
                "jaxhiv",
                "cd4",
                str(files[count]),
                "--out",
                str(report),
                "--settings",
                str(settings),
            ]
            elapsed, peak = whole_process(command, cache)
            years = json.loads((report / "result.json").read_text())["tables"]["years"]
            estimate = next(row["undiagnosed"] for row in years if row["year"] == 2015)
            require_agreement("The undiagnosed and their truth", estimate, truths[count], rtol=0.2)
            rows.append(
                {"Cases": f"{count:,}"}
                | {"Cache": "empty" if is_cold else "warm", "Time": seconds(elapsed)}
                | {"Peak memory": f"{peak:,.0f} MB"}
            )
    return [
        Section(
            "A case file to its report",
            "`jaxhiv cd4 cases.csv --out report` in a fresh process, once each: reading, delays, "
            "10 imputations of CD4 count, route, age and origin, all fits and all files.",
            rows,
        )
    ]


if __name__ == "__main__":
    record(sections)
