"""`jaxhiv partners`."""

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
    file: Annotated[Path, typer.Argument(metavar="FILE", help="One row a couple, in months.")],
    reading: Reading,
    intervals: IntervalOptions,
    incubation: Annotated[
        str, typer.Option(metavar="DURATION", help="Infection to AIDS; months unless it says.")
    ] = "longini",
    stage_shares: Annotated[
        str, typer.Option(metavar="A,B,C", help="The relative lengths of stages 1, 2 and 3.")
    ] = "",
    stage_1_rate: Annotated[
        str, typer.Option(metavar="RATE|free", help="The monthly rate before antibodies appear.")
    ] = "0",
    outside_rate: Annotated[
        str, typer.Option(metavar="RATE|free", help="The monthly rate from outside the couple.")
    ] = "0",
    contact_rate: Annotated[
        float | None, typer.Option(help="Contacts a month; by default the column's mean, or 11.")
    ] = None,
    averaging: Annotated[
        str,
        typer.Option(metavar="rate|probability", help="What is averaged over the incubation."),
    ] = "rate",
    reference_group: Annotated[
        str | None, typer.Option(metavar="NAME", help="The risk group to compare others with.")
    ] = None,
    max_groups: Annotated[int, typer.Option(help="Refuse more risk groups.")] = MAX_GROUPS,
) -> "Result":
    """Estimate transmission rates by stage, from the partners of people with AIDS."""
    shares = numbers(stage_shares, "--stage-shares")
    table = reading.read(file)
    table.require("exposure_before", "exposure_after", "last_negative", "first_positive")

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.partners import partners

    return partners(
        table,
        incubation=incubation,
        stage_shares=shares or None,
        stage_1_rate=stage_1_rate,
        outside_rate=outside_rate,
        contact_rate=contact_rate,
        averaging=averaging,
        reference_group=reference_group,
        max_groups=max_groups,
        **intervals.given(),
    )
