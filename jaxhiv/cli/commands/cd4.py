"""`jaxhiv cd4`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.reading import Reading
from jaxhiv.cli.size import Size
from jaxhiv.errors import InputError

if TYPE_CHECKING:
    from jaxhiv.io.cd4 import DiagnosisCounts
    from jaxhiv.result import Result

_FEW_FITS = 20


def _option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="One row per case")


@dataclasses.dataclass(frozen=True)
class CaseOptions:
    """The options for a case file, under the keys of a settings file."""

    by: Annotated[str | None, _option("--by", "A,B", "Split the results by these columns.")] = None
    imputations: Annotated[
        int | None, _option("--imputations", "N", "Imputed copies: 10 unless told, 0 for none.")
    ] = None
    missing_odds: Annotated[
        str | None,
        _option("--missing-odds", "X,Y", "Fit again with these times the odds of a late stage."),
    ] = None
    delay_by: Annotated[
        str | None, _option("--delay-by", "A,B|none", "The strata of reporting delay.")
    ] = None
    delay_trend: Annotated[
        bool | None, _option("--delay-trend", None, "Let reporting delay change over the years.")
    ] = None
    as_of: Annotated[str | None, _option("--as-of", "DATE", "The last day of reports.")] = None
    migration: Annotated[
        bool | None, _option("--migration", None, "Tell local infections from imported ones.")
    ] = None


def command(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="PATH",
            help="An ECDC folder or zip, a table by year or by case, or a TOML that names one.",
        ),
    ],
    reading: Reading,
    intervals: IntervalOptions,
    size: Size,
    cases: CaseOptions,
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
        str | None, typer.Option(metavar="NAME", help="poisson, negative-binomial or two-step.")
    ] = None,
    by_group: Annotated[
        bool | None,
        typer.Option("--by-group/--pooled", help="Fit each group apart, or their summed counts."),
    ] = None,
    place: Annotated[
        str | None, typer.Option(metavar="NAME", help="The country or region, for the report.")
    ] = None,
    counts: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="PATH", help="Further series by year, such as deaths or emigrants. Repeatable."
        ),
    ] = None,
    delays: Annotated[
        Path | None,
        typer.Option(metavar="RESULT", help="A result of `delays`, for each year's completeness."),
    ] = None,
    no_delays: Annotated[
        bool, typer.Option("--no-delays", help="Take every year as completely reported.")
    ] = False,
    ecdc_columns: Annotated[
        bool,
        typer.Option("--ecdc-columns", help="Add the ECDC tool's result columns, as ecdc.csv."),
    ] = False,
) -> "Result":
    """Estimate recent HIV infections and the undiagnosed from diagnoses by CD4 count."""
    from jaxhiv.io.cd4 import read_surveillance
    from jaxhiv.io.cd4.read import with_options

    if delays and no_delays:
        raise InputError("--delays and --no-delays contradict each other. Give one of them.")
    data = read_surveillance(
        path,
        settings,
        counts=list(counts or ()),
        read=reading.read,
        max_file_mb=reading.max_file_mb,
        max_unpacked_mb=reading.max_unpacked_mb,
        max_groups=size.max_groups,
        max_steps=size.max_steps,
    )

    data = with_options(
        data, knots=knots, errors=errors, by_group=by_group, place=place, **vars(cases)
    )
    from jaxhiv import runtime

    if _is_brief(data, intervals.uncertainty):
        runtime.expect_brief_work()
    runtime.configure()

    from jaxhiv.analyses.cd4 import cd4

    return cd4(data, delays=delays or not no_delays, ecdc_columns=ecdc_columns, **intervals.given())


def _is_brief(data: "DiagnosisCounts", method: str | None) -> bool:
    from jaxhiv.analyses.cd4.groups import make_groups
    from jaxhiv.analyses.cd4.plan import make_plan
    from jaxhiv.io.cd4.additions import with_counts

    if data.cases:
        is_split = data.settings.by or data.settings.by_group or data.settings.groups
        return (method or "wald") in ("none", "wald") and not is_split
    data = with_counts(data, data.additions)
    plan = make_plan(data)
    fits = len(make_groups(data, plan)[0]) * (len(plan.knots) + len(plan.settings.alternatives))
    # After a late start, each candidate is fitted several times.
    fits *= 1 if plan.settings.full_data else 4
    return (method or data.default_method) in ("none", "wald") and fits <= _FEW_FITS
