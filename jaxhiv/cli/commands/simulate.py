"""`jaxhiv simulate`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.model_files import compartment_file
from jaxhiv.cli.reading import Reading
from jaxhiv.cli.size import Size

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL.toml", help="A model file.")],
    reading: Reading,
    intervals: IntervalOptions,
    size: Size,
    cases: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Counts, in place of the model's case file.")
    ] = None,
) -> "Result":
    """Run a transmission or compartment model at the values in its file."""
    from jaxhiv.io.transmission.file import read_model_file

    table: Any = cases
    if (file := compartment_file(model, reading, size)) is None:
        file = read_model_file(model, max_groups=size.max_groups, max_steps=size.max_steps)
        source = cases or (file.settings.cases if reading != Reading() else None)
        table = None if source is None else reading.read(source)

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.modelling import simulate

    result = simulate(file, cases=table)
    if intervals.uncertainty in (None, "none") and intervals.draws is None:
        return result
    note = (
        "simulate runs one model and has no intervals. For the uncertainty of a fit use "
        "calibrate, and for that of parameters use sweep."
    )
    return dataclasses.replace(result, warnings=[*result.warnings, note])
