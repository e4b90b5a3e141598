"""`jaxhiv calibrate`."""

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
    fit_incubation: Annotated[
        bool,
        typer.Option("--fit-incubation", help="Fit the incubation hazards too, under a prior."),
    ] = False,
    objective: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="negative-binomial, poisson or relative-error."),
    ] = None,
    cases: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Counts, in place of the model's case file.")
    ] = None,
    holdout_from: Annotated[
        int | None,
        typer.Option(
            metavar="YEAR", help="Fit the years before, and score the forecast of the rest."
        ),
    ] = None,
) -> "Result":
    """Fit a transmission or compartment model to its data, and project the epidemic."""
    from jaxhiv.io.transmission.aids_counts import case_file, read_aids_counts
    from jaxhiv.io.transmission.file import read_model_file

    counts: Any = cases
    if (file := compartment_file(model, reading, size)) is None:
        file = read_model_file(model, max_groups=size.max_groups, max_steps=size.max_steps)
        if cases or file.settings.cases or not file.settings.observations:
            counts = read_aids_counts(file, reading.read(cases or case_file(file)))

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.modelling import calibrate

    return calibrate(
        file,
        cases=counts,
        fit_incubation=fit_incubation,
        objective=objective,
        holdout_from=holdout_from,
        **intervals.given(),
    )
