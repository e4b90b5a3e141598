"""Which data belong to which population, and the refusal to fit them to any other."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhiv.errors import InputError, shortlist, suggestion
from jaxhiv.io.epp.epp_xml import Workset, read_workset
from jaxhiv.io.epp.observations import describe, in_model_order
from jaxhiv.io.epp.populations import read_populations
from jaxhiv.io.epp.spectrum import SpectrumFile
from jaxhiv.io.epp.surveillance_table import read_surveillance
from jaxhiv.io.tables import Table
from jaxhiv.models.epp import Country
from jaxhiv.models.epp.regions import divide

_USUAL_START = 1975.0


class Region(NamedTuple):
    """A population with its own observations."""

    country: Country
    rows: pd.DataFrame
    epidemic_start: float


@dataclasses.dataclass(frozen=True)
class Regions:
    """The regions to fit.

    `divided` says that the file's population was divided among regions. `cover_country` says that
    all of those are fitted, so that their sum compares with the file's own results.
    """

    by_name: dict[str, Region]
    divided: bool
    cover_country: bool
    warnings: list[str]


def regions_to_fit(
    file: SpectrumFile,
    tables: Sequence[Table],
    populations: Table | None,
    chosen: str | None,
    epidemic_start: float | None,
    as_eppasm: bool,
) -> Regions:
    """Pair each region's observations with its population. `tables` replace the file's own data."""
    workset = _workset(file, needed=not tables)
    rows, warnings = _rows(file, workset, tables, as_eppasm)
    with_data = list(rows["region"].unique())
    in_file = list(workset.regions) if workset else []
    names = with_data
    if set(with_data) & set(in_file):
        # A table that names one of the file's regions is about that part of the country alone, so
        # the file's other regions exist beside it.
        names = list(dict.fromkeys(with_data + in_file))
    if chosen is not None and chosen not in with_data:
        named = [name for name in with_data if name]
        hint = suggestion(chosen, named) if named else "The data name no region: leave it out."
        raise InputError(f"There are no data for the region '{chosen}'. {hint}")
    country = file.country(as_eppasm=as_eppasm)
    if populations is not None:
        countries = _divided(country, populations, rows, names, warnings)
    elif len(names) > 1:
        raise InputError(
            f"The data are for regions ({shortlist(names)}), but {file.name} holds only the "
            "population of the whole. Give each region's population with --populations FILE: a "
            "table of region and population, if possible by year, sex and age."
        )
    else:
        countries = {names[0]: country}
        if tables and names != in_file and (names[0] or len(in_file) > 1):
            whose = f"for {names[0]}" if names[0] else "in the table"
            warnings.append(
                f"The data {whose} are fitted to the whole population of {file.name}. If they are "
                "for a part of it, name the regions and give --populations."
            )
    starts = workset.epidemic_starts() if workset else {}
    usual_start = max(min(starts.values(), default=_USUAL_START), float(file.years[0]))
    by_name = {}
    for name in with_data if chosen is None else [chosen]:
        start = starts.get(name, usual_start) if epidemic_start is None else float(epidemic_start)
        by_name[name] = Region(countries[name], in_model_order(rows[rows["region"] == name]), start)
        _check_years(by_name[name], file)
    return Regions(
        by_name,
        divided=len(countries) > 1,
        cover_country=len(by_name) == len(countries),
        warnings=warnings,
    )


def _workset(file: SpectrumFile, needed: bool) -> Workset | None:
    """The EPP workset in the file, which must be there and usable if its data are `needed`."""
    if file.xml is None and needed:
        raise InputError(
            f"{file.name} holds no surveillance data (it has no .xml file from EPP), so there is "
            "nothing to fit. Give the data as a table with --surveillance FILE."
        )
    workset = None if file.xml is None else read_workset(*file.xml)
    if needed and workset and workset.epidemic_type == "CONCENTRATED":
        raise InputError(
            f"{file.name} describes a concentrated epidemic, whose data are for key populations "
            f"({shortlist(workset.regions)}). This model is for generalised epidemics: leave out "
            "--fit, or give data of the general population with --surveillance."
        )
    return workset


def _rows(
    file: SpectrumFile, workset: Workset | None, tables: Sequence[Table], as_eppasm: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The observations, from the tables or else the workset, with any warnings."""
    if workset and not tables:
        rows, warnings = workset.observations(as_eppasm=as_eppasm)
        if rows.empty:
            raise InputError(f"{file.name} holds no observations. Give them with --surveillance.")
        return rows, warnings
    rows = pd.concat([read_surveillance(table) for table in tables], ignore_index=True)
    names = shortlist(table.name for table in tables)
    if (rows["region"] == "").any() and rows["region"].nunique() > 1:
        raise InputError(f"Only some of {names} have a column 'region'. Add it to the others.")
    if (repeated := rows.duplicated()).any():
        raise InputError(f"{names} give {describe(rows[repeated].iloc[0])} twice. Keep one.")
    return rows, []


def _divided(
    country: Country, table: Table, rows: pd.DataFrame, names: list[str], warnings: list[str]
) -> dict[str, Country]:
    """The country's inputs divided among the regions, with ART shared out by rough prevalence."""
    regions, shares = read_populations(table, country.years)
    if names == [""]:
        raise InputError("--populations is given, but the data name no region. Add that column.")
    for name in names:
        if name not in regions:
            raise InputError(
                f"{table.name} has no population for '{name}'. {suggestion(name, regions)}"
            )
    if len(regions) == 1:
        raise InputError(
            f"{table.name} has one region. Give all the regions that make up the country, or "
            "leave out --populations if this one is the whole of it."
        )
    # Surveys measure the level best, but only one kind of data can be compared across regions.
    surveys = rows[rows["type"] == "survey"]
    comparable = surveys["region"].nunique() == rows["region"].nunique()
    source = surveys if comparable else rows[~rows["type"].str.startswith("survey_")]
    prevalence = source.groupby("region")["value"].mean().clip(lower=1e-4).reindex(regions)
    if unknown := list(prevalence.index[prevalence.isna()]):
        warnings.append(
            f"There are no data on prevalence for {shortlist(unknown)}. To divide the people on "
            "ART among the regions, it is taken as the mean of the others'."
        )
    levels = np.nan_to_num(prevalence.fillna(prevalence.mean()).to_numpy(), nan=1e-4)
    return dict(zip(regions, divide(country, shares, levels), strict=True))


def _check_years(region: Region, file: SpectrumFile) -> None:
    first, last = file.years[0], file.years[-1]
    start, rows = region.epidemic_start, region.rows
    if not first <= start < last:
        raise InputError(
            f"The epidemic starts in {start:g}, outside the projection's years {first}-{last}. "
            "Give another year with --epidemic-start."
        )

    def refuse(wrong: pd.Series, problem: str) -> None:
        if wrong.any():
            row = describe(rows[wrong].iloc[0])
            raise InputError(f"{row[0].upper()}{row[1:]} are {problem}, or leave them out.")

    refuse(rows["year"] > last, f"after the projection's last year, {last}. Extend it in Spectrum")
    refuse(
        rows["year"] <= start,
        f"no later than the epidemic's start in {start:g}. Give an earlier --epidemic-start",
    )
