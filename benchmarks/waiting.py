"""How long a user waits for a whole command, with a cold and a warm compilation cache."""

import tempfile
from pathlib import Path

import jaxhiv
from benchmarks.harness import Section, Timing, record, seconds, whole_process

WARM_REPEATS = 3


def commands(folder: Path) -> dict[str, list[object]]:
    model = jaxhiv.example("us-aids") / "scenario-1.toml"
    times = jaxhiv.example("transfusion") / "cases.csv"
    return {
        "`--help`": ["--help"],
        "`calibrate scenario-1.toml --draws 10000 --out DIR`, the job of `make run`": [
            *("calibrate", model, "--draws", 10_000, "--out", folder / "calibrated")
        ],
        "`incubation` on the example `transfusion`, Weibull": [
            *("incubation", times, "--family", "weibull")
        ],
    }


def sections() -> list[Section]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for place, (task, words) in enumerate(commands(folder).items()):
            arguments, cache = ["-m", "jaxhiv", *map(str, words)], folder / f"cache-{place}"
            cold, *warm = (whole_process(arguments, cache) for _ in range(1 + WARM_REPEATS))
            rows.append(
                {
                    "Command": task,
                    "Cold cache": seconds(cold[0]),
                    "Warm cache": str(Timing([elapsed for elapsed, _ in warm])),
                    "Peak memory, cold": f"{cold[1]:,.0f} MB",
                    "Peak memory, warm": f"{max(peak for _, peak in warm):,.0f} MB",
                }
            )
    method = (
        "From starting Python to its exit, with imports, compilation and any report. The first run "
        f"has an empty compilation cache, and {WARM_REPEATS} more reuse what it left there."
    )
    return [Section("Whole commands", method, rows)]


if __name__ == "__main__":
    record(sections)
