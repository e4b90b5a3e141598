"""`jaxhiv joint`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import IntervalOptions

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    study: Annotated[
        Path, typer.Argument(metavar="STUDY.toml", help="The data sets, and what they share.")
    ],
    intervals: IntervalOptions,
) -> "Result":
    """Fit several data sets in one likelihood, so that each one's uncertainty reaches the rest."""
    from jaxhiv.io.joint import read_study

    checked = read_study(study)

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.joint import joint

    return joint(checked, **intervals.given())
