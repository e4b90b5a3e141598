"""`jaxhiv check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.reading import Reading

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table, or - for standard input.")],
    reading: Reading,
) -> "Result":
    """Show how a file is understood, without fitting anything."""
    from jaxhiv.analyses.check import check

    return check(reading.read(file))
