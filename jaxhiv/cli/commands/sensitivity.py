"""`jaxhiv sensitivity`."""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.size import Size
from jaxhiv.cli.sweeping import SweepFile, Sweeping

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    model: SweepFile,
    sweeping: Sweeping,
    size: Size,
    draws: Annotated[
        int, typer.Option(metavar="N", help="Base sample: N x (parameters + 2) runs are made.")
    ] = 4096,
) -> "Result":
    """Find which parameters matter: Sobol indices, rank correlations and elasticities."""
    from jaxhiv.io.sweep.file import read_sweep_file

    file = read_sweep_file(model, **vars(size))

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.sensitivity import sensitivity

    return sensitivity(file, draws=draws, **sweeping.given())
