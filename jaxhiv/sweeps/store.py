"""A sweep's folder: Parquet parts that appear whole or not at all, and what they came from."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxhiv.errors import InputError
from jaxhiv.sweeps.experiment import Setup
from jaxhiv.sweeps.job import Part

FORMAT = 1
_PART = re.compile(r"part-(\d{12})-(\d{12})\.parquet")
# Parquet readers skip names that begin with a dot.
_UNFINISHED = ".unfinished"


class Store:
    """`folder`/draws/part-START-STOP.parquet, described by `folder`/sweep.json.

    A store that is not `durable` is deleted after the run, and need not survive a power cut.
    """

    def __init__(self, folder: Path, durable: bool = True) -> None:
        self.folder, self.draws, self.durable = folder, folder / "draws", durable

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock if this process is killed."""
        lock = filelock.FileLock(self.folder / ".sweep-lock", blocking=False)
        with self._writing():
            self.draws.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise InputError(
                    f"Another sweep is writing to {self.folder}. Wait for it, or choose another "
                    "folder with --out."
                ) from None
        try:
            with self._writing():
                (self.draws / _UNFINISHED).unlink(missing_ok=True)
            yield
        finally:
            lock.release()

    def description(self) -> dict[str, Any] | None:
        """What the stored draws came from, or None in a new folder."""
        path = self.folder / "sweep.json"
        if not path.exists() and not self.parts():
            return None
        try:
            described = json.loads(path.read_bytes())
            is_newer = described["format"] > FORMAT
            is_intact = is_newer or (
                described["draws"] > 0 and isinstance(described["model"], dict)
            )
        except (OSError, ValueError, KeyError, TypeError):
            is_intact = False
        if not is_intact:
            raise InputError(
                f"{path} is missing or damaged, so the draws there cannot be continued. Choose "
                "another folder with --out."
            )
        if is_newer:
            raise InputError(f"{path} has format {described['format']}. Upgrade jaxhiv to read it.")
        return described

    def describe(self, description: dict[str, Any]) -> None:
        """Record what the draws come from."""
        with self._replacing(self.folder / "sweep.json") as path:
            path.write_text(json.dumps({"format": FORMAT} | description, indent=1) + "\n")

    def parts(self) -> dict[range, Path]:
        """The finished parts, in order, by the draws that they hold."""
        matches = ((_PART.fullmatch(path.name), path) for path in sorted(self.draws.glob("part-*")))
        return {range(int(match[1]), int(match[2])): path for match, path in matches if match}

    def missing(self, count: int) -> list[range]:
        """The draws below `count` that no part holds."""
        gaps, reached = [], 0
        # An empty part at the end closes the last gap.
        for draws in [*self.parts(), range(count, count)]:
            if draws.start < reached:
                raise InputError(
                    f"{self.draws} holds draw {draws.start:,} twice. Remove the parts that were "
                    "copied there, or choose another folder with --out."
                )
            gaps.append(range(reached, draws.start))
            reached = draws.stop
        return [gap for gap in gaps if gap]

    def write(self, part: Part, setup: Setup) -> None:
        """Add a part: each draw's number, values and outputs, and whether those are finite."""
        start, stop = part.draws.start, part.draws.stop
        rows = pa.table(
            [np.arange(start, stop), *part.values, *part.results, np.isfinite(part.results).all(0)],
            ["draw", *setup.marginals, *setup.outputs, "finite"],
        )
        with self._replacing(self.draws / f"part-{start:012d}-{stop:012d}.parquet") as path:
            # Random floats neither repeat nor compress, and their ranges tell a reader nothing.
            pq.write_table(
                rows, path, compression="none", use_dictionary=False, write_statistics=["draw"]
            )

    def read(self, draws: range, path: Path, columns: list[str] | None = None) -> pa.Table:
        """One part."""
        try:
            with pq.ParquetFile(path) as file:
                rows = file.read(columns, use_threads=False)
            if len(rows) == len(draws) and set(columns or ()) <= set(rows.column_names):
                return rows
        except (pa.ArrowException, OSError):
            pass
        raise InputError(
            f"{path} is damaged. Delete it, and the same command will work it out again."
        )

    @contextmanager
    def _replacing(self, target: Path) -> Iterator[Path]:
        """A temporary path to write to, which then replaces `target` in one step."""
        temporary = target.with_name(_UNFINISHED)
        with self._writing():
            try:
                yield temporary
                if self.durable:
                    with temporary.open("rb+") as file:
                        os.fsync(file.fileno())
                temporary.replace(target)
            finally:
                temporary.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Words a failure to write as an `InputError`."""
        try:
            yield
        except OSError as error:
            remedy = (
                "The finished parts are safe: make room, and run the same command again to resume."
                if self.durable
                else "Make room, or choose another folder with --out."
            )
            problem = os.strerror(error.errno) if error.errno else error
            raise InputError(f"Could not write to {self.folder}: {problem}. {remedy}") from error
