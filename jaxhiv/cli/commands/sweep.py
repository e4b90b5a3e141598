"""`jaxhiv sweep`."""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import Output
from jaxhiv.cli.size import Size
from jaxhiv.cli.sweeping import SweepFile, Sweeping

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    model: SweepFile,
    output: Output,
    sweeping: Sweeping,
    size: Size,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Number of draws; a grid has its own.")
    ] = None,
    design: Annotated[
        str | None, typer.Option(metavar="NAME", help="random, latin-hypercube, sobol or grid.")
    ] = None,
    float32: Annotated[
        bool, typer.Option("--float32", help="Evaluate in single precision, and report its error.")
    ] = False,
) -> "Result":
    """Run a model at many draws of its parameters. With --out, the same command resumes."""
    from jaxhiv.io.sweep.file import read_sweep_file

    file = read_sweep_file(model, **vars(size))

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.sweep import sweep

    try:
        return sweep(
            file,
            draws=draws,
            design=design,
            out=output.out,
            float32=float32,
            keep_draws=False,
            **sweeping.given(),
        )
    except KeyboardInterrupt:
        if output.out is not None:
            typer.echo("Stopped. The same command resumes from the finished parts.", err=True)
        raise
