"""How long a user waits for a posterior: whole commands, in turn with the first release."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.epp_vectors import FILES
from benchmarks.harness import Section, Timing, record, whole_process
from benchmarks.pages import ROOT

RELEASE = "7108714"
REPEATS = 3
# Runs the command line of the source tree that is its first argument, whatever is installed.
_LAUNCH = """
import runpy, sys
sys.path.insert(0, sys.argv.pop(1))
runpy.run_module("jaxhiv", run_name="__main__")
"""


class Job(NamedTuple):
    """A command on a file, which lies in the folder of `example` if one is named."""

    title: str
    command: tuple[str, ...]
    file: str | Path
    example: str | None = None


JOBS = (
    Job("`calibrate` on `us-aids`, as in `make run`", ("calibrate",), "scenario-1.toml", "us-aids"),
    Job("`calibrate` on `care-cascade`", ("calibrate",), "model.toml", "care-cascade"),
    Job("`epp --fit` for Maputo City", ("epp", "--fit"), FILES["maputo_563"]),
)


def unpacked_release(folder: Path) -> Path:
    """The release's source, from this repository's history."""
    command = ["git", "archive", RELEASE, "jaxhiv"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def cold_and_warm(source: Path, job: Job, seed: int) -> list[float]:
    """Seconds with an empty cache, and then again. A run that does not converge is an error."""
    with tempfile.TemporaryDirectory() as name:
        folder, launch = Path(name), ["-c", _LAUNCH, str(source)]
        file = job.file
        if job.example:
            whole_process([*launch, "example", job.example, str(folder / job.example)])
            file = folder / job.example / file
        words = [*job.command, file, "--seed", seed, "--out", folder / "out"]
        return [whole_process([*launch, *map(str, words)], folder / "cache")[0] for _ in range(2)]


def sections() -> list[Section]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        sources = ROOT, unpacked_release(Path(name))
        for job in JOBS:
            rounds = [
                [cold_and_warm(tree, job, seed) for tree in sources] for seed in range(REPEATS)
            ]
            for place, cache in enumerate(("Empty", "Filled")):
                now, release = (Timing([pair[side][place] for pair in rounds]) for side in (0, 1))
                rows.append(
                    {
                        "Command": job.title,
                        "Cache": cache,
                        "Now": str(now),
                        "Release": str(release),
                        "Share of the release's time": f"{now.median / release.median:.2f}",
                    }
                )
    method = (
        "From starting Python to its exit, with the report written. This source and the release "
        f"{RELEASE} take turns {REPEATS} times, each time with another seed and a new cache. Each "
        "runs its own copy of an example, with default options, and every run passes its "
        "diagnostics. Times are medians, with the range in brackets."
    )
    return [Section("Waiting for a posterior", method, rows)]


if __name__ == "__main__":
    record(sections)
