"""Telling the kinds of input apart, for a command that takes any of them."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

FileKind = Literal[
    "table", "spectrum", "cd4", "study", "fit", "treatment", "compartments", "transmission"
]


def file_kind(source: Any) -> FileKind:
    """By the file's name, or a TOML file's keys. "cd4" is ECDC's files, or a settings file."""
    if not isinstance(source, str | os.PathLike):
        return "table"
    path = Path(source).expanduser()
    if path.suffix.lower() == ".pjnz":
        return "spectrum"
    if path.suffix.lower() == ".toml":
        from jaxhiv.io.files.toml import load_toml

        return _toml_kind(load_toml(source))
    return "cd4" if _holds_ecdc_series(path) else "table"


def _toml_kind(content: Mapping[str, Any]) -> FileKind:
    from jaxhiv.io.compartments.file import is_compartment_model

    if is_compartment_model(content):
        return "compartments"
    if "data" in content:
        return "study" if isinstance(content["data"], Mapping) else "cd4"
    if "uptake" in content:
        return "treatment"
    return "fit" if "fit" in content else "transmission"


def _holds_ecdc_series(path: Path) -> bool:
    if os.path.isdir(path):  # noqa: PTH112 (it never raises)
        return True
    if path.suffix.lower() != ".zip":
        return False
    from jaxhiv.io.cd4.ecdc import holds_series

    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        # The reader of tables words what is wrong with it.
        return False
    return len(names) > 1 and holds_series(names)
