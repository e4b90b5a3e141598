"""`jaxhiv treatment`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.lists import numbers
from jaxhiv.cli.reading import Reading
from jaxhiv.io.limits import MAX_GROUPS

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A cohort: times by leg, and who was treated.")
    ],
    reading: Reading,
    intervals: IntervalOptions,
    base: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="A treatment file, to copy with the estimates."),
    ] = None,
    knots: Annotated[
        str | None, typer.Option(metavar="YEARS", help="Uptake is linear between: 1996,1999.")
    ] = None,
    by_stage: Annotated[bool, typer.Option("--by-stage", help="Uptake differs by stage.")] = False,
    unit: Annotated[str, typer.Option(metavar="NAME", help="The unit of the times.")] = "years",
    max_groups: Annotated[int, typer.Option(metavar="N", help="Refuse more groups.")] = MAX_GROUPS,
) -> "Result":
    """Estimate treated times to AIDS and uptake from a cohort, for backcalc."""
    from jaxhiv.io.backcalc.cohort import check_header

    table = reading.read(file)
    check_header(table)

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.treatment import treatment

    return treatment(
        table,
        base=base,
        knots=None if knots is None else numbers(knots, "--knots"),
        by_stage=by_stage,
        unit=unit,
        max_groups=max_groups,
        **intervals.given(),
    )
