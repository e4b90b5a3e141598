"""`jaxhiv incubation`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.lists import numbers
from jaxhiv.cli.reading import Reading, _pairs

if TYPE_CHECKING:
    from jaxhiv.result import Result

_FILE = "Rows of time and event; of lower and upper; or of exposure and onset."
_FAMILY = (
    "exponential, weibull, loglogistic, gamma, lognormal, gompertz or gumbel; all to rank them; "
    "turnbull to assume none."
)


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=_FILE)],
    reading: Reading,
    intervals: IntervalOptions,
    family: Annotated[str, typer.Option(metavar="NAME", help=_FAMILY)] = "weibull",
    shift: Annotated[
        str, typer.Option(metavar="X|profile", help="The time before which there is no onset.")
    ] = "0",
    covariates: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Columns that multiply the time.")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="A=VALUE", help="Report results at this covariate value. Repeatable."),
    ] = None,
    observed_from: Annotated[
        str | None, typer.Option(metavar="TIME", help="Onsets before this were never seen.")
    ] = None,
    observed_to: Annotated[
        str | None, typer.Option(metavar="TIME", help="Onsets after this were never seen.")
    ] = None,
    exposure_growth: Annotated[
        float, typer.Option(metavar="RATE", help="The growth of exposure within its window.")
    ] = 0.0,
    precision: Annotated[
        float | None, typer.Option(metavar="STEP", help="The step to which times were rounded.")
    ] = None,
    quantiles: Annotated[
        str, typer.Option(metavar="0.05,0.95", help="Estimate these quantiles too.")
    ] = "",
    progressed_by: Annotated[
        str, typer.Option(metavar="5,10", help="Estimate the share with an onset by these times.")
    ] = "",
    unit: Annotated[str, typer.Option(help="The unit of the times in the file.")] = "years",
) -> "Result":
    """Estimate the time from exposure to onset, from censored and truncated observations."""
    shares, times = numbers(quantiles, "--quantiles"), numbers(progressed_by, "--progressed-by")
    values = {name: given[-1] for name, given in _pairs(at, "--at", "COVARIATE=VALUE").items()}

    from jaxhiv.io.incubation.layouts import fitting_layouts

    table = reading.read(file)
    fitting_layouts(table)  # so that a wrong header is refused before JAX loads

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.incubation import incubation

    return incubation(
        table,
        family=family,
        shift=shift,
        covariates=covariates or (),
        at=values,
        observed_from=observed_from,
        observed_to=observed_to,
        exposure_growth=exposure_growth,
        precision=precision,
        quantiles=shares,
        progressed_by=times,
        unit=unit,
        **intervals.given(),
    )
