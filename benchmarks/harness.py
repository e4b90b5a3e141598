"""Timing, comparing and recording, for every benchmark.

A benchmark is a module with a function `sections() -> list[Section]` that ends with
`if __name__ == "__main__": record(sections)`, and runs as `python -m benchmarks.NAME`.
`python -m benchmarks performance` runs them all and writes their page.
"""

import dataclasses
import importlib.metadata
import json
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

SHARED = Path(__file__).parents[2] / "shared"
SKIPPED = "skipped: not installed"


@dataclasses.dataclass(frozen=True)
class Section:
    """One table: what was measured and how, and rows of formatted cells by column."""

    title: str
    method: str
    rows: list[dict[str, Any]]

    def markdown(self, level: int = 3) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        cells = [[str(row.get(name, "")) for name in columns] for row in self.rows]
        lines = [
            "| " + " | ".join(re.sub(r"(?<!\\)\|", r"\\|", text) for text in row) + " |"
            for row in ([columns, ["---"] * len(columns), *cells] if columns else [])
        ]
        return "\n".join([f"{'#' * level} {self.title}", "", self.method, "", *lines, ""])


@dataclasses.dataclass(frozen=True)
class Timing:
    """Seconds of each repeat, and of a first call that includes any compilation."""

    runs: Sequence[float]
    first: float = 0.0
    value: Any = None

    @property
    def median(self) -> float:
        return statistics.median(self.runs)

    @property
    def compilation(self) -> float:
        return max(self.first - self.median, 0.0)

    def __str__(self) -> str:
        return f"{seconds(self.median)} ({seconds(min(self.runs))} to {seconds(max(self.runs))})"


def seconds(value: float) -> str:
    """A time in a readable unit."""
    unit, size = ("s", 1) if value >= 0.9995 else ("ms", 1e-3) if value >= 1e-3 else ("us", 1e-6)
    return f"{float(f'{value / size:.3g}'):g} {unit}"


def timed(work: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time a first call and then `repeats` more, waiting for any device to finish."""
    return timed_in_turn([work], repeats)[0]


def timed_in_turn(
    works: Sequence[Callable[[], Any]],
    repeats: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> list[Timing]:
    """Time rivals alternately, so that a drift in the machine's speed falls on all alike."""
    import jax

    spans: list[list[float]] = [[] for _ in works]
    values: list[Any] = [None] * len(works)
    for _ in range(repeats + 1):
        for index, work in enumerate(works):
            start = clock()
            values[index] = jax.block_until_ready(work())
            spans[index].append(clock() - start)
    return [Timing(runs[1:], runs[0], value) for runs, value in zip(spans, values, strict=True)]


def comparison(task: str, ours: Timing, peer: str, theirs: Timing | None) -> dict[str, str]:
    """A row with both times and their ratio; `theirs` is None for a peer that is absent."""
    return {
        "Task": task,
        "jaxhiv": str(ours),
        "Compilation": seconds(ours.compilation) if ours.first else "",
        "Peer": peer,
        "Peer's time": SKIPPED if theirs is None else str(theirs),
        "Speed ratio": ""
        if theirs is None
        else f"{float(f'{theirs.median / ours.median:.3g}'):g}x",
    }


def require_agreement(what: str, ours: Any, theirs: Any, *, rtol: float, atol: float = 0) -> None:
    """Stop if the two sides did not reach the same answer: their times would mean nothing."""
    np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol, err_msg=f"{what} disagree")


def whole_process(arguments: Sequence[str], cache: Path | None = None) -> tuple[float, float]:
    """Seconds and peak megabytes of `python ARGUMENTS`, with `cache` as its compilation cache."""
    environment = os.environ | ({"JAXHIV_CACHE_DIR": str(cache)} if cache else {})
    # A child inherits its parent's peak memory, so a small go-between starts and measures it.
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(f"{arguments} failed:\n{finished.stderr}")
    elapsed, peak = map(float, finished.stdout.split())
    return elapsed, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_r(script: Path, *arguments: object, packages: Sequence[str]) -> str | None:
    """What an R script prints, or None if R or one of its packages is not installed."""
    libraries = "; ".join(f"library({name})" for name in packages)
    if not shutil.which("Rscript"):
        return None
    if subprocess.run(["Rscript", "-e", libraries], capture_output=True).returncode:
        return None
    command = ["Rscript", str(script), *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def record(sections: Callable[[], list[Section]]) -> None:
    """Run a benchmark without the compilation cache, print it and save it as JSON."""
    from jaxhiv import runtime

    runtime.configure(cache=False)
    measured = sections()
    print("\n".join(section.markdown() for section in measured))
    run = {
        "hardware": f"{_processor()}, {runtime.usable_cores()} cores",
        "device": runtime.device_description(),
        "versions": {"python": platform.python_version(), "jax": importlib.metadata.version("jax")},
        "sections": [dataclasses.asdict(section) for section in measured],
    }
    save_run(results_file(Path(sections.__code__.co_filename)), run)


def results_file(module: Path) -> Path:
    """Where a module's measurements are kept."""
    return module.parent / "results" / f"{module.stem}.json"


def saved_runs(file: Path) -> list[dict[str, Any]]:
    """The latest run for each kind of device and release of JAX."""
    return json.loads(file.read_text(encoding="utf-8")) if file.exists() else []


def save_run(file: Path, run: dict[str, Any]) -> None:
    """Replace the earlier run of the same platform, and keep those of others."""
    runs = {platform_of(each): each for each in [*saved_runs(file), run]}
    file.parent.mkdir(exist_ok=True)
    text = json.dumps([runs[name] for name in sorted(runs)], indent=1, default=str)
    file.write_text(text + "\n", encoding="utf-8")


def platform_of(run: dict[str, Any]) -> str:
    """For example "JAX 0.10", with the kind of device unless that is the CPU."""
    release = ".".join(run["versions"]["jax"].split(".")[:2])
    kind = run["device"].partition(" x ")[2]
    return f"JAX {release}" + f", {kind}" * (kind != "cpu")


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())
