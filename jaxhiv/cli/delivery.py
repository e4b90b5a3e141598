"""Handing a result over: saved first, so that nothing which happens to the terminal can lose it."""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from jaxhiv.cli.display import show, tell, working
from jaxhiv.cli.draws_file import write_draws_file
from jaxhiv.errors import InputError

if TYPE_CHECKING:
    from jaxhiv.result import Result


def deliver(result: "Result", as_json: bool, folder: Path | None, draws_file: Path | None) -> None:
    """Save and print. A step that fails is raised as an `InputError` once the others are done."""
    notes, failures = [], []
    if folder is not None:
        try:
            with working("Writing the report"):
                report = result.save(folder) / "report.html"
            notes.append(f"Wrote {report}, with its tables and figures beside it.")
        except InputError as error:
            failures.append(f"{error}{_saved_elsewhere(result)}")
    if draws_file is not None and result.posterior is None and result.converged:
        failures.append("--arviz writes draws, and this fit made none. Add --uncertainty nuts.")
    elif draws_file is not None and result.posterior is not None:
        try:
            write_draws_file(result.posterior, draws_file)
            notes.append(f"Wrote the posterior draws to {draws_file}.")
        except InputError as error:
            failures.append(str(error))
    try:
        show(result.to_json() if as_json else _summary(result))
    except InputError as error:
        failures.append(str(error))
    for line in [f"Warning: {warning}" for warning in result.warnings] + notes:
        tell(line)
    if failures:
        raise InputError(" ".join(failures))


def _saved_elsewhere(result: "Result") -> str:
    with contextlib.suppress(InputError, OSError):
        folder = result.save(tempfile.mkdtemp(prefix="jaxhiv-"))
        return f" So that this run is not lost, it is saved in {folder}."
    return ""


def _summary(result: "Result") -> str:
    from jaxhiv.report.terminal import summary

    if sys.stdout is None or not sys.stdout.isatty():
        return summary(result, 110)
    width = max(shutil.get_terminal_size().columns, 40)
    return summary(result, width, lambda text: typer.style(text, bold=True))
