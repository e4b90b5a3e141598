"""`jaxhiv cd4`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.brief_work import prefer_quick_compilation
from jaxhiv.cli.frame import Intervals
from jaxhiv.cli.reading import Reading
from jaxhiv.cli.size import Size

if TYPE_CHECKING:
    from jaxhiv.io.cd4 import Surveillance
    from jaxhiv.result import Result

_FEW_FITS = 20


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
    from jaxhiv.io.cd4.read import with_options

    data = read_surveillance(
        path,
        settings,
        read=reading.read,
        max_file_mb=reading.max_file_mb,
        max_unpacked_mb=reading.max_unpacked_mb,
        max_groups=size.max_groups,
        max_steps=size.max_steps,
    )

    data = with_options(data, knots=knots, errors=errors, by_group=by_group)
    if _is_brief(data, intervals.uncertainty):
        prefer_quick_compilation()

    from jaxhiv import runtime

    runtime.configure()

    from jaxhiv.analyses.cd4 import cd4

    return cd4(data, ecdc_columns=ecdc_columns, **intervals.given())


def _is_brief(data: "Surveillance", method: str | None) -> bool:
    from jaxhiv.io.cd4.groups import make_groups
    from jaxhiv.io.cd4.plan import make_plan

    plan = make_plan(data)
    fits = len(make_groups(data, plan)[0]) * (len(plan.knots) + len(plan.settings.alternatives))
    # After a late start, each candidate is fitted several times.
    fits *= 1 if plan.settings.full_data else 4
    return (method or data.default_method) in ("none", "wald") and fits <= _FEW_FITS
