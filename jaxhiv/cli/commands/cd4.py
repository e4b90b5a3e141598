"""`jaxhiv cd4`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import Intervals
from jaxhiv.cli.reading import Reading
from jaxhiv.cli.size import Size

if TYPE_CHECKING:
    from jaxhiv.result import Result


def command(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="PATH",
            help="An ECDC folder or zip, a table by year or by case, or a TOML that names one.",
        ),
    ],
    reading: Reading,
    intervals: Intervals,
    size: Size,
    settings: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Settings, which override those of the data."),
    ] = None,
    knots: Annotated[
        str | None,
        typer.Option(
            metavar="N|N,N|aic", help="Inner knots of incidence. Among several, AIC chooses."
        ),
    ] = None,
    errors: Annotated[
        str | None, typer.Option(metavar="LAW", help="poisson, negative-binomial or two-step.")
    ] = None,
    by_group: Annotated[
        bool | None,
        typer.Option("--by-group/--pooled", help="Fit each group apart, or their summed counts."),
    ] = None,
    ecdc_columns: Annotated[
        bool,
        typer.Option("--ecdc-columns", help="Add the ECDC tool's result columns, as ecdc.csv."),
    ] = False,
) -> "Result":
    """Estimate recent HIV infections and the undiagnosed from diagnoses by CD4 count."""
    from jaxhiv.io.cd4 import read_surveillance

    data = read_surveillance(
        path,
        settings,
        read=reading.read,
        max_file_mb=reading.max_file_mb,
        max_unpacked_mb=reading.max_unpacked_mb,
        max_groups=size.max_groups,
        max_steps=size.max_steps,
    )

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.cd4 import cd4

    return cd4(
        data,
        knots=knots,
        errors=errors,
        by_group=by_group,
        ecdc_columns=ecdc_columns,
        **intervals.given(),
    )
