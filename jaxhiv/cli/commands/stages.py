"""`jaxhiv stages`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.lists import numbers
from jaxhiv.cli.reading import Reading, _pairs
from jaxhiv.io.limits import MAX_STATES

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Rows of subject, time and state.")],
    transitions: Annotated[
        str, typer.Option(metavar="1-2,2-3", help="The direct moves between states.")
    ],
    reading: Reading,
    intervals: IntervalOptions,
    exact_entry: Annotated[
        list[str] | None,
        typer.Option(metavar="STATE", help="A state, such as death, whose time of entry is exact."),
    ] = None,
    censored: Annotated[
        list[str] | None,
        typer.Option(metavar="CODE=1,2", help="A code that stands for several states. Repeatable."),
    ] = None,
    covariates: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Columns that act on every rate, or on one, as A:1-2."),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="A=VALUE", help="Report results at this covariate value. Repeatable."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="STATE", help="Where the duration starts.")
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(metavar="STATE", help="Where the duration ends.")
    ] = None,
    times: Annotated[
        str, typer.Option(metavar="1,5", help="Further times for transition probabilities.")
    ] = "",
    unit: Annotated[str, typer.Option(help="The unit of the times in the file.")] = "years",
    max_states: Annotated[int, typer.Option(help="Refuse more states.")] = MAX_STATES,
) -> "Result":
    """Estimate the rates of moving between stages, from people seen from time to time."""
    extra_times = numbers(times, "--times")
    codes = _pairs(censored, "--censored", "CODE=STATE,STATE")
    values = {name: given[-1] for name, given in _pairs(at, "--at", "COVARIATE=VALUE").items()}
    table = reading.read(file)
    table.require("subject", "time", "state")

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.stages import stages

    return stages(
        table,
        transitions=transitions,
        exact_entry=exact_entry or (),
        censored=codes,
        covariates=covariates or (),
        at=values,
        start=start,
        target=target or (),
        times=extra_times,
        unit=unit,
        max_states=max_states,
        **intervals.given(),
    )
