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

FORMAT = 1
_PART = re.compile(r"part-(\d+)-(\d+)\.parquet")
# Parquet readers skip names that begin with a dot.
_UNFINISHED = ".unfinished"


class Store:
    """`folder`/draws/part-START-STOP.parquet, described by `folder`/sweep.json."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.draws = folder, folder / "draws"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock if this process is killed."""
        try:
            self.draws.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(self.folder / ".sweep-lock", blocking=False):
                yield
        except filelock.Timeout:
            raise InputError(
                f"Another sweep is writing to {self.folder}. Wait for it, or choose another folder "
                "with --out."
            ) from None
        except OSError as error:
            raise InputError(
                f"Could not write to {self.folder}: {error.strerror or error}. The finished parts "
                "are safe: make room, and run the same command again to resume."
            ) from error

    def description(self) -> dict[str, Any] | None:
        """What the stored draws came from, or None in a new folder."""
        path = self.folder / "sweep.json"
        if not path.exists() and not self.parts():
            return None
        try:
            described = json.loads(path.read_bytes())
            newer = described["format"] > FORMAT
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{path} is missing or damaged, so the draws there cannot be continued. Choose "
                "another folder with --out."
            ) from None
        if newer:
            raise InputError(f"{path} has format {described['format']}. Upgrade jaxhiv to read it.")
        return described

    def describe(self, description: dict[str, Any]) -> None:
        """Record what the draws come from."""
        with self._replacing(self.folder / "sweep.json") as path:
            path.write_text(json.dumps({"format": FORMAT} | description, indent=1) + "\n")

    def parts(self) -> dict[range, Path]:
        """The finished parts, in order, by the draws that they hold."""
        matches = ((_PART.fullmatch(path.name), path) for path in sorted(self.draws.glob("part-*")))
        return {range(int(found[1]), int(found[2])): path for found, path in matches if found}

    def missing(self, count: int, chunk: int) -> list[range]:
        """The draws below `count` that no part holds, at most `chunk` in a range."""
        gaps, reached = [], 0
        for held in [*self.parts(), range(count, count)]:
            if held.start < reached:
                raise InputError(
                    f"{self.draws} holds draw {held.start:,} twice. Remove the parts that were "
                    "copied there, or choose another folder with --out."
                )
            starts = range(reached, held.start, chunk)
            gaps += [range(start, min(start + chunk, held.start)) for start in starts]
            reached = held.stop
        return gaps

    def write(self, draws: range, rows: pa.Table) -> None:
        """Add a part."""
        name = f"part-{draws.start:012d}-{draws.stop:012d}.parquet"
        with self._replacing(self.draws / name) as path:
            # Random floats neither repeat nor compress.
            pq.write_table(rows, path, compression="none", use_dictionary=False)

    def read(self, path: Path, columns: list[str] | None = None) -> pa.Table:
        """One part."""
        try:
            with pq.ParquetFile(path) as part:
                return part.read(columns, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{path} is damaged. Delete it, and the same command will work it out again."
            ) from error

    def column(self, name: str) -> np.ndarray:
        """One column of every part."""
        return np.concatenate([self.read(path, [name])[0] for path in self.parts().values()])

    @contextmanager
    def _replacing(self, target: Path) -> Iterator[Path]:
        aside = target.with_name(_UNFINISHED)
        try:
            yield aside
            with aside.open("rb+") as file:
                os.fsync(file.fileno())
            aside.replace(target)
        finally:
            aside.unlink(missing_ok=True)
