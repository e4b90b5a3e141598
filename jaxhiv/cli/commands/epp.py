"""`jaxhiv epp`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxhiv.cli.frame import IntervalOptions
from jaxhiv.cli.reading import Reading
from jaxhiv.errors import InputError

if TYPE_CHECKING:
    from jaxhiv.result import Result


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE.PJNZ", help="A country's Spectrum file.")],
    reading: Reading,
    intervals: IntervalOptions,
    fit: Annotated[
        bool, typer.Option("--fit", help="Estimate transmission from the surveillance data.")
    ] = False,
    curve: Annotated[str | None, _option("NAME", "r-hybrid (the default) or r-spline.")] = None,
    surveillance: Annotated[
        list[Path] | None, _option("FILE", "A table of data in place of the file's. Repeatable.")
    ] = None,
    populations: Annotated[Path | None, _option("FILE", "The regions' populations.")] = None,
    region: Annotated[str | None, _option("NAME", "Fit this region alone.")] = None,
    joint: Annotated[
        bool, typer.Option("--joint", help="Let regions share information in one fit.")
    ] = False,
    epidemic_start: Annotated[
        float | None, _option("YEAR", "When the first infections occur, if not as in FILE.")
    ] = None,
    art_coverage: Annotated[
        list[float] | None, _option("SHARE", "A scenario with this share on ART. Repeatable.")
    ] = None,
    scenario_years: Annotated[
        str | None, _option("FROM-TO", "The years over which scenarios reach their share.")
    ] = None,
    as_eppasm: Annotated[
        bool, typer.Option("--as-eppasm", help="Follow eppasm where it departs from Spectrum.")
    ] = False,
) -> "Result":
    """Project or fit UNAIDS's age-structured model, from a Spectrum file."""
    from jaxhiv.io.epp.spectrum import read_spectrum

    years = re.fullmatch(r"(\d{4})\s*[-:,]\s*(\d{4})", scenario_years or "")
    if scenario_years is not None and not years:
        raise InputError(f"--scenario-years is '{scenario_years}'. Write it as 2024-2030.")
    limits = {"max_file_mb": reading.max_file_mb, "max_unpacked_mb": reading.max_unpacked_mb}
    spectrum = read_spectrum(file, **limits)
    tables: list[Any] = [reading.read(path) for path in surveillance or ()]
    # --column and --where are about the surveillance tables.
    sizes = Reading(encoding=reading.encoding, **limits).read(populations) if populations else None  # type: ignore[arg-type]

    from jaxhiv.runtime import configure

    configure()
    from jaxhiv.analyses.epp import epp

    return epp(
        spectrum,
        fit=fit,
        curve=curve,
        surveillance=tables or None,
        populations=sizes,
        region=region,
        joint=joint,
        epidemic_start=epidemic_start,
        art_coverage=art_coverage,
        scenario_years=[int(year) for year in years.groups()] if years else None,
        as_eppasm=as_eppasm,
        **intervals.given(),
    )
