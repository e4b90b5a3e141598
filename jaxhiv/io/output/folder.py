"""Writing an output folder so that a failure leaves earlier output, and users' files, whole."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxhiv.errors import InputError, shortlist
from jaxhiv.io.files.folder_swap import exclusively, recover, swap
from jaxhiv.io.files.reading import checking_inputs

if TYPE_CHECKING:
    import pandas as pd

# Lists the files that jaxhiv wrote in a folder: the only ones that it will replace or remove.
_MANIFEST = ".jaxhiv-files"
_FORMULA_STARTS = ("=", "+", "-", "@")
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace the earlier run's files by these: all of them, or none."""
    for name in files:
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise ValueError(f"{name!r} is not a plain file name")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with exclusively(folder):
            _refuse_foreign_files(folder, files)
            manifest = {_MANIFEST: "\n".join(files).encode()}
            swap(folder, manifest | dict(files), _written_before(folder))
    except OSError as error:
        raise InputError(
            f"Could not write to {folder}: {error.strerror or error}. Earlier output there is "
            "unchanged. Close any of its files that a spreadsheet has open, make room, or choose "
            "another folder with --out."
        ) from error


@contextmanager
def reserving(folder: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> Iterator[None]:
    """Refuse, before any work is spent, a folder that cannot take the files called `names`.

    It must not replace any of the `inputs`, nor any other file that is read inside the context.
    """
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose a folder with --out.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"You may not write to {nearest}. Choose another folder with --out.")
    recover(folder)
    _refuse_foreign_files(folder, names)
    replaced = {os.path.realpath(folder / name) for name in _written_before(folder)}

    def refuse_if_replaced(path: Path) -> None:
        if os.path.normcase(os.path.realpath(path)) in map(os.path.normcase, replaced):
            raise InputError(
                f"{path} is read by this run, and is part of the earlier output that --out "
                f"{folder} would replace. Choose another folder with --out."
            )

    for path in inputs:
        refuse_if_replaced(path)
    with checking_inputs(refuse_if_replaced):
        yield


def _refuse_foreign_files(folder: Path, names: Iterable[str]) -> None:
    ours = _written_before(folder)
    if foreign := [name for name in names if name not in ours and os.path.lexists(folder / name)]:
        raise InputError(
            f"{folder} already holds {shortlist(foreign)}, which jaxhiv did not write and will "
            "not replace. Choose another folder with --out."
        )


def csv_bytes(frame: "pd.DataFrame") -> bytes:
    """A table as CSV, in which text that a spreadsheet would run as a formula stays text."""

    def as_text(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # A lone carriage return is not quoted on every Python, and would start a new row.
        text = re.sub(r"\r\n?", "\n", value)
        return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text

    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        safe[name] = frame[name].astype(object).map(as_text)
    text = safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")
    return text.encode(errors="backslashreplace")


def file_names(names: Iterable[str], suffix: str) -> dict[str, str]:
    """A plain file name for each name, distinct even where letter case is ignored."""
    chosen: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_-")[:80] or "unnamed"
        if _WINDOWS_DEVICES.fullmatch(stem):
            stem += "_"
        taken = {file.lower() for file in chosen.values()}
        candidate, number = f"{stem}{suffix}", 1
        while candidate.lower() in taken:
            number += 1
            candidate = f"{stem}-{number}{suffix}"
        chosen[name] = candidate
    return chosen


def _written_before(folder: Path) -> set[str]:
    manifest = folder / _MANIFEST
    names = manifest.read_text(errors="replace").splitlines() if manifest.exists() else []
    return {name for name in names if name == Path(name).name and (folder / name).is_file()}
