"""`jaxhiv sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import Output
from jaxhiv.cli.size import Size

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL.toml", help="A model file with a sweep table.")
    ],
    output: Output,
    size: Size,
    draws: Annotated[
        int | None, typer.Option(metavar="N", help="Number of draws; a grid has its own.")
    ] = None,
    design: Annotated[
        str | None, typer.Option(metavar="NAME", help="random, latin-hypercube, sobol or grid.")
    ] = None,
    level: Annotated[float, typer.Option(help="Share of draws between the limits shown.")] = 0.95,
    seed: Annotated[int, typer.Option(help="Seed of the draws.")] = 0,
    chunk: Annotated[
        int | None, typer.Option(metavar="K", help="Draws in each Parquet part.")
    ] = None,
) -> "Result":
    """Run a model at many draws of its parameters. With --out, the same command resumes."""
    from jaxhiv.io.transmission.file import read_model_file

    file = read_model_file(model, max_groups=size.max_groups, max_steps=size.max_steps)

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.sweep import sweep

    return sweep(
        file, draws=draws, design=design, level=level, seed=seed, out=output.out, chunk=chunk
    )
