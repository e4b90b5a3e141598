"""`jaxhiv delays`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.reading import Reading
from jaxhiv.io.limits import MAX_STEPS

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A reporting triangle, or one row per case.")
    ],
    reading: Reading,
    intervals: IntervalOptions,
    period: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="Count cases by day, week, month, quarter or year."),
    ] = None,
    as_of: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The last day of reports, if not the latest in FILE."),
    ] = None,
    cumulative: Annotated[
        bool | None, typer.Option(help="Whether counts are running totals over the delays.")
    ] = None,
    max_steps: Annotated[int, typer.Option(metavar="N", help="Refuse more periods.")] = MAX_STEPS,
) -> "Result":
    """Correct recent counts for the cases that are not yet reported."""
    from jaxhiv.io.delays import check_header

    table = reading.read(file)
    check_header(table)

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.delays import delays

    return delays(
        table,
        period=period,
        as_of=as_of,
        cumulative=cumulative,
        max_steps=max_steps,
        **intervals.given(),
    )
