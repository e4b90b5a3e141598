"""The file of `--arviz`, which like the output folder replaces only what jaxhiv wrote."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from jaxhiv.errors import InputError, import_extra

if TYPE_CHECKING:
    from jaxhiv.inference.bayes.posterior import Posterior

_MARK = ("written_by", "jaxhiv")


def check_draws_file(path: Path) -> None:
    """Refuse an export that would fail only after the sampling, or lose a user's file."""
    if path.suffix != ".nc" or path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--arviz is {path}. Name a .nc file in a folder that exists.")
    if path.exists() and not _is_marked(path):
        raise InputError(
            f"--arviz is {path}, which jaxhiv did not write and will not replace. Name another "
            "file, or delete that one."
        )
    from jaxhiv.inference.bayes.posterior import require_arviz

    require_arviz()


def write_draws_file(posterior: "Posterior", path: Path) -> None:
    """Write aside, and then replace any earlier file in one step."""
    check_draws_file(path)
    h5py = import_extra("h5py", "arviz", "Export to ArviZ")
    try:
        with tempfile.TemporaryDirectory(prefix=".jaxhiv-", dir=path.parent) as aside:
            posterior.to_netcdf(unfinished := Path(aside, path.name))
            with h5py.File(unfinished, "a") as file:
                file.attrs[_MARK[0]] = _MARK[1]
            unfinished.replace(path)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror or error}. Choose another file."
        ) from error


def _is_marked(path: Path) -> bool:
    h5py = import_extra("h5py", "arviz", "Export to ArviZ")
    try:
        with h5py.File(path, "r") as file:
            return file.attrs.get(_MARK[0]) == _MARK[1]
    except OSError:
        return False
