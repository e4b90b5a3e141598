"""`jaxhiv optimise`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.size import Size

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL.toml", help="A compartment model with a budget.")
    ],
    intervals: IntervalOptions,
    size: Size,
    budget: Annotated[
        float | None, typer.Option(metavar="SUM", help="The yearly sum, in place of the file's.")
    ] = None,
    starts: Annotated[int, typer.Option(metavar="N", help="Allocations to search from.")] = 6,
    fit: Annotated[bool, typer.Option(help="First fit the model to its observations.")] = True,
) -> "Result":
    """Share a budget among programmes, to minimise infections, deaths or a weighted sum."""
    from jaxhiv.errors import InputError
    from jaxhiv.io.compartments.file import is_compartment_model, read_compartment_file

    if not is_compartment_model(model):
        raise InputError(
            f"{model} has no [compartments], and optimise needs a compartment model. See "
            "budget.toml of: jaxhiv example care-cascade"
        )
    file, options = read_compartment_file(model, **vars(size)), intervals.given()
    if "priors" in options:
        raise InputError("optimise takes no --priors. Put them under [priors] in the model file.")

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.optimise import optimise

    return optimise(file, budget=budget, starts=starts, fit=fit, **options)
