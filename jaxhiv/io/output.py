"""Writing an output folder so that a failure leaves earlier output, and users' files, whole."""

import itertools
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxhiv.errors import InputError, shortlist

if TYPE_CHECKING:
    import pandas as pd

# Lists the files that jaxhiv wrote in a folder: the only ones that it will replace or remove.
_MANIFEST = ".jaxhiv-files"
_FORMULA_STARTS = ("=", "+", "-", "@")
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write every file aside, then move them all into place in the order given."""
    for name in files:
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise ValueError(f"{name!r} is not a plain file name")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        ours = _written_before(folder)
        if foreign := [name for name in files if name not in ours and (folder / name).exists()]:
            raise InputError(
                f"{folder} already holds {shortlist(foreign)}, which jaxhiv did not write and will "
                "not replace. Choose another folder with --out."
            )
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as aside:
            contents = {_MANIFEST: "\n".join(sorted(ours | set(files))).encode(), **files}
            for name, content in contents.items():
                _write_durably(Path(aside, name), content)
            for name in contents:
                Path(aside, name).replace(folder / name)
            # Left in place, an earlier run's tables would pass for this one's.
            for name in ours - set(files):
                (folder / name).unlink(missing_ok=True)
            _write_durably(Path(aside, _MANIFEST), "\n".join(files).encode())
            Path(aside, _MANIFEST).replace(folder / _MANIFEST)
    except OSError as error:
        raise unwritable(folder, error) from error


def check_writable(folder: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work is spent, a folder that cannot be written or would lose an input."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose a folder with --out.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"You may not write to {nearest}. Choose another folder with --out.")
    ours = {os.path.realpath(folder / name) for name in _written_before(folder)}
    for path in inputs:
        if os.path.realpath(path) in ours:
            raise InputError(
                f"{path} is read by this run, and is part of the earlier output that --out "
                f"{folder} would replace. Choose another folder with --out."
            )


def unwritable(folder: Path, error: OSError) -> InputError:
    """The message for a full disk or a missing permission."""
    return InputError(
        f"Could not write to {folder}: {error.strerror or error}. Earlier output there is "
        "unchanged. Make room, or choose another folder with --out."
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
        stem += "_" * bool(_WINDOWS_DEVICES.fullmatch(stem))
        taken = {file.lower() for file in chosen.values()}
        files = (f"{stem}{f'-{n}' * (n > 1)}{suffix}" for n in itertools.count(1))
        chosen[name] = next(file for file in files if file.lower() not in taken)
    return chosen


def _written_before(folder: Path) -> set[str]:
    manifest = folder / _MANIFEST
    names = manifest.read_text(errors="replace").splitlines() if manifest.exists() else []
    return {name for name in names if name == Path(name).name and (folder / name).is_file()}


def _write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
