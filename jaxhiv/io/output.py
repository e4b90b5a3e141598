"""Writing an output folder so that a failure leaves earlier output, and users' files, whole."""

import json
import math
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError, shortlist

# Lists the files that jaxhiv wrote in a folder: the only ones that it will replace or remove.
_MANIFEST = ".jaxhiv-files"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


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


def check_writable(folder: Path) -> None:
    """Refuse an output folder that cannot be written, before any work is spent."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose a folder with --out.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"You may not write to {nearest}. Choose another folder with --out.")


def unwritable(folder: Path, error: OSError) -> InputError:
    """The message for a full disk or a missing permission."""
    return InputError(
        f"Could not write to {folder}: {error.strerror or error}. Earlier output there is "
        "unchanged. Make room, or choose another folder with --out."
    )


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """A table as CSV, in which text that a spreadsheet would run as a formula stays text."""

    def as_text(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value

    safe = frame.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(as_text)
    )
    return safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n").encode()


def strict_json(value: Any) -> str:
    """JSON in which every number that is not finite is null."""
    return json.dumps(plain(value), allow_nan=False, indent=1)


def plain(value: Any) -> Any:
    """Nested containers and arrays as JSON's own types."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    return None if value is pd.NA else str(value)


def _written_before(folder: Path) -> set[str]:
    manifest = folder / _MANIFEST
    names = manifest.read_text(errors="replace").splitlines() if manifest.exists() else []
    return {name for name in names if name and name == Path(name).name}


def _write_durably(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
