"""The options that `sweep` and `sensitivity` share."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

_PANEL = "Cluster"

SweepFile = Annotated[
    Path,
    typer.Argument(metavar="MODEL.toml", help="A model, or an analysis to fit, and what to vary."),
]


@dataclass(frozen=True)
class Sweeping:
    """What is kept, how it is drawn, and where it is evaluated."""

    outputs: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="What to keep, such as totals.infections."),
    ] = None
    level: Annotated[float, typer.Option(help="Level of the limits.")] = 0.95
    seed: Annotated[int, typer.Option(help="Seed of the draws.")] = 0
    chunk: Annotated[
        int | None, typer.Option(metavar="K", help="Draws in each piece of work and stored part.")
    ] = None
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="Start N Dask workers here.", rich_help_panel=_PANEL),
    ] = None
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Join a Dask cluster.", rich_help_panel=_PANEL),
    ] = None

    def given(self) -> dict[str, Any]:
        """Keyword arguments for the analysis."""
        # A comma inside brackets belongs to an element's name.
        names = re.split(r",(?![^\[]*\])", ",".join(self.outputs or ()))
        return vars(self) | {"outputs": [name.strip() for name in names if name.strip()] or None}
