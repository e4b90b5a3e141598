"""`jaxhiv backcalc`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.reading import Reading
from jaxhiv.cli.size import Size
from jaxhiv.errors import InputError

if TYPE_CHECKING:
    from jaxhiv.result import Result

_COURSE, _FIT, _FUTURE = "Course of infection", "Fit", "Forecast"


def _option(panel: str, metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="AIDS cases by period and group.")],
    reading: Reading,
    intervals: IntervalOptions,
    size: Size,
    incubation: Annotated[
        str | None, _option(_COURSE, "DURATION", "The untreated time from infection to AIDS.")
    ] = None,
    incubation_from: Annotated[
        list[str] | None,
        _option(_COURSE, "YEAR=DURATION", "The incubation of infections from YEAR on. Repeatable."),
    ] = None,
    treatment: Annotated[
        Path | None, _option(_COURSE, "FILE.toml", "CD4 stages, uptake and treated times to AIDS.")
    ] = None,
    survival: Annotated[
        str | None, _option(_COURSE, "DURATION", "From AIDS to death. By default, mean 2 years.")
    ] = None,
    survival_from: Annotated[
        list[str] | None,
        _option(_COURSE, "YEAR=DURATION", "The survival of AIDS cases from YEAR on. Repeatable."),
    ] = None,
    death_rate: Annotated[float, _option(_COURSE, "RATE", "Yearly rate of death before AIDS.")] = 0,
    unit: Annotated[
        str, _option(_COURSE, "NAME", "Of durations that name none, and of numbered periods.")
    ] = "years",
    delays: Annotated[
        Path | None, _option(_FIT, "RESULT", "What `jaxhiv delays` wrote, for completeness.")
    ] = None,
    start: Annotated[
        str | None, _option(_FIT, "YEAR", "When infections began, if before the first row.")
    ] = None,
    order: Annotated[int, _option(_FIT, "D", "The order of the difference prior.")] = 2,
    smoothing: Annotated[str, _option(_FIT, "HOW", "marginal, aic or a weight.")] = "marginal",
    errors: Annotated[str, _option(_FIT, "NAME", "poisson or negative-binomial.")] = "poisson",
    forecast: Annotated[float, _option(_FUTURE, "YEARS", "Years after the last count.")] = 0,
    growth: Annotated[
        float, _option(_FUTURE, "CHANGE", "Yearly change in incidence: -0.1 is a 10% fall.")
    ] = 0,
    scenario: Annotated[
        Path | None, _option(_FUTURE, "FILE", "Future infections by year and group.")
    ] = None,
    holdout_from: Annotated[
        float | None,
        _option(_FUTURE, "YEAR", "Fit the years before, and score the forecast of the rest."),
    ] = None,
) -> "Result":
    """Estimate past infections from AIDS counts, and forecast both."""
    from jaxhiv.io.backcalc.series import read_period_counts

    table = reading.read(file)
    read_period_counts(table)  # so that a wrong header is refused before JAX loads

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.backcalc import backcalc

    return backcalc(
        table,
        incubation=incubation,
        incubation_from=_by_year(incubation_from, "--incubation-from"),
        treatment=treatment,
        delays=delays,
        survival=survival,
        survival_from=_by_year(survival_from, "--survival-from"),
        death_rate=death_rate,
        order=order,
        smoothing=_number_or_word(smoothing),
        errors=errors,
        start=start,
        forecast=forecast,
        growth=growth,
        scenario=scenario,
        holdout_from=holdout_from,
        unit=unit,
        **vars(size),
        **intervals.given(),
    )


def _by_year(texts: list[str] | None, flag: str) -> dict[Any, Any]:
    pairs: dict[Any, Any] = {}
    for text in texts or ():
        year, equals, duration = text.partition("=")
        if not equals or ":" in year or year in pairs:
            raise InputError(
                f"{flag} '{text}' is not understood. Give each year once, as in "
                f"{flag} 1996=weibull:shape=2.5,scale=20."
            )
        pairs[year] = duration
    return pairs


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
