"""`jaxhiv ages`."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.lists import numbers
from jaxhiv.cli.reading import Reading
from jaxhiv.errors import InputError

if TYPE_CHECKING:
    from jaxhiv.result import Result

_EITHER = "FILE|DURATION"


def command(
    infected: Annotated[str, typer.Option(metavar=_EITHER, help="Ages at infection or detection.")],
    cases: Annotated[str, typer.Option(metavar=_EITHER, help="Ages at the AIDS diagnosis.")],
    reading: Reading,
    intervals: IntervalOptions,
    cd4: Annotated[
        str | None, typer.Option(metavar=_EITHER, help="CD4 counts, to correct for late detection.")
    ] = None,
    cd4_max: Annotated[
        float | None, typer.Option(help="The count of a fresh infection; by default the largest.")
    ] = None,
    median_delay: Annotated[float, typer.Option(help="Years to detection at the median.")] = 2.5,
    other_delays: Annotated[
        str, typer.Option(metavar="YEARS", help="Median delays for the sensitivity analysis.")
    ] = "1,2,3,4",
    age_family: Annotated[
        str, typer.Option(metavar="NAME", help="gamma, lognormal, weibull, or best by chi-square.")
    ] = "best",
    family: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Fit a gamma, lognormal or weibull incubation directly."),
    ] = None,
    completed_years: Annotated[
        bool, typer.Option("--completed-years", help="An age of 31 means 31 up to 32.")
    ] = False,
    progressed_by: Annotated[
        str, typer.Option(metavar="YEARS", help="Times at which to give the share with AIDS.")
    ] = "5,10",
) -> "Result":
    """Estimate the incubation time from ages at infection and ages at AIDS."""
    delays, times = (
        numbers(other_delays, "--other-delays"),
        numbers(progressed_by, "--progressed-by"),
    )

    from jaxhiv.io.ages import is_grouped, names_duration

    given: dict[str, Any] = {"infected": infected, "cases": cases, "cd4": cd4}
    files = {name: text for name, text in given.items() if text and not names_duration(text)}
    tables = _read(files, reading)
    for name, table in tables.items():
        is_grouped(table, "cd4" if name == "cd4" else "age")  # refuses before JAX loads

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.ages import ages

    return ages(
        **given | tables,
        cd4_max=cd4_max,
        median_delay=median_delay,
        other_delays=delays,
        age_family=age_family,
        family=family,
        completed_years=completed_years,
        progressed_by=times,
        **intervals.given(),
    )


def _read(files: dict[str, str], reading: Reading) -> dict[str, Any]:
    """The files differ in their headers, so each takes the --column options that fit it."""
    if not reading.column:
        return {name: reading.read(path) for name, path in files.items()}
    from jaxhiv.io.tables.headers import spelt

    tables, unused = {}, set(reading.column)
    for name, path in files.items():
        headers = dataclasses.replace(reading, column=None).read(path).headers
        fitting = [pair for pair in reading.column if spelt(pair.partition("=")[2], headers)]
        tables[name] = dataclasses.replace(reading, column=fitting).read(path)
        unused -= set(fitting)
    if unused:
        raise InputError(
            f"--column {min(unused)} names a header of none of the files. Write NAME=HEADER."
        )
    return tables
